"""The PCLM against ungroup 1.4.4, dense algebra and known truth."""

import json
from pathlib import Path

import dense
import numpy as np
import pytest
import xarray as xr
from doubts import doubted
from numpy.testing import assert_allclose

import bayestts as bt

R = json.loads((Path(__file__).parents[1] / "reference" / "pclm.json").read_text())
EDGES = R["edges"]


def reference_model(name, **more):
    case = R[name]
    return bt.PCLM(
        case["grouped"], EDGES, s_edges=case.get("s_edges"), segments=case["segments"], **more
    )


@pytest.mark.parametrize("name", ["one", "two"])
def test_against_ungroup(name):
    fit = reference_model(name).fit(smoothing=R[name]["log10_rho"], draws=0)
    assert_allclose(fit.counts().estimate, R[name]["counts"], rtol=0, atol=1e-3)
    assert fit.summary()["ed"].item() == pytest.approx(R[name]["ed"], abs=1e-3)


def overlaps(edges, width):
    fine = np.arange(edges[0], edges[-1] + width / 2, width)
    high, low = np.minimum.outer(edges[1:], fine[1:]), np.maximum.outer(edges[:-1], fine[:-1])
    return np.maximum(high - low, 0) / width, fine[1:] - width / 2


@pytest.mark.parametrize("segments", [(5, 3), (2, 5)])
@pytest.mark.parametrize("s_edges", [[0, 1, 2, 3, 4, 5, 6], [0, 0.5, 2, 2.75, 6]])
def test_any_edges_with_exposure_against_dense(segments, s_edges):
    rng, edges = np.random.default_rng(0), np.array([0, 1, 2, 4.5, 5, 11, 12, 20])
    (cu, u), (cs, s) = overlaps(edges, 1), overlaps(np.array(s_edges), 1)
    exposure = rng.uniform(50, 100, (20, 6))
    counts = rng.poisson(cu @ (exposure * np.exp(np.sin(u / 5)[:, None] - s / 3)) @ cs.T)
    design = np.kron(dense.basis(u, 0, 20, segments[0]), dense.basis(s, 0, 6, segments[1]))
    penalty = dense.penalty(np.add(segments, 3), (1, 10))
    x, _, ed, deviance = dense.poisson_fit(
        design, counts.ravel(), exposure.ravel(), penalty, np.kron(cu, cs)
    )
    model = bt.PCLM(counts, edges, s_edges=s_edges, s_width=1, exposure=exposure, segments=segments)
    fit = model.fit(smoothing=(0, 1), draws=0)
    assert_allclose(fit.rates().estimate.values.ravel(), np.exp(design @ x), rtol=1e-6)
    assert_allclose(fit.counts().estimate, fit.rates().estimate * exposure)
    assert_allclose(fit.summary().iloc[0][["ed", "deviance"]], [ed, deviance], atol=1e-6)


@pytest.mark.parametrize("smoothing", ["bayes", "reml", "aic", "bic"])
def test_rates_from_grouped_exposures_recover_the_truth(smoothing):
    age, edges = np.arange(30, 100) + 0.5, np.array([*range(30, 86, 5), 100])
    rate, exposure = 2e-4 * np.exp(0.095 * (age - 30)), 4e4 * np.exp(-(((age - 45) / 24) ** 2))
    pool = overlaps(edges, 1)[0]
    deaths = np.random.default_rng(1).poisson(pool @ (rate * exposure))
    years, days = (
        bt.PCLM(deaths, edges, exposure=pool @ exposure * unit)
        .fit(smoothing=smoothing, random_seed=0)
        .rates()
        for unit in (1, 365.25)
    )
    assert np.abs(np.log(years.estimate / rate))[10:62].max() < 0.1
    assert ((years.lower < rate) & (rate < years.upper)).mean() > 0.8
    assert_allclose(days.estimate * 365.25, years.estimate, rtol=1e-5)


@pytest.mark.parametrize("smoothing", ["bayes", "reml", "aic"])
@pytest.mark.parametrize(
    ("counts", "doubt", "doubted_with"),
    [
        ([0, 0, 5, 40, 90, 30], None, ()),
        ([80, 30, 9, 0, 0, 0], None, ()),
        ([0, 0, 0, 70, 0, 0], "cover too little", ("bayes",)),
        ([9, 0, 0, 0, 0, 2e6], "did not converge", ("reml", "aic")),
        ([0, 0, 0, 0, 0, 1], "too few events", ("bayes", "reml", "aic")),
    ],
)
def test_zeros_are_accepted_and_totals_can_be_kept(counts, doubt, doubted_with, smoothing):
    edges = np.array([0, 1, 5, 10, 15, 20, 35])
    with doubted(doubt, only_if=smoothing in doubted_with):
        fit = bt.PCLM(counts, edges).fit(smoothing=smoothing, draws=50, random_seed=0)
    smooth, kept = fit.counts().to_dataarray(), fit.counts(keep_totals=True)
    assert np.isfinite(smooth).all() and smooth.min() >= 0
    assert_allclose(overlaps(edges, 1)[0] @ kept.estimate.values, counts, rtol=1e-12)


