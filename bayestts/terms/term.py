"""The interface of the terms that a log-hazard adds to its surface.

``Term`` is the base class, and documents each method. The records before it are what its methods
take and give: ``ParsedTerm`` from a formula, ``Curve`` for a figure, and ``Recoding`` and
``Shared`` for ``save(data=False)``, which writes a fit that is safe to publish.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from .surfaces import Surface

# What a term says of one of its options: an example of a whole number, or the words to choose from.
OptionExample = int | tuple[str, ...]


class ParsedTerm(NamedTuple):
    """A term as the formula has it, such as ``s(x, segments=5)``, with the people to fit it to."""

    name: str
    columns: tuple[int, ...]  # the positions in x of the columns that the term names
    options: Mapping[str, int | str]
    x: np.ndarray  # (rows, all columns) the people's covariates
    weight: np.ndarray  # (rows,) how many people each row stands for
    scales: tuple[float, ...]  # each named column's sd or, if binary, the gap between its values
    surface: Surface


class Curve(NamedTuple):
    """What a panel of ``plot.effects()`` shows: the hazard ratio of a covariate's ``values``.

    Attributes
    ----------
    coords
        What the curve runs along: "x", "level", or one or both of "u" and "s".
    values, reference
        The covariate's values along the curve, and the one that they are compared with.
    against
        The reference in words. It is empty if the ratio is per unit.
    x_scale
        A (pivot, width), if x is to be drawn on an axis of ``asinh((x - pivot) / width)``.
    """

    coords: dict[str, np.ndarray]
    values: np.ndarray | float
    reference: float
    against: str = ""
    x_scale: tuple[float, float] | None = None


# A function that is told whether a curve runs along u and whether along s, and gives its coords.
Times = Callable[[bool, bool], dict[str, np.ndarray]]


class Recoding(NamedTuple):
    """How ``save(data=False)`` changes the covariates' columns.

    It rounds what ``scale(x)`` and the like learned from the data, so the old columns are about
    ``offset + new @ matrix``. It also drops some levels of random intercepts: ``levels`` has the
    positions of those that stay, under the position of the column of their codes.
    """

    offset: np.ndarray  # (columns,)
    matrix: np.ndarray  # (columns, columns)
    levels: dict[int, np.ndarray]

    def of(self, columns: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The offset and the matrix of only these columns."""
        return self.offset[list(columns)], self.matrix[np.ix_(columns, columns)]


class Shared(NamedTuple):
    """A term that is safe to publish, and how to keep the predictions as they were.

    The old term's coefficients times ``to_term`` are the new term's. The old ones times
    ``to_surface`` are added to the surface's, which so takes over what the new term lacks.
    """

    term: "Term"
    to_term: np.ndarray | sparse.sparray  # (old size, new size)
    to_surface: np.ndarray | None = None  # (old size, the surface's size)


