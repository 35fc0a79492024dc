"""``bt.compare``, and the published colon cancer models that it is used on."""

import runpy
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from _figures import MGUS, mgus_fit, mgus_model, open_data
from doubts import doubted
from numpy.testing import assert_allclose

import bayestts as bt
from bayestts.hazard.comparability import common_points
from bayestts.results import arviz_bridge


def quick(frame=None, **options):
    frame = bt.datasets.mgus2() if frame is None else frame
    data = bt.prepare(frame, **{"u": "age", "width": (4, None)} | MGUS | options)
    return bt.HazardModel(data, segments=(4, 5), s_scale=0.1).fit(smoothing=(1, -1), draws=0)


@pytest.mark.arviz
def test_the_table_holds_each_fits_own_numbers():
    fits = {"bayes": mgus_fit(), "bic": mgus_fit(smoothing="bic", s_scale=0.1)}
    table = bt.compare(fits)
    assert list(table.index) == ["bayes", "bic"] and table.attrs["left_out"] == {}
    for name, fit in fits.items():
        row, summary = table.loc[name], fit.summary()
        assert_allclose(row[["ed", "aic", "bic"]], summary[["ed", "aic", "bic"]].sum())
        assert row["log10_rho_s[progression]"] == summary.loc["progression", "log10_rho_s"]
        with warnings.catch_warnings(action="ignore"):
            loo = az.loo(fit.to_arviz(), pointwise=True)
        by_bin, k = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i, loo.pareto_k
        elpd = float(by_bin.sum())
        se = np.sqrt(by_bin.size * by_bin.values.var())  # ArviZ's generations differ in ddof
        assert_allclose(row[["elpd_loo", "elpd_se"]], (elpd, se), rtol=1e-6)
        assert row["high_pareto_k"] == (k > 0.7).sum()
    assert_allclose(table.elpd_diff, table.elpd_loo - table.elpd_loo.max())
    assert 0 < table.elpd_diff_se.max() < table.elpd_se.min()

    points = common_points(*(fit._fitted for fit in fits.values()))
    a, b = (fit.cif(*points) for fit in fits.values())
    gaps = a.estimate - b.estimate, (a.upper - a.lower) - (b.upper - b.lower)
    expected = [abs(gap).where(~(a.extrapolated | b.extrapolated)).max() for gap in gaps]
    assert_allclose(table[["max_cif_diff", "max_width_diff"]], [[0, 0], expected])


@pytest.mark.arviz
def test_only_loo_compares_fits_with_and_without_covariates():
    fits = {"plain": mgus_fit(), "sex": mgus_fit(covariates="sex")}
    table = bt.compare(fits)
    assert set(table.attrs["left_out"]) == {"aic", "bic", "cif"} and "aic" not in table
    assert -25 < table.elpd_diff["plain"] < -8  # Cox's partial log-likelihood gains about 16
    with pytest.raises(bt.DataError, match="aic.*person-by-bin"):
        bt.compare(fits, criteria=["loo", "aic"])


def test_fits_without_draws():
    table = bt.compare(
        {x: mgus_fit("sex", smoothing=x, draws=0, s_scale=0.1) for x in ("aic", "bic")}
    )
    assert "draws" in table.attrs["left_out"]["loo"] and "log10_rho_u[M, death]" in table
    assert (table.aic.idxmin(), table.bic.idxmin()) == ("aic", "bic")
    assert table.max_cif_diff["bic"] > 0 and table.max_width_diff.isna().all()


def test_the_order_of_the_causes_does_not_matter():
    table = bt.compare({"a": quick(), "b": quick(causes=["progression", "death"])})
    assert_allclose(table.loc["a"], table.loc["b"], atol=1e-9)


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (lambda: quick(width=(2, None)), "different bins"),
        (lambda: quick(bt.datasets.mgus2().drop(index=5)), "different data"),
    ],
)
def test_other_bins_or_data_leave_only_the_cif(other, reason):
    fits = {"a": quick(), "b": other()}
    table = bt.compare(fits)
    assert all(reason in table.attrs["left_out"][name] for name in ("aic", "bic", "loo"))
    assert 0 < table.max_cif_diff["b"] < 0.1
    with pytest.raises(bt.DataError, match=reason):
        bt.compare(fits, criteria="bic")


def test_two_step_against_joint():
    fits = {}
    for way in "joint", "two_step":
        with doubted("rates run away", only_if=way == "two_step"):  # as that way tends to
            model = bt.HazardModel(open_data(), segments=(4, 3), ungroup=way)
            fits[way] = model.fit(smoothing=(1, 1), draws=0)
    table = bt.compare(fits)
    assert "two_step" in table.attrs["left_out"]["aic"] and table.max_cif_diff["two_step"] > 0


@pytest.mark.parametrize(
    ("fits", "message"),
    [
        (lambda: [mgus_fit(), mgus_fit()], "dict"),
        (lambda: {"a": mgus_fit()}, "only one"),
        (lambda: {"a": mgus_fit(), "b": mgus_model()}, "'b'.*HazardModel"),
        (lambda: {"a": mgus_fit(), "b": mgus_fit("sex")}, "different groups"),
        (lambda: {"a": mgus_fit(), "b": mgus_fit(two_scales=False)}, "time scales"),
        (lambda: {"a": quick(), "b": mgus_fit(covariates="sex", draws=0)}, "cannot be compared"),
    ],
)
def test_refusals(fits, message):
    with pytest.raises(bt.DataError, match=message):
        bt.compare(fits())


@pytest.mark.arviz
def test_bins_where_all_draws_agree_have_no_pareto_tail():
    values = np.random.default_rng(1).normal(-2, 0.1, (2, 100, 3))
    values[..., 1] = -0.5
    elpd, k = arviz_bridge.pointwise_loo(values)
    assert_allclose(elpd, [-2, -0.5, -2], atol=0.03)
    assert k[1] == 0


def test_both_halves_of_the_published_colon_table():
    colon = runpy.run_path(str(Path(__file__).parents[2] / "models" / "colon.py"))
    data = colon["two_scales"](colon["patients"]())
    fits = {half: colon["proportional_hazards"](data, half) for half in ("left", "right")}
    for half, fit in fits.items():
        assert_allclose(fit.coefficients().estimate, colon["PUBLISHED"][half], atol=0.005)
    assert_allclose(bt.compare(fits, criteria="aic").aic, 3073, atol=1)
