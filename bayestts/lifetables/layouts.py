"""Which columns of a published life table hold the ages, years, rates and strata.

Each publisher names them in its own way. This file goes by the names and the title, and
``reading`` then converts the numbers. A *stratum* is a part of the population that has its own
rates, such as a sex or a region.

The life table's usual symbols appear throughout: mx is the death rate at age x, qx the probability
of dying before the next age listed, px is 1 - qx, and lx the survivors to age x.
"""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, warn
from .._types import ColumnName
from ..io.columns import listing, numbers
from ..io.names import name_key

# The most strata that a life table may have.
MAX_STRATA = 500
# A column counts as numeric if any of its first so many values is a number.
_VALUES_SAMPLED = 1000

# The names of columns, as ``_key`` leaves them, each in order of preference.
AGE = ("age", "agegroup", "agegrp", "attainedage", "x", "ageinterval")
YEAR = ("year", "calendaryear", "period", "per", "timeperiod", "time")
# Rates that are usually per day. "freq" is what R calls those of its rate tables in a frame.
DAILY = ("freq", "dailyrate", "rateperday", "dailyhazard")
_PLAIN_VALUE = ("value", "obsvalue")
# These do not say what they measure, so the title may.
_UNEXPLAINED = (*_PLAIN_VALUE, "total")
RATE = ("rate", "mx", "haz", "hazard", "deathrate", "mortalityrate", *DAILY, *_PLAIN_VALUE)
# Columns of those who survive, each with the number of people that they are out of.
SURVIVING = {"prob": 1.0, "px": 1.0, "survprob": 1.0, "expectedrate": 1e6}
_PREFERRED_MEASURES = (*RATE, *SURVIVING, "qx")
_MEASURES = (*_PREFERRED_MEASURES, "total", "lx")
# A life table's further columns, which are neither used nor strata.
_OTHER_FUNCTIONS = {"ax", "dx", "tx", "ex", "openinterval", "deaths", "exposure", "pop"}

# The symbols that are looked for inside longer names, and in titles.
_SYMBOLS = ("mx", "px", "qx")
_SYMBOL_IN_WORDS = {
    "qx": r"probabilit\w+ of (dying|death)|(death|mortality) probabilit|probdeath|sterbewahrsch",
    "px": r"probabilit\w+ of surviv|survival probabilit|probsurv",
}
_SEXES = {
    **dict.fromkeys(("female", "females", "women"), "Female"),
    **dict.fromkeys(("male", "males", "men"), "Male"),
}
# The names of columns that comment on the numbers.
_REMARK = re.compile("note|source|comment|remark|flag|^units?$|version|method|indic|measure")


class Layout(NamedTuple):
    """A life table with one rate on each row of its ``frame``, and its columns by role.

    ``measure`` says what the numbers in the column ``value`` are, such as "mx" or "qx".
    ``possible_strata`` are the other columns that may tell parts of the population apart.
    """

    frame: pd.DataFrame
    age: ColumnName
    year: ColumnName
    value: ColumnName
    measure: str
    possible_strata: list[ColumnName]


def layout_of(frame: pd.DataFrame, title: str) -> Layout:
    """Find the columns of a life table. ``title`` is any text that stood above it in its file."""
    if re.search(r"\(cohort \d+x\d+\)", title, re.IGNORECASE):
        raise DataError("Its years are years of birth. Use the period table, not the cohort one.")
    frame = _with_sexes_stacked(frame)
    frame = _with_sex_from_title(frame, title)
    age = _required_column(frame, AGE)
    year = _required_column(frame, YEAR)
    value = _value_column(frame)
    others = frame.columns.drop([age, year, value])
    possible_strata = [name for name in others if _may_be_stratum(name, frame[name])]

    measure = _key(value)
    if measure not in _MEASURES:
        measure = _symbols(value)[0]
    if measure in _UNEXPLAINED:
        # A column with one value, such as an indicator's name, may say it as well as the title.
        constant = [name for name in possible_strata if frame[name].nunique() == 1]
        captions = [str(frame[name].iloc[0]) for name in constant]
        measure = _measure_in_title(" ".join([title, *captions]))
    return Layout(frame, age, year, value, measure, possible_strata)


