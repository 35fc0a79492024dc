"""``HazardModel``: the model of cause-specific hazards over one or two time scales.

The constructor checks its arguments, and makes a ``Problem`` of each group: its data and its model
as plain arrays. ``fit`` hands those to ``inference``, and ``sample`` and ``to_pymc`` hand them to
``bayes``, which is imported only then because PyMC is slow to load.

A *pool* is a list of the groups that are fitted together: one group alone, or all of them under
partial pooling.
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import Seed, draw_count, one_of, seed_number
from .._display import Described, Description
from .._errors import DataError, DataWarning, warn
from ..assessment.agreement import with_data_diagnostics
from ..data.binned import BinnedData
from ..data.covariates import CodedPeople, attach
from ..data.lexis import LexisData, facts
from ..formulas.covariate_support import CovariateSupport
from ..formulas.model_formulas import Formulas
from ..inference import parallel, time_scale
from ..inference.algebra.threads import one_thread
from ..inference.causes import criterion_grid, fit_groups, prior_draws
from ..inference.joint import JointFit, Solution
from ..inference.problem import Problem
from ..inference.smoother import Smoothing, as_smoothing
from ..inference.smoothing import search
from ..io.columns import Label
from ..records.groups import Groups
from ..results import tables
from ..results.arviz_bridge import Trace
from ..results.fitted import Fitted
from ..survey.correction import Sample, allowing_for_design
from ..terms import priors as prior_module
from ..terms.log_hazard import LogHazard, with_departures
from ..terms.priors import Priors
from ..terms.surfaces import Surface
from . import specification
from .fit import HazardFit
from .hazards import Hazards
from .ungrouping import ungrouped

if TYPE_CHECKING:
    from ..bayes.graph import Extend, ExtendStates, Model
    from ..bayes.samplers import Settings
    from .model_figures import ModelPlots
    from .workflow.graphs import Drawn, Graph, Member

T = TypeVar("T")
# The intervals between knots: one number for both time scales, or one for u and one for s.
Segments = int | tuple[int, int] | None
# ``Priors``, or a dict of its fields.
PriorsLike = Priors | Mapping[str, float | str | None] | None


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
        "_gave_frequentist_draws",
        "_pooled",
        "_sample",
        "_specified",
        "_table",
        "_ungroup",
    )

    def __init__(
        self,
        data: LexisData,
        *,
        covariates: str | Mapping[Label, str | None] | None = None,
        surface: str | Mapping[Label, str] = "tensor",
        segments: Segments | Mapping[Label, Segments] = None,
        degree: int = 3,
        order: int = 2,
        priors: PriorsLike | Mapping[Label, PriorsLike] = None,
        ungroup: str = "joint",
        s_scale: str | float | Mapping[Label, str | float] = "auto",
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
            if table.has_design:
                raise DataError(
                    'ungroup="two_step" cannot be used with sampling weights or clusters: it takes '
                    "its counts as observed."
                )
        surfaces = specification.resolve_surfaces(table, surface, segments, degree, order)
        cause_priors = specification.resolve_priors(priors, table)
        scales = specification.resolve_scales(s_scale, table)
        self._pooled = one_of(pooling, "pooling", ("none", "partial")) == "partial"
        if self._pooled and len(table.groups) < 2:
            raise DataError('pooling="partial" needs two groups or more: give by= to prepare.')

        formula_texts = specification.by_cause(covariates, "covariates", table)
        people = None
        self._formulas = Formulas()
        self._covariate_support = CovariateSupport()
        if any(text is not None for text in formula_texts):
            table, people = self._attach_covariates(data, formula_texts, surfaces)
            self._formulas = people.formulas
            self._covariate_support = people.covariate_support
        self._data = LexisData(table, data._source)

        # ``_specified`` has each group's problem, before the data choose any time scale.
        # ``_table`` has the counts that are fitted, which two-step ungrouping replaces.
        self._specified = specification.make_problems(
            table, surfaces, cause_priors, scales, covariates=people, pooled=self._pooled
        )
        if self._ungroup == "two_step":
            table = ungrouped(table, self._specified)
            self._specified = specification.make_problems(
                table, surfaces, cause_priors, scales, covariates=None, pooled=self._pooled
            )
        self._table = table
        self._sample = Sample.of(self._data, self._specified, people)
        if self._sample is not None:
            self._sample.require_enough_clusters(table.groups, self._pooled)
        self._chosen: list[Problem] | None = None
        self._gave_frequentist_draws = False
        self._check_use_of_priors()

    def _attach_covariates(
        self, data: LexisData, formula_texts: list[str | None], surfaces: tuple[Surface, ...]
    ) -> tuple[BinnedData, CodedPeople]:
        """Return the table without any rows that lack a covariate, and the people's covariates."""
        if data._source is None:
            raise DataError(
                "Covariates need the individual records, which counts, Dask frames and saved fits "
                "do not keep. Use bt.prepare on a pandas DataFrame, or by= for categories."
            )
        if self._ungroup == "two_step":
            raise DataError(
                'ungroup="two_step" works on counts alone: use "joint" with covariates.'
            )
        return attach(data._table, data._source, formula_texts, surfaces, self._pooled)

    def _check_use_of_priors(self) -> None:
        check_use_of_priors([self])

    def _pools(self, by_group: list[T]) -> list[list[T]]:
        """Arrange a list by group into the pools of groups that are fitted together."""
        if self._pooled:
            return [by_group]
        return [[of_group] for of_group in by_group]

    @property
    def _problems(self) -> list[Problem]:
        """Each group's problem, on the time scales that the data choose. They choose only once."""
        if self._chosen is None:
            self._chosen = self._on_time_scales(data_choose=True)
        return self._chosen

    def _on_time_scales(self, data_choose: bool) -> list[Problem]:
        """Return each group's problem with its time scales. Unless chosen, "auto" is linear."""
        problems = []
        with one_thread():
            for pool in self._pools(self._specified):
                problems += time_scale.resolved(pool, choose=data_choose)
        return problems

    def _log_hazards(self) -> list[LogHazard]:
        """Return the first group's log-hazard by cause, with all groups' departures if pooled."""
        log_hazards = [cause.log_hazard for cause in self._specified[0].causes]
        if self._pooled:
            return [with_departures(log_hazard, len(self._specified)) for log_hazard in log_hazards]
        return log_hazards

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
        solved = self._solved(
            smoothing=smoothing,
            draws=draws,
            random_seed=random_seed,
            cores=cores,
            executor=executor,
            progressbar=progressbar,
        )
        return self._finished(solved)

    def _solved(
        self,
        *,
        smoothing: str | float | tuple[float, float],
        draws: int,
        random_seed: Seed,
        cores: int | None,
        progressbar: bool,
        executor: Executor | None = None,
    ) -> Fitted:
        """Do the work of ``fit``, up to but without ``_finished``."""
        choice = as_smoothing(smoothing, len(self._log_hazards()[0].surface.axes))
        if choice != "bayes" and any(cause.priors.beta for cause in self._specified[0].causes):
            warn(
                f"smoothing={smoothing!r} makes a frequentist fit, which does not use the priors "
                'in beta. To use them, keep smoothing="bayes".',
                DataWarning,
            )
        count = self._draw_count(draws, fewest=0)
        seed = seed_number(random_seed)
        streams = specification.seed_streams(self._table, seed)
        jobs = [
            (pool, choice, count, pool_streams)
            for pool, pool_streams in zip(
                self._pools(self._specified), self._pools(streams), strict=True
            )
        ]
        by_pool = parallel.run(
            fit_groups, jobs, cores=cores, executor=executor, progressbar=progressbar
        )
        solutions = [solution for pool in by_pool for solution in pool]
        if choice != "bayes" and count:
            self._gave_frequentist_draws = True
        return self._fitted("laplace", choice, seed, solutions)

    def sample(
        self,
        *,
        extend: "Extend | None" = None,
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
        from ..bayes.samplers import Settings

        settings = Settings(
            draws=draws,
            tune=tune,
            chains=chains,
            target_accept=target_accept,
            sampler=sampler,
            cores=cores,
            progressbar=progressbar,
        )
        seed = seed_number(random_seed)
        if extend is None:
            return self._finished(self._sampled(settings, seed))
        self._draw_count(settings.draws * settings.chains, fewest=1)
        drawn = self._graph().sample(_of_only_part(extend), settings, seed)
        return self._finished(self._from_graph("nuts", seed, drawn))

    def _sampled(self, settings: "Settings", seed: int) -> Fitted:
        """Do the work of ``sample`` without ``extend``, up to but without ``_finished``."""
        from ..bayes import nuts

        self._draw_count(settings.draws * settings.chains, fewest=1)
        streams = specification.seed_streams(self._table, seed)
        solutions = nuts.sample_groups(self._pools(self._problems), settings, self._pools(streams))
        return self._fitted("nuts", "bayes", seed, solutions)

    def to_pymc(self, *, extend: "Extend | None" = None) -> "Model":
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
        self._warn_of_frequentist_draws()
        return self._graph().to_pymc(None if extend is None else _of_only_part(extend))

    def _warn_of_frequentist_draws(self) -> None:
        """PyMC's functions would take such draws for the graph's, and nothing there can check."""
        if not self._gave_frequentist_draws:
            return
        if _knots(self._problems) != _knots(self._on_time_scales(data_choose=False)):
            warn(
                "This model's frequentist fit has equally spaced knots of s, but the graph has "
                "those that the data chose, so that fit's draws mean nothing in it. To use them "
                'there, give the model s_scale="linear".',
                DataWarning,
            )

    def from_trace(self, trace: Trace) -> HazardFit:
        """The draws of any sampler on ``to_pymc()`` as a fit, with its diagnostics.

        What ``extend`` added to the log-hazard enters every quantity, as constant within each bin.
        The fit keeps the added variables, also from the trace's ``prior`` and ``log_prior``. A
        trace of another model, or of other data, is refused.

        Examples
        --------
        >>> model = bt.HazardModel(data)
        >>> fit = model.from_trace(pm.sample(model=model.to_pymc()))  # doctest: +SKIP
        """
        return self._finished(self._from_graph("nuts", 0, self._graph().from_trace(trace)))

    def _joint_fits(self) -> list[JointFit]:
        """Return each pool at its penalized mode, which guides the sampler."""
        with one_thread():
            return [JointFit(pool, "bayes") for pool in self._pools(self._problems)]

    def _member(self) -> "Member":
        """Return the model as a member of a graph."""
        from .workflow.graphs import Member

        return Member(self._table, self._formulas, self._covariate_support, self._joint_fits())

    def _graph(self) -> "Graph":
        from .workflow.graphs import ONLY, Graph

        return Graph({ONLY: self._member()})

    def _from_graph(self, method: str, seed: int, drawn: "Drawn") -> Fitted:
        (solutions,) = drawn.solutions.values()
        return replace(self._fitted(method, "bayes", seed, solutions), added=drawn.added)

    def _finished(self, fitted: Fitted) -> HazardFit:
        """Take a new fit through its last steps: the correction for any design, and the checks."""
        if self._sample is not None:
            (fitted,) = allowing_for_design([self._sample], [fitted])
        return checked_fit(fitted)

    def sample_prior(
        self, *, extend: "Extend | None" = None, draws: int = 1000, random_seed: Seed = None
    ) -> Hazards:
        """Draw surfaces from the priors, to see what they imply for hazards and CIFs.

        The result has the quantities of a fit, from ``hazard`` to ``rmtl``, with ``draws``,
        ``simulate`` and ``plot``. Its ``estimate`` is at the prior mean: the constant crude rate.
        ``extend`` is as in ``to_pymc``.

        Examples
        --------
        >>> implied = bt.HazardModel(data).sample_prior(random_seed=1).cif(u=70, s=10)
        """
        seed = seed_number(random_seed)
        if extend is None:
            return Hazards(self._from_priors(draws, seed))
        count = self._draw_count(draws, fewest=1)
        drawn = self._graph().sample_prior(_of_only_part(extend), count, seed)
        return Hazards(self._from_graph("prior", seed, drawn))

    def _from_priors(self, draws: int, seed: int) -> Fitted:
        """Do the work of ``sample_prior`` without ``extend``."""
        count = self._draw_count(draws, fewest=1)
        rng = np.random.default_rng(seed)
        solutions = []
        for pool in self._pools(self._problems):
            solutions += prior_draws(pool, count, rng)
        return self._fitted("prior", "bayes", seed, solutions)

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
        axes = self._log_hazards()[0].surface.axes
        if "u" not in axes and log10_rho_u is not None:
            raise DataError("This model has one time scale: give only log10_rho_s.")
        given = {"u": log10_rho_u, "s": log10_rho_s}
        grid = {f"log10_rho_{axis}": specification.rho_values(given[axis], axis) for axis in axes}
        by_pool = [
            criterion_grid(pool, name, list(grid.values())) for pool in self._pools(self._specified)
        ]
        # Pooled groups have one criterion between them, so the result has no dimension for them.
        table = replace(self._table, groups=Groups()) if self._pooled else self._table
        return table.labelled(np.array(by_pool), ("group", "cause", *grid), **grid).rename(name)

    @property
    def plot(self) -> "ModelPlots":
        """Figures: ``criterion``, ``against_aalen_johansen``, ``against_turnbull`` and
        ``against_pohar_perme``.
        """
        from .model_figures import ModelPlots

        return ModelPlots(self._data, self.criterion, self.fit)

    def _draw_count(self, draws: int, fewest: int) -> int:
        """Check a user's number of draws, also against the memory that all groups' would take."""
        per_group = sum(cause.log_hazard.size for cause in self._specified[0].causes)
        return draw_count(draws, fewest, len(self._specified) * per_group)

    def _fitted(
        self, method: str, smoothing: Smoothing, seed: int, solutions: list[Solution]
    ) -> Fitted:
        """Put the groups' solutions together with all else that a fit keeps of its model."""
        return Fitted(
            method=method,
            smoothing=smoothing,
            seed=seed,
            table=self._table,
            priors=tuple(cause.priors for cause in self._specified[0].causes),
            formulas=self._formulas,
            covariate_support=self._covariate_support,
            ungroup=self._ungroup,
            solutions=solutions,
        )

    def _describe(self) -> Description:
        """Return the lines and tables that the model prints."""
        log_hazards = self._log_hazards()
        axis = log_hazards[0].surface.s
        lines = facts(self._data._table)
        lines["basis"] = f"B-splines of degree {axis.degree}, random walks of order {axis.order}"
        lines |= tables.model_facts(self._table, self._formulas, log_hazards, self._ungroup)
        frames = {"Surfaces and priors": self._surfaces_and_priors(log_hazards)}
        if self._table.report:
            frames["Rows dropped, cut or adjusted"] = self._data.report
        return Description("HazardModel", lines, frames)

    def _surfaces_and_priors(self, log_hazards: list[LogHazard]) -> pd.DataFrame:
        """Return a table in words, with a row for each cause."""
        rows = []
        for log_hazard, cause in zip(log_hazards, self._specified[0].causes, strict=True):
            surface = log_hazard.surface
            splines = " x ".join(str(getattr(surface, axis).size) for axis in surface.axes)
            priors = prior_module.describe(
                cause.priors,
                log_hazard.prior_fields,
                covariates=log_hazard.linear.size > 0,
                named=log_hazard.single_effect_names,
            )
            rows.append(
                {"surface": surface.kind, "splines": splines, "s_scale": cause.s_scale, **priors}
            )
        return pd.DataFrame(rows, pd.Index(self._table.causes, name="cause")).fillna("")


def check_use_of_priors(models: Sequence[HazardModel]) -> None:
    """Tell of a prior on a coefficient or an sd that none of the causes with those priors has."""
    log_hazards_with: dict[Priors, list[LogHazard]] = {}
    for model in models:
        causes = model._specified[0].causes
        for cause, log_hazard in zip(causes, model._log_hazards(), strict=True):
            log_hazards_with.setdefault(cause.priors, []).append(log_hazard)
    for priors, log_hazards in log_hazards_with.items():
        coefficients = [name for each in log_hazards for name in each.single_effect_names]
        prior_module.require_coefficients(priors, coefficients)
        sds = [name for each in log_hazards for name in each.prior_fields]
        prior_module.warn_of_unused(priors, sds)


def _knots(problems: Sequence[Problem]) -> list[tuple[float | None, float | None]]:
    """Return what tells apart the splines of s of models that differ only in their time scales."""
    axes = [cause.log_hazard.surface.s for problem in problems for cause in problem.causes]
    return [(axis.shift, axis.peak) for axis in axes]


def _of_only_part(extend: "Extend") -> "ExtendStates":
    """Return a user's function of one log-hazard as one of a dict, which a graph takes."""
    return lambda log_hazards: {key: extend(tensor) for key, tensor in log_hazards.items()}


def checked_fit(fitted: Fitted) -> HazardFit:
    """Check a new fit against its data, warn of every doubt about it, and return it."""
    fitted = with_data_diagnostics(fitted)
    for message in tables.diagnostics(fitted):
        warn(message)
    return HazardFit(fitted)
