"""From rows of stays to each state's model: the rules for real records, and the errors."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from state_cohorts import QUICK, ROLES, by_hand, colon, colon_model, markov

import bayestts as bt


def model_of(rows, **options):
    return bt.MultiStateModel(rows, **ROLES | {"segments": 3} | options)


def plus(*people):
    return pd.concat([markov(), by_hand(*people).assign(age=60, x=0.0, arm="A")], ignore_index=True)


def totals(model):
    """By state: the events of each cause, and the time at risk."""
    data = {name: own.data for name, own in model.transitions.items()}
    return {
        k: (x.events.sum(x.exposure.dims).values, float(x.exposure.sum())) for k, x in data.items()
    }


def gained(model, **options):
    before, after = totals(model_of(markov(), **options)), totals(model)
    return {k: [*(after[k][0] - x[0]), round(after[k][1] - x[1], 9)] for k, x in before.items()}


def lines(model):
    return dict(
        zip(model.report["reason"].str.split(":").str[0], model.report["rows"], strict=True)
    )


def answer(model, **asked):
    return model.fit(**QUICK).occupation(s=[1, 5], **asked).to_dataarray()


def test_a_later_state_has_the_two_scales_of_the_smooth_hazards_paper():
    data, paper = colon_model().transitions["recurrence"].data, bt.datasets.colon_recurrence()
    paper = paper.assign(v=paper.recurrence_day / 365.25, d=paper.days_after / 365.25)
    expected = bt.prepare(paper, u="v", s="d", event="died", s_edges=data._table.grid.s.edges)
    # The paper leaves out the stays of length 0, which have a part of the first day.
    assert_allclose(data.exposure.sum("u")[1:], expected.exposure.sum("u")[1:])
    early = paper.d[paper.v < data._table.grid.u.edges[10]] - data._table.grid.s.edges[1]
    assert_allclose(data.exposure[:, 1:].sum("s").cumsum()[9], early.sum())
    assert "s(age)" in repr(colon_model()) and "468" in repr(colon_model())


def test_the_order_of_the_rows_and_a_column_of_entry_do_not_matter():
    expected, rows = answer(model_of(markov())), markov().sample(frac=1, random_state=0)
    kept = rows.copy()
    assert_allclose(answer(model_of(rows)), expected, 1e-6)
    assert_allclose(answer(model_of(rows, entry=None)), expected, 1e-6)
    pd.testing.assert_frame_equal(rows, kept)


def test_single_precision_makes_no_gaps_or_overlaps():
    assert model_of(markov().astype({"start": "float32"})).report.empty


def test_weights_are_frequencies():
    rows = markov(300).assign(w=lambda x: x.id % 3)
    copies = pd.concat([rows[rows.w >= k].assign(id=lambda x, k=k: 2 * x.id + k) for k in (1, 2)])
    model = model_of(rows, weights="w")
    assert_allclose(answer(model), answer(model_of(copies)), 1e-5)
    assert lines(model) == {"weight of zero": (rows.w == 0).sum()}


def test_splitting_a_stay_changes_nothing_unless_a_covariate_changes():
    rows, options = markov(), {"covariates": "x"}
    middle = (rows.start + rows.stop) / 2
    first, second = rows.assign(stop=middle, event="censored"), rows.assign(start=middle)
    asked = {"covariates": {"x": 1}}
    expected = answer(model_of(rows, **options), **asked)
    assert_allclose(
        answer(model_of(pd.concat([first, second]), **options), **asked), expected, 1e-6
    )
    changed = pd.concat([first.assign(x=second.x.sample(frac=1, random_state=0).values), second])
    fit = model_of(changed, **options).fit(**QUICK)
    own = changed[changed.id.isin(rows.id[(rows.start == 0) & (rows.event == "a")])]
    since = own.id.map(rows[rows.event == "a"].set_index("id").stop)
    own = own.assign(v=since, entry=own.start - since, d=own.stop - since)
    own = own[
        (own.entry >= 0) & (own.stop <= own.id.map(rows[rows.start > 0].groupby("id").stop.min()))
    ]
    # The same counts, though the knots of the time of entry are equally spaced only here.
    grid = fit.transitions["a"].data._table.grid
    row = grid.u.position(own.v.to_numpy()).astype(int)
    own["v"] = grid.u.midpoints[row]
    roles = {"u": "v", "s": "d", "entry": "entry", "id": "id", "event": "event"}
    data = bt.prepare(own, **roles, censored="censored", s_edges=grid.s.edges)
    for counts in "events", "exposure":
        ours, theirs = (getattr(x, counts).sum("u") for x in (fit.transitions["a"].data, data))
        assert_allclose(ours, theirs, atol=1e-9)
    plain = bt.HazardModel(data, covariates="x", segments=3).fit(**QUICK).coefficients()
    assert (abs(fit.coefficients().loc["a"] - plain).estimate < 0.02 * plain.sd).all()


def test_late_entry_is_into_the_initial_state():
    assert gained(model_of(plus([(2, 3, "a"), (3, 3.5, "end")]))) == {
        "start": [1, 0, 0, 1],
        "a": [0, 1, 0.5],
        "b": [0, 0],
    }
    assert lines(model_of(plus([(2, 3, "end")]))) == {"late entry": 1}


def test_two_moves_at_one_time_both_count():
    model = model_of(plus([(0, 2, "a"), (2, 2, "end")]))
    half_bin = model.transitions["a"].data.exposure.s[0].item()
    assert gained(model) == {"start": [1, 0, 0, 2], "a": [0, 1, half_bin], "b": [0, 0]}
    assert lines(model)["two moves at the same time, to 'a' and on to 'end'"] == 1


def test_a_move_at_time_zero_counts():
    model = model_of(plus([(0, 0, "b"), (0, 1, "end")]))
    half_bin = model.transitions["start"].data.exposure.s[0].item()
    assert gained(model) == {"start": [0, 1, 0, half_bin], "a": [0, 0, 0], "b": [1, 1]}
    assert lines(model)["a move at time 0"] == 1


def test_many_moves_at_time_zero_go_at_once():
    rows = markov()
    shift = rows.id.map(
        rows[(rows.start == 0) & (rows.event == "a")].set_index("id").stop.iloc[::3]
    )
    rows[["start", "stop"]] = rows[["start", "stop"]].sub(shift.fillna(0), axis=0).clip(lower=0)
    fitted = model_of(rows, segments=None).fit(draws=0).occupation(s=[0.01, 0.5, 1, 4])
    observed = bt.aalen_johansen(rows, **ROLES, initial="start", at=[0.01, 0.5, 1, 4])
    observed = observed.where(observed.estimate > 0.01)
    assert abs((fitted.estimate - observed.estimate) / observed.sd).max() < 1.5


def test_a_gap_is_not_at_risk_and_does_not_reset_the_clock():
    model = model_of(plus([(0, 1, "a"), (3, 3.25, "end")]))
    assert gained(model)["a"] == [0, 1, 0.25] and lines(model) == {"a gap before the row": 1}
    records = model.transitions["a"].data._source.records()
    assert (records.u[-1], records.entry[-1], records.s[-1]) == (1, 2, 2.25)


def test_a_move_on_a_row_without_length_is_not_lost():
    model = model_of(plus([(0, 1, "censored"), (1, 1, "b"), (1, 1, "censored")]))
    assert gained(model)["start"] == [0, 1, 0, 1]
    assert lines(model) == {"never at risk": 1, "a move on a row without length": 1}


def test_follow_up_after_a_final_state_is_reported():
    model = model_of(plus([(0, 1, "end"), (1, 2, "censored")]))
    assert lines(model) == {"in 'end', which nobody leaves, so it is taken as final": 1}
    assert list(model.transitions) == ["start", "a", "b"]


def test_follow_up_is_cut_at_the_end_of_the_range():
    model, rows = model_of(markov(), s_range=(0, 3)), markov()
    assert_allclose(
        sum(x[1] for x in totals(model).values()), rows.groupby("id").stop.max().clip(upper=3).sum()
    )
    assert (
        sum(x[0].sum() for x in totals(model).values())
        == (rows.event[rows.stop <= 3] != "censored").sum()
    )
    assert model.fit(**QUICK).occupation().s.max() < 3


def test_results_reach_past_the_longest_stay_in_the_initial_state():
    rows = markov(rates=np.array([[0, 5, 0], [0, 0, 0.2], [0, 0, 0]]))
    found = model_of(rows).fit(**QUICK).occupation(s=6)
    observed = bt.aalen_johansen(rows, **ROLES, initial="start", at=6)
    assert_allclose(found.estimate, observed.estimate, 0, 0.02)
    assert not found.extrapolated.any()


@pytest.mark.parametrize("name", ["deceased donor", "death-censored graft loss"])
def test_a_state_whose_name_only_starts_like_death_can_be_left(name):
    assert name in model_of(plus([(0, 1, name), (1, 2, "end")])).transitions


@pytest.mark.parametrize(
    ("person", "message"),
    [
        ([(0, 1, "end"), (1, 2, "end")], "end in that same state"),
        ([(0, 1, "end"), (1, 2, "other")], "'end' seems to be a final state"),
        ([(0, 1, "Death"), (1, 2, "other")], "'Death' seems to be a final state"),
        ([(0, 2, "a"), (1, 3, "end")], "overlap in time"),
        ([(0, 1, "other"), (1, 1, "end")], "Exits from 'other': Nobody spends any time there"),
    ],
)
def test_a_history_that_cannot_be_modelled_names_the_person(person, message):
    with pytest.raises(bt.DataError, match=f"{message}.*the person with id 'p0'"):
        model_of(plus(person))


@pytest.mark.parametrize(("role", "name"), [("u", "age"), ("weights", "age")])
def test_a_person_has_one_origin_and_one_weight(role, name):
    rows = plus([(0, 1, "a"), (1, 2, "end")])
    rows.loc[len(rows) - 1, name] += 1
    with pytest.raises(bt.DataError, match="differ in .* id 'p0'"):
        model_of(rows, **{role: name})


def test_a_missing_time_drops_the_person_and_a_missing_covariate_the_row():
    rows = plus([(0, np.nan, "a"), (1, 2, "end")], [(0, 1, "a"), (1, 3, "end")])
    rows.loc[len(rows) - 2, "x"] = np.nan
    with pytest.raises(bt.DataError, match="'stop' is missing"):
        model_of(rows)
    with pytest.raises(bt.DataError, match="Exits from 'start': Column 'x' is missing"):
        model_of(rows.dropna(subset="stop").query("id != 'p0'"), covariates="x")
    model = model_of(rows, covariates="x", missing="drop")
    assert gained(model) == {"start": [0, 0, 0, 0], "a": [0, 1, 2], "b": [0, 0]}
    assert model.report[["state", "rows"]].values.tolist() == [["", 1], ["", 1], ["start", 1]]


def test_a_state_that_few_reach_has_one_clock_and_no_covariates():
    rows = plus(*([(0, k, "rare"), (k, k + 1 / k, "end")] for k in (1, 2, 3)))
    with pytest.warns(bt.DataWarning, match="exits from 'rare' are modelled without 'x'"):
        model = model_of(
            rows, u="age", completed_age=False, covariates="x", surface="additive", segments=(2, 3)
        )
    assert model.transitions["rare"].data.events.dims == ("cause", "s")
    assert lines(model)["fewer than 10 exits"] == 3
    with pytest.warns(bt.ConvergenceWarning, match="too few events") as caught:
        fit = model.fit(**QUICK)
    moves = [str(warning.message).partition(": too few")[0] for warning in caught]
    assert moves == ["Exits from 'start': Cause 'rare'", "Exits from 'rare': Cause 'end'"]
    assert caught[0].filename == __file__
    assert 0 < fit.occupation(60, 2, covariates={"x": 0}).estimate.sel(state="rare") < 0.02


def test_a_state_that_all_enter_at_one_time_has_one_clock():
    people = [[(0, 1, "c"), (1, 1 + k / 7, "end")] for k in range(1, 20)]
    model = model_of(plus(*people), u="age")
    lost = {f"the term {x} cannot be estimated": 19 for x in ("s(age)", "age")}
    assert lines(model) == {"all enter at one time": 19} | lost


@pytest.mark.parametrize("name", ["age", 0])
def test_a_few_different_ages_have_a_linear_effect_in_later_states(name):
    rows = markov().assign(age=lambda x: x.age // 10 * 10).rename(columns={"age": name})
    fit = model_of(rows, u=name).fit(**QUICK | {"smoothing": (2, 2)})
    own = fit.transitions["b"].survival(1, 2, covariates={str(name): 70}).upper
    assert_allclose(fit.occupation(70, 3, given=("b", 1, 1)).upper.sel(state="b"), own)


def test_a_state_does_without_the_common_terms_that_it_cannot_estimate():
    rows = markov().assign(treated=lambda x: (x.start > 0) * (x.id % 2))
    rows.loc[rows.id.isin(rows.id[(rows.start == 0) & (rows.event == "end")][::2]), "arm"] = "C"
    with pytest.warns(bt.DataWarning, match="modelled without") as caught:
        model = model_of(rows, covariates="x + treated + arm")
    with pytest.warns(bt.ConvergenceWarning, match="hardly bound the effect of .arm"):
        fit = model.fit(**QUICK | {"smoothing": (2, 2)})
    terms = fit.coefficients().reset_index().groupby("state", observed=True).term.agg(set)
    assert terms["start"] == {"x", "arm[T.B]", "arm[T.C]"} and terms["b"] == {
        "x",
        "treated",
        "arm[T.B]",
    }
    assert sum(x.category is bt.DataWarning for x in caught) == 1
    assert_allclose(fit.standardize(rows, s=3, covariates={"treated": 1}).estimate.sum(), 1)


def test_options_go_to_their_states_and_causes():
    model = model_of(
        markov().rename(columns={"age": "my age"}),
        u="my age",
        covariates={"start": "x", "a": {"end": "arm"}, "b": "`my age`"},
        surface={"a": "additive"},
        priors={"b": {"sd_s": 0.25}},
        segments={"start": (2, 5)},
    )
    texts = {name: own._formulas.texts for name, own in model.transitions.items()}
    assert texts == {
        "start": ("x",) * 3,
        "a": ("s(`my age`)", "arm + s(`my age`)"),
        "b": ("`my age`",),
    }
    start, a, b = map(repr, model.transitions.values())
    assert "5 x 8" in start and "additive" in a and "mean 0.25" in b and "0.25" not in a
    fit = model.fit(**QUICK)
    asked = {"covariates": {"x": 0, "arm": "B"}, "given": ("b", 1, 1)}
    own = fit.transitions["b"].survival(1, 2, covariates={"my age": 71})
    assert_allclose(fit.occupation(71, 3, **asked).upper.sel(state="b"), own.upper)


def test_a_common_prior_needs_only_one_state_that_uses_it():
    model_of(markov(), u="age", priors={"sd_smooth": 0.1})
    with pytest.warns(bt.DataWarning, match="The prior on sd_tv has no effect") as caught:
        model_of(markov(), u="age", priors=bt.Priors(sd_tv=0.1))
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": "weight"}, "no column 'weight'"),
        ({"covariates": "x + I(2 * x)"}, "collinear"),
        ({"covariates": {"a": "I(0 * x)"}}, "Exits from 'a': .*constant"),
        ({"covariates": {"a": "stop"}}, "Exits from 'a': There is no column 'stop'"),
        (
            {"covariates": {"end": "x"}},
            "by the state that is left, and those are 'start', 'a', 'b'",
        ),
        ({"surface": "plane"}, "surface must be one of"),
        ({"initial": "censored"}, "also means censored"),
        ({"initial": ["start"]}, "initial must be one label"),
        ({"censored": None}, "Which label in column 'event' means censored"),
        ({"id": "person"}, "no column 'person'"),
        ({"u_range": (50, 80)}, "^u_range needs a second time scale. Give u=, or"),
        ({"completed_age": True}, "about the ages"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(bt.DataError, match=message):
        model_of(markov(), **options)


def test_states_may_be_numbers_and_keep_their_type(tmp_path):
    rows = markov(names=[0, 7, 2, 1]).assign(event=lambda x: x.event.replace("censored", 0))
    fit = model_of(rows.astype({"event": int}), censored=None, initial=-1).fit(**QUICK)
    fit.save(tmp_path / "fit.nc")
    found = bt.load(tmp_path / "fit.nc").occupation(s=3, given=(7, 1, 2))
    assert found.state.values.tolist() == [-1, 7, 2, 1]
    expected = model_of(markov()).fit(**QUICK).occupation(s=3, given=("a", 1, 2))
    xr.testing.assert_allclose(found.estimate.variable, expected.estimate.variable)


def test_each_states_model_has_its_own_checks():
    model = colon_model("rx").transitions["recurrence"]
    fit = model.fit(draws=100, random_seed=1)
    with pytest.warns(bt.ConvergenceWarning, match=r"Write tv\(age\)"):
        assert not fit.check().flagged.sel(check=["u", "s"]).any()
    assert model.plot.against_aalen_johansen(fits={"Ours": fit}).axes
    ties = colon_model().report.query("reason.str.startswith('two moves')")
    assert ties["rows"].tolist() == [(colon().start == colon().stop).sum()] == [5]


def illness_death(n=3000, same_day=0.0):
    """Simulated: ill at the rate 0.2, dead at 0.05 before that and at 1 after; followed to 10."""
    rng = np.random.default_rng(1)
    ill, other = rng.exponential(5, n), rng.exponential(20, n)
    death = np.where(ill < other, ill + rng.exponential(1, n) * (rng.random(n) >= same_day), other)
    people = pd.DataFrame({"ill": np.where(ill < np.minimum(other, 10), ill, np.nan)})
    return people.assign(t=np.minimum(death, 10), died=death < 10)


def stays_of(people):
    return bt.stays(people, {"ill": "ill", "dead": ("t", "died")}, final="dead")


@pytest.mark.parametrize(
    ("how", "to_whole"), [("up", np.ceil), ("down", np.floor), ("nearest", np.rint)]
)
def test_rounded_times_are_spread_over_their_steps(how, to_whole):
    people = illness_death()
    rows = stays_of(people.assign(ill=to_whole(people.ill), t=to_whole(people.t)))
    model = bt.MultiStateModel(rows, **ROLES, rounding=how)
    fitted = model.fit(draws=0).occupation(s=[2, 5]).estimate
    exact = bt.aalen_johansen(stays_of(people), **ROLES, initial="start", at=[2, 5]).estimate
    assert abs(fitted - exact).max() < 0.02
    assert model.report["reason"].str.contains("spread evenly").any()
    shuffled = rows.set_index("id").loc[rows.id.unique()[::-1]].reset_index()
    again = bt.MultiStateModel(shuffled, **ROLES, rounding=how)
    assert_allclose(*(x.transitions["ill"].data.exposure for x in (model, again)), atol=1e-9)


def test_moves_at_zero_on_coarse_steps_need_their_rounding():
    people = illness_death()
    with pytest.raises(bt.DataError, match="rounding='down'"):
        bt.MultiStateModel(stays_of(people.assign(ill=people.ill // 1, t=people.t // 1)), **ROLES)


def test_deaths_on_the_day_of_an_illness_go_at_once():
    rows = stays_of(illness_death(8000, same_day=0.35))
    fit = bt.MultiStateModel(rows, **ROLES).fit(draws=0)
    dead = fit.occupation(s=[2.01, 3], given=("ill", 2, 2)).estimate.sel(state="dead")
    assert_allclose(dead, 1 - 0.65 * np.exp([-0.01, -1]), atol=0.02)


def test_states_count_from_where_everyone_enters():
    rows = stays_of(illness_death())
    later = rows.assign(start=rows.start + 65, stop=rows.stop + 65)
    fits = (bt.MultiStateModel(x, **ROLES).fit(draws=0) for x in (rows, later))
    risks = [
        fit.occupation(s=np.add(x, [1, 4])).estimate for fit, x in zip(fits, (0, 65), strict=True)
    ]
    assert_allclose(*risks, atol=0.01)


def test_the_risk_after_an_early_entry_is_right_where_most_enter_early():
    rng, n = np.random.default_rng(1), 4000
    ill = rng.lognormal(np.log(0.15), 1.3, n)
    death = ill + rng.exponential(10 * (ill + 0.02) ** 0.7)
    end = rng.uniform(5, 15, n)
    people = pd.DataFrame({"ill": np.where(ill < end, ill, np.nan), "t": np.minimum(death, end)})
    fit = bt.MultiStateModel(stays_of(people.assign(died=death < end)), **ROLES).fit(draws=0)
    entries = np.array([0.03, 0.1, 0.25, 1])
    risks = [fit.occupation(s=v + 1, given=("ill", v, v)).estimate[-1, 0] for v in entries]
    assert_allclose(risks, 1 - np.exp(-0.1 * (entries + 0.02) ** -0.7), atol=0.025)
    assert fit.occupation(s=0.5).estimate[-1, 0] == pytest.approx((death < 0.5).mean(), abs=0.01)


@pytest.mark.parametrize(
    ("formula", "levels"), [("stage", ["I", "II", "III"]), ("C(stage) * x", [1, 2, 3])]
)
def test_a_level_that_never_reaches_a_state_leaves_the_others_their_effects(formula, levels):
    people = illness_death(1500).assign(x=np.arange(1500) % 7)
    stage = np.where(people.ill.isna() & (people.index % 4 == 0), 0, 1 + people.index % 2)
    longer = (stage == 1) & people.ill.notna()
    death = people.ill + 4 * (people.t - people.ill)
    people.loc[longer, ["t", "died"]] = pd.DataFrame(
        {"t": death.clip(upper=10), "died": death < 10}
    )
    rows = stays_of(people.assign(stage=np.array(levels)[stage]))
    model = bt.MultiStateModel(rows, **ROLES, covariates={"ill": formula}, segments=3)
    assert model.report["reason"].str.contains(f"nobody has stage = {levels[0]!r}").any()
    fit = model.fit(**QUICK)
    asked = {"s": 3, "given": ("ill", 2, 2), "covariates": {"stage": levels, "x": 3}}
    if "x" not in formula:
        del asked["covariates"]["x"]
    result = fit.occupation(**asked).sel(state="ill").squeeze("s")
    assert_allclose(result.estimate[1:], np.exp([-0.25, -1]), atol=0.04)
    assert result.extrapolated.values.tolist() == [True, False, False]
    with pytest.raises(bt.DataError, match="knows only"):
        fit.predict(pd.DataFrame({"stage": [9], "x": 0}))


def test_an_interaction_with_an_empty_cell_leaves_its_main_effects():
    rows = markov().assign(old=lambda frame: frame.age > 65)
    in_b = rows.event.shift().eq("b") & (rows.start > 0)
    rows = rows[~(in_b & rows.old & (rows.arm == "B"))]
    with pytest.warns(bt.DataWarning, match="'b' are modelled without 'arm:old'"):
        model = model_of(rows, covariates="arm * old")
    assert model.transitions["b"]._formulas.texts == ("arm + old",)


def test_an_average_needs_a_value_for_a_covariate_that_is_set_on_entry():
    rows = stays_of(illness_death(600))
    rows["distant"] = (rows.start > 0) * (rows.id % 2)
    fit = model_of(rows, covariates={"ill": "distant"}).fit(**QUICK)
    with pytest.raises(bt.DataError, match="'distant' is set when people enter a state"):
        fit.standardize(rows, s=5)
    fixed = fit.standardize(rows, s=5, covariates={"distant": 1}).estimate
    assert_allclose(fixed, fit.occupation(s=5, covariates={"distant": 1}).estimate)
    gap = fit.contrast("occupation", {"distant": 1}, {"distant": 0}, population=rows, s=5)
    assert_allclose(gap.estimate, fixed - fit.occupation(s=5).estimate, atol=1e-12)


def test_a_shared_file_has_round_ends_for_a_state_that_two_people_were_in(tmp_path):
    rows = plus(*([(0, k, "rare"), (k, k + d, "end")] for k, d in [(1, 1.084538), (2, 1.873191)]))
    with pytest.warns(bt.ConvergenceWarning, match="too few events"):
        fit = model_of(rows).fit(**QUICK)
    with pytest.warns(bt.DataWarning, match="never 10 people at risk"):
        fit.save(tmp_path / "model.nc", data=False)
    for part in bt.load(tmp_path / "model.nc")._fitted.parts:
        surface = part.hazards.log_hazards[0].surface
        ends = [surface.s.high, surface.u.low, surface.u.high, surface.u.shift or 0]
        assert_allclose(ends, np.round(ends, 4), 0, 1e-9)


def test_a_first_states_fit_does_not_score_later_stays_as_new_people():
    fit = colon_model().transitions["surgery"].fit(draws=0)
    with pytest.raises(bt.DataError):
        fit.validate(colon(), s=3)
    assert fit.cif(60, 1).s.long_name == "time"


def test_people_in_an_open_age_group_are_refused():
    rows = markov().assign(age=markov().age.clip(upper=75))
    rows.attrs["open_group"] = {"column": "age", "range": [75, 85]}  # as read_seer declares it
    with pytest.raises(bt.DataError, match=r"open group 75\+.* 'age' below 75, or leave out u"):
        model_of(rows, u="age")
    younger = rows[rows.age < 75]
    expected = answer(model_of(markov()[markov().age < 75], u="age"), u=60)
    assert_allclose(answer(model_of(younger, u="age"), u=60), expected)
    assert_allclose(answer(model_of(rows)), answer(model_of(markov())))
