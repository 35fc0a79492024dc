"""The files that a command will write.

Mistakes in their names are refused before any time is spent on fitting. Whether a file may be
written is left to the operating system, which says so when it is tried.
"""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .._errors import DataError

# Every figure that a fit may get.
FIGURES = ("cif", "hazard", "effects", "net_survival")
FIGURE_FORMATS = ("png", "pdf")


@dataclass(frozen=True)
class Targets:
    """The files for the fit and for the table of the CIF, and the folder for the figures.

    Each is None if it was not asked for.
    """

    fit: Path | None = None
    cif: Path | None = None
    figures: Path | None = None

    def check(self, inputs: list[Path]) -> None:
        """Refuse a path that cannot be a file, or that would replace an input or another result."""
        files = [path for path in (self.fit, self.cif) if path is not None]
        if self.figures is not None:
            files += [path for name in FIGURES for path in figure_files(self.figures, name)]
        for position, path in enumerate(files):
            if any(_same_file(path, source) for source in inputs):
                raise DataError(f"{path} is the input, which is never overwritten. Name another.")
            if any(_same_file(path, earlier) for earlier in files[:position]):
                raise DataError(f"Two results would be written to {path}. Give each its own name.")
            if path.is_dir() or self._is_figure_folder(path):
                raise DataError(f"Cannot write {path}: it is a folder. Give a file name.")
            self._check_folder_of(path)

    def _is_figure_folder(self, path: Path) -> bool:
        return self.figures is not None and _same_file(path, self.figures)

    def _check_folder_of(self, path: Path) -> None:
        folder = path.parent
        if self._is_figure_folder(folder):
            # That one will be created, so it is enough that what exists of its path is a folder.
            upwards = (folder, *folder.absolute().parents)
            folder = next(ancestor for ancestor in upwards if os.path.lexists(ancestor))
        if not folder.is_dir():
            problem = "is not a folder" if folder.exists() else "does not exist"
            raise DataError(f"Cannot write {path}: {folder} {problem}.")


def figure_files(folder: Path, name: str) -> list[Path]:
    """The files of one figure, one in each format."""
    return [folder / f"{name}.{ending}" for ending in FIGURE_FORMATS]


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write a draft to, which takes the place of ``path`` once it is complete.

    So a failure, such as a full disk, leaves an earlier file as it was.
    """
    if path.exists() and not path.is_file():  # a device or a pipe can only be written to
        yield path
        return
    target = Path(os.path.realpath(path))  # a link stays a link
    if target.exists():
        # Renaming would replace even a read-only file. Opening it raises then, and changes nothing.
        target.open("ab").close()
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".") as folder:
        draft = Path(folder, path.name)  # writers choose their format by the name
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)


def _same_file(one: Path, other: Path) -> bool:
    """Whether two paths lead to the same place, through any links, whether or not it exists yet."""
    if one.exists() and other.exists():
        return one.samefile(other)
    return os.path.realpath(one) == os.path.realpath(other)
