"""The ``.dic`` file that SEER*Stat writes beside an export, and how each of them finds the other.

It is an INI file with the export's options, its variables' names, and the labels of their codes.
"""

import configparser
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath

from ..._errors import DataError
from ..columns import spelling
from ..decoding import as_utf8, contents
from ..files import naming
from ..names import name_key

# What an export's data file may be called, after the name that it shares with its dictionary.
_DATA_ENDINGS = (".txt", ".txt.gz", ".gz", ".csv", ".csv.gz", ".tsv")


@dataclass(frozen=True)
class Dictionary:
    """What a ``.dic`` file says. An empty one stands for an export that has none."""

    # The export's options, by their ``name_key``.
    options: dict[str, str] = field(default_factory=dict)
    # The variables' names, in the order of the columns.
    names: list[str] = field(default_factory=list)
    # By the ``name_key`` of a variable, its labels by the ``spelling`` of their codes.
    labels: dict[str, dict[str, str]] = field(default_factory=dict)
    # What the data file was called when it was exported, without its folder.
    data_file: str = ""

    def option(self, name: str) -> str | None:
        """An export option's value, as a ``name_key`` without quotation marks."""
        value = self.options.get(name_key(name))
        return None if value is None else name_key(value.strip('"'))


def read_dictionary(path: Path) -> Dictionary:
    sections = _read_sections(path)
    options = {name_key(key): value for key, value in sections.get("exportoptions", {}).items()}
    system = {name_key(key): value for key, value in sections.get("system", {}).items()}
    # Either section may name the data file, by its path on Windows.
    data_path = system.get("outputfilename", "")
    if not data_path:
        data_path = options.get("datafilename", "")

    names_by_number = {}
    for key, name in sections.get("variables", {}).items():
        if numbered := re.fullmatch(r"var(\d+)name", key):
            names_by_number[int(numbered[1])] = name

    labels = {}
    for title, section in sections.items():
        if title.startswith("format="):  # such as [Format=Sex], with lines such as 1="Male"
            labels[title.removeprefix("format=")] = {
                spelling(code.strip('"')): label.strip('"') for code, label in section.items()
            }
    return Dictionary(
        options=options,
        names=[names_by_number[number] for number in sorted(names_by_number)],
        labels=labels,
        data_file=PureWindowsPath(data_path.strip('"')).name,
    )


def _read_sections(path: Path) -> dict[str, dict[str, str]]:
    """An INI file's entries, by the ``name_key`` of their section and their key in lower case."""
    parser = configparser.ConfigParser(
        delimiters=("=",), interpolation=None, strict=False, allow_no_value=True
    )
    with naming(path):
        text, _ = as_utf8(contents(path), encoding=None)
        try:
            parser.read_file(line.strip() for line in text.decode().splitlines())
        except configparser.Error as error:
            raise DataError("This is not a SEER*Stat dictionary. Export it again.") from error
    return {
        name_key(title): {key: value or "" for key, value in parser[title].items()}
        for title in parser.sections()
    }


def export_files(path: Path) -> list[Path]:
    """An export's data file and then its dictionary, if it has one, given either of them."""
    if path.suffix.lower() == ".dic":
        return [_data_file_of(path), path]
    dictionaries = _namesakes(path, (".dic",))
    if not dictionaries:
        dictionaries = _dictionaries_naming(path)
    return [path, *dictionaries[:1]]


def _data_file_of(dictionary_path: Path) -> Path:
    """The data file in a dictionary's folder.

    One that is called like the dictionary comes before the one that the dictionary names, because
    a pair that was renamed still carries the old name inside.
    """
    name_inside = read_dictionary(dictionary_path).data_file
    candidates = _namesakes(dictionary_path, _DATA_ENDINGS)
    if name_inside:
        named = dictionary_path.parent / name_inside
        if named.is_file():
            candidates.append(named)
        candidates += _namesakes(named, _DATA_ENDINGS)
    if not candidates:
        expected = name_inside if name_inside else f"{dictionary_path.stem}.txt"
        raise DataError(
            f"{dictionary_path} is only the dictionary. Put its data file ({expected}) "
            "in the same folder."
        )
    return candidates[0]


def _dictionaries_naming(data_path: Path) -> list[Path]:
    """The dictionaries in a data file's folder that belong to it, whatever they are called."""
    dictionaries = []
    for candidate in sorted(data_path.parent.glob("*.[dD][iI][cC]")):
        with suppress(DataError):  # spelling checkers use the same ending
            if _data_file_of(candidate).samefile(data_path):
                dictionaries.append(candidate)
    return dictionaries


def _namesakes(path: Path, endings: tuple[str, ...]) -> list[Path]:
    """The files beside ``path`` that have its name with one of these endings, in any case."""
    stem = re.sub(r"(\.(txt|csv|tsv|dic))?(\.gz)?$", "", path.name.lower())
    names = {stem + ending for ending in endings}
    return sorted(other for other in path.parent.iterdir() if other.name.lower() in names)
