"""Hand many arrays to compiled code in a few long vectors.

nutpie takes about a second to compile the reading of each array, at every start of Python, and
more the more arrays there are. A model has dozens. So all arrays of one dtype travel in one vector,
which the code cuts up again without copying. A small table has their sizes and shapes.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorType, TensorVariable


def pack(arrays: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """Return the vectors by name: one for each dtype, and the lengths that undo the packing.

    The lengths have a row for each array: its size, and then its shape. The names end in two
    underscores, so that none is that of a user's variable.
    """
    lengths = np.zeros((len(arrays), 1 + max(array.ndim for array in arrays)), dtype="int32")
    for row, array in zip(lengths, arrays, strict=True):
        row[: 1 + array.ndim] = array.size, *array.shape

    packed = {"lengths__": lengths}
    for dtype, places in _places_by_dtype(arrays).items():
        packed[f"{dtype}__"] = np.concatenate([arrays[place].ravel() for place in places])
    return packed


def unpack(
    packed: Mapping[str, TensorVariable], types: Sequence[TensorType]
) -> list[TensorVariable]:
    """Undo ``pack`` in a graph, for arrays of these ``types``."""
    lengths = packed["lengths__"]
    pieces: dict[int, TensorVariable] = {}
    for dtype, places in _places_by_dtype(types).items():
        vector = packed[f"{dtype}__"]
        count = len(places)
        cut = pt.split(vector, lengths[places, 0], n_splits=count) if count > 1 else [vector]
        pieces |= dict(zip(places, cut, strict=True))

    arrays = []
    for place, array_type in enumerate(types):
        shape = [
            lengths[place, 1 + axis] if fixed_length is None else fixed_length
            for axis, fixed_length in enumerate(array_type.shape)
        ]
        is_free_vector = array_type.shape == (None,)
        arrays.append(pieces[place] if is_free_vector else pieces[place].reshape(shape))
    return arrays


def _places_by_dtype(arrays: Sequence[np.ndarray] | Sequence[TensorType]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for place, array in enumerate(arrays):
        places.setdefault(str(array.dtype), []).append(place)
    return places
