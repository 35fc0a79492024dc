"""The types of the arguments that recur in a fit's methods and figures."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._types import ColumnName
from ..io.columns import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# ``covariates=``: a value or a list of values for each, or a frame with a row for each setting.
Covariates: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame | None
# ``by=``: one column, several, or none.
By: TypeAlias = ColumnName | Sequence[ColumnName] | None
# ``cause=``: one label, several, or None for all.
CauseChoice: TypeAlias = Label | Sequence[Label] | None
# ``ax=``: one Axes, one for each panel, or None for a new figure.
AxesChoice: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"
