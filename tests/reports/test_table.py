"""Tables of text: their figures, their counts, and what pandas makes of them."""

import codecs
import html
import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from _figures import MGUS, mgus_data, mgus_fit

import bayestts as bt

FRAME = bt.datasets.mgus2()
CIF = "Cumulative incidence, % (95% interval)"


def cell(result, per=1, digits=2):
    values = (per * float(result[name]) for name in ("estimate", "lower", "upper"))
    return "{:.{n}f} ({:.{n}f} to {:.{n}f})".format(*values, n=digits)


def test_probabilities_are_percentages():
    result = mgus_fit().cif(u=[60, 80], s=[5, 10])
    table = bt.table(result)
    assert isinstance(table, pd.DataFrame) and table.index.names == ["cause", "age"]
    expected = cell(result.sel(cause="death", u=80, s=5), 100, 1)
    assert table.loc[("death", "80"), (CIF, "years = 5")] == expected
    assert bt.table(result, columns="cause").loc[("80", "5"), (CIF, "death")] == expected
    assert bt.table(result.sel(cause="death", u=80, s=5)).to_numpy().tolist() == [[expected]]


def test_contrasts_rates_and_times_have_their_own_units():
    fit, where = mgus_fit("sex"), {"u": 70, "s": 5}
    for result, options, figures, words in [
        (fit.contrast("cif", "M", "F", **where), {}, (100, 1), "M against F, percentage points"),
        (fit.contrast("cif", "M", "F", kind="ratio", **where), {}, (1, 2), "Ratio of"),
        (fit.hazard(**where), {"per": 1000, "digits": 0}, (1000, 0), "Hazard, per 1,000"),
        (fit.hazard(**where), {"per": 100, "digits": 1}, (100, 1), "Hazard, per 100 ("),
        (fit.hazard(**where, prob=0.9), {}, (1, 4), "Hazard (90% interval)"),
        (fit.rmtl(**where), {"digits": 2}, (1, 2), "lost, years (95% interval)"),
    ]:
        table = bt.table(result, **options)
        assert table.iloc[0, 0] == cell(result.isel(dict.fromkeys(result.dims, 0)), *figures)
        assert words in table.columns[0][0]


def test_extrapolation_is_marked_and_missing_limits_are_left_out():
    table = bt.table(mgus_fit(draws=0).survival(u=95, s=[1, 30]))
    assert re.fullmatch(r"[\d.]+", table.iloc[0, 0]) and table.iloc[0, 1].endswith("†")