@pytest.mark.parametrize("name", ["one", "two"])
def test_checks_figures_and_saving(name, tmp_path):
    exposure = np.full(np.shape(R[name]["grouped"]), 900.0) * np.diff(EDGES).reshape(
        -1, *[1] * (name == "two")
    )
    fit = reference_model(name, exposure=exposure).fit(draws=200, random_seed=1)
    check = fit.check()
    assert not check.flagged.any()
    assert_allclose(check.observed_u, np.reshape(R[name]["grouped"], (9, -1)).sum(axis=1))
    assert reference_model(name).fit(smoothing=[8, 8][: check.residual.ndim]).check().flagged.any()
    assert all(
        draw().axes[0].has_data() for draw in (fit.plot.counts, fit.plot.rates, fit.plot.check)
    )

    fit.save(tmp_path / "fit.nc")
    again = bt.load(tmp_path / "fit.nc")
    assert repr(again) == repr(fit) and "PCLMFit" in repr(fit)
    for ask in ("counts", "rates", "check"):
        xr.testing.assert_identical(getattr(again, ask)(), getattr(fit, ask)())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"edges": [0, 5, 10]}, "one more edge"),
        ({"edges": [0, 10, 5, 20]}, "increasing"),
        ({"edges": [0, 5, 10, np.inf]}, "Close an open last group"),
        ({"counts": [1, np.nan, 3]}, r"position \[1\]"),
        ({"counts": [1, -2, 3]}, "negative"),
        ({"counts": [0, 0, 0]}, "All the counts are 0"),
        ({"counts": ["a", "b", "c"]}, "numbers"),
        ({"width": 3}, "evenly"),
        ({"width": 1e-7}, "limits"),
        ({"s_edges": [0, 1, 2]}, "two dimensions"),
        ({"exposure": [1, 2]}, "shape"),
        ({"exposure": [1, 0, 2]}, "no exposure"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(bt.DataError, match=words):
        bt.PCLM(**{"counts": [10, 20, 30], "edges": [0, 5, 10, 20]} | arguments)


def test_rates_need_exposures():
    with pytest.raises(bt.DataError, match="exposure"):
        reference_model("one").fit(draws=0).rates()


def test_a_fit_of_format_version_1_opens():
    fit = bt.load(Path(__file__).parents[1] / "saved" / "v1-pclm.nc")
    assert_allclose(fit.counts().estimate, R["one"]["counts"], rtol=0, atol=1e-3)
    assert np.isfinite(fit.counts().upper).all() and not fit.check().flagged.any()


def deaths_by_age(size, infant_rate):
    """Simulated, with a rate that falls through childhood."""
    age = np.arange(105) + 0.5
    hazard = 3e-4 + infant_rate / 20 * np.exp(-0.3 * age) + 2e-5 * np.exp(0.1 * age)
    hazard[0] = infant_rate
    return -np.diff(np.exp(-np.append(0, hazard.cumsum()))) * size


ABRIDGED = [0, 1, *range(5, 90, 5), 105]


@pytest.mark.parametrize("size", [1e4, 1e6])
@pytest.mark.parametrize("infant_rate", [0.004, 0.03])
@pytest.mark.parametrize("how", ["counts", "rates", "two dimensions", "transposed"])
def test_infant_deaths_stay_out_of_the_next_ages(size, infant_rate, how):
    true = deaths_by_age(size, infant_rate)
    grouped = np.add.reduceat(true, ABRIDGED[:-1])
    if how in ("counts", "rates"):
        exposure = true[::-1].cumsum()[::-1] if how == "rates" else None
        model = bt.PCLM(np.rint(grouped), ABRIDGED, exposure=exposure)
    elif how == "two dimensions":
        model = bt.PCLM(np.rint(np.outer(grouped, np.full(4, 1 / 4))), ABRIDGED)
    else:
        counts = np.rint(np.outer(np.full(4, 1 / 4), grouped))
        model = bt.PCLM(counts, range(5), s_edges=ABRIDGED)
    fitted = model.fit(draws=0).counts().estimate
    fitted = fitted.sum({"two dimensions": "s", "transposed": "u"}.get(how, []))
    assert np.abs(np.log(fitted[:10] / true[:10])).max() < np.log(1.5)


def test_a_smooth_start_gets_no_level_of_its_own():
    falling = np.random.default_rng(0).poisson(
        np.add.reduceat(5000 * 0.9 ** np.arange(40), [0, 1, 5, 10, 20])
    )
    assert bt.PCLM(falling, [0, 1, 5, 10, 20, 40])._surface.u.peak is None
