"""Leave-one-out cross-validation over people, for ``bt.compare(records=)``.

Fits with different bins, groups or covariates have no bins in common, but they have the people. So
each person's likelihood is computed at every draw, from the continuous hazards, and Pareto-smoothed
importance sampling (PSIS) turns that into the log predictive density, or *elpd*, which the person
would get from a fit without them (Vehtari, Gelman and Gabry, 2017).

``scoring`` chooses the people, and has their log-likelihoods.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..inference.estimate import Estimate
from ..records.sampling import SampleDesign, adding_matrix
from ..results import arviz_bridge, tables
from ..results.fitted import Fitted
from .scoring import Persons, Reading, Scored, scored_alike


class PointwiseLoo(NamedTuple):
    """Each fit's ``elpd`` and ``pareto_k`` (fit, point), where a point is a person or a bin.

    A point counts ``frequency`` times. Its elpd is unreliable where k is high. With a
    sampling ``design``, that is the person's weight, and each is in a ``cluster``. ``person`` has
    the people's numbers in the records.
    """

    elpd: np.ndarray
    pareto_k: np.ndarray
    frequency: np.ndarray
    design: SampleDesign | None = None
    cluster: np.ndarray | None = None
    person: np.ndarray | None = None

    def standard_error(self, values: np.ndarray) -> np.ndarray:
        """That of each fit's total of ``values`` (fit, point).

        Over points with the values e_i and frequencies f_i, a total is the sum of f_i e_i. Its
        variance is the sum of f_i (e_i - mean e)^2, or else the design's, of f_i (e_i - mean e).
        """
        means = values @ self.frequency / self.frequency.sum()
        departures = values - means[:, None]
        if self.design is None or self.cluster is None:
            return np.sqrt(departures**2 @ self.frequency)
        clusters = np.arange(len(self.design.stratum))
        totals = adding_matrix(self.cluster, len(clusters)) @ (departures * self.frequency).T
        return np.sqrt(self.design.variance(totals, clusters))


def by_person(fits: Mapping[Hashable, Fitted], frame: pd.DataFrame) -> PointwiseLoo:
    """Score the ``fits``, which are by name, on the people of the ``frame`` they were made from."""
    return of_records(fits, {name: Reading.of_own(name, fits[name], frame) for name in fits})


def of_records(
    fits: Mapping[Hashable, Fitted], readings: Mapping[Hashable, Reading]
) -> PointwiseLoo:
    """Score the ``fits`` on the same rows, as each reads them."""
    scored = scored_alike(fits, readings)
    people = scored[0].people
    persons = Persons.of(people)
    score = _elpd_and_k if people.design is None else _elpd_by_one_step
    elpd, pareto_k = np.stack([score(each) for each in scored], axis=1)
    cluster = None
    if people.design is not None:
        cluster = np.empty(len(persons.number), dtype=np.intp)
        cluster[persons.of_row] = people.design.cluster[people.position]
    return PointwiseLoo(elpd, pareto_k, persons.frequency, people.design, cluster, persons.number)


def _elpd_and_k(scored: Scored) -> np.ndarray:
    """One fit's elpd and Pareto k (2, person)."""
    hazards = scored.fitted.hazards
    by_batch = [
        arviz_bridge.pointwise_loo(by_person.T.reshape(*hazards.draw_shape, -1))
        for by_person in scored.log_likelihoods(hazards)
    ]
    return np.hstack(by_batch)


def _elpd_by_one_step(scored: Scored) -> np.ndarray:
    """The same with a sampling design, where it is a whole cluster that is left out.

    Importance weights do not apply to draws that were corrected afterwards. So this takes the
    log-likelihood at the centre, less what one Newton step says that it would lose without each
    cluster in turn: ``trace(H^-1 J)`` in all, as in Takeuchi's criterion. There is no Pareto k.
    """
    fitted = scored.fitted
    hazards = fitted.hazards
    centres = [list(map(_with_centre_as_only_draw, of_group)) for of_group in hazards.estimates]
    (at_centre,) = np.vstack(list(scored.log_likelihoods(replace(hazards, estimates=centres)))).T
    optimism = sum(each.diagnostics["design"]["optimism"] for _, _, each in tables.units(fitted))
    persons = Persons.of(scored.people)
    share = np.bincount(persons.of_row, persons.share_of_row) / scored.people.weight.sum()
    return np.array([at_centre - optimism * share, np.full(len(share), np.nan)])


def _with_centre_as_only_draw(estimate: Estimate) -> Estimate:
    return replace(
        estimate,
        draws=estimate.centre[None, None],
        log_rho_draws=estimate.log_rho[None, None],
        extra_draws=None,
        extra_log_rho=None,
    )