def _words(text: ColumnName) -> list[str]:
    """The words of a name or a title in lower case. ``q(x)``, ``nqx`` and ``5q_x`` become qx."""
    text = re.sub(r"(?<![a-z])[n\d]*_?([a-z])[ _]?\(?x(?![a-z])", r" \1x", str(text).casefold())
    return re.findall(r"[^\W_]+", text)


def _key(name: ColumnName) -> str:
    """A name without case, punctuation or a unit in brackets: ``Age (years)`` becomes "age"."""
    without_unit = re.sub(r"(?<=\w{3}) ?\((x|years?|yrs)\)$", "", str(name))
    return name_key("".join(_words(without_unit)))


def _symbols(text: ColumnName) -> list[str]:
    """Those of mx, px and qx that a name or a title has as words."""
    return [symbol for symbol in _SYMBOLS if symbol in _words(text)]


def _preferred_name(names: Sequence[ColumnName], keys: Collection[str]) -> ColumnName | None:
    """The first of the ``names`` that has the earliest of the ``keys``, or None if none has any."""
    name_by_key = {_key(name): name for name in names[::-1]}
    return next((name_by_key[key] for key in keys if key in name_by_key), None)


def _required_column(frame: pd.DataFrame, keys: tuple[str, ...]) -> ColumnName:
    name = _preferred_name(frame.columns, keys)
    if name is None:
        raise DataError(
            f"The life table needs a column called {keys[0]!r}, but has "
            f"{listing(frame.columns, 20)}. Add or rename one."
        )
    _refuse_repeated_name(frame, name)
    return name


def _refuse_repeated_name(frame: pd.DataFrame, name: ColumnName) -> None:
    if list(frame.columns).count(name) > 1:
        raise DataError(f"Several columns of the life table are called {name!r}. Keep one.")


def _numeric_columns(frame: pd.DataFrame) -> list[ColumnName]:
    """The columns that hold any numbers, even as text."""
    numeric = []
    for name, values in frame.items():
        first_values = values.dropna()[:_VALUES_SAMPLED].astype(object)
        if pd.to_numeric(first_values, errors="coerce").notna().any():
            numeric.append(name)
    return numeric


def _value_column(frame: pd.DataFrame) -> ColumnName:
    """The column of the rates, or of the probabilities or survivors that they follow from.

    A well-known name comes first, and then one that has a symbol in it, as ``Dying (qx)`` has.
    """
    numeric = _numeric_columns(frame)
    well_known = _preferred_name(numeric, _PREFERRED_MEASURES)
    with_symbol = [name for name in numeric if len(_symbols(name)) == 1]
    distinct_symbols = {_symbols(name)[0] for name in with_symbol}
    if well_known is None and len(distinct_symbols) < len(with_symbol):
        raise DataError(
            f"The life table's rates could be in {listing(with_symbol)}. Keep one of these."
        )
    candidates = [
        well_known,
        *with_symbol,
        _preferred_name(numeric, _MEASURES),
        _preferred_name(frame.columns, _MEASURES),  # it has no numbers, which is refused later
    ]
    for name in candidates:
        if name is not None:
            _refuse_repeated_name(frame, name)
            return name
    raise DataError(
        "The life table needs a column called 'rate' (deaths per person-year), 'qx' (the "
        "probability of dying) or 'px' (that of surviving), but has "
        f"{listing(frame.columns, 20)}. Rename one as what it is."
    )


def _measure_in_title(title: str) -> str:
    """What a title says that the numbers are, or else "rate". A symbol outranks words."""
    measures = _symbols(title)
    if not measures:
        measures = [
            symbol
            for symbol, words in _SYMBOL_IN_WORDS.items()
            if re.search(words, title, re.IGNORECASE)
        ]
    if len(measures) > 1:
        warn(
            f"The life table's title names {listing(measures)}, and its numbers were taken as "
            "death rates. Name their column as what they are: 'mx', 'qx' or 'px'.",
            DataWarning,
        )
    return measures[0] if len(measures) == 1 else "rate"


