"""What is taken as censored is shown, and doubted where the data give cause."""

import numpy as np
import pandas as pd
import pytest

import bayestts as bt
from bayestts.records.censoring import censored_in_words


def prepared(frame, **roles):
    return repr(bt.prepare(frame, s="years", **roles))


def estimated(frame, **roles):
    return "censored " + censored_in_words(
        bt.aalen_johansen(frame, s="years", **roles).attrs["censored"]
    )


def regressed(frame, **roles):
    cause = frame[roles["event"]].iloc[0]
    frame = pd.concat([frame] * 10, ignore_index=True)  # fewer than 10 events are doubted
    return repr(bt.RMTLRegression(frame, s="years", **roles, cause=cause, horizons=1.5))


@pytest.fixture(params=[prepared, estimated, regressed])
def shown(request):
    return lambda frame, **roles: " ".join(request.param(frame, **roles).split())


def people(*status, name="status"):
    return pd.DataFrame({"years": np.arange(1.0, len(status) + 1), name: status})


def test_the_censoring_labels_are_printed(shown):
    frame = people("death", "lost", "alive")
    assert "censored rows whose status is alive, lost" in shown(
        frame, event="status", censored=["lost", "alive"]
    )
    assert "censored nobody" in shown(frame, event="status", censored=[])
    assert "censored rows whose status is 0" in shown(people(1, 0, 1), event="status")


@pytest.mark.parametrize("censored", ["well", ["lost", "well"]])
def test_a_named_label_that_never_occurs(shown, censored):
    with pytest.warns(bt.DataWarning, match="is not in column 'status', so .*'death'"):
        shown(people("death", "lost"), event="status", censored=censored)


def test_a_number_cannot_name_the_censored_among_words(shown):
    with pytest.raises(bt.DataError, match="censored=0 is not in column 'status', so 'death'"):
        shown(people("death", "lost"), event="status", censored=0)


@pytest.mark.parametrize("name", ["CNSR", "censored", "os_cens", "IsCensored", "alive"])
def test_the_default_is_refused_on_a_censoring_flag(shown, name):
    with pytest.raises(bt.DataError, match="name suggests.*censored=1"):
        shown(people(1, 0, 0, name=name), event=name)
    assert "censored rows whose status is 1" in shown(
        people(0, 1, 0, name=name), event=name, censored=1
    )


@pytest.mark.parametrize("name", ["licensed", "census_death", "died"])
def test_other_names_are_no_flags(name):
    prepared(people(1, 0, name=name), event=name)


@pytest.mark.parametrize("censored", ["", [None], np.nan, pd.NA])
@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_blanks_can_be_the_censored(shown, censored, missing):
    frame, roles = people("cancer", "other", None, " "), {"censored": censored, "missing": missing}
    assert "censored rows whose status is blank" in shown(frame, event="status", **roles)
    cif = bt.aalen_johansen(frame, s="years", event="status", **roles, at=2)
    assert cif["estimate"].values.ravel().tolist() == [0.25, 0.25]
    data = bt.prepare(frame, s="years", event="status", **roles)
    assert (data.exposure.sum(), data.events.sum()) == (pytest.approx(10), 2)


def test_blanks_stay_censored_with_covariates_and_in_validation():
    frame = bt.datasets.mgus2()
    blank = frame.assign(outcome=frame["outcome"].mask(frame["outcome"] == "censored"))
    results = []
    for rows, censored in (frame, "censored"), (blank, ""):
        roles = {"s": "years", "event": "outcome", "censored": censored}
        model = bt.HazardModel(bt.prepare(rows, **roles), covariates="sex", s_scale=0.1)
        lost = bt.RMTLRegression(rows, **roles, cause="death", horizons=9, covariates="sex").fit()
        results.append(
            (model.fit(smoothing=1, draws=100, random_seed=1).coefficients(), lost.validate(rows))
        )
    for one, other in zip(*results, strict=True):
        pd.testing.assert_frame_equal(one, other)


@pytest.mark.parametrize("censored", [None, [], "lost"])
def test_dropping_a_blank_cause_is_never_advised(shown, censored):
    with pytest.raises(bt.DataError, match="censored=''") as caught:
        shown(people("cancer", "lost", None, None), event="status", censored=censored)
    assert "drop" not in str(caught.value)


def test_dropping_a_blank_time_of_death_is_never_advised(shown):
    frame = people("death", "death", "alive", "alive").assign(years=[1, 2, None, None])
    with pytest.raises(bt.DataError, match="end of their follow-up") as caught:
        shown(frame, event="status", censored="alive")
    assert "drop" not in str(caught.value)


def test_dropping_all_the_blank_causes_warns(shown):
    # The regression has ten copies of each row.
    with pytest.warns(bt.DataWarning, match="Nobody is censored once the (2|20) rows"):
        shown(people("a", "b", None, None), event="status", censored=[], missing="drop")


@pytest.mark.parametrize(
    ("shares", "message"),
    [((1, 0), "100% of the censored.*high"), ((0.3, 0.05), "30%.*5%"), ((0, 0.2), "low")],
)
def test_dropping_at_uneven_rates_warns(shown, shares, message):
    frame = people(*["death", "alive"] * 200)
    for label, share in zip(("alive", "death"), shares, strict=True):
        frame.loc[frame[frame["status"] == label].tail(int(200 * share)).index, "years"] = np.nan
    with pytest.warns(bt.DataWarning, match=message):
        shown(frame, event="status", censored="alive", missing="drop")


def test_dropping_evenly_does_not_warn(shown):
    frame = people(*["death", "alive"] * 200)
    frame.loc[np.random.default_rng(1).random(400) < 0.3, "years"] = np.nan
    shown(frame, event="status", censored="alive", missing="drop")


def test_rows_dropped_for_a_covariate_count_too():
    frame = bt.datasets.mgus2()
    frame["sex"] = frame["sex"].mask((frame["outcome"] == "censored") & (frame["id"] % 2 == 0))
    roles = {"s": "years", "event": "outcome", "censored": "censored", "missing": "drop"}
    with pytest.warns(bt.DataWarning, match="of the censored and 0%"):
        bt.HazardModel(bt.prepare(frame, **roles), covariates="sex")
    with pytest.warns(bt.DataWarning, match="of the censored and 0%"):
        bt.RMTLRegression(frame, **roles, cause="death", horizons=5, covariates="sex")


def test_the_word_censored_need_not_occur(shown):
    assert "censored nobody" in shown(people("home", "death"), event="status", censored="censored")
    with pytest.raises(bt.DataError, match="'alive' would count as a cause"):
        shown(people("death", "alive"), event="status", censored="censored")
    with pytest.raises(bt.DataError, match="0 would count as a cause"):
        shown(people(1, 0), event="status", censored="censored")
