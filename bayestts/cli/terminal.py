"""Printing that no label, locale or closed pipe can break."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, TextIO

from .._display import printable
from .hints import hint_for


def say(text: str, stream: TextIO | None = None) -> None:
    """Print, with control characters and those that the stream cannot encode as escapes."""
    if stream is None:
        stream = sys.stdout
    encoding = stream.encoding if stream.encoding else "utf-8"
    text = printable(text).encode(encoding, "backslashreplace").decode(encoding)
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        # The reader has left, as head does. The files are still to be written, so carry on with
        # the stream sent to nowhere.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def complain(kind: Literal["error", "warning", "note"], message: str | Exception) -> None:
    """Print a message on one line of standard error, and below it any hint about flags."""
    one_line = " ".join(str(message).splitlines())
    say(f"bayestts: {kind}: {one_line}", sys.stderr)
    if (hint := hint_for(message)) is not None:
        say(f"bayestts: hint: {hint}", sys.stderr)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each different warning once, without the line of Python that raised it."""
    shown = set()

    # The signature is that of warnings.showwarning.
    def show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            complain("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield
