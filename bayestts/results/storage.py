"""Writes and reads the NetCDF file that every kind of fit is saved in. See docs/file-format.md.

A fit hands over a ``spec``, which becomes JSON in the root's attributes, and Datasets by name,
which become the file's nodes. This module knows nothing of what they mean.

A file is checked for accidental damage once on loading, in one of two ways:

- Its *seal* is a digest of all its bytes, after the end to which HDF5 reads. It is checked before
  HDF5 reads any text, as that can loop for ever on a damaged file.
- Any other program that writes to the file, or makes a NetCDF copy, loses the seal. Such a file is
  checked by its ``checksum`` attribute instead, a digest of the ``spec`` and the numbers.
"""

import errno
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import BinaryIO, Literal, NamedTuple

import h5py
import numpy as np
import xarray as xr

from .. import __version__
from .._errors import DataError
from .._types import Spec
from .migrations import FORMAT_VERSION, migrate

# A seal is this mark, and then the 64 hexadecimal digits of a SHA-256.
SEAL_MARK = b"bayestts sha256 "
SEAL_BYTES = len(SEAL_MARK) + 64
# The bytes that are read at a time to make a seal.
CHUNK_BYTES = 2**20
# An array is compressed if it has more numbers than this,
MIN_SIZE_TO_COMPRESS = 1000
# of which less than this share are not zero. Draws would hardly shrink; counts do.
MAX_DENSITY_TO_COMPRESS = 0.7

FileName = str | os.PathLike[str]


class SavedFit(NamedTuple):
    """What a file holds. ``kind`` names the class of the fit, such as "HazardFit"."""

    kind: str
    spec: Spec
    nodes: dict[str, xr.Dataset]


def write(path: FileName, kind: str, spec: Spec, groups: Mapping[str, xr.Dataset]) -> None:
    """Save a fit's ``spec`` and its nodes, which NetCDF calls ``groups``.

    Coordinates that are not numbers are written as text, for other readers. Labels whose type
    matters belong in ``spec``.
    """
    target = Path(os.path.realpath(_as_path(path)))  # so that a link to the file stays a link
    spec_text = json.dumps(spec)
    nodes = {name: _storable(node) for name, node in groups.items()}
    root = xr.Dataset(
        attrs={
            "format": "bayestts",
            "format_version": FORMAT_VERSION,
            "bayestts_version": __version__,
            "kind": kind,
            "spec": spec_text,
            "checksum": _checksum(spec_text, nodes),
        }
    )
    try:
        _require_place_for_file(path, target)
        _replace_when_complete(target, xr.DataTree.from_dict({"/": root, **nodes}))
    except OSError as error:
        if isinstance(error, PermissionError) or error.errno == errno.EROFS:
            raise DataError(
                f"Cannot save to {path}: the file or its folder is read-only."
            ) from error
        raise


def _require_place_for_file(path: FileName, target: Path) -> None:
    """Refuse a ``target`` that cannot be a regular file. A rename would replace even a device."""
    if not target.parent.is_dir():
        raise DataError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise DataError(f"Cannot save to {path}: it is a folder. Give a file name, like fit.nc.")
    if target.exists() and not target.is_file():
        raise DataError(f"Cannot save to {path}: it is a device or a pipe, not a regular file.")


def _replace_when_complete(target: Path, tree: xr.DataTree) -> None:
    """Write a sealed file beside the ``target`` and rename it, so that a save which fails leaves
    any earlier file whole.
    """
    if target.exists():
        # A rename needs only the folder's permission, so let a read-only file raise its error here.
        target.open("rb+").close()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    partial.touch()  # a read-only folder fails here, and not halfway through the NetCDF library
    try:
        tree.to_netcdf(partial, engine="h5netcdf")
        with partial.open("rb+") as file:
            seal = _seal_of(file, partial.stat().st_size)
            file.seek(0, os.SEEK_END)
            file.write(seal)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _storable(node: xr.Dataset) -> xr.Dataset:
    """The node with text for its labels, and with its mostly empty arrays set to be compressed."""
    as_text = np.vectorize(_storable_text, otypes=[str])
    labels = {
        name: (coord.dims, as_text(coord.values))
        for name, coord in node.coords.items()
        if coord.dtype.kind not in "iuf"
    }
    node = node.assign_coords(labels).drop_encoding()
    for array in node.data_vars.values():
        is_large = array.size > MIN_SIZE_TO_COMPRESS
        if is_large and np.count_nonzero(array.values) < MAX_DENSITY_TO_COMPRESS * array.size:
            array.encoding = {"zlib": True, "complevel": 1}
    return node


