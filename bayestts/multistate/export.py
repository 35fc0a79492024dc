"""A fit of several states as an ArviZ container, which is what ``MultiStateFit.to_arviz`` returns.

Each state's variables and dimensions are those of a hazard fit, with the state's name before them.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from ..assessment.person_groups import PersonGroups
from ..assessment.replicates import chosen_draws, random_stream
from ..assessment.scoring import Persons, scored_alike
from ..hazard.workflow.export import (
    THE_FIT,
    Groups,
    groups_by_bin,
    parameter_groups,
    priors_of,
    whole_container,
)
from ..results.arviz_bridge import Trace
from ..results.variables.layouts import state_prefix
from .building.cohort import Cohort
from .fitted import FittedStates
from .messages import about
from .records import cohort_as_fitted, reading_of_set
from .replicates import StateReplicates, changing_within_stays
from .unseen.scoring import TiedScores, cohort_of_sets, tied_names


def states_container(fitted: FittedStates, prior: bool, records: pd.DataFrame | None) -> Trace:
    """Return all states' draws and observations: by bin, or by person if there are ``records``."""
    from_priors = replace(fitted, parts=tuple(map(priors_of, fitted.parts))) if prior else None
    groups: Groups = {}
    for position, (state, part) in enumerate(zip(fitted.names, fitted.parts, strict=True)):
        its_priors = None if from_priors is None else from_priors.parts[position]
        of_state = parameter_groups(part, its_priors)
        if records is None:
            of_state |= groups_by_bin(part, its_priors)
        for name, group in of_state.items():
            groups[name] = groups.get(name, xr.Dataset()).merge(
                _prefixed(group, state_prefix(state))
            )
    if records is not None:
        groups |= _groups_by_person(fitted, from_priors, records)
    statistics = [solution.statistics for part in fitted.parts for solution in part.solutions]
    return whole_container(groups, statistics, fitted.added)


def _prefixed(group: xr.Dataset, prefix: str) -> xr.Dataset:
    names = {*group.variables, *group.dims} - {"chain", "draw"}
    return group.rename({name: f"{prefix}{name}" for name in names})


def _groups_by_person(
    fitted: FittedStates, from_priors: FittedStates | None, frame: pd.DataFrame
) -> Groups:
    """A person's ``time`` and ``event`` are their last stay's, if that ends in a final state.

    Their log-likelihood is that of all their stays.
    """
    first = fitted.parts[0]
    cohort = cohort_as_fitted(THE_FIT, fitted, frame)
    rng = random_stream(first)
    replicates = StateReplicates(fitted, cohort, rng)
    people = PersonGroups(replicates.observed, fitted.states, {"id": replicates.ids})
    groups = {"observed_data": people.observed_data()}
    if not first.table.has_design:  # whose corrected draws are no posterior of this likelihood
        by_person = _log_likelihoods(fitted, cohort).loc[replicates.ids].to_numpy()
        groups["log_likelihood"] = people.log_likelihood(by_person, first.draw_shape)
    if changing_within_stays(fitted, cohort):
        return groups
    for name, draws in {"posterior": fitted, "prior": from_priors}.items():
        if draws is not None:
            stays = replicates.stays(draws, chosen_draws(draws.parts[0], None, len(replicates)))
            shape = draws.parts[0].draw_shape
            groups[f"{name}_predictive"] = people.predictive(replicates.outcomes(stays), shape, rng)
    return groups


def _log_likelihoods(fitted: FittedStates, cohort: Cohort) -> pd.DataFrame:
    """Those of all of each person's stays, with a row for each id and a column for each draw."""
    ids = cohort.frame[cohort.columns.id].unique()  # which is how the readings number people
    totals = np.zeros((len(ids), fitted.parts[0].total_draws))
    if tied := tied_names(fitted):
        scores = TiedScores(THE_FIT, fitted, cohort)
        totals[scores.person] += scores.log_likelihoods()
    of_sets = cohort_of_sets(cohort)
    for stays, exits in zip(fitted.names, fitted.parts, strict=True):
        if stays in tied:
            continue
        with about(stays):
            reading = reading_of_set(THE_FIT, stays, exits, of_sets)
            (scored,) = scored_alike({THE_FIT: exits}, {THE_FIT: reading})
        by_person = np.vstack(list(scored.log_likelihoods(exits.hazards)))
        totals[Persons.of(scored.people).number] += by_person
    return pd.DataFrame(totals, ids)
