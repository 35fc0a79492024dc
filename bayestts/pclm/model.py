"""``PCLM``: the penalized composite link model, for ungrouping counts.

It is a single smooth log-rate, observed only through sums over groups of fine bins. So it needs no
groups, causes or workers, and hands its one likelihood straight to the solver or to PyMC.
"""

from dataclasses import replace
from math import prod
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Seed, draw_count, seed_number
from .._display import Described, Description
from .._errors import DataError, warn
from ..inference.algebra.threads import one_thread
from ..inference.estimate import Estimate
from ..inference.smoother import Smoother, Smoothing, as_smoothing
from ..likelihoods.open_group import pclm_likelihood
from ..results.arviz_bridge import Trace
from ..results.diagnostics import explain
from ..results.variables.layouts import PCLM_OWNERS, Layouts
from ..terms import priors as prior_module
from ..terms.axes import check_size, resolve_axes
from ..terms.basis import FLAT
from ..terms.priors import Priors, as_priors
from ..terms.surfaces import Tensor
from .exposure import ExposureDraws, composition_of, divide, exposure_smoother
from .first_group import with_peaks
from .fit import PCLMFit, Ungrouped, grouped_facts
from .grouped import MAX_GROUP_ENTRIES, Grouped, Grouping, amounts, named, read_grouped

if TYPE_CHECKING:
    from ..bayes.graph import Model
    from ..bayes.runs import Run

# By default an axis has one segment between knots for this many fine bins.
BINS_PER_SEGMENT = 4
# The default has at least this many segments, if there are as many bins.
FEWEST_SEGMENTS = 7
# And it has at most this many, which two axes share.
MOST_SEGMENTS = 30
# So many counts fix the groups' totals so closely that a curve with fewer segments than groups
# swings inside the groups to reach them.
MANY_COUNTS = 1e6
# The B-splines are cubic.
DEGREE = 3
# The random walk is of the second order, so that it leaves a straight line free.
ORDER = 2
# With a fit's seed, this number picks the random stream of the draws of the ungrouped exposures.
EXPOSURE_STREAM = 3


