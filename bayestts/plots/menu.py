"""The base class of every ``.plot``, which lists its figures when it is printed."""


class Menu:
    """A set of figures, with a public method for each."""

    __slots__ = ()

    def __repr__(self) -> str:
        calls = ", ".join(f".{name}()" for name in dir(self) if not name.startswith("_"))
        return f"Figures: {calls}"
