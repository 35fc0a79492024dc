import json

import formulaic
import numpy as np
import pandas as pd
import pytest
from formulaic import Formula
from numpy.testing import assert_allclose, assert_array_equal

from bayestts import DataError
from bayestts.formulas import levels
from bayestts.formulas.collinearity import check_independent
from bayestts.formulas.complete_records import formula_columns, read_complete
from bayestts.formulas.design import Design
from bayestts.formulas.parsing import parse_terms
from bayestts.records.columns import Columns


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(1)
    n = 300
    return pd.DataFrame(
        {
            "age": rng.uniform(40, 90, n),
            "sex": rng.choice(["M", "F"], n),
            "arm": rng.choice(["b", "c", "a"], n),
            "stage": rng.integers(1, 4, n),
            "smokes": rng.random(n) < 0.3,
            "tumour size (mm)": rng.uniform(1, 50, n),
            "id": [f"p{i}" for i in range(n)],
        }
    )


def reloaded(design):
    return Design.from_spec(json.loads(json.dumps(design.to_spec())))


@pytest.mark.parametrize(
    "formula",
    [
        "sex + age",
        "arm * sex * age",
        "arm:age",
        "arm:sex",
        "arm + arm:sex",
        "(arm + sex + age)**2",
        "C(stage) + I(age**2) + np.log(age) + {age / 10}",
        "C(arm, contr.treatment('b')) + C(stage, levels=[3, 1, 2])",
        "C(arm, Treatment(reference='c')):center(age)",
        "scale(age) + standardize(stage) + log(`tumour size (mm)`) + `tumour size (mm)`",
        "poly(age, 3) + bs(stage * age, df=5):sex",
        "cr(age, df=4, constraints='center') + scale(center(stage) ** 2)",
    ],
)
def test_matches_formulaic_also_for_new_rows_after_reloading(people, formula):
    expected = formulaic.model_matrix(formula, people).drop(columns="Intercept")
    design, x = Design.learn(formula, people)
    assert sorted(design.terms) == sorted(expected.columns)
    assert_allclose(x, expected[list(design.terms)].to_numpy(float), atol=1e-12)
    assert reloaded(design) == design
    assert_allclose(reloaded(design).matrix(people.iloc[[7, 7, 2]]), x[[7, 7, 2]], atol=1e-12)


def test_order_of_terms_and_levels(people):
    arm = pd.Categorical(people["arm"], ["unused", "c", "a", "b"])
    design, x = Design.learn("~ age * smokes + arm", people.assign(arm=arm))
    assert design.terms == ("age", "smokes", "age:smokes", "arm[T.a]", "arm[T.b]")
    assert design.columns == ("age", "smokes", "arm")
    assert_array_equal(x[:, 1], people["smokes"])
    assert_array_equal(design.matrix(people.assign(smokes=people["smokes"] * 1)), x)
    assert Design.learn("1", people)[1].shape == (len(people), 0)


def test_comparisons(people):
    _, x = Design.learn(
        "I(50 < age <= 70) + I(arm in ['a', 'c']) + I((sex == 'M') & ~smokes) + I(smokes + smokes)",
        people,
    )
    assert_array_equal(x[:, 0], people["age"].between(50, 70))
    assert_array_equal(x[:, 1], people["arm"] != "b")
    assert_array_equal(x[:, 2], (people["sex"] == "M") & ~people["smokes"])
    assert_array_equal(x[:, 3], 2 * people["smokes"])


def test_natural_spline_leaves_room_for_the_intercept(people):
    design, x = Design.learn("cr(age, df=3)", people)
    check_independent(x, design.terms)
    assert x.shape[1] == 3


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow", "object"])
def test_dtypes_and_index_do_not_matter(people, backend):
    formula = "age + arm + smokes + C(stage)"
    design, x = Design.learn(formula, people)
    other = (
        people.astype(object)
        if backend == "object"
        else people.convert_dtypes(dtype_backend=backend)
    ).set_axis([0] * len(people))
    assert Design.learn(formula, other)[0] == design
    assert_array_equal(design.matrix(other), x)


def test_columns_and_gaps():
    frame = pd.DataFrame({"a b": [1, np.nan, 3], "c": ["x", "y", " "], "d": [None, True, False]})
    assert formula_columns("log(`a b`):c + `a b`", frame) == ["a b", "c"]
    assert [list(np.flatnonzero(levels.gaps(frame, name))) for name in frame] == [[1], [2], [0]]
    frame = frame.reindex(range(4)).assign(s=1.0, event=1)
    frame.iloc[3, :3] = 4, "x", True
    records, kept = read_complete(frame, Columns("s", "event", missing="drop"), "`a b` + c + d")
    assert records.lacking == {"a b": 1, "c": 1, "d": 1}
    assert list(records.position) == list(kept.index) == [3]
    with pytest.raises(DataError, match="No rows are left"):
        read_complete(frame.assign(s=np.nan), Columns("s", "event", missing="drop"), "`a b`")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("agee", "no column 'agee'.*Did you mean 'age'"),
        ("id", "'id'.*300 different values"),
        ("C(age)", "300 different values"),
        ("age + age**2", r"I\(age\*\*2\)"),
        ("I(age^2)", r"\*\* for powers"),
        ("sex - 1", "intercept"),
        ("age ~ sex", "right-hand side"),
        ("age +", "Cannot read"),
        ("tumour size", "back-ticks"),
        (".", "Cannot read"),
        ("", "must be a formula"),
        (["age"], "must be a formula"),
        ("log(stage - 1)", "not finite in"),
        ("bs(log(stage - 1), df=4)", "not finite in"),
        ("I(age * 9**9**9)", "not finite"),
        ("log(sex)", "numbers, not labels"),
        ("I(sex == 'm')", "'m' is not among 'F', 'M'"),
        ("I(stage == '1')", "numbers with text"),
        ("np.log(age, age)", "takes 1"),
        ("poly(age, 10000000000)", "limit is 100"),
        ("bs(age, df=40):arm", "limit is 100"),
        ("C(arm, contr.treatment('z'))", "reference level"),
        ("C(arm, levels=['a', 'b'])", "leave out 'c'"),
        ("C(age > 0)", "constant"),
        ("I(age.mean())", "not allowed"),
        ("np.load(age)", "not allowed"),
        ("I([a for a in age])", "not allowed"),
        ("scale(age, _state=1)", "not allowed"),
    ],
)
def test_bad_formulas(people, formula, message):
    with pytest.raises(DataError, match=message):
        Design.learn(formula, people)


