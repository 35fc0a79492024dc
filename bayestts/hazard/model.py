"""The model of cause-specific hazards over one or two time scales."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import Seed, draw_count, one_of, seed_number
from .._display import Described, Description
from .._errors import DataError, warn
from ..assessment.agreement import with_data_diagnostics
from ..data.binned import BinnedData
from ..data.covariates import CodedPeople, attach
from ..data.lexis import LexisData, facts
from ..formulas.covariate_support import CovariateSupport
from ..formulas.model_formulas import Formulas
from ..inference import parallel, time_scale
from ..inference.algebra.threads import one_thread
from ..inference.causes import JointFit, Solution, criterion_grid, fit_groups, prior_draws
from ..inference.problem import Problem
from ..inference.smoother import Smoothing, as_smoothing
from ..inference.smoothing import search
from ..likelihoods.poisson import PoissonLikelihood
from ..records.groups import Groups
from ..results import tables
from ..results.fitted import Fitted
from ..terms import priors as prior_module
from ..terms.log_hazard import LogHazard, with_departures
from ..terms.priors import Priors
from ..terms.surfaces import Surface
from . import specification
from .fit import HazardFit
from .hazards import Hazards
from .ungrouping import ungrouped

if TYPE_CHECKING:
    from .model_figures import ModelPlots

T = TypeVar("T")


class HazardModel(Described):
    """Each cause's log-hazard as a smooth surface, with optional covariates.

    The events in a bin are ``Poisson(exposure * exp(Bu A Bs' + x'beta))``. The rows and columns
    of A are Gaussian random walks, whose precision is the P-spline penalty
    ``rho_u Du'Du + rho_s Ds'Ds``. In mgcv's terms it is ``te(u, s, bs="ps", np=FALSE)``.

    Parameters
    ----------
    data : LexisData
    covariates : str, or a dict by cause, optional
        A formula's right-hand side, such as ``"rx + sex * log(size)"``. ``tv(x)`` lets the effect
        of x vary with s, ``s(x)`` is a smooth effect, and ``(1 | g)`` has random intercepts.
    surface : {"tensor", "additive", "two_way", "varying"}, or a dict by cause
        The full surface, f(u) + g(s), f(t) + g(s), or f(s) + u g(s).
    segments : (int, int), int, or a dict by cause, optional
        The intervals between knots along u and s. By default (10, 20), or the number of bins.
    degree, order : int
        Of the B-splines, and of the random walk.
    priors : Priors, or a dict by cause, optional
    ungroup : {"joint", "two_step"}
        With an open group: fit the grouped counts themselves, or ungroup them first and then
        treat them as observed.
    s_scale : {"auto", "linear"}, a number c, or a dict by cause
        The knots of s are equally spaced in s, or in ``log(s + c)``. With ``"auto"`` each cause's
        data choose, except under frequentist ``smoothing``, where it means ``"linear"``.
    pooling : {"none", "partial"}
        Fit the ``by`` groups apart, or together: a common surface, shrunken departures from it,
        and common effects of the covariates.

    Examples
    --------
    >>> fit = bt.HazardModel(data, surface={"death": "two_way"}).fit(random_seed=1)
    """

    __slots__ = (
        "_chosen",
        "_covariate_support",
        "_data",
        "_formulas",
        "_pooled",
        "_specified",
        "_table",
        "_ungroup",
    )

    def __init__(
        self,
        data: LexisData,
        *,
        covariates: str | Mapping[Any, str | None] | None = None,
        surface: str | Mapping[Any, str] = "tensor",
        segments: Any = None,
        degree: int = 3,
        order: int = 2,
        priors: Priors | Mapping[Any, Any] | None = None,
        ungroup: str = "joint",
        s_scale: str | float | Mapping[Any, str | float] = "auto",
        pooling: str = "none",
    ) -> None:
        if not isinstance(data, LexisData):
            raise DataError(
                f"data must come from bt.prepare or bt.from_counts, not be a {type(data).__name__}."
            )
        table = data._table
        one_of(ungroup, "ungroup", ("joint", "two_step"))
        self._ungroup = ungroup if table.grid.open else None
        if self._ungroup == "two_step":
            table.require_complete('ungroup="two_step"', 'Use ungroup="joint".')
        surfaces = specification.resolve_surfaces(table, surface, segments, degree, order)
        resolved = (
            surfaces,
            specification.resolve_priors(priors, table),
            specification.resolve_scales(s_scale, table),
        )
        self._pooled = one_of(pooling, "pooling", ("none", "partial")) == "partial"
        if self._pooled and len(table.groups) < 2:
            raise DataError('pooling="partial" needs two groups or more: give by= to prepare.')
        texts, people = specification.by_cause(covariates, "covariates", table), None
        if any(text is not None for text in texts):
            table, people = self._attach(data, texts, surfaces)
        self._formulas = Formulas() if people is None else people.formulas
        self._covariate_support = CovariateSupport() if people is None else people.covariate_support
        self._data, self._table = LexisData(table, data._source), table
        self._chosen: list[Problem] | None = None
        self._specified = specification.make_problems(table, *resolved, people, self._pooled)
        if self._ungroup == "two_step":
            self._table = ungrouped(table, self._specified)
            self._specified = specification.make_problems(
                self._table, *resolved, None, self._pooled
            )
        used: dict[Priors, list[str]] = {}
        for cause, model in zip(self._specified[0].causes, self._log_hazards(), strict=True):
            used.setdefault(cause.priors, []).extend(model.prior_fields)
        for own, names in used.items():
            prior_module.warn_of_unused(own, names)

    def _attach(
        self, data: LexisData, texts: list[str | None], surfaces: tuple[Surface, ...]
    ) -> tuple[BinnedData, CodedPeople]:
        if data._source is None:
            raise DataError(
                "Covariates need the individual records, which counts, Dask frames and saved fits "
                "do not keep. Use bt.prepare on a pandas DataFrame, or by= for categories."
            )
        if self._ungroup == "two_step":
            raise DataError(
                'ungroup="two_step" works on counts alone: use "joint" with covariates.'
            )
        return attach(data._table, data._source, texts, surfaces, self._pooled)

    def _together(self, by_group: list[T]) -> list[list[T]]:
        """The groups that are fitted as one."""
        return [by_group] if self._pooled else [[own] for own in by_group]

    @property
    def _problems(self) -> list[Problem]:
        """By group, on the time scales that the data choose."""
        if self._chosen is None:
            with one_thread():
                parts = [
                    time_scale.resolved(x, choose=True) for x in self._together(self._specified)
                ]
            self._chosen = [problem for part in parts for problem in part]
        return self._chosen

    def _log_hazards(self) -> list[LogHazard]:
        """By cause, the first group's model, with all groups' departures if they are pooled."""
        models = [cause.log_hazard for cause in self._specified[0].causes]
        return [with_departures(x, len(self._specified)) if self._pooled else x for x in models]

    @property
    def data(self) -> LexisData:
        """The data. Their ``report`` includes any rows dropped for a missing covariate."""
        return self._data

    @property
    def ungrouped(self) -> LexisData:
        """The events and exposure that ``ungroup="two_step"`` spread over the open group."""
        if self._ungroup != "two_step":
            raise DataError('Only a model with an open group and ungroup="two_step" has these.')
        return LexisData(self._table)

    def fit(
        self,
        *,
        smoothing: str | float | tuple[float, float] = "bayes",
        draws: int = 1000,
        random_seed: Seed = None,
        cores: int | None = None,
        executor: Executor | None = None,
        progressbar: bool = True,
    ) -> HazardFit:
        """Find the penalized mode by array algebra, and draw around it.

        The draws are checked against the exact posterior, and corrected by Hamiltonian steps where
        a Gaussian is not close enough. If that fails, a warning says to use ``sample``.

        Parameters
        ----------
        smoothing : {"bayes", "reml", "aic", "bic"} or (log10 rho_u, log10 rho_s)
            With ``"bayes"`` the draws carry the uncertainty of the smoothing. The others plug
            one value in, and ignore ``priors``.
        draws : int
            0 skips them, and leaves NaN for whatever needs them. If the mode is not typical of the
            posterior, some are still made for the estimates.
        random_seed : int or Generator, optional
        cores : int, optional
            How many processes fit the groups. By default, one for each core.
        executor : concurrent.futures.Executor or Dask client, optional
            Fit the groups there instead. The result is the same.
        progressbar : bool

        Examples
        --------
        >>> frequentist = bt.HazardModel(data, s_scale=0.1).fit(smoothing="bic", draws=0)
        """
        choice = as_smoothing(smoothing, len(self._log_hazards()[0].surface.axes))
        count, seed = self._draw_count(draws, 0), seed_number(random_seed)
        streams = specification.seed_streams(self._table, seed)
        pairs = zip(self._together(self._specified), self._together(streams), strict=True)
        jobs = [(problems, choice, count, seeds) for problems, seeds in pairs]
        found = parallel.run(
            fit_groups, jobs, cores=cores, executor=executor, progressbar=progressbar
        )
        return _result(self._fitted("laplace", choice, seed, [x for part in found for x in part]))

    def sample(
        self,
        *,
        extend: Callable[[Any], Any] | None = None,
        draws: int = 1000,
        tune: int = 500,
        chains: int = 4,
        random_seed: Seed = None,
        target_accept: float | None = None,
        sampler: str = "nutpie",
        cores: int | None = None,
        progressbar: bool = True,
    ) -> HazardFit:
        """Sample the model of ``to_pymc()`` by NUTS, starting from the penalized mode.

        The first call compiles the model; later ones of the same shape reuse it. Divergences, a
        high R-hat and a low ESS each bring a ``ConvergenceWarning``.

        Parameters
        ----------
        extend : function, optional
            As in ``to_pymc``. What it adds enters the fit's quantities.
        draws, tune, chains : int
            Kept and discarded draws in each chain, and the number of chains.
        random_seed : int or Generator, optional
        target_accept : float, optional
            By default 0.8, or 0.65 if the posterior is close to a Gaussian. A run with divergences
            is repeated at the next of 0.8, 0.95, 0.99 and perhaps 0.999.
        sampler : {"nutpie", "pymc"}
        cores : int, optional
        progressbar : bool

        Examples
        --------
        >>> posterior = bt.HazardModel(data).sample(random_seed=1)  # doctest: +SKIP
        """
        from ..bayes import nuts

        settings = nuts.Settings(draws, tune, chains, target_accept, sampler, cores, progressbar)
        self._draw_count(draws * chains, 1)
        seed = seed_number(random_seed)
        if extend is not None:  # it may tie the causes and groups together
            fits = self._joint_fits()
            trace = nuts.run(self._graph(fits, extend), settings, np.random.SeedSequence(seed))
            return self._from_trace(fits, trace, seed)
        streams = specification.seed_streams(self._table, seed)
        found = nuts.sample_groups(
            self._together(self._problems), settings, self._together(streams)
        )
        return _result(self._fitted("nuts", "bayes", seed, found))

    def to_pymc(self, *, extend: Callable[[Any], Any] | None = None) -> Any:
        """The model as a generative ``pymc.Model``, which ``pm.sample`` can run untuned.

        Parameters
        ----------
        extend : function, optional
            Called inside the model with the log-hazard tensor (group, cause, u, s). It returns
            the log-hazard that the likelihood uses, and may create variables of its own.

        Examples
        --------
        >>> [variable.name for variable in bt.HazardModel(data).to_pymc().observed_RVs]
        ['events']
        """
        return self._graph(self._joint_fits(), extend)

    def from_trace(self, trace: Any) -> HazardFit:
        """The draws of any sampler on ``to_pymc()`` as a fit, with its diagnostics.

        What ``extend`` added to the log-hazard enters every quantity, as constant within each bin.

        Examples
        --------
        >>> model = bt.HazardModel(data)
        >>> fit = model.from_trace(pm.sample(model=model.to_pymc()))  # doctest: +SKIP
        """
        return self._from_trace(self._joint_fits(), trace, 0)

    def _joint_fits(self) -> list[JointFit]:
        with one_thread():
            return [JointFit(problems, "bayes") for problems in self._together(self._problems)]

    def _graph(self, fits: list[JointFit], extend: Callable[[Any], Any] | None) -> Any:
        from ..bayes.graph import hazard_model, modes_of

        table, grid, background = self._table, self._table.grid, None
        layout: dict[str, Any] = {"group": table.groups.labels} if table.groups.columns else {}
        layout |= {"cause": table.causes, "u": grid.fine_u, "s": grid.s.midpoints}
        if grid.u is None:
            del layout["u"]
        if table.background is not None:
            background = table.background.expected[table.exposure > 0]
        with one_thread():
            modes, entrants = modes_of(fits)
            return hazard_model(modes, layout, entrants, background, self._unchosen(), extend)

    def _unchosen(self) -> list[PoissonLikelihood]:
        """By group and cause, the likelihoods with "auto" as linear, unless the data chose that."""
        plain = [
            x for own in self._together(self._specified) for x in time_scale.resolved(own, False)
        ]
        models = [[c.log_hazard for x in own for c in x.causes] for own in (plain, self._problems)]
        return [] if models[0] == models[1] else [x for own in plain for x in own.likelihoods()]

    def _from_trace(self, fits: list[JointFit], trace: Any, seed: int) -> HazardFit:
        from ..bayes import traces

        events, grid = self._table.events, self._table.grid
        exposed = np.broadcast_to(self._table.exposure[:, None] > 0, events.shape)
        traces.require_counts(trace, "events", events[exposed])
        with one_thread():
            found = traces.solutions(fits, trace)
        if self._unchosen():
            traces.require_chosen_knots(trace)
        u = np.arange(2.0) if grid.u is None else grid.u.edges
        fitted = self._fitted(
            "nuts", "bayes", seed, traces.with_extension(found, trace, u, grid.s.edges)
        )
        return _result(replace(fitted, added=traces.added_variables(trace)))

    def sample_prior(self, *, draws: int = 1000, random_seed: Seed = None) -> Hazards:
        """Draw surfaces from the priors, to see what they imply for hazards and CIFs.

        The result has the quantities of a fit, from ``hazard`` to ``rmtl``, ``draws`` and
        ``plot``. Its ``estimate`` is at the prior mean: the constant crude rate.

        Examples
        --------
        >>> implied = bt.HazardModel(data).sample_prior(random_seed=1).cif(u=70, s=10)
        """
        count, seed = self._draw_count(draws, 1), seed_number(random_seed)
        rng = np.random.default_rng(seed)
        found = [
            x for part in self._together(self._problems) for x in prior_draws(part, count, rng)
        ]
        return Hazards(self._fitted("prior", "bayes", seed, found))

    def criterion(
        self,
        name: str = "aic",
        *,
        log10_rho_u: ArrayLike | None = None,
        log10_rho_s: ArrayLike | None = None,
    ) -> xr.DataArray:
        """A criterion on a grid of smoothing parameters: (group, cause, log10_rho_u, log10_rho_s).

        Lower is better. ``"reml"`` and ``"bayes"`` are -2 log of the marginal likelihood and of
        the marginal posterior of log rho, up to a constant. The default grid runs from -4 to 8.

        Examples
        --------
        >>> bic = bt.HazardModel(data).criterion("bic", log10_rho_u=[0, 2], log10_rho_s=[0, 2, 4])
        """
        one_of(name, "The criterion", search.CRITERIA)
        given, axes = {"u": log10_rho_u, "s": log10_rho_s}, self._log_hazards()[0].surface.axes
        if "u" not in axes and log10_rho_u is not None:
            raise DataError("This model has one time scale: give only log10_rho_s.")
        grid = {f"log10_rho_{axis}": specification.rho_values(given[axis], axis) for axis in axes}
        values = [
            criterion_grid(x, name, list(grid.values())) for x in self._together(self._specified)
        ]
        table = replace(self._table, groups=Groups()) if self._pooled else self._table
        return table.labelled(np.array(values), ("group", "cause", *grid), **grid).rename(name)

    @property
    def plot(self) -> "ModelPlots":
        """Figures: ``criterion``, ``against_aalen_johansen``, ``against_turnbull`` and
        ``against_pohar_perme``.
        """
        from .model_figures import ModelPlots

        return ModelPlots(self._data, self.criterion, self.fit)

    def _draw_count(self, draws: Any, fewest: int) -> int:
        size = len(self._specified) * sum(x.log_hazard.size for x in self._specified[0].causes)
        return draw_count(draws, fewest, size)

    def _fitted(self, method: str, choice: Smoothing, seed: int, found: list[Solution]) -> Fitted:
        priors = tuple(cause.priors for cause in self._specified[0].causes)
        covariates = self._formulas, self._covariate_support
        return Fitted(method, choice, seed, self._table, priors, *covariates, self._ungroup, found)

    def _describe(self) -> Description:
        models = self._log_hazards()
        lines, first = facts(self._data._table), models[0].surface.s
        lines["basis"] = f"B-splines of degree {first.degree}, random walks of order {first.order}"
        lines |= tables.model_facts(self._table, self._formulas, models, self._ungroup)
        rows = [
            {
                "surface": model.surface.kind,
                "splines": " x ".join(
                    str(getattr(model.surface, x).size) for x in model.surface.axes
                ),
                "s_scale": cause.s_scale,
                **prior_module.describe(cause.priors, model.prior_fields, model.linear.size > 0),
            }
            for model, cause in zip(models, self._specified[0].causes, strict=True)
        ]
        index = pd.Index(self._table.causes, name="cause")
        shown = {"Surfaces and priors": pd.DataFrame(rows, index).fillna("")}
        if self._table.report:
            shown["Rows dropped, cut or adjusted"] = self._data.report
        return Description("HazardModel", lines, shown)


def _result(fitted: Fitted) -> HazardFit:
    fitted = with_data_diagnostics(fitted)
    for message in tables.diagnostics(fitted):
        warn(message)
    return HazardFit(fitted)
