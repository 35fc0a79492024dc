"""From a cohort and the user's arguments to the hazard model of each set of stays."""

from dataclasses import dataclass

from ..._arguments import one_of
from ..._errors import DataError, DataWarning, warn
from ...data.bins.equal import Range
from ...data.lexis import LexisData
from ...hazard import specification
from ...hazard.model import HazardModel, PriorsLike, Segments, check_use_of_priors
from ...io.columns import listing
from ...terms.surfaces import KINDS
from ..messages import about
from .cohort import Cohort
from .options import ByState, Option, along_s, with_fields_as_priors
from .state_data import state_data
from .state_terms import StateTerms, groupings_of, state_terms, texts_of
from .stay_sets import StaySet, has_repeated_stays, stay_sets

_BY_STATE = "To choose each state's terms, give covariates as a dict by state."


class _HazardsOfExits(HazardModel):
    """A state's ``HazardModel``. Whether a prior has any use is asked of all the states at once."""

    __slots__ = ()

    def _check_use_of_priors(self) -> None:
        pass

    def show_as(self, recorded: LexisData) -> None:
        """Let a model that was made from a guide show what was ``recorded``, on the same bins."""
        self._data = recorded
        self._table = recorded._table


@dataclass(frozen=True)
class ExitModel:
    """The ``model`` of the exits from some ``stays``, and the ``terms`` that it was given."""

    stays: StaySet
    terms: StateTerms
    model: _HazardsOfExits


def exit_models(
    cohort: Cohort,
    *,
    covariates: ByState[str | None],
    priors: ByState[PriorsLike],
    surface: ByState[str],
    segments: ByState[Segments],
    s_scale: ByState[str | float],
    u_range: Range | None,
) -> list[ExitModel]:
    """The keywords are those of ``MultiStateModel``."""
    sets = stay_sets(cohort)
    states = cohort.histories.states
    priors = with_fields_as_priors(priors, states)
    formulas: Option[str | None] = Option("covariates", covariates, None, sets, states)
    all_priors: Option[PriorsLike] = Option("priors", priors, None, sets, states)
    surfaces: Option[str] = Option("surface", surface, "tensor", sets, states)
    all_segments: Option[Segments] = Option("segments", segments, None, sets, states)
    scales: Option[str | float] = Option("s_scale", s_scale, "auto", sets, states)
    one_of(surfaces.common, "surface", KINDS)
    people_are_clusters = _needs_clusters(cohort, sets, formulas)

    def exit_model(stays: StaySet) -> ExitModel:
        data = state_data(cohort, stays, u_range=u_range, people_are_clusters=people_are_clusters)
        if data._table.grid.u is None:  # what is common to the states may be for two time scales
            its_surface = surfaces.of(stays, "tensor")
            its_segments = all_segments.of(stays, along_s(all_segments.common))
        else:
            its_surface = surfaces.of(stays, surfaces.common)
            its_segments = all_segments.of(stays, all_segments.common)
        if its_segments is None and cohort.is_blurred:
            its_segments = specification.segments_for_visits(data._table)
        first_surface, *_ = specification.resolve_surfaces(
            data._table, its_surface, its_segments, degree=3, order=2
        )
        own_formula = formulas.of(stays, None)
        terms = state_terms(
            cohort, stays, data, first_surface, own=own_formula, common=formulas.common
        )
        model = _HazardsOfExits(
            data,
            covariates=terms.covariates,
            priors=all_priors.of(stays, all_priors.common),
            surface=its_surface,
            segments=its_segments,
            s_scale=scales.of(stays, scales.common),
        )
        return ExitModel(stays, terms, model)

    models = []
    for stays in sets:
        with about(stays.name):
            models.append(exit_model(stays))
    _tell_of_terms_left_out(models)
    check_use_of_priors([each.model for each in models])
    return models


def _needs_clusters(cohort: Cohort, sets: list[StaySet], formulas: Option[str | None]) -> bool:
    """Whether anyone has several stays in a state, and neither design nor formula allows for it."""
    if cohort.columns.design is not None:
        return False  # a person lies within one of its clusters

    def has_random_people(stays: StaySet) -> bool:
        texts = texts_of(formulas.of(stays, formulas.common))
        return any(str(cohort.columns.id) in groupings_of(text) for text in texts)

    is_split = [sum(other.state == stays.state for other in sets) > 1 for stays in sets]
    return any(
        has_repeated_stays(cohort, stays) and not has_random_people(stays)
        for stays, has_twin in zip(sets, is_split, strict=True)
        if not (has_twin and stays.clock == "origin")  # that has only one stay of each person
    )


def _tell_of_terms_left_out(models: list[ExitModel]) -> None:
    """Warn of the user's terms that a state does without. One that suits no state is a mistake."""
    first = models[0]
    for term, fault in first.terms.left_out.items():
        if all(each.stays.is_rare or term in each.terms.left_out for each in models):
            with about(first.stays.name):
                raise DataError(f"{fault} {_BY_STATE}" if len(models) > 1 else fault)
    for each in models:
        if lost := list(each.terms.left_out):
            warn(
                f"The exits from {each.stays.name!r} are modelled without {listing(lost)}, which "
                f"its rows cannot estimate: {each.terms.left_out[lost[0]]} {_BY_STATE}",
                DataWarning,
            )
