"""The interface of the terms that a log-hazard adds to its surface."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .surfaces import Surface


class ParsedTerm(NamedTuple):
    """A term as the formula has it, such as ``s(x, segments=5)``, with the people to fit it to.

    ``x`` (row, column) has their covariates, and ``weight`` the people that each row stands for.
    ``columns`` are those that the term names, and ``scales`` the sd of each, or for a binary one
    the distance between its values.
    """

    name: str
    columns: tuple[int, ...]
    options: Mapping[str, Any]
    x: np.ndarray
    weight: np.ndarray
    scales: tuple[float, ...]
    surface: Surface


class Curve(NamedTuple):
    """A panel of ``plot.effects()``: the hazard ratio of ``values`` against ``reference``.

    ``coords`` has what it runs along: "x", "level", or one or both of "u" and "s". ``against``
    names the reference, unless the ratio is per unit. With a (pivot, width) as its ``x_scale``, x
    is drawn on an asinh axis.
    """

    coords: dict[str, np.ndarray]
    values: np.ndarray | float
    reference: float
    against: str = ""
    x_scale: tuple[float, float] | None = None


# Given whether a curve runs along u and along s, its points on those.
Times = Callable[[bool, bool], dict[str, np.ndarray]]


class Recoding(NamedTuple):
    """How ``save(data=False)`` changes the covariates' columns, as it rounds what ``scale(x)`` and
    the like learned: the old columns are about ``offset + new @ matrix``.

    ``levels`` has the positions of the random levels that stay, by the column of their codes.
    """

    offset: np.ndarray
    matrix: np.ndarray
    levels: dict[int, np.ndarray]

    def of(self, columns: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        return self.offset[list(columns)], self.matrix[np.ix_(columns, columns)]


class Shared(NamedTuple):
    """A term that is safe to publish, and how to keep the predictions as they were.

    The old coefficients times ``to_own`` (old, new) are the new term's, and times ``to_surface``
    (old, surface) are added to the surface's.
    """

    term: "Term"
    to_own: Any
    to_surface: np.ndarray | None = None


@dataclass(frozen=True)
class Term:
    """Coefficients that are independent normals, with the precisions ``rho @ eigenvalues``.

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
        """The term that a formula asks for, or a ``DataError`` if its columns do not suit it.

        The columns always get linear effects as well. Knots and the like should be round numbers,
        as a model to share must keep them.
        """
        raise NotImplementedError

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
        """(axes, size)."""
        return np.ones((len(self.axes), self.size))

    @cached_property
    def variances(self) -> np.ndarray:
        """The squared smoothing sds when rho is 1."""
        return np.ones(len(self.axes))

    @cached_property
    def leverage(self) -> np.ndarray:
        """About the mean squared change in the log-hazard from a unit of each coefficient."""
        return np.ones(self.size) / self.size

    @property
    def breaks(self) -> tuple[float, ...]:
        """The times at which the term jumps."""
        return ()

    @property
    def u_breaks(self) -> tuple[float, ...]:
        """The values of u at which it jumps."""
        return ()

    @property
    def varies_along_s(self) -> bool:
        """If so, its columns are not tested for proportional hazards."""
        return False

    def centred(self, x: np.ndarray, weight: np.ndarray) -> Self:
        """With ``rows`` that average 0 over these people. Otherwise the term and the surface's
        level are correlated, and the priors are not those of the average person.
        """
        return self

    def rows(self, x: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The design matrix (point, size) of points with the covariates ``x`` (point, columns)."""
        raise NotImplementedError

    def along(
        self, draws: np.ndarray, sds: np.ndarray, x: np.ndarray, u: np.ndarray, s: np.ndarray
    ) -> np.ndarray:
        """The values (line, s or 1, draw) along s, for lines with the covariates ``x`` at ``u``.

        ``draws`` are (size, draw) and the smoothing ``sds`` (axes, draw).
        """
        return (self.rows(x, u, np.zeros(len(x))) @ draws)[:, None]

    def solver_rows(self, x: np.ndarray) -> Any:
        """The design matrix that the solver gets, perhaps sparse, unless the term ``varies``."""
        zeros = np.zeros(len(x))
        return self.rows(x, zeros, zeros)

    def varying_effects(self, u: np.ndarray, s: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """Each column whose effect varies, with its basis (u, s, coefficient) on that grid."""
        return []

    def rounded(self, value: float) -> float:
        """A round value of the covariate near ``value``. A model to share keeps the covariate's
        mean only as this, for the ``curve``; by default it keeps nothing, and the mean is 0.
        """
        return 0.0

    def curve(self, mean: float, times: Times) -> Curve | None:
        """The effect of one of the columns, whose ``mean`` this is; None if there is no figure."""
        return None

    def shared(self, surface: Surface, terms: tuple["Term", ...], recoding: Recoding) -> Shared:
        """For ``save(data=False)``: the term built anew from values that are nobody's own.

        ``terms`` are all of the model's. A class that does not define this itself is refused.
        """
        raise NotImplementedError
