"""Any start, returns and repeated events: against the matrix exponential, and a slow integral."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import expm
from state_cohorts import (
    BACK_AND_FORTH,
    QUICK,
    ROLES,
    WITH_STATE,
    at_centre,
    by_hand,
    markov,
    returning,
    skewed,
    slow_occupation,
    with_estimates,
)

import bayestts as bt
from bayestts.quantities.averages import representatives

STATES = ["well", "ill", "dead"]
TIMES = np.array([0, 0.003, 0.1, 0.77, 2, 5, 8])
# Falling ill again while ill, and no recovery.
REPEATING = np.array([[0, 0.5, 0.05], [0, 0.9, 0.2], [0, 0, 0]])


def model_of(rows, **options):
    return bt.MultiStateModel(rows, **WITH_STATE | {"segments": 3} | options)


@cache
def fit_of(kind="returns", covariates=None, draws=20):
    if kind == "repeats":
        model = model_of(returning(rates=REPEATING), repeats="ill")
    elif kind == "few returns":
        rows = returning()
        returns = rows[rows.event == "well"].groupby("id").stop.min()
        cut = returns.reindex(rows.id).fillna(np.inf).to_numpy()  # follow-up ends on recovery
        model = model_of(rows[(rows.stop <= cut) | (rows.id < 8)])
    else:
        model = model_of(returning(), u="age", covariates=covariates)
    return model.fit(**QUICK | {"draws": draws})


def constant(fit, rates):
    """The fit with these constant hazards."""
    assert list(fit._fitted.states) == STATES

    def change(position, cause, estimate):
        centre = 0 * estimate.centre
        origin = fit._fitted.roles[position].state
        centre[: estimate.log_hazard.surface.size] = np.log(rates[origin, STATES.index(cause)])
        return replace(estimate, centre=centre)

    return with_estimates(at_centre(fit), change)


def generator(rates):
    return rates - np.diag(rates.sum(axis=1))


def exact(quantity, rates, start, elapsed):
    """A Markov chain's quantity (state, time), from the shares ``start``."""
    q = generator(rates)
    if quantity == "occupation":
        return np.transpose([start @ expm(q * time) for time in elapsed])
    if quantity == "ever_entered":
        held = [generator(rates * (np.arange(3) != state)[:, None]) for state in range(3)]
        return np.array([[start @ expm(held[k] * t)[:, k] for t in elapsed] for k in range(3)])
    with_areas = np.block([[q, np.eye(3)], [np.zeros((3, 6))]])
    time_in_state = np.array([start @ expm(with_areas * time)[:3, 3:] for time in elapsed])
    return (time_in_state if quantity == "time_in_state" else time_in_state @ rates).T


@pytest.mark.parametrize(
    ("kind", "rates"),
    [
        ("returns", BACK_AND_FORTH),
        ("returns", BACK_AND_FORTH * [20, 20, 1]),
        ("returns", BACK_AND_FORTH * [3000, 1, 1]),
        ("few returns", BACK_AND_FORTH),
        ("repeats", REPEATING),
    ],
)
@pytest.mark.parametrize(
    "quantity", ["occupation", "time_in_state", "ever_entered", "mean_entries"]
)
def test_constant_hazards_give_the_matrix_exponential(kind, rates, quantity):
    fit = constant(fit_of(kind), rates)
    age = {"u": 60} if kind == "returns" else {}
    starts = {
        None: np.array(fit._fitted.start.shares),
        "ill": np.eye(3)[1],
        ("well", 0, 1): np.eye(3)[0],
        ("ill", 0.5, 1): np.eye(3)[1],
        ("ill", None, 1): np.eye(3)[1],
    }
    for given, start in starts.items():
        now = given[2] if isinstance(given, tuple) else 0
        elapsed = TIMES * (8 - now) / 8
        result = getattr(fit, quantity)(**age, s=now + elapsed, given=given)
        expected = exact(quantity, rates, start, elapsed)
        tolerance = 1e-3 * np.maximum(expected.max(), 1)
        assert_allclose(result.estimate.squeeze(), expected, 0, tolerance, err_msg=str(given))


def test_few_later_stays_join_the_first_ones_on_their_clock():
    assert list(fit_of().transitions) == ["well", "well (later stays)", "ill", "ill (later stays)"]
    assert list(fit_of("few returns").transitions) == ["well", "ill", "ill (later stays)"]
    rows = returning(ill_at_start=0.005)
    model = model_of(rows)
    assert list(model.transitions) == ["well", "well (later stays)", "ill"]
    (line,) = model.report.query("state == 'ill'").itertuples()
    assert "taken as entered at the start" in line.reason
    assert line.rows == len(rows.query("start == 0 and `from` == 'ill'")) > 0
    exposure = sum(float(each.data.exposure.sum()) for each in model.transitions.values())
    assert exposure == pytest.approx((rows.stop - rows.start).sum())