def _with_sexes_stacked(frame: pd.DataFrame) -> pd.DataFrame:
    """A table with a column for each sex, such as ``Male`` or ``qx_male``, as rows for each sex.

    The total of both sexes is left out, as it is no stratum. Any other table is returned as it is.
    """
    if _preferred_name(_numeric_columns(frame), _PREFERRED_MEASURES) is not None:
        return frame
    columns_by_measure = _columns_of_one_sex(frame)
    measure = _preferred_name(list(columns_by_measure), _MEASURES)
    if measure is None:
        return frame
    sex_words = {*_SEXES, "total"}
    common = frame[[name for name in frame.columns if sex_words.isdisjoint(_words(name))]]
    return pd.concat(
        common.assign(sex=sex, **{str(measure): numbers(frame, name, "a rate")})
        for name, sex in columns_by_measure[str(measure)].items()
    )


def _columns_of_one_sex(frame: pd.DataFrame) -> dict[str, dict[ColumnName, str]]:
    """For each measure, the columns whose names mention one sex, each with that sex's label."""
    columns_by_measure: dict[str, dict[ColumnName, str]] = {}
    for name in frame.columns:
        sexes = [word for word in _words(name) if word in _SEXES]
        if len(sexes) != 1:
            continue
        other_words = "".join(word for word in _words(name) if word not in _SEXES)
        if not other_words:
            measure = "value"
            label = name
        else:
            symbols = _symbols(name)
            measure = symbols[0] if symbols else other_words
            label = _SEXES[sexes[0]]
        columns_by_measure.setdefault(measure, {})[name] = label
    return columns_by_measure


def _with_sex_from_title(frame: pd.DataFrame, title: str) -> pd.DataFrame:
    """Add a column of the sex if only the title names it, as in the Human Mortality Database."""
    sexes = {_SEXES[word] for word in _words(title) if word in _SEXES}
    is_about_one_sex = len(sexes) == 1 and re.search(r"life tables?\b", title, re.IGNORECASE)
    if is_about_one_sex and not any(map(is_sex, frame.columns)):
        return frame.assign(sex=sexes.pop())
    return frame


def is_sex(name: ColumnName) -> bool:
    """Whether a column's name says that it holds the sex."""
    return name_key(name) in ("sex", "gender")


def _may_be_stratum(name: ColumnName, values: pd.Series) -> bool:
    """Whether a column holds labels, and not row numbers, measurements or a function such as ex."""
    is_function = _key(name) in (*_MEASURES, *_OTHER_FUNCTIONS)
    is_nameless = re.fullmatch(r"(unnamed:\d+)?", name_key(name))
    if is_function or is_nameless:
        return False
    if values.dtype.kind not in "iuf":
        return True
    distinct = values.dropna().unique()
    return 0 < len(distinct) <= MAX_STRATA and not (distinct % 1).any()


def strata_among(cells: np.ndarray, candidates: pd.DataFrame) -> list[ColumnName]:
    """Those of the ``candidates`` that are needed to tell apart the rows of one age and year.

    ``cells`` numbers each row's pair of age and year. The sex always stays, and so does a column
    with one value unless it is a remark: they say whom the table is about, and are checked against
    the records.
    """
    codes = {
        name: pd.factorize(values, use_na_sentinel=False)[0] for name, values in candidates.items()
    }
    is_remark = {name: bool(_REMARK.search(name_key(name))) for name in codes}

    def rows_told_apart(names: list[ColumnName]) -> int:
        combination = cells
        for name in names:
            combination = pd.factorize(combination * (codes[name].max() + 1) + codes[name])[0]
        return len(pd.unique(combination))

    strata = list(codes)
    distinct_rows = rows_told_apart(strata)
    # Remarks are the first to be tried for dropping, and then the columns with the most values.
    ranked = sorted(strata, key=lambda name: (is_remark[name], codes[name].max()))
    for name in reversed(ranked):
        is_constant = not codes[name].any() and candidates[name].notna().all()
        if is_sex(name) or (is_constant and not is_remark[name]):
            continue
        fewer = [other for other in strata if other != name]
        if rows_told_apart(fewer) == distinct_rows:
            strata = fewer
    return strata
