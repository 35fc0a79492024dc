"""A log-hazard as a surface plus a list of terms, with the prior of all their coefficients.

``LogHazard`` is the model's structure, without data or estimates. The solver, the PyMC graph and
the predictions all read from it where each term's parameters lie, and what their prior is.
"""

from dataclasses import dataclass, is_dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self, TypeVar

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

_NO_LINEAR_EFFECTS = Linear("linear", columns=(), names=(), owners=(), centre=(), scale=())

KindOfTerm = TypeVar("KindOfTerm", bound=Term, covariant=True)


class Placed(NamedTuple, Generic[KindOfTerm]):
    """A term, and where it lies in the vectors of a whole log-hazard."""

    term: KindOfTerm
    place: slice  # among the parameters
    axes: slice  # among the smoothing parameters


class Normals(NamedTuple):
    """Independent normal distributions."""

    mean: np.ndarray
    sd: np.ndarray


@saved_as("LogHazard")
@dataclass(frozen=True)
class LogHazard:
    """One cause's log-hazard, ``rows(x, u, s) @ parameters``.

    A vector of parameters has the surface's coefficients, and then each term's in turn. Any
    ``Linear`` term comes first. The smoothing parameters rho, named by ``axes``, have the same
    order. With the surface in its eigenbasis (``to_eigen``), the parameters' prior precision is
    diagonal: ``rho @ eigenvalues + fixed_precision(priors)``.
    """

    surface: Surface
    terms: tuple[Term, ...] = ()

    # Where things lie

    @cached_property
    def _components(self) -> tuple[Surface | Term, ...]:
        return self.surface, *self.terms

    @cached_property
    def size(self) -> int:
        """The number of parameters."""
        return sum(component.size for component in self._components)

    @cached_property
    def placed(self) -> list[Placed[Term]]:
        """Each term, with the positions of its coefficients and of its smoothing parameters."""
        placed = []
        first_parameter = self.surface.size
        first_rho = len(self.surface.axes)
        for term in self.terms:
            place = slice(first_parameter, first_parameter + term.size)
            axes = slice(first_rho, first_rho + len(term.axes))
            placed.append(Placed(term, place, axes))
            first_parameter = place.stop
            first_rho = axes.stop
        return placed

    def _of_kind(self, kind: type[KindOfTerm]) -> list[Placed[KindOfTerm]]:
        return [
            Placed(term, place, axes) for term, place, axes in self.placed if isinstance(term, kind)
        ]

    @cached_property
    def linear(self) -> Linear:
        """The term of the linear effects, which has no columns if there are no covariates."""
        linear_terms = self._of_kind(Linear)
        return linear_terms[0].term if linear_terms else _NO_LINEAR_EFFECTS

    @cached_property
    def beta(self) -> slice:
        """Where the linear effects lie among the parameters."""
        return slice(self.surface.size, self.surface.size + self.linear.size)

    @property
    def linear_rows(self) -> np.ndarray:
        """The rows that turn the solver's parameters into the linear effects per unit."""
        picks = np.eye(self.linear.size, self.size, self.beta.start)
        return picks / np.reshape(self.linear.scale, (-1, 1))

    @cached_property
    def single_effects(self) -> list[int]:
        """The positions in ``beta`` of the effects that are no part of a ``tv()`` or ``s()``.

        Only for these is one hazard ratio the whole of the covariate's effect.
        """
        smoothed = {column for term in self.terms if term.axes for column in term.columns}
        return [k for k, column in enumerate(self.linear.columns) if column not in smoothed]

    @property
    def single_effect_names(self) -> list[str]:
        """The names of the ``single_effects``, which are the rows of ``coefficients()``."""
        return [self.linear.names[position] for position in self.single_effects]

    @property
    def random_effects(self) -> list[Placed[RandomIntercepts]]:
        return self._of_kind(RandomIntercepts)

    @property
    def pooling(self) -> Placed[Departures] | None:
        """The groups' departures, if they are partially pooled."""
        return next(iter(self._of_kind(Departures)), None)

    @property
    def extension(self) -> Placed[BinEffects] | None:
        """What a user added to the PyMC model, if anything. It is the last term."""
        return next(iter(self._of_kind(BinEffects)), None)

    # The prior

    @cached_property
    def axes(self) -> tuple[str, ...]:
        """The names of the smoothing parameters."""
        return tuple(axis for component in self._components for axis in component.axes)

    @property
    def has_smoothed_terms(self) -> bool:
        """Whether there are smoothing parameters besides the surface's."""
        return self.axes != self.surface.axes

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """The diagonal of each penalty in the eigenbasis: (smoothing parameters, size)."""
        return block_diag(*(component.eigenvalues for component in self._components))

    @cached_property
    def variances(self) -> np.ndarray:
        """Each smoothing parameter's squared smoothing sd when rho is 1."""
        return np.concatenate([component.variances for component in self._components])

    @cached_property
    def leverage(self) -> np.ndarray:
        """About the mean square of the log-hazard that a unit of each eigenbasis entry makes."""
        return np.concatenate([component.leverage for component in self._components])

    @cached_property
    def prior_fields(self) -> tuple[str, ...]:
        """For each smoothing parameter, the field of ``Priors`` that scales its hyperprior."""
        of_surface = [f"sd_{axis}" for axis in self.surface.axes]
        of_terms = [term.prior for term in self.terms for _ in term.axes]
        return tuple(of_surface + of_terms)

    def scales(self, priors: Priors) -> np.ndarray:
        """The scale of each smoothing sd's hyperprior."""
        return np.array([getattr(priors, name) for name in self.prior_fields])

    def fixed_precision(self, priors: Priors) -> np.ndarray:
        """The prior precision of the eigenbasis entries that no rho bears on; 0 for the others.

        For the level and the trends, ``unpenalized_sd`` is the sd of the root mean square that they
        add to the log-hazard, hence the ``leverage``.
        """
        precision = self.leverage / priors.unpenalized_sd**2
        precision[self.beta] = self.beta_prior(priors).sd ** -2
        precision[self.eigenvalues.any(axis=0)] = 0
        return precision

    def prior_mean(self, priors: Priors) -> np.ndarray:
        """The parameters' prior mean in the solver's units. It is 0 but for some linear effects."""
        mean = np.zeros(self.size)
        mean[self.beta] = self.beta_prior(priors).mean
        return mean

    def beta_prior(self, priors: Priors) -> Normals:
        """The prior of the linear effects of the standardized columns.

        It is Normal(0, ``beta_sd``), unless the user gave one per unit of the column.
        """
        linear = self.linear
        mean = np.zeros(linear.size)
        sd = np.full(linear.size, priors.beta_sd)
        named = priors.beta or {}
        for k in self.single_effects:
            if linear.names[k] in named:
                mean[k], sd[k] = np.multiply(named[linear.names[k]], linear.scale[k])
        return Normals(mean, sd)

    def to_sd(self, log_rho: np.ndarray) -> np.ndarray:
        """The smoothing sds, ``sqrt(variances / rho)``, from the natural logarithms of rho."""
        return np.sqrt(self.variances) * np.exp(-log_rho / 2)

    def to_log_rho(self, sd: np.ndarray | float) -> np.ndarray:
        """The inverse of ``to_sd``."""
        return np.log(self.variances) - 2 * np.log(sd)

    # Changes of coordinates, for arrays of shape (..., size)

    def to_eigen(self, parameters: np.ndarray) -> np.ndarray:
        """Rotate the surface's coefficients to its eigenbasis. The terms' are in theirs already."""
        n = self.surface.size
        rotated = self.surface.to_eigen(parameters[..., :n])
        return np.concatenate([rotated, parameters[..., n:]], axis=-1)

    def from_eigen(self, entries: np.ndarray) -> np.ndarray:
        """The inverse of ``to_eigen``."""
        n = self.surface.size
        coefficients = self.surface.from_eigen(entries[..., :n])
        return np.concatenate([coefficients, entries[..., n:]], axis=-1)

    def in_user_units(self, parameters: np.ndarray, level: float) -> np.ndarray:
        """The solver's parameters as those of results, which go with the covariates as given.

        The solver's log-hazard is ``level + surface + b'(x - centre) / scale``. So the user's beta
        is ``b / scale``, and the surface gains the constant ``level - beta'centre``.
        """
        converted = parameters.copy()
        converted[..., self.beta] /= self.linear.scale
        shift = level - self.at_means(converted)
        converted[..., : self.surface.size] += np.multiply.outer(shift, self.surface.constant)
        return converted

    def in_solver_units(self, parameters: np.ndarray, level: float) -> np.ndarray:
        """The inverse of ``in_user_units``."""
        converted = parameters.copy()
        shift = level - self.at_means(parameters)
        converted[..., : self.surface.size] -= np.multiply.outer(shift, self.surface.constant)
        converted[..., self.beta] *= self.linear.scale
        return converted

    def at_means(self, parameters: np.ndarray) -> np.ndarray:
        """``beta'centre``: what the covariates' means add to the surface, in the user's units.

        With a covariate such as the calendar year, the surface alone is hundreds away from
        anybody's log-hazard.
        """
        return parameters[..., self.beta] @ np.array(self.linear.centre)

    def rows(self, x: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The design matrix (points, size) of points with covariates ``x``, in the user's units."""
        of_terms = [term.rows(x, u, s) for term in self.terms]
        return np.hstack([self.surface.rows(u, s), *of_terms])

    # Related log-hazards

    def of_formula(self) -> Self:
        """The log-hazard with only the formula's terms, so without ``pooling`` or ``extension``."""
        return replace(self, terms=tuple(term for term in self.terms if term.columns))

    def of_group(self, group: int) -> Self:
        """The log-hazard with the departure of only one of the pooled groups."""
        terms = tuple(
            term.of_group(group) if isinstance(term, Departures) else term for term in self.terms
        )
        return replace(self, terms=terms)

    def on_scale(self, shift: float | None, flat: tuple[float, ...] = ()) -> Self:
        """The log-hazard with this ``Axis.shift`` and ``Axis.flat`` for all its splines of s."""
        surface = self.surface
        if surface.s != FLAT:
            surface = replace(surface, s=replace(surface.s, shift=shift, flat=flat))
        terms = tuple(term.on_scale(shift, flat) for term in self.terms)
        return replace(self, surface=surface, terms=terms)

    def with_peak(self, end: float | None) -> Self:
        """The log-hazard whose surface has a level of its own up to s = ``end``: see ``Axis``."""
        s_axis = replace(self.surface.s, peak=end)
        return replace(self, surface=replace(self.surface, s=s_axis))

    def shared(self, recoding: Recoding) -> tuple["LogHazard", sparse.csr_array]:
        """For ``save(data=False)``: the same function, from terms that hold nobody's values.

        Also returns the matrix (old size, new size) by which the old parameters are multiplied to
        give the new ones.
        """
        surface = make_surface(self.surface.kind, self.surface.u.shared(), self.surface.s.shared())
        for term in self.terms:
            # An inherited method does not count, as it cannot know what a subclass holds.
            if "shared" not in vars(type(term)):
                raise DataError(f"The term {term.name!r} cannot be saved with data=False.")
        shared_terms = [term.shared(surface, self.terms, recoding) for term in self.terms]

        blocks = [sparse.csr_array(shared.to_term) for shared in shared_terms]
        conversion = sparse.block_diag([sparse.eye_array(surface.size), *blocks], "lil")
        for shared, placed in zip(shared_terms, self.placed, strict=True):
            if shared.to_surface is not None:
                conversion[placed.place, : surface.size] = shared.to_surface
        public = LogHazard(surface, tuple(shared.term for shared in shared_terms))
        return public, sparse.csr_array(conversion)


def with_departures(
    model: LogHazard, groups: int, inflation: tuple[tuple[float, ...], ...] = ()
) -> LogHazard:
    """The log-hazard of this many partially pooled groups: see ``Departures``."""
    departures = Departures(
        "groups", columns=(), surface=model.surface, groups=groups, inflation=inflation
    )
    return replace(model, terms=(*model.terms, departures))


def to_spec(value: object) -> Any:
    """A log-hazard, or anything that it holds, in types that JSON keeps.

    A dataclass becomes a dict of its fields and its "type", and a tuple becomes a list.
    """
    if is_dataclass(value):
        fields = {name: to_spec(field) for name, field in saved_fields(value).items()}
        return {"type": kind_of(value), **fields}
    if isinstance(value, tuple):
        return [to_spec(element) for element in value]
    return value


def from_spec(spec: object) -> Any:
    """The inverse of ``to_spec``."""
    if isinstance(spec, dict):
        fields = {name: from_spec(field) for name, field in spec.items() if name != "type"}
        return restored(spec["type"], fields)
    if isinstance(spec, list):
        return tuple(from_spec(element) for element in spec)
    return spec
