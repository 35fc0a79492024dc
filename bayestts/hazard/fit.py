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
    """Fitted cause-specific hazards, from ``HazardModel.fit``, ``sample`` or ``bt.load``.

    ``estimate`` is a quantity at the central coefficients: the mode after ``fit``, the posterior
    mean after ``sample``. Where those are not typical of the posterior, as with small clusters,
    it is the mean of the draws for a probability or a time, and their median for a hazard or a
    ratio. Either way survival and the CIFs add to one. A fit never changes, and answers a question
    the same way every time.

    Examples
    --------
    >>> fit = bt.HazardModel(data).fit(random_seed=1)
    >>> risks = fit.cif(u=[60, 70, 80], s=[5, 10]).to_dataframe()
    """

    __slots__ = ()

    def summary(self) -> pd.DataFrame:
        """A row for each cause (and group): events, log10 rho, ``ed``, deviance, AIC and BIC.

        ``s_scale`` is the c of ``log(s + c)`` on which knots are equal, or 0 for the linear scale,
        so that all columns are numbers. A frequentist fit on the linear scale has no such column.
        Each ``tv()``, ``s()`` and random term has its own ``ed[...]`` and smoothing ``sd[...]``.

        ``laplace_gap`` is how far the exact log-posterior departs from the Gaussians'. ``sweeps``
        counts the exact steps that ``fit`` took to correct its draws, and is 0 if none were needed.

        After ``sample`` these are at the posterior median of rho, and the row also has the worst
        ``r_hat`` and ``ess_bulk``, the number of ``divergences``, and as ``max_treedepth_hits`` the
        number of trees that were cut short.

        Examples
        --------
        >>> float(fit.summary().loc["death", "events"])
        860.0
        """
        return tables.summary(self._fitted)

    def coefficients(self, *, prob: float = 0.95) -> pd.DataFrame:
        """A row for each cause and term: the log hazard ratio and ``hazard_ratio``, with limits.

        ``estimate``, ``sd``, ``lower`` and ``upper`` are the logarithm's. After a ``fit`` with
        no ``sweeps`` they do not depend on the seed. ``tv()``, ``s()`` and random terms are no
        single number, and are left out.

        Examples
        --------
        >>> table = bt.HazardModel(data, covariates="sex").fit().coefficients()
        """
        table = tables.coefficients(self._fitted, prob)
        table.attrs["prob"] = float(prob)
        if self._fitted.formulas:  # from these, bt.table shows each factor's levels
            table.attrs |= deepcopy(self._fitted.formulas.attrs)
        table.attrs["label"] = tables.ratio_name(self._fitted.table)
        return table

    def sds(self, *, prob: float = 0.95) -> pd.DataFrame:
        """A row for each cause and smoothing or random-effect sd, on the scale of the log-hazard.

        The ``term`` is ``"u"`` or ``"s"`` for the surface, or else a term of the formula.
        ``estimate`` is the posterior median, beside ``sd``, ``lower`` and ``upper``. A frequentist
        fit, or one without draws, has the value that it chose, and no limits.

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
        """A quantity for each row of ``frame``, over (cause, row, s).

        The frame needs the model's u and covariates, under the names that they had in
        ``prepare``. With the ``by`` columns too, each row is predicted from its own group.

        For 2,000 or more different people, the draws are integrated in fewer steps: enough to
        move the limits by much less than their Monte Carlo error.

        With a life table, the frame's years and strata also give ``"crude_cif"`` and
        ``"crude_rmtl"``, whose causes are ``"excess"`` and ``"background"``;
        ``"overall_survival"``; and ``"life_lost"``, the expected less the observed restricted
        mean survival.

        Examples
        --------
        >>> risks = fit.predict(pd.DataFrame({"age": [61, 78]}), s=[5, 10])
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
        """A quantity averaged over a population's ages and covariates: (group, cause, s).

        The population is taken as fixed. Its hazard is that of its survivors. For more than a few
        hundred different people, the draws come from representatives, which moves the limits by
        less than their Monte Carlo error. An estimate at the central coefficients stays exact.

        Parameters
        ----------
        population : DataFrame
            Columns as for ``predict``. With the fit's ``id``, each person's first row counts.
        quantity : {"cif", "survival", "rmtl", "rmst", "hazard", "log_hazard"}
            With a life table, also the crude quantities of ``predict``.
        covariates : dict, optional
            Values that everyone is given, such as a treatment. Lists add the dimension ``row``.
        by : column or list of columns, optional
            Average each set of people by itself, along a dimension for each column. The fit's own
            ``by`` columns give each ``group`` its own people; otherwise it gets everyone.
        weights : column, optional
            Each row's weight, as in a standard population. By default the fit's column of weights,
            if the frame has it.
        standard : {"icss1", "icss2", "icss3"}, optional
            Reweight five age groups to the International Cancer Survival Standard.

        Examples
        --------
        >>> fit.standardize(bt.datasets.mgus2(), s=[5, 10], by="sex").estimate.dims
        ('cause', 'sex', 's')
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
        """A quantity for ``a`` less, or over, that for ``b``, from the draws.

        Parameters
        ----------
        quantity : str
            Named as its method, such as ``"cif"``, ``"hazard"`` or ``"rmst"``.
        a, b : group label, or dict
            A dict gives values of ``by`` columns, of covariates, or of the u column, such as
            ``{"age": 80}``. The ``by`` columns that it leaves out remain as the result's ``group``.
        kind : {"difference", "ratio"}
        covariates : dict or DataFrame, optional
            The covariates that both sides share.
        population, by, weights, standard : optional
            Contrast the averages over a population, as in ``standardize``, in place of ``u``.

        Examples
        --------
        >>> by_sex = bt.HazardModel(data, covariates="sex").fit()
        >>> gap = by_sex.contrast("cif", {"sex": "M"}, {"sex": "F"}, u=70, s=[5, 10])
        """
        contrast = Contrast(self._fitted.hazards, quantity, a, b, kind, prob)
        covariates = self._with_exact_ages(covariates)
        if not is_average(u, t, population, weights, standard, by):
            return contrast.at_points(u, s, t, covariates, given)
        people = self._with_exact_ages(population)
        return contrast.in_population(people, s, covariates, given, weights, standard, by)

    def check(self, *, along: str | None = None, prob: float = 0.95) -> xr.Dataset:
        """Posterior predictive checks, by group and cause. ``plot.check()`` draws them, and
        ``bt.table`` gives a row for each.

        The checks are of the events along ``u``, ``s`` and ``t``, the ``dispersion``, the share of
        ``empty`` bins, and the ``cumulative`` events at times finer than the bins. With covariates
        the last is ``proportionality``; where it is flagged, a warning and ``attrs["advice"]`` say
        more.

        Parameters
        ----------
        along : {"u", "s", "t", "cumulative", "bins"}, optional
            Give the numbers behind one check instead, such as ``observed_u`` and the replicates'
            ``expected_u``, ``lower_u`` and ``upper_u``. ``"bins"`` gives each bin's randomized
            quantile ``residual``.
        prob : float
            The mass of the replicates' intervals.

        Returns
        -------
        Dataset
            ``p_value`` over ``check``, and ``flagged`` where it is below 0.01. It also has the
            observed and replicated dispersion and share of empty bins.

        Examples
        --------
        >>> p_values = fit.check().p_value.to_pandas()
        >>> by_age = fit.check(along="u").to_dataframe()
        """
        result = select_along(check_hazards(self._fitted, prob), along)
        if "advice" in result.attrs:
            warn(result.attrs["advice"])
        return result

    def proportionality(self) -> pd.DataFrame:
        """Test whether each term's hazard ratio is constant along s, as R's ``cox.zph`` does.

        Returns
        -------
        DataFrame
            A row for each cause and term of the formula, apart from those in ``tv()``, with the
            score test's ``chi2``, ``df`` and ``p_value``. A small p-value calls for ``tv(term)``.

        Examples
        --------
        >>> tests = bt.HazardModel(data, covariates="sex").fit().proportionality()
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
        """How well the predicted cumulative incidences hold in other people.

        The scores are weighted for the frame's censoring and late entry, which must not depend on
        the risk. Someone with several rows is predicted from the first. With a life table, the
        risk is that of any death.

        Parameters
        ----------
        frame : DataFrame
            With the columns that ``prepare`` was given, and the covariates.
        s : number or list
        event, censored, entry, weights, sampling_weights, cluster, strata : optional
            As in ``prepare``, where they differ from the fit's own or it does not know them. The
            fit's sampling weights, clusters and strata are used if the frame has their columns,
            and ``attrs["design"]`` then names them.
        missing : {"raise", "drop"}
            ``attrs["dropped"]`` counts the rows that are left out.

        Returns
        -------
        DataFrame
            By ``cause`` and ``s``: the ``brier`` score, which should be below ``brier_null``,
            that of giving everyone the same risk; and the ``auc``, with competing events among
            the controls. ``oe_ratio`` is the ``observed`` risk over the mean ``expected`` one.
            Those three have limits, such as ``auc_lower``, which take the fit as given.

        Examples
        --------
        >>> scores = fit.validate(bt.datasets.mgus2(), s=[1, 5])
        >>> bool((scores.brier < scores.brier_null).loc["death"].all())
        True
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
        """The installed ArviZ's container, ready for ``az.summary``, ``az.loo`` and its plots.

        ``posterior`` has ``coefficients``, ``smoothing_sd``, any ``beta``, and a variable for each
        ``tv()``, ``s()`` and random term. PyMC's own functions take it, with the model's
        ``to_pymc()``.

        Parameters
        ----------
        prior : bool
            Add the groups ``prior`` and ``prior_predictive``, and ``log_prior`` for power-scaling.
        records : DataFrame, optional
            The frame that was fitted. People are then the observations, each with a ``time`` and an
            ``event``. Without it, they are the ``events`` of every group, cause and bin that has
            exposure. With sampling weights or clusters there is no log-likelihood.

        Examples
        --------
        >>> trace = fit.to_arviz(records=bt.datasets.mgus2())
        """
        return hazard_container(self._fitted, prior, records)

    def save(self, path: str | PathLike[str], *, data: bool = True) -> None:
        """Write one NetCDF file that ``bt.load`` opens.

        It holds sums by bin, and so the exact covariates of most people who had an event. Keep it
        as you keep the records, or save it with ``data=False``. An earlier
        file is replaced only when the new one is complete.

        Parameters
        ----------
        path : str or path
        data : bool
            False keeps only the coefficients, the labels and coarsely rounded summaries, and leaves
            out random levels with fewer than 10 people. Such a file predicts nearly as before, but
            cannot be checked.

        Examples
        --------
        >>> fit.save("fit.nc")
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
            # The ratio's limits are shown, and not also its logarithm's.
            headings = {
                "estimate": "log_hazard_ratio",
                "hazard_ratio_lower": "ratio_lower",
                "hazard_ratio_upper": "ratio_upper",
            }
            title = f"{tables.ratio_name(fitted.table)}s, with 95% limits"
            shown[title] = ratios.drop(columns=["lower", "upper"]).rename(columns=headings)
        return Description("HazardFit", lines, shown)
