"""The text file and dictionary that SEER*Stat exports, as one labelled frame."""

import configparser
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath

import pandas as pd

from ..._errors import DataError
from ..cells import MISSING
from ..columns import spelling
from ..decoding import contents, utf8
from ..files import naming, table_by_line, text_frame
from ..names import name_key
from ..packages import typed_format
from ..workbooks import is_workbook

_GAPS = (*MISSING, "Blank(s)")
_DELIMITERS = {"tab": "\t", "comma": ",", "space": " ", "semicolon": ";"}
_DATA_ENDINGS = (".txt", ".txt.gz", ".gz", ".csv", ".csv.gz", ".tsv")


@dataclass(frozen=True)
class Dictionary:
    """What a ``.dic`` file says. Keys are as ``name_key`` leaves them."""

    options: dict[str, str] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    formats: dict[str, dict[str, str]] = field(default_factory=dict)
    data_file: str = ""

    def option(self, name: str) -> str | None:
        """An export option's value, without its case and quotation marks."""
        value = self.options.get(name_key(name))
        return None if value is None else name_key(value.strip('"'))


def export_files(path: Path) -> list[Path]:
    """An export's data file and then its dictionary, if it has one, given either of them."""
    if path.suffix.lower() == ".dic":
        return [_data_file(path, _read_dictionary(path)), path]
    return [path, *(_siblings(path, (".dic",)) or _dictionaries_naming(path))[:1]]


def _dictionaries_naming(path: Path) -> list[Path]:
    found = []
    for other in sorted(path.parent.glob("*.[dD][iI][cC]")):
        with suppress(DataError):  # spelling checkers use the same ending
            if _data_file(other, _read_dictionary(other)).samefile(path):
                found.append(other)
    return found


def read_export(path: Path) -> pd.DataFrame:
    """An export, given either of its files, indexed by line and with codes as their labels."""
    path, *beside = export_files(path)
    dictionary = _read_dictionary(beside[0]) if beside else Dictionary()
    data = contents(path)
    if is_workbook(data) or typed_format(data):
        frame = table_by_line(path, na_values=_GAPS)
    else:
        with naming(path):
            text, notes = utf8(data, None)
            frame = _text_export(text, dictionary)
        frame.attrs["report"] += notes
    if dictionary.option("Variable format") == "numeric":
        for i, name in enumerate(frame.columns):
            if labels := dictionary.formats.get(name_key(name)):
                frame.isetitem(i, _labelled(frame.iloc[:, i], labels))
    return frame


def _stem(path: Path) -> str:
    return re.sub(r"(\.(txt|csv|tsv|dic))?(\.gz)?$", "", path.name.lower())


def _siblings(path: Path, endings: tuple[str, ...]) -> list[Path]:
    names = {_stem(path) + ending for ending in endings}
    return sorted(other for other in path.parent.iterdir() if other.name.lower() in names)


def _data_file(path: Path, dictionary: Dictionary) -> Path:
    named = dictionary.data_file
    # A pair that was renamed still carries the old name inside.
    found = _siblings(path, _DATA_ENDINGS)
    found += [path.parent / named] if (path.parent / named).is_file() else []
    found += _siblings(path.parent / named, _DATA_ENDINGS) if named else []
    if not found:
        raise DataError(
            f"{path} is only the dictionary. Put its data file ({named or path.stem + '.txt'}) "
            "in the same folder."
        )
    return found[0]


def _read_dictionary(path: Path) -> Dictionary:
    parser = configparser.ConfigParser(
        delimiters=("=",), interpolation=None, strict=False, allow_no_value=True
    )
    with naming(path):
        text = utf8(contents(path), None)[0].decode()
        try:
            parser.read_file(line.strip() for line in text.splitlines())
        except configparser.Error as error:
            raise DataError("This is not a SEER*Stat dictionary. Export it again.") from error
    sections = {
        name_key(title): {key: value or "" for key, value in parser[title].items()}
        for title in parser.sections()
    }
    numbered = {
        int(found[1]): name
        for key, name in sections.get("variables", {}).items()
        if (found := re.fullmatch(r"var(\d+)name", key))
    }
    options, system = (
        {name_key(key): value for key, value in sections.get(title, {}).items()}
        for title in ("exportoptions", "system")
    )
    data_file = system.get("outputfilename") or options.get("datafilename", "")
    return Dictionary(
        options=options,
        data_file=PureWindowsPath(data_file.strip('"')).name,
        names=[numbered[number] for number in sorted(numbered)],
        formats={
            title.removeprefix("format="): {
                spelling(code.strip('"')): label.strip('"') for code, label in labels.items()
            }
            for title, labels in sections.items()
            if title.startswith("format=")
        },
    )


def _text_export(text: bytes, dictionary: Dictionary) -> pd.DataFrame:
    separator = _DELIMITERS.get(dictionary.option("Field delimiter") or "")
    if separator == " " and dictionary.option("Missing character") in ("", "space", "blank"):
        # A field that is one space would vanish among the spaces around it.
        fields = re.compile(rb'("[^"]*"|[^ ]+| )(?: |$)')
        text = b"\n".join(b"\t".join(fields.findall(line)) for line in text.split(b"\n"))
        separator = "\t"
    first, _, rest = text.partition(b"\n")
    line, added = first.decode(), 0
    if separator and dictionary.names and _letters(line) == _letters("".join(dictionary.names)):
        text = _header(dictionary.names, separator) + rest
    elif separator and dictionary.names and dictionary.option("Variable names included") == "false":
        text, added = _header(dictionary.names, separator) + text, 1
    elif names := _unquoted_names(line, rest[: rest.find(b"\n")]):
        text = _header(names, ",") + rest
    elif not re.search("survival.?months", text[:20_000].decode(errors="replace"), re.IGNORECASE):
        raise DataError(
            "There is no column 'Survival months'. Export a case listing that has it, with the "
            "variable names included or with its .dic file in the same folder."
        )
    frame = text_frame(text, separator, None, ".", _GAPS)
    return frame.set_axis(frame.index - added)


def _letters(text: str) -> str:
    return re.sub(r"\W", "", text).casefold()


def _header(names: list[str], separator: str) -> bytes:
    return separator.join('"' + name.replace('"', '""') + '"' for name in names).encode() + b"\n"


def _unquoted_names(line: str, record: bytes) -> list[str]:
    """The names in a comma-separated header whose own commas, each before a space, are bare."""
    names = re.split(r",(?! )", line)
    fields = re.sub(rb'"[^"]*"', b"", record).count(b",") + 1
    return names if '"' not in line and 1 < fields == len(names) <= line.count(",") else []


def _labelled(codes: pd.Series, labels: dict[str, str]) -> pd.Series:
    """Codes as their labels. A column whose labels are all numbers, such as years, is numeric."""
    shown = {code: labels.get(spelling(code), spelling(code)) for code in codes.dropna().unique()}
    shown = {code: label for code, label in shown.items() if label not in _GAPS}
    if all(label.isdigit() for label in shown.values()):
        return codes.map({code: int(label) for code, label in shown.items()})
    return codes.map(shown)
