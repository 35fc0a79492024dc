"""Names for the types that several layers share."""

from collections.abc import Hashable
from typing import Any

# A column of a user's frame. It is usually text, but pandas also allows numbers and tuples.
ColumnName = Hashable
# The part of a saved fit that is written as JSON. docs/file-format.md lists its keys.
Spec = dict[str, Any]
# Coordinates as xarray takes them: by name, the labels, or a pair of a dimension and the labels.
Coords = dict[str, Any]
