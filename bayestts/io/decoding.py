"""From a path to a file's bytes, unpacked, and from those bytes to UTF-8 text."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from pathlib import Path

import charset_normalizer

from .._errors import DataError
from .columns import listing
from .notes import Note, noted

# The encodings that are read without being named. Given all code pages to choose from,
# charset_normalizer takes Western European text for others: a table has too few letters to tell.
_DETECTED_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
# How odd the text may look to charset_normalizer. Its default of 0.2 is for prose, and refuses a
# column of French labels such as "décédé", which scores up to 1.4.
_MAX_CHAOS = 1.5
# No Western word has four special letters in a row, but a word in another script does in cp1252.
_OTHER_SCRIPT = re.compile(r"[^\W\x00-\x7f]{4}")
_BYTE_ORDER_MARK = "\ufeff"
# DOS programs end a file with this character.
_CONTROL_Z = b"\x1a"

# How each kind of packed file begins.
_GZIP = b"\x1f\x8b"
_BZIP2 = re.compile(rb"BZh\d1AY&SY")
_XZ = b"\xfd7zXZ"
ZIP = b"PK\x03\x04"


def as_path(path: str | os.PathLike[str]) -> Path:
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
        if data.startswith(_GZIP):
            return gzip.decompress(data)
        if _BZIP2.match(data):
            return bz2.decompress(data)
        if data.startswith(_XZ):
            return lzma.decompress(data)
        if data.startswith(ZIP):
            return _unzipped(data, path)
    except DataError:
        raise
    except Exception as error:  # each format has exception types of its own
        raise DataError(
            f"{path} cannot be unpacked: it is damaged, cut short or locked ({error}). "
            "Save or download it again."
        ) from error
    return data


def _unzipped(data: bytes, path: Path) -> bytes:
    """The one file in a zip archive. Most workbooks are zip archives too, and stay as they are."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # Folders do not count, nor do the hidden files that macOS adds.
        names = [
            name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name
        ]
        is_excel = "xl/workbook.xml" in names or "xl/workbook.bin" in names
        is_ods = "mimetype" in names and b"spreadsheet" in archive.read("mimetype")
        if is_excel or is_ods:
            return data
        if "mimetype" in names or "[Content_Types].xml" in names:
            raise DataError(f"{path} is an office document, but no workbook. Save it as CSV.")
        if len(names) != 1:
            raise DataError(f"{path} packs several files ({listing(names, 4)}). Unpack it first.")
        return archive.read(names[0])


def as_utf8(data: bytes, encoding: str | None) -> tuple[bytes, list[Note]]:
    """Text as UTF-8 with Unix line ends, and a note if it was found to be in another encoding.

    The user's ``encoding`` yields only to a byte-order mark, by which a file states its own.
    """
    if encoding is None and _is_utf8(data):
        return _standardized(data.decode()), []
    detected = charset_normalizer.from_bytes(
        data, cp_isolation=_DETECTED_ENCODINGS, threshold=_MAX_CHAOS, preemptive_behaviour=False
    ).best()
    has_mark = detected is not None and detected.byte_order_mark
    if encoding is not None and not has_mark:
        return _standardized(_decoded(data, encoding)), []
    if detected is None or (detected.encoding == "cp1252" and _OTHER_SCRIPT.search(str(detected))):
        raise DataError(
            "This is not UTF-8 text, and its encoding cannot be told. Save it as CSV in UTF-8, or "
            "name its encoding= (Windows uses 'cp1252' for Western European languages, and "
            "'cp1250', 'cp1251', 'gbk' and the like for others)."
        )
    text = _standardized(str(detected))
    if detected.encoding == "utf_8":
        return text, []
    name = detected.encoding.replace("_", "-")
    reason = f"not UTF-8, so read as {name}; set encoding= if letters look wrong"
    return text, noted(reason, "adjusted", len(text.splitlines()))


def _is_utf8(data: bytes) -> bool:
    """Whether the bytes are valid UTF-8, which other text hardly ever is.

    charset_normalizer is not asked about these. It judges text as prose, and takes some plain
    columns of numbers or signs for UTF-16 or cp1252.
    """
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _decoded(data: bytes, encoding: str) -> str:
    """Text in the encoding that the user named."""
    try:
        return data.decode(encoding)
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. One is 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"Line {line} is not {encoding} text (byte {data[error.start]:#04x}). "
            "Check the file's encoding, or save it as UTF-8."
        ) from None


def _standardized(text: str) -> bytes:
    """Text as UTF-8 with Unix line ends, less the characters that only mark or pad a file."""
    data = text.replace(_BYTE_ORDER_MARK, "").encode(errors="replace")
    data = data.replace(b"\0", b"")  # fixed-width exports pad with NUL
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(_CONTROL_Z)
