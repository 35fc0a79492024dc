"""A file's bytes, unpacked, and its text as UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
from pathlib import Path
from typing import Any

from .._errors import DataError
from .columns import listing
from .notes import Note, noted

# UTF-32 comes first, as its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WINDOWS_PAGES = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "cp950"]
_WESTERN_SIGNS = "\xa0°µ±§£€®©²³«»–—‘’“”…·×"  # noqa: RUF001


def as_path(path: Any) -> Path:
    """``path`` as the Path of something that exists and is not a folder."""
    if not isinstance(path, (str, os.PathLike)):
        raise DataError(f"path must be the name of a file, not a {type(path).__name__}.")
    source = Path(os.path.expanduser(path))
    if os.path.isdir(source):
        raise DataError(f"{path} is a folder. Name a file in it.")
    if not os.path.exists(source):
        raise DataError(f"There is no file {path}.")
    return source


def contents(path: Path) -> bytes:
    """The bytes of a file, or of the one file that it packs."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        if data.startswith(b"\x1f\x8b"):
            return gzip.decompress(data)
        if re.match(rb"BZh\d1AY&SY", data):
            return bz2.decompress(data)
        if data.startswith(b"\xfd7zXZ"):
            return lzma.decompress(data)
        return _unzipped(data, path) if data.startswith(b"PK\x03\x04") else data
    except DataError:
        raise
    except Exception as error:  # each format has exception types of its own
        raise DataError(
            f"{path} cannot be unpacked: it is damaged, cut short or locked ({error}). "
            "Save or download it again."
        ) from error


def _unzipped(data: bytes, path: Path) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [n for n in archive.namelist() if not (n.endswith("/") or "__MACOSX" in n)]
        is_ods = "mimetype" in names and b"spreadsheet" in archive.read("mimetype")
        if is_ods or {"xl/workbook.xml", "xl/workbook.bin"} & set(names):
            return data
        if {"mimetype", "[Content_Types].xml"} & set(names):
            raise DataError(f"{path} is an office document, but no workbook. Save it as CSV.")
        if len(names) != 1:
            raise DataError(f"{path} packs several files ({listing(names, 4)}). Unpack it first.")
        return archive.read(names[0])


def utf8(data: bytes, encoding: str | None) -> tuple[bytes, list[Note]]:
    """Text as UTF-8 with Unix line ends, and a note if its encoding had to be assumed."""
    notes: list[Note] = []
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    encoding = encoding or _unmarked_utf16(data[:400])
    if encoding is None and re.search(rb"[\x01-\x08\x0e-\x19]", data[:2000]):
        raise DataError(
            "This is not a table in a known format. Save it as CSV, xlsx, Parquet, or a Stata, "
            "SAS or SPSS data file."
        )
    if encoding is not None or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except LookupError:
            raise DataError(f"There is no encoding {encoding!r}. One is 'cp1252'.") from None
        except UnicodeDecodeError as error:
            if encoding is not None or not _is_western(data):
                raise _undecodable(data, error, encoding) from None
            text = data.decode("cp1252")
            notes = noted(
                "not UTF-8, so read as Western European; set encoding= if letters look wrong",
                "adjusted",
                sum(not line.isascii() for line in data.splitlines()),
            )
        data = text.replace("\ufeff", "").encode(errors="replace")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Fixed-width exports pad with NUL, and DOS programs end a file with Ctrl-Z.
    return data.replace(b"\0", b"").removesuffix(b"\x1a"), notes


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _utf8_share(data: bytes) -> float:
    """The share of the characters beyond ASCII that are valid UTF-8."""
    escaped = data.decode("utf-8", "surrogateescape")
    invalid = re.findall("[\udc80-\udcff]", escaped)
    return 1 - len(invalid) / len(re.findall("[^\x00-\x7f]", escaped))


def _is_western(data: bytes) -> bool:
    """Whether cp1252 gives accents inside Latin words, as other scripts' bytes would not."""
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        return False
    if _utf8_share(data) >= 0.5:
        return False
    runs = [
        (run[0], text[max(run.start() - 1, 0) : run.end() + 1])
        for run in re.finditer("[^\x00-\x7f]+", text)
    ]
    likely = sum(
        len(run) <= 2
        and all(char.isalpha() or char in _WESTERN_SIGNS for char in run)
        and (bool(re.search("[A-Za-z0-9 ]", around)) or run in _WESTERN_SIGNS)
        for run, around in runs
    )
    return likely >= 0.9 * len(runs)


def _undecodable(data: bytes, error: UnicodeDecodeError, encoding: str | None) -> DataError:
    line = data.count(b"\n", 0, error.start) + 1
    where = f"Line {line} is not {encoding or 'UTF-8'} text (byte {data[error.start]:#04x})"
    if encoding is not None:
        return DataError(f"{where}. Check the file's encoding, or save it as UTF-8.")
    if _utf8_share(data) >= 0.8:
        return DataError(f"{where}, though others are: it mixes encodings. Retype that line.")
    from charset_normalizer import from_bytes

    sample = b"\n".join([row for row in data.splitlines() if not row.isascii()][:500])
    best = from_bytes(sample, cp_isolation=[*_WINDOWS_PAGES, "gb18030"]).best()
    hint = f"{best.encoding!r} may fit" if best else "Windows uses 'cp1250', 'gbk' and the like"
    return DataError(f"{where}. Save the file as UTF-8, or name its encoding= ({hint}).")
