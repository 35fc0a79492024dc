"""The NetCDF container that every kind of fit is saved in. See docs/file-format.md."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from .._errors import DataError

FORMAT_VERSION = 1


def write(
    path: str | os.PathLike[str],
    kind: str,
    spec: Mapping[str, Any],
    groups: Mapping[str, xr.Dataset],
) -> None:
    """Save arrays and their JSON description; an earlier file is replaced only when complete.

    Coordinates that are not numbers are written as text, for other readers. Labels whose type
    matters belong in ``spec``.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir():
        raise DataError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise DataError(f"Cannot save to {path}: it is a folder. Give a file name, like fit.nc.")
    text = json.dumps(spec)
    stored = {name: _storable(group) for name, group in groups.items()}
    root = xr.Dataset(
        attrs={
            "format": "bayestts",
            "format_version": FORMAT_VERSION,
            "bayestts_version": __version__,
            "kind": kind,
            "spec": text,
            "checksum": _checksum(text, stored),
        }
    )
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        xr.DataTree.from_dict({"/": root, **stored}).to_netcdf(partial, engine="h5netcdf")
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any], dict[str, xr.Dataset]]:
    """The kind, description and arrays that ``write`` saved, in memory and verified."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise DataError(f"There is no file {path}.")
    try:
        with xr.open_datatree(source, engine="h5netcdf", decode_timedelta=False) as tree:
            attrs = dict(tree.attrs)
            _check_format(path, attrs)
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        kind, text = str(attrs["kind"]), attrs["spec"]
        whole = attrs["checksum"] == _checksum(text, groups)
    except DataError:
        raise
    except Exception as error:  # HDF5 reports a broken file through many exception types
        raise DataError(
            f"{path} is damaged, or is not a fit saved by bayestts: it cannot be read as one."
        ) from error
    if not whole:
        raise DataError(f"{path} is damaged: it has changed since it was saved. Save it again.")
    return kind, json.loads(text), groups


def _check_format(path: str | os.PathLike[str], attrs: Mapping[Any, Any]) -> None:
    if str(attrs.get("format")) != "bayestts":
        raise DataError(f"{path} is a NetCDF file, but not a fit saved by bayestts.")
    version = int(attrs["format_version"])
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {version}, from a newer bayestts; this release reads up "
            f"to version {FORMAT_VERSION}. Upgrade bayestts."
        )


def _storable(group: xr.Dataset) -> xr.Dataset:
    labels = {
        name: (coord.dims, coord.values.astype(str))
        for name, coord in group.coords.items()
        if coord.dtype.kind not in "iuf"
    }
    return group.assign_coords(labels).drop_encoding()


def _checksum(text: str, groups: Mapping[str, xr.Dataset]) -> str:
    """SHA-256 of the description and of every numeric array, as little-endian doubles."""
    digest = hashlib.sha256(text.encode())
    for name in sorted(groups):
        for key in sorted(groups[name].variables, key=str):
            values = groups[name].variables[key].values
            if values.dtype.kind in "biuf" and values.size:
                digest.update(f"{name}/{key}{values.shape}".encode())
                # NaN has many bit patterns, and a reader need not keep the one written.
                numbers = np.where(np.isnan(values), -np.inf, values)
                digest.update(np.ascontiguousarray(numbers, dtype="<f8").data)
    return digest.hexdigest()
