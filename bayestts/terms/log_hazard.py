"""A log-hazard as a surface plus a list of terms, with the prior of all their coefficients."""

from dataclasses import dataclass, is_dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from .._errors import DataError
from .._saved_names import kind_of, restored, saved_as, saved_fields
from .basis import FLAT
from .bin_effects import BinEffects
from .departures import Departures
from .linear import Linear
from .priors import Priors
from .random_intercepts import RandomIntercepts
from .smooth import Smooth
from .surfaces import Surface, make_surface
from .term import Recoding, Term
from .varying import Varying

# The terms that formulas write as functions, by the function's name.
FUNCTIONS: dict[str, type[Term]] = {"tv": Varying, "s": Smooth}

T = TypeVar("T", bound=Term)
# A term, with its place among the parameters and among the smoothing parameters.
Placed = tuple[T, slice, slice]
_NO_LINEAR = Linear("linear", (), (), (), (), ())


@saved_as("LogHazard")
@dataclass(frozen=True)
class LogHazard:
    """A vector of parameters has the surface's coefficients, then each term's in turn.

    Any ``Linear`` term comes first. With the surface in its eigenbasis, the parameters' prior
    precision is diagonal: ``rho @ eigenvalues + fixed_precision(priors)``.
    """

    surface: Surface
    terms: tuple[Term, ...] = ()

    @cached_property
    def _parts(self) -> tuple[Surface | Term, ...]:
        return self.surface, *self.terms

    @cached_property
    def size(self) -> int:
        return sum(part.size for part in self._parts)

    @cached_property
    def linear(self) -> Linear:
        return next((term for term, _, _ in self._of_kind(Linear)), _NO_LINEAR)

    @cached_property
    def beta(self) -> slice:
        """Where the linear effects lie among the parameters."""
        return slice(self.surface.size, self.surface.size + self.linear.size)

    @cached_property
    def single_effects(self) -> list[int]:
        """The positions of the linear effects that are no part of a tv() or s()."""
        shaped = {column for term in self.terms if term.axes for column in term.columns}
        return [k for k, column in enumerate(self.linear.columns) if column not in shaped]

    @cached_property
    def placed(self) -> list[Placed[Term]]:
        start, axis, found = self.surface.size, len(self.surface.axes), []
        for term in self.terms:
            stop, end = start + term.size, axis + len(term.axes)
            found.append((term, slice(start, stop), slice(axis, end)))
            start, axis = stop, end
        return found

    def _of_kind(self, kind: type[T]) -> list[Placed[T]]:
        return [(term, place, axes) for term, place, axes in self.placed if isinstance(term, kind)]

    @property
    def random_effects(self) -> list[Placed[RandomIntercepts]]:
        return self._of_kind(RandomIntercepts)

    @property
    def pooling(self) -> Placed[Departures] | None:
        """The groups' departures, if they are partially pooled."""
        return next(iter(self._of_kind(Departures)), None)

    @property
    def extension(self) -> Placed[BinEffects] | None:
        """What a user added to the PyMC model, which comes last."""
        return next(iter(self._of_kind(BinEffects)), None)

    def of_formula(self) -> Self:
        """Without ``pooling`` and ``extension``."""
        return replace(self, terms=tuple(term for term in self.terms if term.columns))

    def of_group(self, group: int) -> Self:
        """With the departure of only one of the pooled groups."""
        terms = (x.of_group(group) if isinstance(x, Departures) else x for x in self.terms)
        return replace(self, terms=tuple(terms))

    @cached_property
    def axes(self) -> tuple[str, ...]:
        """The names of the smoothing parameters."""
        return tuple(axis for part in self._parts for axis in part.axes)

    @property
    def has_smoothed_terms(self) -> bool:
        return self.axes != self.surface.axes

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        return block_diag(*(part.eigenvalues for part in self._parts))

    @cached_property
    def variances(self) -> np.ndarray:
        return np.concatenate([part.variances for part in self._parts])

    @cached_property
    def leverage(self) -> np.ndarray:
        return np.concatenate([part.leverage for part in self._parts])

    @cached_property
    def prior_fields(self) -> tuple[str, ...]:
        """For each smoothing parameter, the field of ``Priors`` that scales its hyperprior."""
        own = (f"sd_{axis}" for axis in self.surface.axes)
        return *own, *(term.prior for term in self.terms for _ in term.axes)

    def scales(self, priors: Priors) -> np.ndarray:
        return np.array([getattr(priors, name) for name in self.prior_fields])

    def fixed_precision(self, priors: Priors) -> np.ndarray:
        """The prior precision of the entries that no rho bears on; 0 for the others."""
        precision = self.leverage / priors.unpenalized_sd**2
        precision[self.beta] = priors.beta_sd**-2
        return precision * ~self.eigenvalues.any(axis=0)

    def to_sd(self, log_rho: np.ndarray) -> np.ndarray:
        return np.sqrt(self.variances) * np.exp(-log_rho / 2)

    def to_log_rho(self, sd: np.ndarray | float) -> np.ndarray:
        return np.log(self.variances) - 2 * np.log(sd)

    def to_eigen(self, parameters: np.ndarray) -> np.ndarray:
        n = self.surface.size
        return np.concatenate([self.surface.to_eigen(parameters[..., :n]), parameters[..., n:]], -1)

    def from_eigen(self, entries: np.ndarray) -> np.ndarray:
        n = self.surface.size
        return np.concatenate([self.surface.from_eigen(entries[..., :n]), entries[..., n:]], -1)

    def in_user_units(self, parameters: np.ndarray, level: float) -> np.ndarray:
        """Undo the solver's standardizing of x, and add the ``level`` that its surface lacks."""
        result = parameters.copy()
        result[..., self.beta] /= self.linear.scale
        shift = level - self.at_means(result)
        result[..., : self.surface.size] += np.multiply.outer(shift, self.surface.constant)
        return result

    def at_means(self, parameters: np.ndarray) -> np.ndarray:
        """What the covariates' means add to the surface, in the user's units. With one such as the
        calendar year, the surface alone is hundreds away from anybody's log-hazard.
        """
        return parameters[..., self.beta] @ np.array(self.linear.centre)

    def on_scale(self, shift: float | None, flat: tuple[float, ...] = ()) -> Self:
        """The same, with all its splines of s on this time scale."""

        def rescaled(part: Any) -> Any:
            if getattr(part, "s", FLAT) == FLAT:
                return part
            return replace(part, s=replace(part.s, shift=shift, flat=flat))

        return replace(self, surface=rescaled(self.surface), terms=tuple(map(rescaled, self.terms)))

    def with_peak(self, end: float | None) -> Self:
        """The same, with a level of the surface's own up to this time."""
        return replace(self, surface=replace(self.surface, s=replace(self.surface.s, peak=end)))

    def rows(self, x: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The design matrix of points, in the user's units."""
        return np.hstack([self.surface.rows(u, s), *(term.rows(x, u, s) for term in self.terms)])

    def shared(self, recoding: Recoding) -> tuple["LogHazard", sparse.csr_array]:
        """The same function from terms that hold nobody's values, and the matrix (old, new) that
        converts the parameters.
        """
        surface = make_surface(self.surface.kind, self.surface.u.shared(), self.surface.s.shared())
        for term in self.terms:
            if "shared" not in vars(type(term)):
                raise DataError(f"The term {term.name!r} cannot be saved with data=False.")
        parts = [term.shared(surface, self.terms, recoding) for term in self.terms]
        blocks = [sparse.eye_array(surface.size), *(sparse.csr_array(x.to_own) for x in parts)]
        change = sparse.block_diag(blocks, "lil")
        for part, (_, place, _) in zip(parts, self.placed, strict=True):
            if part.to_surface is not None:
                change[place, : surface.size] = part.to_surface
        return LogHazard(surface, tuple(x.term for x in parts)), sparse.csr_array(change)


def with_departures(
    model: LogHazard, groups: int, inflation: tuple[tuple[float, ...], ...] = ()
) -> LogHazard:
    """The log-hazard of this many partially pooled groups."""
    return replace(
        model, terms=(*model.terms, Departures("groups", (), model.surface, groups, inflation))
    )


def to_spec(value: Any) -> Any:
    """A log-hazard or any part of one, in types that JSON keeps."""
    if is_dataclass(value):
        own = {name: to_spec(x) for name, x in saved_fields(value).items()}
        return {"type": kind_of(value), **own}
    return [*map(to_spec, value)] if isinstance(value, tuple) else value


def from_spec(spec: Any) -> Any:
    if isinstance(spec, dict):
        own = {name: from_spec(x) for name, x in spec.items() if name != "type"}
        return restored(spec["type"], own)
    return tuple(map(from_spec, spec)) if isinstance(spec, list) else spec
