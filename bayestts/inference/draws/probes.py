"""A few numbers that stand for all that a user may ask of a log-hazard."""

import numpy as np

from ...likelihoods.poisson import PoissonLikelihood
from ...likelihoods.risk_sets import dense, hazard_ratio
from ..algebra.newton import Mode

CELLS, CASES, MOST_GROUPS, PEOPLE, DRAWS = 48, 24, 24, 2000, 1000
# In posterior sds: how far a typical value may lie from the draws' mean risk or median log hazard
# ratio, and from their median log-hazard.
TYPICAL, TYPICAL_HAZARD = 0.2, 0.4


def _at_quantiles(weights: np.ndarray, count: int) -> np.ndarray:
    """The positions that divide the ``weights`` equally."""
    mass = np.cumsum(weights)
    return np.searchsorted(mass, (np.arange(count) + 0.5) / count * mass[-1])


def _some(count: int, most: int) -> np.ndarray:
    return _at_quantiles(np.ones(count), min(count, most))


def _weights(group: PoissonLikelihood) -> np.ndarray:
    """Of the fine bins: half by their events, and half by their time at risk."""
    weights = group.events / max(group.events.sum(), 1e-9)
    weights = weights + group.exposure / max(group.exposure.sum(), 1e-300)
    if group.composition is None:
        return weights
    return group.composition.divide(weights, group.composition.weights)


class Probes:
    """``rows`` (probe, parameter) give the log-hazard in bins all over the data, some people's log
    hazard ratios, the mean of all those, and last the ``effects`` linear effects that are reported
    by themselves. That of a tv() or s() also averages over stretches without any data.
    """

    def __init__(self, mode: Mode) -> None:
        self._likelihood, model = mode.likelihood, mode.penalty.log_hazard
        groups, parts = mode.likelihood.groups, []
        self._groups = _some(len(groups), MOST_GROUPS)
        for index in self._groups:
            group, weights = groups[index], _weights(groups[index])
            bins = _at_quantiles(weights.ravel(), max(4, CELLS // len(groups)))
            picks = np.equal.outer(bins, range(weights.size)).reshape(-1, *weights.shape) * 1.0
            own = np.zeros((len(bins), group.log_hazard.size))
            own[:, : group.n] = group.design.transposed(picks)
            if group.people is not None and (count := group.case_rows.shape[0]):
                cases = dense(group.case_rows[_some(count, max(1, CASES // len(groups)))])
                own = np.vstack([own, np.pad(cases, ((0, 0), (group.n, 0)))])
            parts.append(mode.likelihood.collect([own * (k == index) for k in range(len(groups))]))
        rows, self.effects = np.vstack(parts), len(model.single_effects)
        effects = np.eye(model.linear.size, model.size, model.beta.start)[model.single_effects]
        self.rows = np.vstack([rows[rows.any(axis=1)], rows.mean(axis=0), effects])

    def size(self, errors: np.ndarray) -> float:
        """Their root mean square, or that of the worst linear effect if it is larger."""
        effects = np.abs(errors[..., len(self.rows) - self.effects :])
        return float(max(np.sqrt(np.mean(errors**2)), effects.mean(axis=0).max(initial=0)))

    def _risks(self, parameters: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """(draw, probe): the people's mean risk at three values of u and at three times."""
        results, by_group = [], self._likelihood.own(parameters)
        for index in self._groups:
            group, own = self._likelihood.groups[index], by_group[index]
            weights = _weights(group)
            rows, times = (_at_quantiles(weights.sum(axis=axis), 3) for axis in (1, 0))
            parts = np.array_split(own[:, : group.n], len(own) // 16 + 1)
            eta = np.vstack([group.design.times(x)[:, np.unique(rows)] for x in parts])
            cumulative = np.cumsum(hazard_ratio(eta + group.level) * widths, axis=-1)
            ratios = np.ones((1, len(own)))
            if group.people is not None:
                x = group.people.x[_some(group.people.x.shape[0], PEOPLE // len(self._groups))]
                ratios = hazard_ratio(x @ own[:, group.n : group.n + x.shape[1]].T)
            for hazards in cumulative[..., times].reshape(len(own), -1).T:
                results.append(-np.expm1(-ratios * hazards).mean(axis=0))
        return np.transpose(results)

    def is_typical(self, centre: np.ndarray, draws: np.ndarray, widths: np.ndarray) -> bool:
        """Whether what ``centre`` gives lies in the middle of what the ``draws`` give.

        ``widths`` are those of the bins of s.
        """
        both = np.vstack([centre, draws[_some(len(draws), DRAWS)]])
        risks, logs = self._risks(both, widths), both @ self.rows.T
        by_risk = (risks[0] - risks[1:].mean(axis=0)) / (risks[1:].std(axis=0) + 1e-12)
        by_log = (logs[0] - np.median(logs[1:], axis=0)) / (logs[1:].std(axis=0) + 1e-12)
        hazards, effects = np.split(np.abs(by_log), [len(by_log) - self.effects])
        return bool(
            max(np.abs(by_risk).mean(), effects.max(initial=0)) <= TYPICAL
            and hazards.mean() <= TYPICAL_HAZARD
        )