@pytest.mark.parametrize("seed", [0, 9])
def test_skewed_entries_and_stays_give_the_slow_integral(seed):
    fit = at_centre(bt.MultiStateModel(skewed(seed), **ROLES).fit(draws=0, random_seed=1))
    times = [0.01, 0.1, 0.25, 1, 4]
    assert_allclose(fit.occupation(s=times).estimate, slow_occupation(fit, times, 900), 0, 1e-3)


def test_returns_on_the_origins_clock_give_the_slow_integral():
    def change(position, cause, estimate):  # hazards that rise or fall steeply along s
        surface = estimate.log_hazard.surface
        u, s = np.meshgrid(*(replace(axis, segments=20).knots for axis in (surface.u, surface.s)))
        values = (-0.5 * s if cause != "dead" else 0.3 * s - 3).ravel()
        return replace(
            estimate, centre=np.linalg.lstsq(surface.rows(u.ravel(), s.ravel()), values)[0]
        )

    fit = with_estimates(at_centre(fit_of("few returns")), change)
    times = [0.25, 1, 4, 8]
    assert_allclose(fit.occupation(s=times).estimate, slow_occupation(fit, times, 900), 0, 1e-3)


def test_being_in_a_state_at_some_time_splits_the_future_among_the_states():
    """The law of total probability, which holds whatever the hazards are."""
    fit = at_centre(bt.MultiStateModel(skewed(1), **ROLES).fit(draws=0, random_seed=1))
    later = [1.05, 2, 6]
    now = fit.occupation(s=1).estimate.squeeze("s", drop=True)
    given = fit.occupation(s=later, given=[("start", None, 1), ("ill", None, 1)]).estimate
    total = given.values.swapaxes(1, 2) @ now.sel(state=["start", "ill"]).values
    total[-1] += now.sel(state="dead").item()
    assert_allclose(total, fit.occupation(s=later).estimate, 0, 5e-4)
    just_entered = fit.occupation(s=later, given=("ill", 1, 1)).estimate
    assert abs(just_entered - given.isel(given=1)).max() > 0.02


def test_people_start_in_the_observed_shares_or_in_their_own_state():
    rows = returning()
    fit = fit_of(draws=2000)
    first = rows.groupby("id").head(1)
    share = (first["from"] == "ill").mean()
    at_start = fit.occupation(60, 0).sel(state="ill").squeeze()
    assert at_start.estimate == pytest.approx(share)
    assert at_start.sd == pytest.approx(np.sqrt(share * (1 - share) / 500), rel=0.06)

    fit = fit_of()
    each = fit.occupation(60, 2, given=["well", "ill"])
    assert each.estimate.dims == ("state", "given", "u", "s")
    assert_allclose(
        each.estimate.squeeze() @ xr.DataArray([1 - share, share], dims="given"),
        fit.occupation(60, 2).estimate.squeeze(),
        atol=1e-4,
    )
    people = pd.DataFrame({"age": 60, "from": ["well", "ILL ", "dead"]})
    predicted = fit.predict(people, s=2).upper
    assert_allclose(predicted[:, :2], each.upper[:, :, 0], atol=1e-4)
    assert predicted[:, 2, 0].values.tolist() == [0, 0, 1]
    assert_allclose(fit.standardize(rows, s=0).estimate[:, 0], [1 - share, share, 0])
    gap = fit.contrast("occupation", {"from": "ill"}, {"from": "well"}, u=60, s=2).estimate
    assert_allclose(gap, each.estimate.diff("given").squeeze("given"), atol=1e-4)
    with pytest.raises(bt.DataError, match="none of the states"):
        fit.predict(people.assign(**{"from": "asleep"}))


def test_the_default_times_of_a_list_start_with_each_given():
    result = fit_of().occupation(60, given=[None, ("ill", 1, 4), ("ill", None, 4)])
    assert result.given.values.tolist() == [
        "the observed start",
        "ill at 4, entered at 1",
        "ill at 4",
    ]
    is_early = result.s < 4
    assert (result.estimate.isnull().any("state")[1:] == is_early).all()
    assert result.extrapolated.dtype == bool and result.extrapolated[1].where(is_early, True).all()
    draws = fit_of().draws("mean_entries", 60, 5, given=["well", "ill"])
    assert draws.dims == ("chain", "draw", "state", "given", "u", "s")


