"""Runs the examples of a page of the manual, and writes their output and figures into it.

    python docs/_tools/examples.py docs/data.md docs/models.md

An example is a fenced block of ``python``, or one of ``sh`` that calls ``bayestts``. The examples
of a page run in order, in one namespace and one empty folder.

- What an example prints stands directly below it, in a block of ``text``. Write ``text varies``
  if it differs between machines or versions, as after NUTS, so that the tests do not compare it.
- Each figure that it draws needs an image link before the next example. The link names the file.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

from bayestts.cli import main as command_line

EXAMPLE = re.compile(
    r"^```(?P<language>python|sh(?=\nbayestts ))\n(?P<code>.*?)^```\n"
    r"(?P<block>\n```text(?P<varies> varies)?\n(?P<output>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
IMAGE = re.compile(r"!\[[^\]]+\]\(([^)\s]+)\)")
NUMBER = re.compile(r"-?\d[\d,]*(?:\.(\d+))?(?:e([-+]?\d+))?")

# Characters in a line of a printed table, which is about what a page has room for.
TABLE_WIDTH = 100
DOTS_PER_INCH = 120
# Draws take other paths on another processor, which moves a limit by its Monte Carlo error.
RELATIVE_TOLERANCE = 0.05


@dataclass(frozen=True)
class Example:
    """One block of code, and what the page says that it prints and draws."""

    page: Path
    match: re.Match[str]
    images: list[Path]

    @property
    def code(self) -> str:
        return self.match["code"]

    @property
    def shown_output(self) -> str:
        return self.match["output"] or ""

    @property
    def varies(self) -> bool:
        return bool(self.match["varies"])

    @property
    def line(self) -> int:
        """The number of the page's line that opens the block."""
        return self.match.string.count("\n", 0, self.match.start("code"))

    def __str__(self) -> str:
        return f"{self.page.name}, line {self.line}"


def examples_of(page: Path) -> list[Example]:
    text = page.read_text(encoding="utf-8")
    matches = list(EXAMPLE.finditer(text))
    starts = [match.start() for match in matches] + [len(text)]
    return [
        Example(page, match, [page.parent / link for link in IMAGE.findall(text, match.end(), end)])
        for match, end in zip(matches, starts[1:], strict=True)
    ]


def run(page: Path) -> Iterator[tuple[Example, str, list[Figure]]]:
    """Each of the page's examples, with what it printed and the figures that it drew."""
    namespace = {"__name__": "example"}
    for example in examples_of(page):
        printed = io.StringIO()
        with (
            contextlib.redirect_stdout(printed),
            pd.option_context("display.width", TABLE_WIDTH, "display.max_columns", 30),
        ):
            _execute(example, namespace)
        lines = printed.getvalue().rstrip().splitlines()
        figures = [plt.figure(number) for number in plt.get_fignums()]
        yield example, "".join(line.rstrip() + "\n" for line in lines), figures
        plt.close("all")


def _execute(example: Example, namespace: dict[str, str]) -> None:
    if example.match["language"] == "python":
        # The padding makes a traceback give the page's own line numbers.
        exec(compile("\n" * example.line + example.code, example.page, "exec"), namespace)
        return
    for command in filter(None, example.code.replace("\\\n", " ").splitlines()):
        if status := command_line(shlex.split(command, comments=True)[1:]):
            raise RuntimeError(f"{example}: the command ended with the status {status}.")


def agree(shown: str, printed: str) -> bool:
    """Whether two outputs have the same words, and numbers that differ only by chance.

    Whole numbers are counts or labels, and must be equal.
    """
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    return all(map(_are_close, NUMBER.finditer(shown), NUMBER.finditer(printed)))


def _are_close(shown: re.Match[str], printed: re.Match[str]) -> bool:
    expected, actual = (float(number[0].replace(",", "")) for number in (shown, printed))
    decimals, exponent = shown.groups()
    if decimals is None:
        return actual == expected
    last_digit = 10.0 ** (int(exponent or 0) - len(decimals))
    return abs(actual - expected) <= RELATIVE_TOLERANCE * abs(expected) + 1.5 * last_digit


def refresh(page: Path) -> None:
    """Replace the page's outputs and figures by those of its examples today."""
    outputs = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for example, printed, figures in run(page):
            if len(figures) != len(example.images):
                raise SystemExit(
                    f"{example}: {len(figures)} figures are drawn, "
                    f"but {len(example.images)} image links follow."
                )
            for figure, path in zip(figures, example.images, strict=True):
                _save(figure, path)
            outputs[example.code] = printed

    def with_output(match: re.Match[str]) -> str:
        block = f"```{match['language']}\n{match['code']}```\n"
        if printed := outputs[match["code"]]:
            block += f"\n```text{match['varies'] or ''}\n{printed}```\n"
        return block

    page.write_text(EXAMPLE.sub(with_output, page.read_text(encoding="utf-8")), encoding="utf-8")


def _save(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which is a third of the size in the repository."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=DOTS_PER_INCH)
    palette = Image.open(image).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
    palette.save(path, optimize=True)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    warnings.filterwarnings("error", category=UserWarning)
    for name in sys.argv[1:]:
        refresh(Path(name).resolve())
