"""A progress bar for terminals and notebooks, which stays out of logs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape


@contextmanager
def progress(label: str, total: int, show: bool) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes how much of ``total`` is done."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if show and hasattr(shell, "kernel"):
        # Rich would need ipywidgets here, which many notebooks lack.
        from IPython.display import HTML, display

        handle = display(HTML(""), display_id=True)
        bar = escape(label) + ' <progress value="{:.0f}" max="{}"></progress>'
        try:
            yield lambda done: handle.update(HTML(bar.format(done, total)))
        finally:
            handle.update(HTML(""))
    elif show and sys.stderr is not None and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bars:
            task = bars.add_task(label, total=total)
            yield lambda done: bars.update(task, completed=done)
    else:
        yield lambda done: None