@pytest.mark.parametrize("given", [None, ("ill", None, 1)])
@pytest.mark.parametrize("quantity", ["occupation", "mean_entries"])
def test_representatives_give_the_average_of_everyone(quantity, given, monkeypatch):
    monkeypatch.setattr(representatives, "SMALL_WORK", 0)
    fit = fit_of(covariates="x", draws=70)
    people = returning(170, seed=1)
    asked = {"s": [1.5, 6], "given": given}
    approximate = fit.standardize(people, quantity, **asked)
    monkeypatch.setattr(representatives, "_is_quick_in_full", lambda *_: True)
    in_full = fit.standardize(people, quantity, **asked)
    assert_allclose(approximate.estimate, in_full.estimate, 0, 1e-12)
    errors = (abs(approximate - in_full) / in_full.sd)[["lower", "upper"]].to_dataarray()
    assert 0 < errors.max() < 0.15


def test_the_estimate_for_many_people_is_the_mean_of_their_fine_curves():
    people = returning(1100, seed=1)
    estimate = fit_of(covariates="x", draws=70).standardize(people, s=[1.5, 6]).estimate
    in_full = fit_of(covariates="x", draws=0).standardize(people, s=[1.5, 6]).estimate
    assert 0 < abs(estimate - in_full).max() < 1e-4


def test_the_default_fit_follows_aalen_johansen_despite_a_frailty():
    rows = returning(1500, frailty=1)
    fit = bt.MultiStateModel(rows, **WITH_STATE).fit(draws=300, random_seed=1)
    times = [0.5, 1, 2, 4, 7]
    observed = bt.aalen_johansen(rows, **WITH_STATE, at=times)
    assert abs((fit.occupation(s=times).estimate - observed.estimate) / observed.sd).max() < 1.5


def test_a_persons_stays_are_a_cluster_unless_people_have_a_random_term():
    """Nobody dies or is censored early, so the mean count and its error are those of a mean."""
    rng = np.random.default_rng(1)
    counts = rng.poisson(rng.gamma(1, 2, 400))
    rows = by_hand(
        *(
            list(zip([0, *times], [*times, 1], ["fall"] * len(times) + ["censored"], strict=True))
            for times in (np.sort(rng.random(count)) for count in counts)
        )
    )
    model = bt.MultiStateModel(rows, **ROLES, repeats="fall", segments=4)
    result = model.fit(draws=600, random_seed=1).mean_entries(s=1).sel(state="fall")
    error = counts.std() / np.sqrt(400)
    assert result.estimate.item() == pytest.approx(counts.mean(), abs=0.3 * error)
    assert result.sd.item() == pytest.approx(error, rel=0.1)
    assert "each person" in repr(model)
    random = bt.MultiStateModel(rows, **ROLES, repeats="fall", covariates={"fall": "(1 | id)"})
    assert "each person" not in repr(random) + repr(bt.MultiStateModel(markov(), **ROLES))


def test_a_frequency_is_so_many_people_each_with_their_own_cluster():
    rows = returning(150).assign(n=lambda frame: 1 + frame.id % 3)
    copies = pd.concat([rows[rows.n > k].assign(id=lambda f, k=k: 3 * f.id + k) for k in range(3)])
    counted, repeated = (
        model.fit(**QUICK).occupation(s=[1, 5]).to_dataarray()
        for model in (model_of(rows, weights="n"), model_of(copies))
    )
    assert_allclose(counted, repeated, atol=1e-4)


def test_the_starting_shares_allow_for_the_design():
    rows = returning(400)
    twice = pd.concat([rows, rows.assign(id=rows.id + 400)]).assign(twins=lambda f: f.id % 400)
    fit = model_of(twice.assign(w=7.5), cluster="twins", sampling_weights="w").fit(**QUICK)
    assert fit._fitted.start.people == pytest.approx(399)


def test_late_entry_may_be_into_any_state_and_a_range_starts_with_those_there():
    rows = returning(1200)
    entry = np.where(rows.id % 2, 0, rows.id % 5)
    seen = rows.assign(start=np.maximum(rows.start, entry))[rows.stop > entry]
    from_one = rows.assign(start=rows.start.clip(lower=1))[rows.stop > 1]
    for model, at_risk, times in [
        (model_of(seen), seen, [1e-4, 1, 4]),
        (model_of(rows, s_range=(1, 8)), from_one, [1 + 1e-4, 2, 5]),
    ]:
        observed = bt.aalen_johansen(at_risk, **WITH_STATE, at=times)
        fitted = model.fit(draws=0).occupation(s=times)
        assert_allclose(fitted.estimate[:, 0], observed.estimate[:, 0], atol=1e-3)
        assert abs((fitted.estimate - observed.estimate) / observed.sd)[:, 1:].max() < 1.5