def test_bad_columns(people):
    with pytest.raises(DataError, match="'Yes' and 'yes'"):
        Design.learn("a", pd.DataFrame({"a": ["Yes", "yes", "no"]}))
    with pytest.raises(DataError, match="stored as text"):
        Design.learn("age", people.assign(age=people["age"].round().astype(str)))
    design, _ = Design.learn("bs(age, df=4) + sex + C(stage)", people)
    for change, message in [
        ({"sex": "X"}, "'sex' has 'X'"),
        ({"stage": 7}, "has 7"),
        ({"sex": ""}, "'sex' is missing"),
        ({"age": np.nan}, "'age' is missing"),
        ({"age": 120}, "covers only"),
    ]:
        with pytest.raises(DataError, match=message):
            design.matrix(people.head(2).assign(**change))
    with pytest.raises(DataError, match="no column 'sex'"):
        design.matrix(people.drop(columns="sex"))


def test_a_stored_expression_is_never_run(people, tmp_path):
    spec = Design.learn("log(age)", people)[0].to_spec()
    spec["factors"][0]["text"] = f"log(age + open({str(tmp_path / 'ran')!r}, 'w').write('1'))"
    with pytest.raises(DataError, match="not allowed"):
        Design.from_spec(spec)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_independence_whatever_the_units(people, unit):
    a, b, c = people["age"] * unit, people["stage"] + 1e6, people["tumour size (mm)"]
    check_independent(np.column_stack([a, b, c]), "abc")
    with pytest.raises(DataError, match="'d' is collinear with 'a', 'c',"):
        check_independent(np.column_stack([a, b, c, 3 - a / unit + c]), "abcd")
    with pytest.raises(DataError, match="'b' is constant"):
        check_independent(np.column_stack([a, 0 * a + unit]), "ab")


def sum_of(letter, count):
    return "(" + " + ".join(f"{letter}{i}" for i in range(count)) + ")"


@pytest.mark.parametrize(
    "formula",
    [
        sum_of("x", 40) + "**6",
        sum_of("x", 40) + "^(6)",
        f"({sum_of('x', 12)}**2)**6",
        "*".join(sum_of(letter, 30) for letter in "abcdef"),
        ":".join(sum_of(letter, 30) for letter in "abcdef"),
        f"{sum_of('x', 40)}**6 - {sum_of('x', 40)}**6",
        f"a / {sum_of('x', 40)}**6",
    ],
    ids=["power", "caret", "nested", "crossed", "products", "taken away", "within"],
)
def test_a_formula_with_millions_of_terms_is_refused_without_making_them(formula):
    with pytest.raises(DataError, match="the limit is 100"):
        parse_terms(formula)


@pytest.mark.parametrize(
    ("formula", "count"),
    [
        (sum_of("x", 100), 100),
        (sum_of("x", 13) + "**2", 91),
        (sum_of("x", 7) + "**4", 98),
        (f"{sum_of('x', 6)}**6 + {sum_of('y', 37)}", 100),
        ("a * b * c * d * e * f", 63),
        ("*".join([sum_of("x", 7)] * 4), 98),
        (f"{sum_of('x', 30)}**2 - {sum_of('x', 29)}**2", 30),
    ],
    ids=["sum", "pairs", "fourth power", "sixth power", "crossed", "repeats", "taken away"],
)
def test_formulas_up_to_the_limit_are_taken(formula, count):
    assert len(parse_terms(formula)) == count


@pytest.mark.parametrize("count", [101, 2000])
def test_a_sum_beyond_the_limit_is_refused(count):
    with pytest.raises(DataError, match="the limit is 100"):
        parse_terms(sum_of("x", count))


@pytest.mark.parametrize("power", ["1.5", "c", "(7)"])
def test_a_power_must_be_a_small_whole_number(power):
    with pytest.raises(DataError, match="whole number from 1 to 6"):
        parse_terms(f"(a + b)**{power}")


@pytest.mark.parametrize(
    "formula",
    ["(a + b + c + d)**3", "(b:a + c + a)^2 - a:c", "(a + b)**6 * c", "a / (b + c) + (c + d)**1"],
)
def test_terms_come_as_formulaic_gives_them(formula):
    ours = [":".join(factor.text for factor in term) for term in parse_terms(formula)]
    assert ours == [str(term) for term in Formula(formula, _ordering="none")][1:]
