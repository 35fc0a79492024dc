"""``RMTLRegression``: checks a user's frame and arguments, and fits by either method.

The package's docstring has the model, and ``equations`` the estimating equation.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._arguments import MAX_DRAWS, Seed, as_list, finite_number, one_of, seed_number, whole_number
from .._display import Described, Description
from .._errors import DataError
from .._types import ColumnName
from ..formulas.design import Design, check_independent, read_complete
from ..inference.algebra.threads import one_thread
from ..io.columns import Label, listing
from ..records.censoring import CensoredRows
from ..records.rows import Columns
from ..records.sampling import read_weighting
from ..records.times import asked_times, distinct_times
from .clusters import Clusters
from .diagnostics import check_balance, count_events
from .equations import Coefficients, Equation, Unidentified
from .fit import RMTLFit
from .sample import Outcome, Sample, with_some_weight
from .setup import LINKS, Sampling, Setup

# The most horizons in one model.
MAX_HORIZONS = 1000
# The degree of the polynomials in the horizon, if the user gives none and the horizons allow it.
DEFAULT_DEGREE = 2
# Their highest degree.
MAX_DEGREE = 5


class RMTLRegression(Described):
    """A regression of the mean time that people lose to one cause before a horizon.

    The restricted mean time lost (RMTL) is the area under the cause's cumulative incidence, from 0
    to the horizon. The regression says how covariates change it, without assuming proportional
    hazards. Call ``RMTLRegression.fit`` to estimate it.

    Parameters
    ----------
    frame : DataFrame
        One row per person, each followed from the origin.
    s : column
        The time from the origin to exit.
    event : column
        The status at exit: a cause, or censoring.
    cause : label
        The cause of interest. The other causes compete with it.
    horizons : number or list
        The times up to which the loss is counted, in the unit of ``s``. With one horizon, each
        effect is one number (the static model). With several, it is a polynomial in the horizon
        (the dynamic model).
    covariates : str, optional
        The right-hand side of a formula, such as ``"sex + age"``, without ``tv()``, ``s()`` or
        random terms.
    censored : label or list of labels, optional
        The values of ``event`` that mean censoring. By default, 0 or False.
    link : {"identity", "log"}, default "identity"
        Whether the effects are differences in time lost, or logarithms of ratios.
    degree : int, optional
        The degree of the polynomials. By default it is 2, or lower with fewer than three horizons.
    censoring_by : column or list of columns, optional
        The strata within which the censoring weights are estimated. By default, censoring is taken
        to be the same for everyone.
    sampling_weights, cluster, strata : column, optional
        How the people were sampled, as in ``bt.prepare``. The weights count both in the regression
        and in the curve of censoring, and the intervals are those of the sample's design.
    missing : {"raise", "drop"}, default "raise"
        Whether to refuse rows that lack a value, or to leave them out.

    Notes
    -----
    The model is ``link(E[time lost by l | x]) = b_0(l) + x'b(l)``, where each effect is a
    polynomial in the horizon ``l``. It is estimated with inverse probability of censoring weights,
    like R's ``geeglm`` with an independence working correlation on one row per person and horizon.

    Examples
    --------
    >>> rmtl_model = bt.RMTLRegression(
    ...     people, s="years", event="outcome", censored="censored",
    ...     cause="death", horizons=10, covariates="sex + age",
    ... )
    >>> rmtl_model.fit().effects().estimate.squeeze().to_series().round(2).to_dict()
    {'Intercept': -4.54, 'sex[T.M]': 1.01, 'age': 0.1}
    """

    __slots__ = ("_clusters", "_equation", "_sample", "_setup")

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        s: ColumnName,
        event: ColumnName,
        cause: Label,
        horizons: ArrayLike,
        covariates: str | None = None,
        censored: Label | Sequence[Label] | None = None,
        link: str = "identity",
        degree: int | None = None,
        censoring_by: ColumnName | Sequence[ColumnName] | None = None,
        sampling_weights: ColumnName | None = None,
        cluster: ColumnName | None = None,
        strata: ColumnName | None = None,
        missing: str = "raise",
    ) -> None:
        link = one_of(link, "link", LINKS)
        times = _checked_horizons(horizons)
        degree = _checked_degree(degree, len(times))
        formula = "1" if covariates is None else covariates
        weighting = read_weighting(
            frame, weights=None, sampling_weights=sampling_weights, cluster=cluster, strata=strata
        )
        columns = Columns(
            s=s,
            event=event,
            by=tuple(as_list(censoring_by)),
            missing=missing,
            censored=censored,
            **weighting,
        )
        records, people = read_complete(frame, columns, formula)
        CensoredRows(event, censored, records.offered).warn_of_uneven_loss(records.by_status())
        records, people, weightless = with_some_weight(records, people, columns)
        outcome = Outcome.from_labels(columns, records.labels, cause)
        design, x = Design.learn(formula, people)
        if "Intercept" in design.terms:
            raise DataError("Rename the column 'Intercept': the model's own term has that name.")
        check_independent(x, design.terms)

        clusters = None
        sampling = None
        if columns.design is not None:
            clusters = Clusters.of(columns.design, records.position)
            sampling = Sampling.of(columns, records, clusters, weightless)

        sample = Sample.weigh(records, outcome, times)
        events = count_events(sample, x, design.terms, outcome.cause)
        check_balance(sample, x, design.terms, clusters)
        self._sample = sample
        self._clusters = clusters
        self._equation = Equation(
            x, sample.onset, times, degree=degree, log=link == "log", clusters=clusters
        )
        self._setup = Setup(
            outcome=outcome,
            design=design,
            horizons=tuple(times.tolist()),
            degree=degree,
            link=link,
            people=len(x),
            events=events,
            dropped=records.lacking,
            sampling=sampling,
        )

    def fit(self, *, select: float | None = None) -> RMTLFit:
        """Estimate the effects, with sandwich standard errors by person or by cluster.

        Parameters
        ----------
        select : float, optional
            The p-value for backward selection, such as 0.05. While the largest p-value is above it,
            that power of the horizon is dropped from that term. The intervals do not allow for the
            selection. By default nothing is dropped.

        Returns
        -------
        RMTLFit
            The fit, with confidence intervals from the sandwich covariance.

        Examples
        --------
        >>> len(rmtl_model.fit().coefficients()), len(rmtl_model.fit(select=0.05).coefficients())
        (9, 5)
        """
        with self._solving():
            solution = self._solve(select)
        return RMTLFit(self._setup, solution, select=select)

    def sample(
        self,
        *,
        draws: int = 1000,
        chains: int = 1,
        select: float | None = None,
        random_seed: Seed = None,
    ) -> RMTLFit:
        """Estimate the effects by the Bayesian bootstrap.

        Each draw gives people random Dirichlet weights, and estimates both the censoring weights
        and the effects again. With a sampling design, the random weights are drawn for the clusters
        within each stratum, and multiply any sampling weights.

        Parameters
        ----------
        draws : int, default 1000
            The number of draws in each chain.
        chains : int, default 1
            The number of sets of draws. All draws are independent, so this only gives them the
            shape that ArviZ expects.
        select : float, optional
            The p-value for backward selection, as in ``RMTLRegression.fit``. The terms are selected
            once, before drawing.
        random_seed : int or Generator, optional
            Makes the draws repeatable. By default they differ from call to call.

        Returns
        -------
        RMTLFit
            The fit, with the posterior means and their equal-tailed intervals.

        Examples
        --------
        >>> posterior = rmtl_model.sample(draws=200, random_seed=1)
        >>> round(posterior.effects(10).estimate.sel(term="age").item(), 1)
        0.1
        """
        chains = whole_number(chains, "chains", 1, 100)
        draws = whole_number(draws, "draws", 2, MAX_DRAWS // chains)
        seed = seed_number(random_seed)
        rng = np.random.default_rng(seed)
        weightings = (
            self._sample.censoring.weights(self._resampled(rng)) for _ in range(chains * draws)
        )
        with self._solving():
            solution = self._solve(select)
            drawn = np.array(list(self._equation.solve_each(solution, weightings)))
        by_chain = drawn.reshape(chains, draws, *drawn.shape[1:])
        at_posterior_mean = replace(solution, coefficients=drawn.mean(axis=0))
        return RMTLFit(self._setup, at_posterior_mean, select=select, draws=by_chain, seed=seed)

    def _resampled(self, rng: np.random.Generator) -> np.ndarray:
        """How many times each person counts in one draw of the Bayesian bootstrap."""
        if self._clusters is not None:
            return self._sample.weights.counts() * self._clusters.resampled(rng)
        # Flat Dirichlet weights are exponentials over their sum. The equation ignores the weights'
        # scale, so that division is left out.
        return rng.standard_exponential(self._setup.people)

    def _solve(self, select: float | None) -> Coefficients:
        """Solve without resampling, and with backward selection if that is asked for."""
        if select is None:
            return self._equation.solve(self._sample.weights)
        if not 0 < finite_number(select, "select") < 1:
            raise DataError(f"select must be a p-value between 0 and 1, not {select!r}.")
        return self._equation.select(self._sample.weights, float(select))

    @contextmanager
    def _solving(self) -> Iterator[None]:
        """Run the solver on one thread, and explain its failure in the user's terms."""
        try:
            with one_thread():
                yield
        except Unidentified as error:
            names = [self._setup.design.terms[j] for j in error.terms]
            if not names:
                names = ["Intercept"]
            if self._setup.link == "log":
                reason = (
                    "some of those people lose no time by the horizons, and the logarithm of zero "
                    "is infinite. Merge rare levels, start the horizons later, or use "
                    'link="identity"'
                )
            else:
                reason = (
                    "too few of those people are followed that long. Merge rare levels, or "
                    "choose shorter horizons"
                )
            raise DataError(
                f"The effect of {listing(names)} cannot be estimated: {reason}."
            ) from None

    def _describe(self) -> Description:
        return Description("RMTLRegression", self._setup.facts())


def _checked_horizons(horizons: ArrayLike) -> np.ndarray:
    """A user's horizons in increasing order. They must be positive, and all differ."""
    given = asked_times(horizons, "horizons")
    if len(given) > MAX_HORIZONS:
        raise DataError(f"There are {len(given):,} horizons; the limit is {MAX_HORIZONS:,}.")
    times, _ = distinct_times(given)
    if times[0] == 0:
        raise DataError("horizons must be positive: no time can be lost by 0.")
    if len(times) < len(given):
        raise DataError(f"horizons has the same time twice: {listing(given)}.")
    return times


def _checked_degree(degree: int | None, horizon_count: int) -> int:
    """A user's degree or the default. A polynomial needs more horizons than its degree."""
    if degree is None:
        return min(DEFAULT_DEGREE, horizon_count - 1)
    degree = whole_number(degree, "degree", 0, MAX_DEGREE)
    if degree >= horizon_count:
        raise DataError(
            f"degree={degree} needs at least {degree + 1} horizons, not {horizon_count}."
        )
    return degree
