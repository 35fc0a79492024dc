"""What ``.plot`` shows when it is printed."""


class Menu:
    """A set of figures, whose repr lists them."""

    __slots__ = ()

    def __repr__(self) -> str:
        calls = ", ".join(f".{name}()" for name in dir(self) if not name.startswith("_"))
        return f"Figures: {calls}"
