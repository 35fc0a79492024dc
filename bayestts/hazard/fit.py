"""``HazardFit``, the result of ``HazardModel.fit`` and ``HazardModel.sample``.

It inherits the quantities at points from ``Hazards``, and adds the tables, the averages and
contrasts, the checks and saving. Its methods hold the user's documentation, and pass the work on to
``results/``, ``quantities/`` and ``assessment/``.
"""

from collections.abc import Sequence
from copy import deepcopy
from os import PathLike
from typing import TYPE_CHECKING, Self

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._display import Description
from .._errors import warn
from .._types import ColumnName, Spec
from ..assessment import proportionality
from ..assessment.checks import check_hazards, select_along
from ..assessment.validation import Validation
from ..data.lexis import facts
from ..io.columns import Label
from ..quantities import queries
from ..quantities.averages.population import Population, is_average
from ..quantities.contrasts import Contrast
from ..quantities.points import Where
from ..results import storage, tables
from ..results.checks import FLAG_BELOW
from ..results.fitted import Fitted, GroupName
from .argument_types import By, Covariates
from .hazards import Hazards
from .sharing import without_data
from .workflow.export import hazard_container

if TYPE_CHECKING:
    from arviz import InferenceData


class HazardFit(Hazards):
    """A fitted hazard model, which gives hazards, risks and other quantities with intervals.

    You get one from ``HazardModel.fit``, ``HazardModel.sample`` or ``bt.load``. A fit never
    changes, and answers a question the same way every time.

    Most methods return an xarray Dataset with four variables. ``estimate`` is the value to report,
    ``sd`` is the posterior standard deviation, and ``lower`` and ``upper`` are the limits of the
    equal-tailed credible interval. ``bt.table`` formats such a result.

    Notes
    -----
    ``estimate`` is the quantity at the central coefficients, which are the mode after ``fit`` and
    the posterior mean after ``sample``. Where those are not typical of the posterior, as with small
    clusters, it is the mean of the draws for a probability or a time, and their median for a hazard
    or a ratio. Either way, survival and the cumulative incidences add to one.

    Examples
    --------
    >>> fit = bt.HazardModel(data).fit(random_seed=1)
    >>> fit.cif(u=70, s=10).estimate.squeeze().to_series().round(2).to_dict()
    {'death': 0.47, 'progression': 0.08}
    """

    __slots__ = ()

    def summary(self) -> pd.DataFrame:
        """Tabulate each cause's events, smoothing and information criteria.

        Returns
        -------
        DataFrame
            A row for each cause, and for each group, with these columns.

            - ``events`` is the number of events.
            - ``log10_rho_u`` and ``log10_rho_s`` are the smoothing along each axis. Larger is
              smoother.
            - ``ed`` is the effective number of parameters. Each ``tv()``, ``s()`` and random term
              also has its own ``ed[...]`` and smoothing ``sd[...]``.
            - ``deviance``, ``aic`` and ``bic`` compare fits to the same bins. Lower is better.
            - ``s_scale`` is the c of ``log(s + c)`` on which the knots are equally spaced, or 0 for
              the linear scale. A frequentist fit on the linear scale has no such column.
            - ``laplace_gap`` is how far the exact log-posterior departs from its Gaussian
              approximation, and ``sweeps`` counts the exact steps that corrected the draws for
              that. Neither calls for action unless the fit warns.

            After ``HazardModel.sample`` these are at the posterior median of the smoothing. The row
            then also has the worst ``r_hat`` and ``ess_bulk``, the number of ``divergences``, and
            as ``max_treedepth_hits`` the number of the sampler's trees that were cut short.

        Examples
        --------
        >>> fit.summary()["events"].to_dict()
        {'death': 860.0, 'progression': 115.0}
        """
        return tables.summary(self._fitted)

    def coefficients(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the covariates' hazard ratios, with their credible intervals.

        ``tv()``, ``s()`` and random terms are left out, because their effects are not one number.
        ``HazardFit.plot.effects`` draws those.

        Parameters
        ----------
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        DataFrame
            A row for each cause and term. ``estimate``, ``sd``, ``lower`` and ``upper`` are those
            of the log hazard ratio. ``hazard_ratio``, ``hazard_ratio_lower`` and
            ``hazard_ratio_upper`` are those of the ratio itself. They do not depend on the seed
            after a ``HazardModel.fit`` whose draws needed no correction. ``bt.table`` formats them.

        Examples
        --------
        >>> sex_fit.coefficients().loc["death", "hazard_ratio"].round(1).to_dict()
        {'sex[T.M]': 1.5}
        """
        table = tables.coefficients(self._fitted, prob)
        table.attrs["prob"] = float(prob)
        if self._fitted.formulas:  # from these, bt.table shows each factor's levels
            table.attrs |= deepcopy(self._fitted.formulas.attrs)
            table.attrs["columns"] = list(self._fitted.formulas.columns)
            table.attrs["curves"] = tables.curve_names(self._fitted.log_hazards)
        table.attrs["label"] = tables.ratio_name(self._fitted.table)
        return table

    def sds(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the standard deviations of the smooth terms and the random effects.

        They are on the scale of the log-hazard. A smoothing sd says how far a curve bends away from
        its simplest form, such as a straight line.

        Parameters
        ----------
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        DataFrame
            A row for each cause and ``term``, which is ``"u"`` or ``"s"`` for the surface, or else
            a term of the formula. ``estimate`` is the posterior median, beside ``sd``, ``lower``
            and ``upper``. A frequentist fit, or one without draws, has the value that it chose, and
            no limits.

        Examples
        --------
        >>> fit.sds().loc["death"].index.tolist()
        ['u', 's']
        """
        return tables.sds(self._fitted, prob)

    def predict(
        self,
        frame: pd.DataFrame,
        quantity: str = "cif",
        *,
        s: Where = None,
        given: float | None = None,
        prob: float = 0.95,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Estimate a quantity, such as the cumulative incidence, for each person in a frame.

        For 2,000 or more different people, the draws are integrated in fewer steps. That moves the
        limits by much less than their Monte Carlo error.

        Parameters
        ----------
        frame : DataFrame
            A row for each person, with the model's u and covariates under the names that they had
            in ``bt.prepare``. If it has the ``by`` columns too, each row is predicted from its own
            group, and otherwise from every group.
        quantity : str, default "cif"
            The name of a quantity's method, such as ``"cif"``, ``"survival"``, ``"hazard"`` or
            ``"rmst"``. With a life table, the frame's years and strata give four more.
            ``"crude_cif"`` and ``"crude_rmtl"`` have the causes ``"excess"`` and ``"background"``.
            ``"overall_survival"`` counts both, and ``"life_lost"`` is the expected minus the
            observed restricted mean survival.
        s : number, list or DataArray, optional
            The time since the origin. A DataArray along ``row`` gives each person a time of their
            own. By default, the midpoints of the bins.
        given : float, optional
            A time s at which the person is known to be event-free. By default, the start of
            follow-up.
        prob : float, default 0.95
            The probability that each credible interval holds.
        progressbar : bool, default True
            Whether to show the progress of a long computation.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (cause, row, s), where ``row`` is the
            frame's index.

        Examples
        --------
        >>> new = pd.DataFrame({"age": [61, 78], "sex": ["F", "M"]}, index=["A", "B"])
        >>> risks = sex_fit.predict(new, "cif", s=10).sel(cause="death", s=10)
        >>> risks.estimate.to_series().round(2).to_dict()
        {'A': 0.26, 'B': 0.75}
        """
        frame = self._with_exact_ages(frame)
        return queries.predict(self._fitted.hazards, frame, quantity, s, given, prob, progressbar)

    def standardize(
        self,
        population: pd.DataFrame,
        quantity: str = "cif",
        *,
        s: Where = None,
        covariates: Covariates = None,
        by: By = None,
        weights: ColumnName | None = None,
        standard: str | None = None,
        given: float | None = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """Average a quantity over the ages and covariates of a population.

        The average is taken draw by draw. The population is taken as fixed, so the intervals do not
        include its own sampling error. Its hazard is that of its survivors.

        For more than a few hundred different people, the draws come from a smaller set of
        representatives, which moves the limits by less than their Monte Carlo error. An estimate at
        the central coefficients stays exact.

        Parameters
        ----------
        population : DataFrame
            The people, with the model's u and covariates, as for ``HazardFit.predict``. If it has
            the fit's ``id`` column, each person's first row counts.
        quantity : {"cif", "survival", "rmtl", "rmst", "hazard", "log_hazard"}, default "cif"
            What to average. With a life table, it may also be one of the further quantities of
            ``HazardFit.predict``.
        s : number or list, optional
            The time since the origin. By default, the midpoints of the bins.
        covariates : dict, optional
            Values that everyone is given, such as a treatment. Lists add the dimension ``row``.
        by : column or list of columns, optional
            Averages each set of people by itself, along a dimension for each column. Name the fit's
            own ``by`` columns to give each ``group`` its own people. Otherwise every group is
            applied to everyone.
        weights : column, optional
            Each row's weight, as in a standard population. By default it is the fit's column of
            weights, if the frame has it.
        standard : {"icss1", "icss2", "icss3"}, optional
            Reweights five age groups to an International Cancer Survival Standard.
        given : float, optional
            A time s at which all of the population are event-free. By default, the start of
            follow-up.
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (group, cause, s) as far as they
            apply, and any dimensions that the arguments add.

        Examples
        --------
        >>> alive = sex_fit.standardize(people, "survival", s=10, by="sex")
        >>> alive.estimate.squeeze().to_series().round(2).to_dict()
        {'F': 0.44, 'M': 0.36}
        """
        request = Population(
            self._fitted.hazards,
            quantity,
            frame=self._with_exact_ages(population),
            s=s,
            covariates=self._with_exact_ages(covariates),
            given=given,
            weights=weights,
            standard=standard,
            by=by,
        )
        return queries.summarize(request, prob)

    def contrast(
        self,
        quantity: str,
        a: GroupName,
        b: GroupName,
        *,
        kind: str = "difference",
        u: Where = None,
        s: Where = None,
        t: Where = None,
        covariates: Covariates = None,
        population: pd.DataFrame | None = None,
        by: By = None,
        weights: ColumnName | None = None,
        standard: str | None = None,
        given: float | None = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """Estimate the difference or the ratio of a quantity between two kinds of people.

        The contrast is taken draw by draw, so its interval allows for what the two sides share.

        Parameters
        ----------
        quantity : str
            The name of a quantity's method, such as ``"cif"``, ``"hazard"`` or ``"rmst"``.
        a, b : group label, or dict
            The two sides. A dict gives values of ``by`` columns, of covariates, or of the column of
            u, such as ``{"age": 80}``. The ``by`` columns that it leaves out remain as the result's
            ``group``.
        kind : {"difference", "ratio"}, default "difference"
            Whether to give ``a`` minus ``b``, or ``a`` divided by ``b``.
        u, s, t : number, list or DataArray, optional
            The age at the origin, the time since the origin and, in place of ``u``, the attained
            age, as in ``HazardFit.cif``. By default, the midpoints of the bins.
        covariates : dict or DataFrame, optional
            The values of the covariates that both sides share.
        population : DataFrame, optional
            People to average over, in place of ``u``.
        by, weights, standard : optional
            With a ``population``, the columns that divide it into sets, the column of weights, and
            an age standard. See ``HazardFit.standardize``.
        given : float, optional
            A time s at which the person is known to be event-free. By default, the start of
            follow-up.
        prob : float, default 0.95
            The probability that each credible interval holds.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over the quantity's dimensions. There is
            no ``u`` if the sides set it or if a population is given.

        Examples
        --------
        >>> gap = sex_fit.contrast("cif", {"sex": "M"}, {"sex": "F"}, u=70, s=10)
        >>> round(gap.estimate.sel(cause="death").item(), 2)
        0.14
        """
        contrast = Contrast(self._fitted.hazards, quantity, a, b, kind, prob)
        covariates = self._with_exact_ages(covariates)
        if not is_average(u, t, population, weights, standard, by):
            return contrast.at_points(u, s, t, covariates, given)
        people = self._with_exact_ages(population)
        return contrast.in_population(people, s, covariates, given, weights, standard, by)

    def check(self, *, along: str | None = None, prob: float = 0.95) -> xr.Dataset:
        """Check whether the observed events look like those that the fit would produce.

        These are posterior predictive checks, by group and cause. They compare the data with
        replicates in the events along ``u``, ``s`` and ``t``, in the ``dispersion``, in the share
        of ``empty`` bins, and in the ``cumulative`` events at times finer than the bins. With
        covariates there is also a check of ``proportionality``. If that is flagged, a warning and
        ``attrs["advice"]`` say what to try.

        The check along t = u + s is left out where that sum means nothing: if ``u`` seems to be in
        years and ``s`` in days or months, and for counts whose ``u`` is the calendar year.

        ``HazardFit.plot.check`` draws the checks, and ``bt.table`` gives a row for each.

        Parameters
        ----------
        along : {"u", "s", "t", "cumulative", "bins"}, optional
            Gives the numbers behind one check instead, such as ``observed_u`` and the replicates'
            ``expected_u``, ``lower_u`` and ``upper_u``. ``"bins"`` gives each bin's randomized
            quantile ``residual``.
        prob : float, default 0.95
            The share of the replicates that their intervals hold.

        Returns
        -------
        Dataset
            ``p_value`` over (group, cause, check), and ``flagged``, which is true where it is below
            0.01. It also has the observed and the replicated dispersion and share of empty bins.

        Examples
        --------
        >>> bool(fit.check().flagged.sel(cause="progression").any())
        False
        >>> by_age = fit.check(along="u").to_dataframe()
        """
        result = select_along(check_hazards(self._fitted, prob), along)
        if "advice" in result.attrs:
            warn(result.attrs["advice"])
        return result

    def proportionality(self) -> pd.DataFrame:
        """Test whether each hazard ratio is constant over time, as R's ``cox.zph`` does.

        Returns
        -------
        DataFrame
            A row for each cause and term of the formula, apart from those in ``tv()``, with the
            score test's ``chi2``, ``df`` and ``p_value``. A small p-value says that the effect
            changes with s, and calls for ``tv(term)`` in the formula.

        Examples
        --------
        >>> sex_fit.proportionality().index.tolist()
        [('death', 'sex'), ('progression', 'sex')]
        """
        return proportionality.tests(self._fitted)

    def validate(
        self,
        frame: pd.DataFrame,
        s: ArrayLike,
        *,
        event: ColumnName | None = None,
        censored: Label | Sequence[Label] | None = None,
        entry: ColumnName | None = None,
        weights: ColumnName | None = None,
        sampling_weights: ColumnName | None = None,
        cluster: ColumnName | None = None,
        strata: ColumnName | None = None,
        missing: str = "raise",
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Score how well the predicted cumulative incidences hold in other people.

        The scores are weighted for the frame's censoring and late entry, which must not depend on
        the risk. Someone with several rows is predicted from the first. With a life table, the risk
        is that of any death.

        Parameters
        ----------
        frame : DataFrame
            The people, with the columns that ``bt.prepare`` was given, and the covariates.
        s : number or list
            The times since the origin at which the predicted risks are scored.
        event, censored, entry : optional
            The column of the status, its censored labels and the column of late entry, as in
            ``bt.prepare``. Give them where they differ from the fit's own, or it does not know
            them.
        weights : column, optional
            Frequencies, where their column differs from the fit's own.
        sampling_weights, cluster, strata : column, optional
            How the people were sampled, as in ``bt.prepare``. By default the fit's columns are used
            if the frame has them, and ``attrs["design"]`` then names them.
        missing : {"raise", "drop"}, default "raise"
            Whether to refuse rows that lack a value, or to leave them out and count them in
            ``attrs["dropped"]``.
        prob : float, default 0.95
            The level of the scores' intervals.

        Returns
        -------
        DataFrame
            A row for each ``cause`` and ``s``. The ``brier`` score should be below ``brier_null``,
            which is the score of giving everyone the same risk. The ``auc`` counts people with a
            competing event among the controls. ``oe_ratio`` is the ``observed`` risk over the mean
            ``expected`` one. These three have limits, such as ``auc_lower``, which take the fit as
            given.

        Examples
        --------

        This scores the people that were fitted. A real validation needs others.

        >>> scores = fit.validate(people, s=[5, 10])
        >>> scores.loc["death", "auc"].round(2).to_dict()
        {5.0: 0.67, 10.0: 0.75}
        """
        validation = Validation(
            self._fitted,
            frame,
            s,
            missing,
            event=event,
            censored=censored,
            entry=entry,
            weights=weights,
            sampling_weights=sampling_weights,
            cluster=cluster,
            strata=strata,
        )
        return validation.scores(prob)

    def to_arviz(
        self, *, prior: bool = False, records: pd.DataFrame | None = None
    ) -> "InferenceData | xr.DataTree":
        """Export the draws for ArviZ's summaries, diagnostics, LOO and plots.

        The group ``posterior`` has ``coefficients``, ``smoothing_sd``, any ``beta``, and a variable
        for each ``tv()``, ``s()`` and random term. PyMC's own functions take the result too, with
        the model of ``HazardModel.to_pymc``.

        Parameters
        ----------
        prior : bool, default False
            Whether to add the groups ``prior`` and ``prior_predictive``, and ``log_prior`` for
            power-scaling.
        records : DataFrame, optional
            The frame that was fitted. People are then the observations, each with a ``time`` and an
            ``event``. Without it, the observations are the ``events`` of every group, cause and bin
            that has time at risk. With sampling weights or clusters there is no log-likelihood.

        Returns
        -------
        InferenceData or DataTree
            Whichever of the two the installed version of ArviZ uses.

        Examples
        --------
        >>> trace = fit.to_arviz(records=people)
        >>> trace.observed_data["time"].size
        1384
        """
        return hazard_container(self._fitted, prior, records)

    def save(self, path: str | PathLike[str], *, data: bool = True) -> None:
        """Write the fit to one NetCDF file, which ``bt.load`` opens.

        The file holds sums by bin, which reveal the exact covariates of most people who had an
        event. Keep it as you keep the records, or save it with ``data=False``. An earlier file is
        replaced only when the new one is complete.

        Parameters
        ----------
        path : str or path
            The file to write, such as ``"fit.nc"``.
        data : bool, default True
            False keeps only the coefficients, the labels and coarsely rounded summaries, and leaves
            out random levels with fewer than 10 people. Such a file predicts nearly as before, but
            cannot be checked against the data.

        Examples
        --------
        >>> fit.save("fit.nc")
        >>> bt.load("fit.nc").cif(u=70, s=10).identical(fit.cif(u=70, s=10))
        True
        """
        fitted = self._fitted if data else without_data(self._fitted)
        spec, nodes = fitted.to_stored()
        storage.write(path, "HazardFit", spec, nodes)

    @classmethod
    def _restore(cls, spec: Spec, groups: dict[str, xr.Dataset]) -> Self:
        """The fit that ``save`` wrote, from the file's ``spec`` and nodes, for ``bt.load``."""
        return cls(Fitted.from_stored(spec, groups))

    def _describe(self) -> Description:
        fitted = self._fitted
        lines = facts(fitted.table) | {"method": fitted.method_in_words}
        lines |= tables.model_facts(
            fitted.table, fitted.formulas, fitted.log_hazards, fitted.ungroup
        )
        lines |= proportionality.in_words(fitted, FLAG_BELOW)
        for number, message in enumerate(tables.diagnostics(fitted), start=1):
            lines[f"warning {number}"] = message

        shown = {"Summary": tables.scales_in_words(self.summary())}
        ratios = self.coefficients()
        if len(ratios):
            title = f"{tables.ratio_name(fitted.table)}s, with 95% limits"
            shown[title] = ratios.filter(like="hazard_ratio")
        return Description("HazardFit", lines, shown)