def test_states_that_are_numbers_are_not_taken_for_times():
    codes = {"well": 1, "ill": 2, "dead": 3, "censored": 0}
    rows = returning(200)
    rows = rows.assign(**{name: rows[name].map(codes) for name in ("from", "event")})
    fit = model_of(rows, censored=0).fit(**QUICK)
    assert fit.occupation(s=0, given=2).estimate.sel(state=2) == 1
    with pytest.raises(bt.DataError, match="several states, so given=2.5 must name one"):
        fit.occupation(given=2.5)
    one_start = rows[rows.id.isin(rows.query("start == 0 and `from` == 1").id)]
    with pytest.raises(bt.DataError, match="may be a state or a time"):
        model_of(one_start, censored=0).fit(**QUICK).occupation(given=2)


def test_a_saved_fit_answers_the_same_and_a_shared_one_hides_the_counts(tmp_path):
    fit = fit_of(covariates="x")
    people = returning(5, seed=2)
    fit.save(tmp_path / "fit.nc")
    loaded = bt.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    for given in None, ("well", None, 2):
        asked = {"u": 60, "s": 4, "covariates": {"x": 1}, "given": given}
        xr.testing.assert_identical(loaded.mean_entries(**asked), fit.mean_entries(**asked))
    fit.save(tmp_path / "model.nc", data=False)
    shared = bt.load(tmp_path / "model.nc")
    assert_allclose(shared.predict(people, s=4).upper, fit.predict(people, s=4).upper, 0, 2e-3)
    assert_allclose(shared._fitted.start.shares, np.round(fit._fitted.start.shares, 2))


def test_one_start_is_certain_whatever_the_rounding_of_the_weights():
    rows = markov(300).assign(w=lambda frame: 1 + frame.id % 3 * 1.7)
    fit = bt.MultiStateModel(rows, **ROLES, sampling_weights="w", segments=3).fit(**QUICK)
    assert fit._fitted.start.shares == (1, 0, 0, 0)
    assert (fit.occupation(s=2).sd > 0).all()


def test_an_average_from_a_later_start_has_people_in_their_states_then():
    rows = returning()
    fit = model_of(rows, s_range=(1, 5)).fit(**QUICK)
    shares = rows.query("start <= 1 < stop")["from"].value_counts(normalize=True)
    assert_allclose(fit.standardize(rows, s=1).estimate.sel(state=[*shares.index])[:, 0], shares)


def in_windows(rows, length):
    """Each person is seen only for a short window, which begins at any time."""
    entry = rows.id % 61 / 10
    seen = rows.assign(
        start=np.maximum(rows.start, entry), stop=np.minimum(rows.stop, entry + length)
    )
    seen["event"] = seen.event.mask(seen.stop < rows.stop, "censored")
    return seen[seen.stop > seen.start]


def test_short_windows_of_follow_up_put_all_stays_on_the_origins_clock():
    rows = in_windows(returning(4000), 0.5)
    model = model_of(rows, segments=None)
    assert list(model.transitions) == ["well", "ill"]
    fit = model.fit(draws=0)
    observed = bt.aalen_johansen(rows, **WITH_STATE, at=[2, 6])
    assert abs((fit.occupation(s=[2, 6]).estimate - observed.estimate) / observed.sd).max() < 1.5
    at_start = fit.standardize(rows, s=0).estimate
    assert_allclose(at_start, fit.occupation(s=0).estimate, atol=1e-3)


def test_shares_that_rest_on_few_people_bring_a_warning():
    rows = returning(300)
    late = rows.assign(start=rows.start + 0.3, stop=rows.stop + 0.3)
    first = by_hand([(0, 0.01, "dead")]).assign(**{"from": "well", "id": -1})
    with pytest.warns(bt.DataWarning, match="those of only 1 people"):
        assert "among 1 people" in repr(model_of(pd.concat([first, late])))


def test_a_wild_draw_does_not_carry_off_a_count_without_a_limit():
    def with_wild_extra_draw(position, cause, estimate):
        draws = estimate.flat_draws.copy()
        draws[0] += 6 * (cause == "ill")
        log_rho = estimate.log_rho_draws.reshape(len(draws), -1)
        return replace(estimate, extra_draws=draws, extra_log_rho=log_rho)

    fit = with_estimates(fit_of("repeats"), with_wild_extra_draw)
    entries = fit.mean_entries(s=4).squeeze()
    assert (
        entries.lower.sel(state="ill")
        < entries.estimate.sel(state="ill")
        < entries.upper.sel(state="ill")
    )
    assert entries.estimate[-1] == pytest.approx(fit.occupation(s=4).estimate[-1, 0])


def test_a_blank_or_a_slip_does_not_make_a_covariate_one_that_is_set_on_entry():
    rows = returning(200)
    later = rows.index[rows.start > 0]
    rows.loc[later[0], "x"] = np.nan
    rows.loc[later[5], "x"] += 1
    rows.loc[later, "x"] += 1e-13
    fit = model_of(rows, covariates="x", missing="drop").fit(**QUICK)
    assert fit.standardize(rows, s=2).estimate.sum() == pytest.approx(1)