class PCLM(Described):
    """A model that ungroups counts, such as deaths in wide age groups, into fine bins.

    This is the penalized composite link model, in one or two dimensions. It assumes only that the
    fine counts are smooth. A peak in the first group, such as infant deaths, gets a level of its
    own if the data favour that. Call ``PCLM.fit`` to estimate it.

    Parameters
    ----------
    counts : array of shape (groups,) or (groups, s groups)
        The count in each group. The first dimension is called u, and any second one s.
    edges : array of shape (groups + 1,)
        The edges of the groups along u, in increasing order. Close an open last group at a value
        that nobody exceeds.
    width : float, default 1
        The width of the fine bins along u.
    s_edges : array, optional
        The edges of the groups along s. By default they are 0, 1, 2 and so on.
    s_width : float, optional
        The width of the fine bins along s. By default, that of the narrowest group.
    exposure : array, optional
        The time at risk, by fine bin or by group, which is needed for rates. Grouped exposures are
        ungrouped first, keeping their totals, and the intervals include the uncertainty of that.
    segments : int or (int, int), optional
        The number of intervals between the knots of the cubic B-splines. By default there is one
        for every four fine bins, but at least 7, and at most 30 in one dimension or 15 in two. With
        over a million counts, there is also one for each group, up to 30.
    priors : Priors, optional
        The priors of the smooth curve or surface. By default, those of ``bt.Priors``.
    names : str or (str, str), optional
        What the axes are called in figures and tables, such as ``"age"``. By default, the names
        that pandas or xarray objects give them.

    Notes
    -----
    A group's count is Poisson, and its mean is the sum over its fine bins of
    ``exposure * exp(Bu A Bs')``. The coefficients A have the random-walk priors of
    ``bt.HazardModel``. This is the model of ``pclm`` and ``pclm2D`` in R's ungroup package.

    Examples
    --------
    >>> deaths = [102, 156, 185, 296, 367, 425, 343, 196, 99]
    >>> pclm = bt.PCLM(deaths, [50, 55, 60, 65, 70, 75, 80, 85, 90, 102])
    >>> pclm.fit(random_seed=1).counts().estimate.shape
    (52,)
    """

    __slots__ = ("_data", "_grouped_exposure", "_likelihood", "_priors", "_surface")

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
        self._surface = _make_surface(data, segments)
        self._priors = as_priors(priors)
        prior_module.require_coefficients(self._priors, coefficients=())
        self._grouped_exposure: np.ndarray | None = None
        if exposure is not None:
            given = _checked_exposure(data, exposure)
            if given.shape == data.shape[: len(data.axes)]:
                fine = given.reshape(data.shape)
            else:
                self._grouped_exposure = given.reshape(data.counts.shape)
                fine = _ungroup_exposure(data, self._surface, self._grouped_exposure)
            data = replace(data, exposure=fine)
        self._data = data
        with one_thread():
            self._surface = with_peaks(self._surface, data, self._priors)
        self._likelihood = pclm_likelihood(
            self._surface, data.midpoints, data.counts, composition_of(data), self._priors
        )
        prior_module.warn_of_unused(self._priors, self._likelihood.log_hazard.prior_fields)

        unexposed = np.argwhere((data.counts > 0) & (self._likelihood.exposure == 0))
        if unexposed.size:
            place = unexposed[0, : len(data.axes)].tolist()
            raise DataError(f"The group at position {place} has a count but no exposure.")

    def fit(
        self,
        *,
        smoothing: str | float | tuple[float, float] = "bayes",
        draws: int = 1000,
        random_seed: Seed = None,
    ) -> PCLMFit:
        """Fit the model, and draw from its posterior.

        The method is that of ``HazardModel.fit``, and needs no compiler.

        Parameters
        ----------
        smoothing : {"bayes", "reml", "aic", "bic"}, float or (float, float), default "bayes"
            How the smoothness is chosen. With ``"bayes"`` the draws include its uncertainty. The
            other names choose the one best value by that criterion. Numbers fix log10 rho, the
            logarithm of the penalty, with one number for each dimension.
        draws : int, default 1000
            The number of posterior draws. With 0, whatever needs draws is NaN.
        random_seed : int or Generator, optional
            Makes the draws repeatable. By default they differ from call to call.

        Returns
        -------
        PCLMFit
            The fit, which gives the ungrouped counts and rates.

        Examples
        --------
        >>> pclm_fit = pclm.fit(random_seed=1)
        >>> pclm_fit.counts().estimate.shape
        (50,)
        """
        choice = as_smoothing(smoothing, len(self._surface.axes))
        seed = seed_number(random_seed)
        count = self._draw_count(draws, fewest=0)
        with one_thread():
            (estimate,) = self._smoother(choice).draw(count, np.random.default_rng(seed)).estimates
        return self._make_fit("laplace", choice, seed, estimate, statistics={})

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
        """Fit the model by Markov chain Monte Carlo (NUTS).

        Use this when ``PCLM.fit`` warns that its draws are doubtful, or to confirm them. The first
        call has to compile the model.

        Parameters
        ----------
        draws : int, default 1000
            The number of draws to keep from each chain.
        tune : int, default 500
            The number of warm-up steps in each chain, which are discarded.
        chains : int, default 4
            The number of chains.
        random_seed : int or Generator, optional
            Makes the draws repeatable on the same machine and installation.
        target_accept : float, optional
            The acceptance rate that the sampler aims at. A higher one gives smaller steps. By
            default it is 0.8, or 0.65 if the posterior is close to a Gaussian. A run with
            divergences is repeated at the next of 0.8, 0.95, 0.99 and perhaps 0.999.
        sampler : {"nutpie", "pymc"}, default "nutpie"
            Whose implementation of NUTS to use.
        cores : int, optional
            How many chains run at once. By default, as many as there are cores.
        progressbar : bool, default True
            Whether to show the sampler's progress.

        Returns
        -------
        PCLMFit
            The fit, which gives the ungrouped counts and rates.

        Examples
        --------
        >>> small = bt.PCLM([100, 220, 430, 560, 290], [50, 60, 70, 80, 90, 100], segments=3)
        >>> small.sample(chains=2, random_seed=1, progressbar=False).draws().shape
        (2, 1000, 50)
        """
        from ..bayes.runs import Run
        from ..bayes.samplers import Settings, run

        settings = Settings(
            draws=draws,
            tune=tune,
            chains=chains,
            target_accept=target_accept,
            sampler=sampler,
            cores=cores,
            progressbar=progressbar,
        )
        self._draw_count(draws * chains, fewest=1)
        seed = seed_number(random_seed)
        trace = run(self._graph(for_sampler=True), settings, np.random.SeedSequence(seed))
        return self._from_run(Run.of(trace), seed)

    def to_pymc(self) -> "Model":
        """Build the model in PyMC, to sample it yourself.

        Returns
        -------
        pymc.Model
            A generative model, whose observed variable is ``counts``. ``PCLM.from_trace`` turns its
            draws into a fit.

        Examples
        --------
        >>> [variable.name for variable in pclm.to_pymc().observed_RVs]
        ['counts']
        """
        return self._graph(for_sampler=False)

    def _graph(self, for_sampler: bool) -> "Model":
        from ..bayes.graph import pclm_model

        with one_thread():
            return pclm_model(self._smoother("bayes").mode, for_sampler=for_sampler)

    def from_trace(self, trace: Trace) -> PCLMFit:
        """Turn the draws of any sampler on ``PCLM.to_pymc`` into a fit.

        A trace of another model, or of other counts, is refused.

        Parameters
        ----------
        trace : InferenceData or DataTree
            What the sampler returned, such as the result of ``pm.sample``.

        Returns
        -------
        PCLMFit
            The fit, with the sampler's diagnostics.

        Examples
        --------
        >>> import pymc as pm
        >>> small = bt.PCLM([100, 220, 430, 560, 290], [50, 60, 70, 80, 90, 100], segments=3)
        >>> with small.to_pymc():
        ...     trace = pm.sample(500, chains=2, cores=1, random_seed=1, progressbar=False)
        >>> small.from_trace(trace).draws().shape
        (2, 500, 50)
        """
        from ..bayes import runs

        runs.require_counts(trace, "counts", self._data.counts[self._likelihood.exposure > 0])
        run = runs.Run.of(trace)
        layouts = Layouts.of([self._likelihood.log_hazard], PCLM_OWNERS)
        runs.require_labels(run.draws, layouts.by_name)
        return self._from_run(run, seed=0)

    def _from_run(self, run: "Run", seed: int) -> PCLMFit:
        """Make a fit of a sampler's draws."""
        from ..bayes import traces

        with one_thread():
            (by_group,) = traces.estimates([self._smoother("bayes")], run)
        return self._make_fit("nuts", "bayes", seed, by_group[0], run.statistics)

    def _draw_count(self, draws: int, fewest: int) -> int:
        """Check a user's number of draws, also against the memory that they would take."""
        numbers_per_draw = max(self._surface.size, prod(self._data.shape))
        return draw_count(draws, fewest, numbers_per_draw)

    def _smoother(self, smoothing: Smoothing) -> Smoother:
        """Return the solver at the penalized mode, with its smoothing chosen."""
        return Smoother.of(self._likelihood, self._priors, smoothing)

    def _make_fit(
        self,
        method: str,
        smoothing: Smoothing,
        seed: int,
        estimate: Estimate,
        statistics: dict[str, np.ndarray],
    ) -> PCLMFit:
        """Return the fit with this estimate, and warn of any doubts about it.

        If the exposures were grouped, each draw gets its own way to ungroup them, so that the
        intervals include that uncertainty.
        """
        state = Ungrouped(
            method=method,
            smoothing=smoothing,
            seed=seed,
            data=self._data,
            surface=self._surface,
            priors=self._priors,
            estimate=estimate,
            statistics=statistics,
        )
        count = prod(state.draw_shape)
        if self._grouped_exposure is not None and count:
            rng = np.random.default_rng([seed, EXPOSURE_STREAM])
            with one_thread():
                mode = self._smoother(smoothing).mode
                exposures = ExposureDraws.draw(self._data, self._grouped_exposure, mode, count, rng)
            state = replace(state, exposures=exposures)
        if doubts := explain(estimate):
            warn(f"PCLM: {doubts}")
        return PCLMFit(state)

    def _describe(self) -> Description:
        """Return the lines that the model prints."""
        sizes = " x ".join(str(getattr(self._surface, axis).size) for axis in self._surface.axes)
        lines = grouped_facts(self._data) | {"basis": f"{sizes} cubic B-splines"}
        lines |= prior_module.describe(self._priors, self._likelihood.log_hazard.prior_fields)
        return Description("PCLM", lines)


