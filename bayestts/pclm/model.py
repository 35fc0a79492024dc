"""The penalized composite link model, for ungrouping counts."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Seed, draw_count, seed_number
from .._display import Described, Description
from .._errors import DataError, warn
from ..inference.algebra.threads import one_thread
from ..inference.smoother import Smoother, Smoothing, as_smoothing
from ..likelihoods.open_group import pclm_likelihood
from ..results.diagnostics import explain
from ..terms import priors as prior_module
from ..terms.axes import check_size, resolve_axes
from ..terms.basis import FLAT
from ..terms.priors import Priors, as_priors
from ..terms.surfaces import Tensor
from .exposure import ExposureDraws, composition_of, divide, exposure_smoother
from .first_group import with_peaks
from .fit import PCLMFit, Ungrouped, grouped_facts
from .grouped import MAX_GROUP_ENTRIES, Grouped, Grouping, amounts, named, read_grouped

MOST_SEGMENTS = 30
# So many counts fix the groups' totals so closely that a curve with fewer segments than groups
# swings inside the groups to reach them.
MANY_COUNTS = 1e6


class PCLM(Described):
    """Ungroup counts in one or two dimensions, assuming only that the fine counts are smooth.

    A group's count is Poisson, and its mean is the sum over its fine bins of
    ``exposure * exp(Bu A Bs')``, with the random-walk priors of ``HazardModel`` on A. This is the
    model of ``pclm`` and ``pclm2D`` in R's ungroup. A peak in the first group, such as infant
    deaths, gets a level of its own if the marginal posterior prefers that.

    Parameters
    ----------
    counts : array of shape (groups,) or (groups, s groups)
    edges : array of shape (groups + 1,)
        Any increasing values. Close an open last group at a value that nobody exceeds.
    width : float
        Of the fine bins.
    s_edges, s_width : optional
        The same for the second dimension. By default the columns are 0, 1, 2, ..., and the fine
        bins are as wide as the narrowest group.
    exposure : array, optional
        For rates: by fine bin or by group. Grouped exposures are ungrouped first, keeping their
        totals, and the intervals include the uncertainty of that.
    segments : int or (int, int), optional
        The intervals between the knots of the cubic B-splines. By default, one for every four
        fine bins, from 7 to 30 in one dimension and to 15 in two. With over a million counts, there
        is also one for each group, up to 30.
    priors : Priors, optional
    names : str or (str, str), optional
        What the axes are called in figures and tables, such as ``"age"``. By default, the names
        that pandas or xarray objects give them.

    Examples
    --------
    >>> deaths = [102, 156, 185, 296, 367, 425, 343, 196, 99]
    >>> model = bt.PCLM(deaths, [50, 55, 60, 65, 70, 75, 80, 85, 90, 102])
    >>> by_year = model.fit(random_seed=1).counts()
    """

    __slots__ = ("_data", "_likelihood", "_priors", "_surface", "_totals")

    def __init__(
        self,
        counts: ArrayLike,
        edges: ArrayLike,
        *,
        width: float = 1,
        s_edges: ArrayLike | None = None,
        s_width: float | None = None,
        exposure: ArrayLike | None = None,
        segments: int | tuple[int, int] | None = None,
        priors: Priors | None = None,
        names: str | tuple[str, str] | None = None,
    ) -> None:
        data = read_grouped(counts, edges, width, s_edges, s_width)
        data = named(data, names, counts, (edges, s_edges))
        self._totals: np.ndarray | None = None
        bins = [axis.bins for axis in data.axes.values()]
        defaults = [_default_segments(axis, data) for axis in data.axes.values()]
        axes = resolve_axes([(x.low, x.high) for x in bins], segments, defaults, 3, 2)
        self._surface = Tensor(axes[0], axes[1] if len(axes) == 2 else FLAT)
        check_size(self._surface, segments)
        entries = data.counts.size * axes[0].size * max(self._surface.s.size, data.shape[1])
        if entries > MAX_GROUP_ENTRIES:
            raise DataError(
                f"{data.counts.size:,} groups with these segments and bins need arrays beyond the "
                f"limit of {MAX_GROUP_ENTRIES:,} numbers. Use fewer segments or wider bins."
            )
        self._priors = as_priors(priors)
        if exposure is not None:
            data = replace(data, exposure=self._fine_exposure(data, amounts(exposure, "exposure")))
        self._data = data
        with one_thread():
            self._surface = with_peaks(self._surface, data, self._priors)
        self._likelihood = pclm_likelihood(
            self._surface, data.midpoints, data.counts, composition_of(data), self._priors
        )
        prior_module.warn_of_unused(self._priors, self._likelihood.log_hazard.prior_fields)
        if (lost := np.argwhere((data.counts > 0) & (self._likelihood.exposure == 0))).size:
            place = lost[0, : len(bins)].tolist()
            raise DataError(f"The group at position {place} has a count but no exposure.")

    def _fine_exposure(self, data: Grouped, exposure: np.ndarray) -> np.ndarray:
        fine, grouped = (shape[: len(data.axes)] for shape in (data.shape, data.counts.shape))
        if exposure.shape not in (fine, grouped) or not exposure.any():
            raise DataError(
                f"exposure must have the shape of the fine bins, {fine}, or of the groups, "
                f"{grouped}, and not be all 0; its shape is {exposure.shape}."
            )
        if exposure.shape == fine:
            return exposure.reshape(data.shape)
        self._totals = totals = exposure.reshape(data.counts.shape)
        with one_thread():
            shape = exposure_smoother(data, self._surface, totals).mode.parameters
        return divide(data, self._surface, totals, shape)

    def fit(
        self,
        *,
        smoothing: str | float | tuple[float, float] = "bayes",
        draws: int = 1000,
        random_seed: Seed = None,
    ) -> PCLMFit:
        """Find the penalized mode by array algebra, and draw around it.

        The arguments are those of ``HazardModel.fit``; in one dimension, a fixed ``smoothing`` is
        one number, log10 rho.

        Examples
        --------
        >>> ungrouped = bt.PCLM([10, 40, 25], [0, 5, 10, 20]).fit(smoothing=1)
        """
        choice, seed = as_smoothing(smoothing, len(self._surface.axes)), seed_number(random_seed)
        count = self._draw_count(draws, 0)
        with one_thread():
            (estimate,) = self._smoother(choice).finish(count, np.random.default_rng(seed))
        return self._result("laplace", choice, seed, estimate, {})

    def sample(
        self,
        *,
        draws: int = 1000,
        tune: int = 500,
        chains: int = 4,
        random_seed: Seed = None,
        target_accept: float | None = None,
        sampler: str = "nutpie",
        cores: int | None = None,
        progressbar: bool = True,
    ) -> PCLMFit:
        """Sample the same model by NUTS. The arguments are those of ``HazardModel.sample``.

        Examples
        --------
        >>> posterior = bt.PCLM([10, 40, 25], [0, 5, 10, 20]).sample()  # doctest: +SKIP
        """
        from ..bayes.samplers import Settings, run

        settings = Settings(draws, tune, chains, target_accept, sampler, cores, progressbar)
        self._draw_count(draws * chains, 1)
        seed = seed_number(random_seed)
        return self._from_trace(run(self.to_pymc(), settings, np.random.SeedSequence(seed)), seed)

    def to_pymc(self) -> Any:
        """The model as a plain generative ``pymc.Model``, observed in ``counts``.

        Examples
        --------
        >>> model = bt.PCLM([10, 40, 25], [0, 5, 10, 20]).to_pymc()
        """
        from ..bayes.graph import pclm_model

        with one_thread():
            return pclm_model(self._smoother("bayes").mode)

    def from_trace(self, trace: Any) -> PCLMFit:
        """The draws of any sampler on ``to_pymc()`` as a fit, with its diagnostics.

        Examples
        --------
        >>> model = bt.PCLM([10, 40, 25], [0, 5, 10, 20])
        >>> fit = model.from_trace(pm.sample(model=model.to_pymc()))  # doctest: +SKIP
        """
        return self._from_trace(trace, 0)

    def _from_trace(self, trace: Any, seed: int) -> PCLMFit:
        from ..bayes import traces

        traces.require_counts(trace, "counts", self._data.counts[self._likelihood.exposure > 0])
        with one_thread():
            ((estimate,),) = traces.estimates([self._smoother("bayes")], trace)
        return self._result("nuts", "bayes", seed, estimate, traces.statistics(trace))

    def _draw_count(self, draws: Any, fewest: int) -> int:
        size = max(self._surface.size, int(np.prod(self._data.shape)))
        return draw_count(draws, fewest, size)

    def _smoother(self, smoothing: Smoothing) -> Smoother:
        smoother = Smoother(self._likelihood, self._priors, smoothing)
        smoother.choose()
        return smoother

    def _result(self, method: str, choice: Smoothing, seed: int, *found: Any) -> PCLMFit:
        state = Ungrouped(method, choice, seed, self._data, self._surface, self._priors, *found)
        if self._totals is not None and (count := int(np.prod(state.draw_shape))):
            rng = np.random.default_rng([state.seed, 3])
            with one_thread():
                mode = self._smoother(state.smoothing).mode
                exposures = ExposureDraws.draw(self._data, self._totals, mode, count, rng)
            state = replace(state, exposures=exposures)
        if doubts := explain(state.estimate):
            warn(f"PCLM: {doubts}")
        return PCLMFit(state)

    def _describe(self) -> Description:
        sizes = " x ".join(str(getattr(self._surface, axis).size) for axis in self._surface.axes)
        lines = grouped_facts(self._data) | {"basis": f"{sizes} cubic B-splines"}
        return Description(
            "PCLM",
            lines | prior_module.describe(self._priors, self._likelihood.log_hazard.prior_fields),
        )


def _default_segments(axis: Grouping, data: Grouped) -> int:
    bins, groups = axis.bins.count, len(axis.centres)
    segments = int(np.clip(bins // 4, 7, MOST_SEGMENTS // len(data.axes)))
    if data.counts.sum() > MANY_COUNTS and groups < bins:
        segments = max(segments, min(groups, MOST_SEGMENTS))
    return min(segments, bins)
