"""Effects that multiply the hazard by one number: ``exp(x'beta)``."""

from dataclasses import dataclass

import numpy as np

from .._saved_names import saved_as
from .term import Term


@saved_as("Linear")
@dataclass(frozen=True)
class Linear(Term):
    """The solver sees each column less its ``centre``, over its ``scale``; results do not.

    Each column has a name, and the formula's term that it belongs to as its ``owner``.
    """

    names: tuple[str, ...]
    owners: tuple[str, ...]
    centre: tuple[float, ...]
    scale: tuple[float, ...]

    @property
    def size(self) -> int:
        return len(self.columns)

    def rows(self, x: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        return x[:, self.columns]