def _storable_text(label: Hashable) -> str:
    """A label with escapes for what HDF5 refuses: the null character, and invalid Unicode."""
    return str(label).replace("\0", "\\x00").encode(errors="backslashreplace").decode()


def read(path: FileName) -> SavedFit:
    """What ``write`` saved: in memory, checked, and brought up to the current format."""
    source = _as_path(path)
    try:
        if not source.is_file():
            raise DataError(f"There is no file {path}.")
        return _read_checked(path, source)
    except (DataError, MemoryError):
        raise
    except PermissionError as error:
        raise DataError(f"There is no permission to read {path}.") from error
    except Exception as error:  # HDF5 reports a broken file through many types of exception
        raise DataError(
            f"{path} is damaged, or is not a fit saved by bayestts: it cannot be read as one."
        ) from error


def _read_checked(path: FileName, source: Path) -> SavedFit:
    """Read the file ``source``, which messages call ``path``, as the user did."""
    has_changed = DataError(f"{path} is damaged: it has changed since it was saved.")
    seal = _check_seal(source)
    # The root alone tells a foreign or newer file, whatever the rest of it looks like.
    with h5py.File(source, "r") as file:
        if seal == "broken":
            _refuse_newer_format(path, file)  # which reads a number: that is safe, unlike text
            raise has_changed
        _refuse_foreign_format(path, file)
        _refuse_newer_format(path, file)

    with xr.open_datatree(source, engine="h5netcdf", decode_cf=False) as tree:
        attrs = dict(tree.attrs)
        nodes = {name: node.to_dataset().load() for name, node in tree.children.items()}
    if seal == "absent" and attrs["checksum"] != _checksum(attrs["spec"], nodes):
        raise has_changed

    kind = str(attrs["kind"])
    spec = json.loads(attrs["spec"])
    migrate(int(attrs["format_version"]), kind, spec, nodes)
    return SavedFit(kind, spec, nodes)


def _refuse_foreign_format(path: FileName, file: h5py.File) -> None:
    # Another program's attribute of this name may be bytes, a number or an array.
    name = np.asarray(file.attrs.get("format", "")).astype(str)
    if name.ravel().tolist() != ["bayestts"]:
        raise DataError(f"{path} is a NetCDF or HDF5 file, but not a fit saved by bayestts.")


def _refuse_newer_format(path: FileName, file: h5py.File) -> None:
    version = int(np.asarray(file.attrs["format_version"]).item())
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {version}, from a newer bayestts; this release reads up "
            f"to version {FORMAT_VERSION}. Upgrade bayestts."
        )


def _as_path(path: FileName) -> Path:
    if not isinstance(path, (str, os.PathLike)):
        raise DataError(f"path must be a file name, like 'fit.nc', not a {type(path).__name__}.")
    return Path(path).expanduser()


def _seal_of(file: BinaryIO, size: int) -> bytes:
    """The seal of a file's first ``size`` bytes."""
    digest = hashlib.sha256()
    file.seek(0)
    for start in range(0, size, CHUNK_BYTES):
        digest.update(file.read(min(CHUNK_BYTES, size - start)))
    return SEAL_MARK + digest.hexdigest().encode()


def _check_seal(source: Path) -> Literal["whole", "broken", "absent"]:
    """Whether a file ends in a seal, and if so whether that is the seal of all before it."""
    size = max(source.stat().st_size - SEAL_BYTES, 0)
    with source.open("rb") as file:
        file.seek(size)
        ending = file.read()
        if not ending.startswith(SEAL_MARK):
            return "absent"
        return "whole" if ending == _seal_of(file, size) else "broken"


def _checksum(spec_text: str, nodes: Mapping[str, xr.Dataset]) -> str:
    """The SHA-256 of the ``spec`` and of every numeric array, as little-endian doubles."""
    digest = hashlib.sha256(spec_text.encode())
    for node_name in sorted(nodes):
        variables = nodes[node_name].variables
        for name in sorted(variables, key=str):
            values = variables[name].values
            if values.dtype.kind in "biuf" and values.size:
                digest.update(f"{node_name}/{name}{values.shape}".encode())
                # NaN has many bit patterns, and a reader need not keep the one written.
                numbers = np.where(np.isnan(values), -np.inf, values)
                digest.update(np.ascontiguousarray(numbers, dtype="<f8").data)
    return digest.hexdigest()
