"""Hand many arrays to compiled code in a few long vectors.

nutpie takes about a second to compile the reading of each array, at every start of Python, and
more the more arrays there are. A model has dozens. So all arrays of one dtype travel in one vector,
which the code cuts up again without copying. One more vector has their sizes and shapes.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorType, TensorVariable


def pack(arrays: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """Return the vectors by name: one for each dtype, and the ``lengths`` that undo the packing.

    The ``lengths`` are a table, with a row for each array: its size, and then its shape.
    """
    lengths = np.zeros((len(arrays), 1 + max(array.ndim for array in arrays)), dtype="int32")
    for row, array in zip(lengths, arrays, strict=True):
        row[: 1 + array.ndim] = array.size, *array.shape

    packed = {"lengths": lengths}
    for dtype, places in _places_by_dtype(arrays).items():
        packed[dtype] = np.concatenate([arrays[place].ravel() for place in places])
    return packed


def unpack(
    packed: Mapping[str, TensorVariable], types: Sequence[TensorType]
) -> list[TensorVariable]:
    """Undo ``pack`` in a graph, for arrays of these ``types``."""
    lengths = packed["lengths"]
    pieces = {}
    for dtype, places in _places_by_dtype(types).items():
        cut = pt.split(packed[dtype], lengths[places, 0], n_splits=len(places))
        pieces |= dict(zip(places, cut if len(places) > 1 else [packed[dtype]], strict=True))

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
