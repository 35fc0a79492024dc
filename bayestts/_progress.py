"""A progress bar for long work, in terminals and notebooks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

# Work that is done within this many seconds shows no bar.
DELAY = 2.0
_LAYOUT = "{l_bar}{bar}| {elapsed} so far, {remaining} to go"


@contextmanager
def progress(label: str, total: int, show: bool) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes how much of ``total`` is done. The bar goes away at the end."""
    with tqdm(
        desc=label, total=total, disable=not show, leave=False, delay=DELAY, bar_format=_LAYOUT
    ) as bar:

        def advance_to(done: float) -> None:
            bar.update(done - bar.n)

        yield advance_to