def _make_surface(data: Grouped, segments: int | tuple[int, int] | None) -> Tensor:
    """Return the splines over the fine bins, unless their arrays would be too large to hold."""
    ranges = [(axis.bins.low, axis.bins.high) for axis in data.axes.values()]
    defaults = [_default_segments(axis, data) for axis in data.axes.values()]
    axes = resolve_axes(ranges, segments, defaults, DEGREE, ORDER)
    surface = Tensor(axes[0], axes[1] if len(axes) == 2 else FLAT)
    check_size(surface, segments)
    # The solver holds, for each group, the splines of u against the splines or the bins of s.
    largest_array = data.counts.size * surface.u.size * max(surface.s.size, data.shape[1])
    if largest_array > MAX_GROUP_ENTRIES:
        raise DataError(
            f"{data.counts.size:,} groups with these segments and bins need arrays beyond the "
            f"limit of {MAX_GROUP_ENTRIES:,} numbers. Use fewer segments or wider bins."
        )
    return surface


def _default_segments(axis: Grouping, data: Grouped) -> int:
    """Return the default number of intervals between knots along one axis."""
    bin_count = axis.bins.count
    group_count = len(axis.centres)
    most = MOST_SEGMENTS // len(data.axes)
    segments = int(np.clip(bin_count // BINS_PER_SEGMENT, FEWEST_SEGMENTS, most))
    if data.counts.sum() > MANY_COUNTS and group_count < bin_count:
        segments = max(segments, min(group_count, MOST_SEGMENTS))
    return min(segments, bin_count)


def _checked_exposure(data: Grouped, exposure: ArrayLike) -> np.ndarray:
    """Return a user's exposure as an array, which must be by fine bin or by group."""
    given = amounts(exposure, "exposure")
    fine_shape = data.shape[: len(data.axes)]
    grouped_shape = data.counts.shape[: len(data.axes)]
    if given.shape not in (fine_shape, grouped_shape) or not given.any():
        raise DataError(
            f"exposure must have the shape of the fine bins, {fine_shape}, or of the groups, "
            f"{grouped_shape}, and not be all 0; its shape is {given.shape}."
        )
    return given


def _ungroup_exposure(data: Grouped, surface: Tensor, totals: np.ndarray) -> np.ndarray:
    """Divide each group's exposure among its fine bins, by a smooth curve fitted to the totals."""
    with one_thread():
        coefficients = exposure_smoother(data, surface, totals).mode.parameters
    return divide(data, surface, totals, coefficients)
