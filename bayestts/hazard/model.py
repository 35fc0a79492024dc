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
    """A model of each cause's hazard as a smooth function of two time scales.

    The logarithm of each hazard is a P-spline surface over u (such as the age at diagnosis) and s
    (the time since diagnosis), to which covariates may add their effects. Data with one time scale
    get a curve over s. Making the model estimates nothing: call ``HazardModel.fit`` for that.

    Parameters
    ----------
    data : LexisData
        The binned data, from ``bt.prepare`` or ``bt.from_counts``.
    covariates : str, or a dict by cause, optional
        The right-hand side of a formula, such as ``"rx + sex * log(size)"``. ``tv(x)`` lets the
        effect of x vary with s, ``s(x)`` is a smooth effect, and ``(1 | g)`` gives each level of g
        a random intercept.
    surface : {"tensor", "additive", "two_way", "varying"}, or a dict by cause
        The form of the log-hazard. ``"tensor"``, the default, is any smooth surface. ``"additive"``
        is f(u) + g(s), ``"two_way"`` is f(t) + g(s) for the attained age t = u + s, and
        ``"varying"`` is f(s) + u g(s).
    segments : (int, int), int, or a dict by cause, optional
        The number of intervals between the knots along u and s, which limits how much detail the
        surface can have. By default (10, 20), or fewer if there are few bins.
    degree : int, default 3
        The degree of the B-splines, from 1 to 5.
    order : int, default 2
        The order of the differences that are penalized. With 2, strong smoothing gives a straight
        line along each axis.
    priors : Priors, or a dict by cause, optional
        The priors. By default, the vague ones of ``bt.Priors``.
    ungroup : {"joint", "two_step"}, default "joint"
        What to do with an open last age group, such as 90+. ``"joint"`` fits the grouped counts as
        they are. ``"two_step"`` first spreads them over the group's ages, and then treats them as
        observed.
    s_scale : {"auto", "linear"}, a number c, or a dict by cause
        Whether the knots of s are equally spaced in s, or in ``log(s + c)``, which suits a hazard
        that changes fast at first. c is in the unit of s. With ``"auto"``, the default, each
        cause's data choose, except under frequentist ``smoothing``, where it means ``"linear"``.
    pooling : {"none", "partial"}, default "none"
        How to fit the groups that ``by`` made in ``bt.prepare``. ``"none"`` fits each by itself.
        ``"partial"`` gives them a common surface, shrunken departures from it, and common effects
        of the covariates.

    Notes
    -----
    The events in a bin are ``Poisson(exposure * exp(Bu A Bs' + x'beta))``, where Bu and Bs are the
    B-spline bases. The rows and columns of the coefficients A are Gaussian random walks, whose
    precision is the P-spline penalty ``rho_u Du'Du + rho_s Ds'Ds``. In mgcv's terms the surface is
    ``te(u, s, bs="ps", np=FALSE)``.

    Examples
    --------
    >>> model = bt.HazardModel(data, covariates="sex", surface={"death": "additive"})
    >>> fit = model.fit(draws=200, random_seed=1)
    >>> round(float(fit.coefficients().loc[("death", "sex[T.M]"), "hazard_ratio"]), 1)
    1.5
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
        """The ``bt.LexisData`` of the model, without any rows that lack a covariate.

        ``LexisData.report`` counts the rows that were dropped for that reason too.

        Examples
        --------
        >>> int(model.data.events.sum())
        975
        """
        return self._data

    @property
    def ungrouped(self) -> LexisData:
        """The ``bt.LexisData`` in which an open age group was spread over its ages.

        Only a model with ``ungroup="two_step"``, of data with an open group, has these events and
        times at risk.

        Examples
        --------
        >>> grouped = bt.prepare(
        ...     people, u="age", s="years", event="outcome", censored="censored",
        ...     open_group=(85, 100), width=(5, 2),
        ... )
        >>> ungrouped = bt.HazardModel(grouped, ungroup="two_step").ungrouped
        >>> ungrouped.events.u.values[-3:].tolist()
        [87.5, 92.5, 97.5]
        """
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
        """Fit the model, and draw from its posterior.

        This is the usual way to fit, and needs no compiler. It finds the most probable coefficients
        and draws from a Gaussian approximation around them. The draws are checked against the exact
        posterior, and corrected by Hamiltonian steps where the Gaussian is not close enough. If
        that fails, a warning tells you to use ``HazardModel.sample``.

        Parameters
        ----------
        smoothing : {"bayes", "reml", "aic", "bic"} or (float, float), default "bayes"
            How the smoothness is chosen. With ``"bayes"`` the draws include its uncertainty. The
            other names choose the one best value by that criterion, and numbers fix the penalties
            at (log10 rho_u, log10 rho_s). All but ``"bayes"`` ignore the priors.
        draws : int, default 1000
            The number of posterior draws. With 0, whatever needs draws is NaN. If the mode is not
            typical of the posterior, some are still made for the estimates.
        random_seed : int or Generator, optional
            Makes the draws repeatable. By default they differ from call to call.
        cores : int, optional
            How many processes fit the groups. By default, one for each core.
        executor : concurrent.futures.Executor or Dask client, optional
            Fits the groups there, in place of local processes. The result is the same.
        progressbar : bool, default True
            Whether to show the progress of a long computation.

        Returns
        -------
        HazardFit
            The fit, which gives hazards, cumulative incidences and figures.

        Examples
        --------
        >>> fit = bt.HazardModel(data).fit(random_seed=1)
        >>> round(fit.survival(u=70, s=10).estimate.item(), 2)
        0.45

        A frequentist fit, with the smoothing that BIC prefers:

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

    def _checked_smoothing(self, smoothing: str | float | tuple[float, float]) -> Smoothing:
        choice = as_smoothing(smoothing, len(self._log_hazards()[0].surface.axes))
        if choice != "bayes" and any(cause.priors.beta for cause in self._specified[0].causes):
            warn(
                f"smoothing={smoothing!r} makes a frequentist fit, which does not use the priors "
                'in beta. To use them, keep smoothing="bayes".',
                DataWarning,
            )
        return choice

    def _require_own_events(self) -> None:
        """Refuse incomplete events of which only sums by bin are left."""
        if self._table.incomplete is not None and self._specified[0].candidates is None:
            raise DataError(
                "These data only describe events whose times were not all seen, so they cannot be "
                "fitted by themselves. Start from the records: with bt.prepare for intervals, or "
                "with the whole bt.MultiStateModel for a state that can be entered unseen."
            )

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
        self._require_own_events()
        choice = self._checked_smoothing(smoothing)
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
        """Fit the model by Markov chain Monte Carlo (NUTS).

        Use this when ``HazardModel.fit`` warns that its draws are doubtful, to confirm them, or to
        extend the model. It samples the model of ``HazardModel.to_pymc``, starting from the mode.
        The first call compiles the model, which takes a minute or so, and later calls on models of
        the same shape reuse that code. Divergences, a high R-hat and a low effective sample size
        each bring a ``bt.ConvergenceWarning``.

        Parameters
        ----------
        extend : function, optional
            Adds terms of your own, as in ``HazardModel.to_pymc``. They enter all of the fit's
            quantities.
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
        HazardFit
            The fit, whose ``HazardFit.summary`` also has the sampler's diagnostics.

        Examples
        --------
        >>> over_time = bt.prepare(people, s="years", event="outcome", censored="censored")
        >>> small = bt.HazardModel(over_time, segments=3)
        >>> posterior = small.sample(chains=2, random_seed=1, progressbar=False)
        >>> round(posterior.survival(s=10).estimate.item(), 1)
        0.4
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

        self._require_own_events()
        self._draw_count(settings.draws * settings.chains, fewest=1)
        streams = specification.seed_streams(self._table, seed)
        solutions = nuts.sample_groups(self._pools(self._problems), settings, self._pools(streams))
        return self._fitted("nuts", "bayes", seed, solutions)

    def to_pymc(self, *, extend: "Extend | None" = None) -> "Model":
        """Build the model in PyMC, to sample it yourself or to add to it.

        ``pm.sample`` can run it with its defaults. All causes and groups are in one generative
        model, whose observed variable is ``events``.

        Parameters
        ----------
        extend : function, optional
            A function that adds terms of your own. It is called inside the model with the
            log-hazard tensor over (group, cause, u, s). It returns the log-hazard that the
            likelihood uses, and may create variables of its own.

        Returns
        -------
        pymc.Model
            The model. ``HazardModel.from_trace`` turns its draws into a fit.

        Examples
        --------
        >>> [variable.name for variable in model.to_pymc().observed_RVs]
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
        """Turn the draws of any sampler on ``HazardModel.to_pymc`` into a fit.

        Whatever ``extend`` added to the log-hazard enters every quantity, as a constant within each
        bin. The fit keeps the added variables, also those in the trace's groups ``prior`` and
        ``log_prior``. A trace of another model, or of other data, is refused.

        Parameters
        ----------
        trace : InferenceData or DataTree
            What the sampler returned, such as the result of ``pm.sample``.

        Returns
        -------
        HazardFit
            The fit, whose ``HazardFit.summary`` also has the sampler's diagnostics.

        Examples
        --------
        >>> import pymc as pm
        >>> over_time = bt.prepare(people, s="years", event="outcome", censored="censored")
        >>> small = bt.HazardModel(over_time, segments=3)
        >>> with small.to_pymc():
        ...     trace = pm.sample(500, chains=2, cores=1, random_seed=1, progressbar=False)
        >>> round(small.from_trace(trace).survival(s=10).estimate.item(), 1)
        0.4
        """
        return self._finished(self._from_graph("nuts", 0, self._graph().from_trace(trace)))

    def _joint_fits(self) -> list[JointFit]:
        """Return each pool at its penalized mode, which guides the sampler."""
        self._require_own_events()
        with one_thread():
            return [JointFit.of(pool, "bayes") for pool in self._pools(self._problems)]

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
        """Draw hazards from the priors, to see what they imply before the data are used.

        Parameters
        ----------
        extend : function, optional
            Adds terms of your own, as in ``HazardModel.to_pymc``.
        draws : int, default 1000
            The number of draws from the priors.
        random_seed : int or Generator, optional
            Makes the draws repeatable. By default they differ from call to call.

        Returns
        -------
        object
            The prior draws. They have the quantities of a ``bt.HazardFit``, such as ``hazard``,
            ``cif`` and ``rmtl``, and its ``draws``, ``simulate`` and ``plot``. Their ``estimate``
            is at the prior mean, which by default is the constant crude rate.

        Examples
        --------
        >>> prior = model.sample_prior(draws=200, random_seed=1)
        >>> prior.hazard(u=70, s=10).estimate.squeeze().to_series().round(3).to_dict()
        {'death': 0.08, 'progression': 0.011}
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
        """Compute a criterion, such as AIC, over a grid of smoothing parameters.

        It shows how clearly the data prefer one amount of smoothing. Lower is better.

        Parameters
        ----------
        name : {"aic", "bic", "reml", "bayes"}, default "aic"
            The criterion. Up to a constant, ``"reml"`` is -2 times the log of the marginal
            likelihood, and ``"bayes"`` is the same of the marginal posterior of log rho.
        log10_rho_u, log10_rho_s : number or list, optional
            The values to try for the base-10 logarithm of the penalty along u and along s. Larger
            is smoother. By default they run from -4 to 8.

        Returns
        -------
        DataArray
            The criterion over (group, cause, log10_rho_u, log10_rho_s), without the dimensions that
            do not apply.

        Examples
        --------
        >>> model.criterion("bic", log10_rho_u=[0, 2], log10_rho_s=[0, 2, 4]).shape
        (2, 2, 3)
        """
        one_of(name, "The criterion", search.CRITERIA)
        self._require_own_events()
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
        """The figures of the model, which show its smoothing or set it against the data.

        They are the methods ``criterion``, ``against_aalen_johansen``, ``against_turnbull`` and
        ``against_pohar_perme``. Each returns a matplotlib figure.

        Examples
        --------
        >>> figure = model.plot.against_aalen_johansen(fits={"Smooth": fit})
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