def test_aalen_johansen_with_its_counts():
    frame = FRAME.assign(
        entry=np.where(FRAME.index % 3, 0, FRAME.years // 2), w=FRAME.index % 4 + 1
    )
    roles = MGUS | {"by": "sex", "entry": "entry", "weights": "w"}
    result = bt.aalen_johansen(frame, at=[0, 2, 10], **roles)
    table = bt.table(result, data=bt.prepare(frame, u="age", **roles))
    row, men = table.loc[("M", "death")], frame[frame.sex == "M"]
    heading = "Cumulative incidence, Aalen-Johansen, % (95% interval)"
    assert row[heading].iloc[2] == cell(result.sel(group="M", cause="death", s=10), 100, 1)
    assert row["People"].item() == f"{men.w.sum():,}"
    assert row["Events"].item() == f"{men.w[men.outcome == 'death'].sum():,}"
    at_risk = [men.entry == 0, *((men.entry < s) & (men.years >= s) for s in (2, 10))]
    assert row["At risk"].tolist() == [f"{men.w[x].sum():,}" for x in at_risk]


def test_counts_beside_one_age_say_whose_they_are():
    table = bt.table(mgus_fit("sex").cif(u=70, s=5), data=mgus_data("sex"), columns="group")
    assert table["People (whole group)"].iloc[0].tolist() == ["631", "753"]
    with pytest.raises(bt.DataError, match="same by="):
        bt.table(mgus_fit("sex").cif(u=70, s=5), data=mgus_data())


def test_coefficients_have_reference_levels_and_counts():
    frame = FRAME.assign(third=FRAME.index % 3, hgb=np.sin(FRAME.id).where(FRAME.id % 50 > 0))
    data = bt.prepare(frame, u="age", missing="drop", **MGUS)
    model = bt.HazardModel(data, covariates="sex + hgb + C(third)", segments=(3, 3))
    found = model.fit(draws=200, random_seed=1).coefficients()
    table, heading = bt.table(found, data=data), "Hazard ratio (95% interval)"
    levels = [("sex", "F"), ("sex", "M"), ("hgb", ""), *(("third", x) for x in "012")]
    assert table.index.tolist() == levels
    assert table.loc[("sex", "F"), heading].tolist() == ["1 (reference)"] * 2
    ratios = np.exp(found.loc[("death", "sex[T.M]")])
    assert table.loc[("sex", "M"), (heading, "death")] == cell(ratios)
    used = frame.dropna(subset="hgb")
    assert len(used) < len(frame)
    assert table["People"].iloc[2:].tolist() == [
        f"{len(used):,}",
        *used.groupby("third").size().astype(str),
    ]
    deaths = (used.outcome == "death").groupby(used.sex).sum()
    assert table["Events", "death"].iloc[:2].tolist() == deaths.astype(str).tolist()


def test_regressions_of_time_lost_and_ungrouped_counts():
    fit = bt.RMTLRegression(FRAME, **MGUS, cause="death", horizons=10, covariates="sex").fit()
    assert "0 (reference)" in bt.table(fit.coefficients()).to_numpy()
    assert bt.table(fit.effects()).shape == (2, 1)
    counts = bt.PCLM([10, 40, 25], [0, 5, 10, 20], names="age").fit().counts()
    assert bt.table(counts).index.name == "age"


LABELS = ["=1+1", "<b>a & b</b>", r"\input{x}_50%", "[50, 60)", "#N/A", "bell\a"]


@pytest.fixture
def awkward():
    parts = {"estimate": -0.5, "lower": -0.6, "upper": -0.4}
    result = xr.Dataset({k: (("=a_b", "s"), np.full((6, 1), x)) for k, x in parts.items()})
    result = result.assign_coords({"=a_b": LABELS, "s": ("s", [1], {"long_name": "=<i>$"})})
    return bt.table(result.assign_attrs(quantity="cif", prob=0.95))


def test_text_stays_text_in_html_and_latex(awkward):
    for table in (awkward, awkward.T, awkward.reset_index(), pd.concat([awkward, awkward])):
        assert "<b>" not in table.to_html() and "<i>" not in table.to_html()
        latex = table.to_latex()
        assert r"\textbackslash{}input\{x\}\_50\%" in latex and "{[}50, 60)" in latex
        assert not re.search(r"(?<!\\)[%_$#]|[<>]", latex)


def test_text_stays_text_in_spreadsheets(awkward, tmp_path):
    awkward.to_excel(tmp_path / "one.xlsx")
    with pd.ExcelWriter(tmp_path / "two.xlsx") as writer:
        awkward.to_excel(writer, sheet_name="Table 2")
    for name in ("one.xlsx", "two.xlsx"):
        cells = [
            x for row in openpyxl.load_workbook(tmp_path / name).active for x in row if x.value
        ]
        assert {x.data_type for x in cells} == {"s"}
        assert {*LABELS[:-1], "=a_b", "-50.0 (-60.0 to -40.0)"} <= {x.value for x in cells}
    read = pd.read_csv(io.StringIO(awkward.to_csv()), header=None)
    assert read.iloc[3].tolist() == ["'=1+1", "-50.0 (-60.0 to -40.0)"]


def test_chosen_columns_are_kept_whatever_their_headings(awkward):
    table = awkward.droplevel(0, axis=1).set_axis(["-5%"], axis=1).assign(**{"=b": "other"})
    for write in table.to_latex, table.to_csv, table.to_html:
        text = write(columns=["-5%"])
        assert text.count("-50.0 (-60.0 to -40.0)") == 6 and "other" not in text
    assert "-50.0 (-60.0" in awkward.to_latex(columns=[awkward.columns[0]])
    assert "OTHER" in table.set_axis(["a", "b_%"], axis=1).to_latex(formatters={"b_%": str.upper})


def test_files_say_how_they_are_encoded(awkward, tmp_path):
    table, path = awkward.rename(index={"#N/A": "décès \N{DAGGER}"}), tmp_path / "table"
    table.to_html(path)
    assert path.read_bytes().startswith(b'<meta charset="utf-8">') and "décès" in path.read_text(
        "utf-8"
    )
    table.to_html(path, encoding="ascii")
    table.to_html(file := io.StringIO())
    for text in path.read_text(), file.getvalue():
        assert text.isascii() and "décès \N{DAGGER}" in html.unescape(text)
    table.to_csv(path)
    table.to_csv(path, mode="a")
    assert path.read_bytes().count(codecs.BOM_UTF8) == 1 and path.read_bytes().startswith(
        codecs.BOM_UTF8
    )
    assert not table.to_csv().startswith("\ufeff")
    awkward.to_csv(path)
    assert path.read_bytes().isascii()


def test_bad_arguments_are_named():
    fit = mgus_fit()
    result = fit.cif(u=70, s=5)
    for estimate, options, words in [
        (fit.draws("cif", u=70, s=5), {}, "bt.summarize"),
        (result.to_dataframe(), {}, "coefficients"),
        (fit.coefficients(), {}, "covariates="),
        (result, {"columns": "group"}, "among"),
        (result, {"data": FRAME}, "bt.prepare"),
        (result, {"data": fit.data}, "individual records"),
        (result, {"digits": -1}, "digits"),
        (fit.cif(u=70, s=[5, 5]), {}, "once"),
    ]:
        with pytest.raises(bt.DataError, match=words):
            bt.table(estimate, **options)


def test_interactions_and_odd_names_are_written_plainly():
    people = bt.datasets.mgus2().rename(columns={"sex": "at: birth"})
    people["lab: hgb"] = people["id"] % 7
    data = bt.prepare(people, u="age", s="years", event="outcome", censored="censored")
    model = bt.HazardModel(data, covariates="C(`at: birth`) * `lab: hgb`")
    shown = bt.table(model.fit(draws=0).coefficients())
    names = ["at: birth", "lab: hgb", "at: birth = M \N{MULTIPLICATION SIGN} lab: hgb"]
    assert list(shown.index.unique("covariate")) == names


def test_net_survival_above_one_stays_in_percent():
    cohort = bt.datasets.mgus2_deaths().query("years > 1 or id % 4 == 0")
    roles = {"u": "age", "s": "years", "event": "died", "year": "year", "completed_age": True}
    net = bt.pohar_perme(cohort, **roles, life_table=bt.datasets.minnesota(), at=1)
    assert net["upper"] > 1
    assert bt.table(net).iloc[0, 0] == cell(net.isel(s=0), 100, 1)


def test_an_only_cause_that_is_true_heads_nothing():
    data = bt.prepare(FRAME.assign(died=FRAME.outcome == "death"), s="years", event="died")
    fit = bt.HazardModel(data, covariates="sex").fit(draws=20, random_seed=1)
    for estimate in fit.coefficients(), fit.standardize(FRAME, s=5):
        for columns in None, "cause":
            table = bt.table(estimate, data=data, columns=columns)
            assert "True" not in table.to_string() and "Events" in table.to_string()


def test_a_result_that_was_multiplied_is_not_multiplied_again():
    result = mgus_fit().cif(u=70, s=5).sel(cause="death")
    assert bt.table(100 * result, digits=1).iloc[0, 0] == bt.table(result).iloc[0, 0]


def test_counts_say_when_they_are_of_other_people_than_the_average():
    result = mgus_fit().standardize(FRAME[:300], s=5, by="sex")
    assert "People (in the data)" in bt.table(result, data=mgus_data())
    assert "People (whole cohort)" in bt.table(result.sel(sex="F", drop=True), data=mgus_data())


def test_a_long_heading_is_printed_as_a_title_and_stretches_no_column():
    draws = xr.DataArray(np.full((10, 2), 1.5), {"s": [5, 10]}, ("draw", "s"), "word " * 30)
    table = bt.table(bt.summarize(draws))
    lines = repr(table).splitlines()
    assert lines[0].startswith("Word word") and max(map(len, lines)) <= 80
    assert table.iloc[-1, -1] in lines[-1]