@dataclass(frozen=True)
class Term:
    """A part of the log-hazard, ``rows(x, u, s) @ coefficients``, and its coefficients' prior.

    The coefficients are independent normals with mean 0 and the precisions ``rho @ eigenvalues``.
    So a term whose penalty is not diagonal works in that penalty's eigenbasis.

    A kind of term needs ``size`` and ``rows``, and ``build`` to be written in formulas. The rest
    has defaults that suit a term which is constant in time.

    Attributes
    ----------
    columns
        The positions of the covariates that the term reads, in the rows ``x`` that formulas make.
    prior
        The field of ``Priors`` that scales its smoothing sds; empty if it has none.
    options
        The names that it takes in a formula, each with an example for messages. A value is
        checked to be like its example: a whole number from 1 to 40, or one of a tuple's, whose
        first is then the default.
    varies
        Whether it multiplies its columns by functions of time: see ``varying_effects``.
    in_surface
        Whether a fit's surface includes it already, so that it adds nothing.
    """

    name: str
    columns: tuple[int, ...]
    prior: ClassVar[str] = ""
    options: ClassVar[Mapping[str, Any]] = {}
    varies: ClassVar[bool] = False
    in_surface: ClassVar[bool] = False

    @classmethod
    def build(cls, parsed: ParsedTerm) -> "Term":
        """Make the term that a formula asks for, or raise ``DataError`` if its columns do not suit.

        The columns always get linear effects as well. Knots and the like should be round numbers,
        as a fit saved with ``data=False`` must keep them.
        """
        raise NotImplementedError

    def centred(self, x: np.ndarray, weight: np.ndarray) -> Self:
        """The term with ``rows`` that average 0 over people with these covariates and weights.

        Otherwise the term and the surface's level are correlated, and the priors are not those of
        the average person.
        """
        return self

    def on_scale(self, shift: float | None, flat: tuple[float, ...]) -> Self:
        """The term with this ``Axis.shift`` and ``Axis.flat`` for its splines of s, if any."""
        return self

    # The prior

    @property
    def size(self) -> int:
        """The number of coefficients."""
        raise NotImplementedError

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the smoothing parameters."""
        return (self.name,) if self.prior else ()

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """The diagonal of each smoothing parameter's penalty: (axes, size)."""
        return np.ones((len(self.axes), self.size))

    @cached_property
    def variances(self) -> np.ndarray:
        """The squared smoothing sds when rho is 1, so that ``sd = sqrt(variance / rho)``."""
        return np.ones(len(self.axes))

    @cached_property
    def leverage(self) -> np.ndarray:
        """About the mean squared change in the log-hazard from a unit of each coefficient."""
        return np.ones(self.size) / self.size

    # Its values

    def rows(self, x: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The design matrix (points, size), given the covariates ``x`` (points, columns)."""
        raise NotImplementedError

    def solver_rows(self, x: np.ndarray) -> np.ndarray | sparse.csr_array:
        """The design matrix that the solver gets, perhaps sparse, unless the term ``varies``."""
        any_time = np.zeros(len(x))
        return self.rows(x, any_time, any_time)

    def varying_effects(self, u: np.ndarray, s: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """What the solver gets if the term ``varies``.

        That is the position of each column whose effect varies, with the effect's basis
        (u, s, coefficients) at every pair of ``u`` and ``s``.
        """
        return []

    def along(
        self, draws: np.ndarray, sds: np.ndarray, x: np.ndarray, u: np.ndarray, s: np.ndarray
    ) -> np.ndarray:
        """The term's draws at the times ``s``, for predictions: (lines, s, draws).

        A *line* is one person's path along s, with a row of the covariates ``x`` and a value of
        ``u``. ``draws`` of the coefficients are (size, draws), and those of the smoothing ``sds``
        (axes, draws). If the term is constant in time, the result's axis of s has length 1.
        """
        any_time = np.zeros(len(x))
        return (self.rows(x, u, any_time) @ draws)[:, None]

    @property
    def breaks(self) -> tuple[float, ...]:
        """The values of s at which the term jumps."""
        return ()

    @property
    def u_breaks(self) -> tuple[float, ...]:
        """The values of u at which the term jumps."""
        return ()

    @property
    def varies_along_s(self) -> bool:
        """Whether its columns' effects change with s, and so need no test of proportionality."""
        return False

    # Figures and sharing

    def rounded(self, value: float) -> float:
        """A round value of the covariate near ``value``.

        A fit saved with ``data=False`` keeps the covariate's mean only as this, for the ``curve``.
        By default it keeps nothing, and the mean becomes 0.
        """
        return 0.0

    def curve(self, mean: float, times: Times) -> Curve | None:
        """What to draw for one of the columns, whose ``mean`` is given; None for no figure."""
        return None

    def shared(self, surface: Surface, terms: tuple["Term", ...], recoding: Recoding) -> Shared:
        """For ``save(data=False)``: the term built anew from values that are nobody's own.

        ``surface`` is the one to be published, and ``terms`` are all of the model's. A class that
        does not define this method itself is refused.
        """
        raise NotImplementedError
