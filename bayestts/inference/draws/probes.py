"""Probes: a few linear combinations of the parameters, which stand for all that a user may ask.

Draws need to be right where the data are, and in the hazard ratios that are reported, but not in
every spline coefficient. So the check of the Gaussians, the chains' rule for stopping, and the test
of whether the mode is typical of the posterior all look at the probes.
"""

import numpy as np

from ...likelihoods.poisson import PoissonLikelihood
from ...likelihoods.risk_sets import dense, hazard_ratio
from ..algebra.newton import Mode

# How many bins' log-hazards are probes, and how many people's log hazard ratios, over all groups.
PROBED_BINS = 48
PROBED_CASES = 24
# The most pooled groups that are probed.
PROBED_GROUPS = 24
# The most people over whom a risk is averaged, and the most draws, in judging what is typical.
MAX_PEOPLE = 2000
MAX_DRAWS = 1000
# In posterior sds, how far a typical value may lie from the draws' mean risk, or from their median
# of a linear effect.
TYPICAL = 0.2
# The same for their median log-hazard.
TYPICAL_HAZARD = 0.4


class Probes:
    """The probes of one log-hazard.

    Attributes
    ----------
    rows : (probe, parameter)
        They give the log-hazard in bins all over the data, and some people's log hazard ratios;
        then the mean of all those; and last the linear effects that are reported by themselves.
    effects
        The number of those last ones. The linear effect of a tv() or s() is not among them, as it
        also averages over stretches without any data.
    """

    def __init__(self, mode: Mode) -> None:
        self._likelihood = mode.likelihood
        self._groups = _evenly_spaced(len(mode.likelihood.groups), PROBED_GROUPS)
        rows = np.vstack([self._rows_of_group(index) for index in self._groups])
        model = mode.penalty.log_hazard
        linear_effects = np.eye(model.linear.size, model.size, model.beta.start)
        self.effects = len(model.single_effects)
        self.rows = np.vstack(
            [rows[rows.any(axis=1)], rows.mean(axis=0), linear_effects[model.single_effects]]
        )

    def _rows_of_group(self, index: int) -> np.ndarray:
        """The design rows of some of one group's bins, and of some who had the event there."""
        groups = len(self._likelihood.groups)
        group = self._likelihood.groups[index]
        weights = _bin_weights(group)
        bins = _at_quantiles(weights.ravel(), max(4, PROBED_BINS // groups))
        indicators = np.equal.outer(bins, range(weights.size)).astype(float)
        rows = np.zeros((len(bins), group.log_hazard.size))
        rows[:, : group.n] = group.design.transposed(indicators.reshape(-1, *weights.shape))
        if group.people is not None and group.case_rows.shape[0]:
            cases = _evenly_spaced(group.case_rows.shape[0], max(1, PROBED_CASES // groups))
            case_rows = np.pad(dense(group.case_rows[cases]), ((0, 0), (group.n, 0)))
            rows = np.vstack([rows, case_rows])
        by_group = [np.zeros_like(rows)] * groups
        by_group[index] = rows
        return self._likelihood.collect(by_group)

    def overall_error(self, errors: np.ndarray) -> float:
        """One number for ``errors`` (k, probe): their root mean square, or the mean size of the
        worst linear effect's if that is larger.
        """
        of_effects = np.abs(errors[..., len(self.rows) - self.effects :])
        return float(max(np.sqrt(np.mean(errors**2)), of_effects.mean(axis=0).max(initial=0)))

    def is_typical(self, centre: np.ndarray, draws: np.ndarray, widths: np.ndarray) -> bool:
        """Whether what the parameters ``centre`` give lies in the middle of what ``draws`` give.

        If not, estimates must come from the draws. ``widths`` are those of the bins of s.
        """
        centre_and_draws = np.vstack([centre, draws[_evenly_spaced(len(draws), MAX_DRAWS)]])
        risks = self._risks(centre_and_draws, widths)
        probes = centre_and_draws @ self.rows.T
        risk_errors = (risks[0] - risks[1:].mean(axis=0)) / (risks[1:].std(axis=0) + 1e-12)
        errors = (probes[0] - np.median(probes[1:], axis=0)) / (probes[1:].std(axis=0) + 1e-12)
        hazard_errors, effect_errors = np.split(np.abs(errors), [len(errors) - self.effects])
        return bool(
            max(np.abs(risk_errors).mean(), effect_errors.max(initial=0)) <= TYPICAL
            and hazard_errors.mean() <= TYPICAL_HAZARD
        )

    def _risks(self, parameters: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """The people's mean risk, ``1 - exp(-cumulative hazard)``, for each row of ``parameters``.

        It has a column for each group, at three values of u and at three times.
        """
        risks = []
        by_group = self._likelihood.group_parameters(parameters)
        for index in self._groups:
            group = self._likelihood.groups[index]
            coefficients, beta = np.hsplit(by_group[index], [group.n])
            weights = _bin_weights(group)
            rows = np.unique(_at_quantiles(weights.sum(axis=1), 3))
            times = _at_quantiles(weights.sum(axis=0), 3)
            # About 16 draws at a time, as each needs the whole grid.
            blocks = np.array_split(coefficients, len(coefficients) // 16 + 1)
            eta = np.vstack([group.design.times(block)[:, rows] for block in blocks])
            cumulative = np.cumsum(hazard_ratio(eta + group.level) * widths, axis=-1)
            ratios = np.ones((1, len(parameters)))  # (person, draw)
            if group.people is not None:
                people = _evenly_spaced(group.people.x.shape[0], MAX_PEOPLE // len(self._groups))
                x = group.people.x[people]
                ratios = hazard_ratio(x @ beta[:, : x.shape[1]].T)
            for baseline in cumulative[..., times].reshape(len(parameters), -1).T:
                risks.append(-np.expm1(-ratios * baseline).mean(axis=0))
        return np.transpose(risks)


def _bin_weights(group: PoissonLikelihood) -> np.ndarray:
    """Where the data are, by fine bin (u, s): half by events, and half by time at risk."""
    by_events = group.events / max(group.events.sum(), 1e-9)
    by_exposure = group.exposure / max(group.exposure.sum(), 1e-300)
    if group.composition is None:
        return by_events + by_exposure
    return group.composition.divide(by_events + by_exposure, group.composition.weights)


def _at_quantiles(weights: np.ndarray, count: int) -> np.ndarray:
    """The positions in the middle of ``count`` runs that have equal sums of ``weights``."""
    mass = np.cumsum(weights)
    return np.searchsorted(mass, (np.arange(count) + 0.5) / count * mass[-1])


def _evenly_spaced(count: int, most: int) -> np.ndarray:
    """At ``most`` so many positions in ``range(count)``."""
    return _at_quantiles(np.ones(count), min(count, most))
