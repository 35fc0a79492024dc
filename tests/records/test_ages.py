"""Ages in completed years."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayestts as bt
from bayestts.cli import main

WHOLE = bt.datasets.mgus2_deaths()[::2]
EXACT = WHOLE.assign(age=WHOLE["age"] + 0.5)
ROLES = {"u": "age", "s": "years", "event": "died", "s_range": (0, 10)}
LIFE = {"life_table": bt.datasets.minnesota(), "year": "year"}
MEN, WOMEN = {"sex": "M"}, {"sex": "F"}


def fitted(frame, covariates="sex * age", **more):
    model = bt.HazardModel(
        bt.prepare(frame, **ROLES | more), covariates=covariates, segments=(3, 6)
    )
    return model.fit(smoothing="reml", draws=100, random_seed=1)


def answers(fit, frame):
    yield fit.data.exposure
    yield fit.cif(u=70, s=5, covariates=MEN).to_dataarray()
    yield fit.cif(u=70, s=5, covariates=frame[:2]).to_dataarray()
    yield fit.quantile(0.2, u=70, covariates=frame[:2]).to_dataarray()
    yield fit.predict(frame[:5], s=5).to_dataarray()
    yield fit.standardize(frame, "rmtl", s=5, by="sex").to_dataarray()
    yield fit.draws("cif", s=5, population=frame)
    yield fit.contrast("cif", MEN, WOMEN, s=5, population=frame).to_dataarray()
    yield fit.contrast("cif", {"age": 80}, {"age": 60}, s=5, population=frame).to_dataarray()
    yield fit.validate(frame, s=5)
    yield fit.plot.stacked(population=frame).axes[0].collections[0].get_paths()[0].vertices


@pytest.mark.parametrize("more", [{}, LIFE | {"open_group": (88, 100)}], ids=["plain", "net"])
def test_whole_ages_with_it_are_those_plus_a_half_without(more, tmp_path):
    frames = [x.assign(age=x["age"].clip(upper=top)) for x, top in ((WHOLE, 88), (EXACT, 88.5))]
    frames, before = frames if more else [WHOLE, EXACT], WHOLE.copy()
    fitted(frames[0], completed_age=True, **more).save(tmp_path / "fit.nc")
    fits = bt.load(tmp_path / "fit.nc"), fitted(frames[1], **more)
    for ours, theirs in zip(*map(answers, fits, frames), strict=True):
        assert_allclose(ours, theirs, rtol=1e-9)
    pd.testing.assert_frame_equal(WHOLE, before)


@pytest.mark.arviz
def test_loo_and_a_shared_model_add_it_too(tmp_path):
    ours, theirs = fitted(WHOLE, completed_age=True), fitted(EXACT)
    found = [bt.compare({"a": x, "b": x}, records=y) for x, y in ((ours, WHOLE), (theirs, EXACT))]
    pd.testing.assert_frame_equal(*found)
    ours.save(tmp_path / "model.nc", data=False)
    shared = bt.load(tmp_path / "model.nc").predict(WHOLE[:5], s=5)
    assert_allclose(shared.estimate, theirs.predict(EXACT[:5], s=5).estimate)


def test_an_open_groups_lowest_age_keeps_the_groups_background():
    frame = WHOLE.assign(age=WHOLE["age"].clip(upper=85))
    fit = fitted(frame, None, completed_age=True, open_group=(85, 100), **LIFE)
    person = {"sex": "F", "year": 1985}
    rows = pd.DataFrame([person | {"age": 85}])
    expected = [fit.predict(rows, x, s=3).estimate.item() for x in ("overall_survival", "survival")]
    group = fit.draws("overall_survival", u=85, s=3, covariates=person)
    group = group / fit.draws("survival", u=85, s=3)
    assert_allclose(group, expected[0] / expected[1], rtol=1e-3)


def test_the_age_at_exit_and_dask():
    expected = bt.prepare(EXACT, **ROLES).exposure
    lazy = bt.prepare(dd.from_pandas(WHOLE, npartitions=3), **ROLES, completed_age=True)
    xr.testing.assert_allclose(lazy.exposure, expected)
    exits = WHOLE.assign(attained=WHOLE["age"] + WHOLE["years"]).drop(columns="age")
    fit = fitted(exits, None, u=None, t="attained", completed_age=True)
    assert_allclose(fit.data.exposure, expected)
    assert_allclose(fit.predict(exits[:3], s=5)["u"], EXACT["age"][:3])


def test_pohar_perme_and_the_command_line(tmp_path, capsys):
    how = {"u": "age", "s": "years", "event": "died", "at": [5, 10], **LIFE}
    ours = bt.pohar_perme(WHOLE, **how, completed_age=True)
    xr.testing.assert_identical(ours, bt.pohar_perme(EXACT, **how))
    xr.testing.assert_identical(ours, bt.pohar_perme(WHOLE, **how))
    assert (ours.estimate - bt.pohar_perme(WHOLE, **how, completed_age=False).estimate)[-1] > 0.01

    LIFE["life_table"].to_csv(life := tmp_path / "life.csv", index=False)
    flags = f"--u age --s years --event died --year year --seed 1 --draws 20 --life-table {life}"
    printed = []
    for frame, more in (WHOLE, " --completed-age"), (EXACT, ""), (WHOLE, ""):
        frame.to_csv(path := tmp_path / "people.csv", index=False)
        assert main(["fit", str(path), *f"{flags} --s-range 0 5 --segments 4{more}".split()]) == 0
        printed.append(capsys.readouterr())
    assert printed[0].out.replace(", from completed years", "") == printed[1].out
    assert printed[0] == printed[2]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("role", ["u", "t"])
def test_whole_ages_are_completed_years_by_default(lazy, role):
    def prepared(frame, **how):
        frame = frame.assign(age=frame.age + frame.years * (role == "t"))
        frame = dd.from_pandas(frame, npartitions=3) if lazy else frame
        return bt.prepare(frame, **ROLES | {"u": None, role: "age"}, **how)

    data = prepared(WHOLE)
    assert "from completed years" in str(data)
    xr.testing.assert_identical(data.exposure, prepared(WHOLE, completed_age=True).exposure)
    assert "completed" not in str(prepared(pd.concat([WHOLE, EXACT[:1]], ignore_index=True)))


def gompertz_cohort(age):
    """Simulated: the hazard is 0.02 at 70, and grows by a tenth a year."""
    draws = np.random.default_rng(1).exponential(size=len(age))
    time = np.log1p(draws * 5 / np.exp(0.1 * (age - 70))) / 0.1
    return pd.DataFrame({"age": age, "years": np.minimum(time, 10), "died": time < 10})


@pytest.mark.parametrize(
    ("step", "how"),
    [(1, {}), (1, {"width": (2, 0.5), "u_range": (60, 90)}), (5, {}), (0.5, {})],
)
def test_ages_that_are_exact_are_fitted_where_they_are(step, how):
    people = gompertz_cohort(np.resize(np.arange(60, 90, step), 150_000))
    data = bt.prepare(people, **ROLES, **how, completed_age=False)
    fit = bt.HazardModel(data, segments=4).fit(draws=0)
    assert fit.cif(u=80, s=10).estimate.item() == pytest.approx(0.6071, abs=0.005)
    assert fit.standardize(people, s=10).estimate.item() == pytest.approx(people.died.mean(), 0.003)


def test_the_average_over_completed_ages_is_the_observed_risk():
    people = gompertz_cohort(np.linspace(60, 89.999, 150_000))
    people["age"] //= 1
    fit = bt.HazardModel(bt.prepare(people, **ROLES), segments=4).fit(draws=0)
    assert fit.cif(u=80, s=10).estimate.item() == pytest.approx(0.6071, abs=0.005)
    assert fit.standardize(people, s=10).estimate.item() == pytest.approx(people.died.mean(), 0.003)


def test_half_a_year_is_never_added_twice():
    with pytest.raises(bt.DataError, match="must hold whole years"):
        bt.prepare(EXACT, **ROLES, completed_age=True)
    fit = fitted(WHOLE, completed_age=True)
    with pytest.warns(bt.DataWarning, match="taken as exact"):
        by_hand = fit.predict(EXACT[:3], s=5)
    xr.testing.assert_identical(by_hand, fit.predict(WHOLE[:3], s=5))


@pytest.mark.parametrize(
    ("how", "words"),
    [({"completed_age": "yes"}, "True or False"), ({"completed_age": True, "u": None}, "u= or t=")],
)
def test_bad_arguments(how, words):
    with pytest.raises(bt.DataError, match=words):
        bt.prepare(WHOLE, **ROLES | how)


def test_a_pile_is_named_by_the_recorded_age():
    frame = WHOLE.assign(age=np.minimum(WHOLE["age"], 80))
    with pytest.warns(bt.DataWarning, match=r"open_group=\(80, "):
        bt.prepare(frame, **ROLES, completed_age=True)
