"""A SEER*Stat export as one frame, with named columns and with labels in place of codes.

The user chooses on export whether the text file has a line of names, and whether it has labels or
numeric codes. What it lacks is taken from its dictionary. The text is mended here until it is an
ordinary table, and is then read as `read_table` reads any other.
"""

import re
from pathlib import Path

import pandas as pd

from ..._errors import DataError
from ..columns import spelling
from ..decoding import as_utf8, contents
from ..files import naming, table_by_line, text_frame
from ..names import name_key
from ..packages import typed_format
from ..text.cells import MISSING
from ..text.delimited import split_lines
from ..workbooks import is_workbook
from .dictionary import Dictionary, export_files, read_dictionary

_MISSING = (*MISSING, "Blank(s)")
# By the value of the dictionary's option "Field delimiter".
_SEPARATORS = {"tab": "\t", "comma": ",", "space": " ", "semicolon": ";"}
# A field and the space after it. The field is quoted, or a word, or one space for a missing value.
_FIELD_BEFORE_SPACE = re.compile(rb'("[^"]*"|[^ ]+| )(?: |$)')
# How far into the file the column names are looked for.
_HEAD_BYTES = 20_000


def read_export(path: Path) -> pd.DataFrame:
    """An export, given either of its files, indexed by line and with codes as their labels."""
    data_path, *dictionary_paths = export_files(path)
    dictionary = read_dictionary(dictionary_paths[0]) if dictionary_paths else Dictionary()
    data = contents(data_path)
    if is_workbook(data) or typed_format(data):  # it has been through another program
        frame = table_by_line(data_path, na_values=_MISSING)
    else:
        with naming(data_path):
            text, encoding_notes = as_utf8(data, encoding=None)
            frame = _read_text_export(text, dictionary)
        frame.attrs["report"] += encoding_notes

    if dictionary.option("Variable format") == "numeric":
        for position, name in enumerate(frame.columns):
            if labels := dictionary.labels.get(name_key(name)):
                frame.isetitem(position, _codes_as_labels(frame.iloc[:, position], labels))
    return frame


def _read_text_export(text: bytes, dictionary: Dictionary) -> pd.DataFrame:
    """The table in an export's UTF-8 text, indexed by the lines of the file as it is stored."""
    separator = _SEPARATORS.get(dictionary.option("Field delimiter") or "")
    if separator == " " and dictionary.option("Missing character") in ("", "space", "blank"):
        # A field that is one space would vanish among the spaces around it.
        lines = (b"\t".join(_FIELD_BEFORE_SPACE.findall(line)) for line in text.split(b"\n"))
        text = b"\n".join(lines)
        separator = "\t"
    text, lines_added = _with_sound_header(text, separator, dictionary)
    frame = text_frame(text, separator=separator, header=None, decimal=".", na_values=_MISSING)
    return frame.set_axis(frame.index - lines_added)


def _with_sound_header(
    text: bytes, separator: str | None, dictionary: Dictionary
) -> tuple[bytes, int]:
    """The text under a line of names that splits properly, and how many lines that added: 0 or 1.

    SEER's names hold spaces and commas, as in "Race recode (W, B, AI, API)", and may be unquoted.
    """
    first_line, _, records = text.partition(b"\n")
    if separator is not None and dictionary.names:
        header = _quoted_header(dictionary.names, separator)
        if _letters(first_line.decode()) == _letters("".join(dictionary.names)):
            return header + records, 0
        if dictionary.option("Variable names included") == "false":
            return header + text, 1

    first_record = records.partition(b"\n")[0]
    if names := _names_with_bare_commas(first_line.decode(), first_record.decode()):
        return _quoted_header(names, ",") + records, 0

    head = text[:_HEAD_BYTES].decode(errors="replace")
    if not re.search("survival.?months", head, re.IGNORECASE):
        raise DataError(
            "There is no column 'Survival months'. Export a case listing that has it, with the "
            "variable names included or with its .dic file in the same folder."
        )
    return text, 0


def _letters(text: str) -> str:
    """Text in lower case, without any spaces or punctuation."""
    return re.sub(r"\W", "", text).casefold()


def _quoted_header(names: list[str], separator: str) -> bytes:
    quoted = ['"' + name.replace('"', '""') + '"' for name in names]
    return separator.join(quoted).encode() + b"\n"


def _names_with_bare_commas(header: str, record: str) -> list[str]:
    """The names in an unquoted, comma-separated header, if some hold commas; else an empty list.

    A comma inside a name has a space after it. That reading is accepted if it gives as many names
    as the first record has fields.
    """
    names = re.split(r",(?! )", header)
    if '"' in header or ", " not in header or len(names) == 1:
        return []
    _, fields = next(split_lines([record], ",", first_line=2))
    return names if len(fields) == len(names) else []


def _codes_as_labels(codes: pd.Series, labels: dict[str, str]) -> pd.Series:
    """Codes as their labels. A column whose labels are all numbers, such as years, is numeric."""
    label_by_code = {}
    for code in codes.dropna().unique():
        label = labels.get(spelling(code), spelling(code))
        if label not in _MISSING:
            label_by_code[code] = label
    if all(label.isdigit() for label in label_by_code.values()):
        return codes.map({code: int(label) for code, label in label_by_code.items()})
    return codes.map(label_by_code)
