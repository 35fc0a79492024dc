"""Which columns of a published life table hold the ages, years, rates and strata."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, warn
from ..io.columns import listing, numbers
from ..io.names import name_key

MAX_STRATA = 500

# The columns' names, as ``_key`` leaves them, in order of preference.
AGE = ("age", "agegroup", "agegrp", "attainedage", "x", "ageinterval")
YEAR = ("year", "calendaryear", "period", "per", "timeperiod", "time")
DAILY = ("freq", "dailyrate", "rateperday", "dailyhazard")
# These do not say what they measure, so the title may.
_BARE = ("value", "obsvalue")
_UNNAMED = (*_BARE, "total")
RATE = ("rate", "mx", "haz", "hazard", "deathrate", "mortalityrate", *DAILY, *_BARE)
# Those who survive, of this many.
SURVIVING = {"prob": 1.0, "px": 1.0, "survprob": 1.0, "expectedrate": 1e6}
_PREFERRED = (*RATE, *SURVIVING, "qx")
_VALUES = (*_PREFERRED, "total", "lx")
_SYMBOLS = ("mx", "px", "qx")
_OTHER_FUNCTIONS = {"ax", "dx", "tx", "ex", "openinterval", "deaths", "exposure", "pop"}
_IN_WORDS = {
    "qx": r"probabilit\w+ of (dying|death)|(death|mortality) probabilit|probdeath|sterbewahrsch",
    "px": r"probabilit\w+ of surviv|survival probabilit|probsurv",
}
_SEXES = {
    **dict.fromkeys(("female", "females", "women"), "Female"),
    **dict.fromkeys(("male", "males", "men"), "Male"),
}
_REMARK = re.compile("note|source|comment|remark|flag|^units?$|version|method|indic|measure")


class Layout(NamedTuple):
    """The ``frame``'s columns by role. ``kind`` is what ``value`` measures, such as "qx"."""

    frame: pd.DataFrame
    age: Any
    year: Any
    value: Any
    kind: str
    others: list[Any]


def layout_of(frame: pd.DataFrame, title: str) -> Layout:
    """``title`` is any text that stood above the table."""
    if re.search(r"\(cohort \d+x\d+\)", title, re.IGNORECASE):
        raise DataError("Its years are years of birth. Use the period table, not the cohort one.")
    frame = _with_sex(_sexes_stacked(frame), title)
    age, year, value = _required(frame, AGE), _required(frame, YEAR), _value_column(frame)
    others = [x for x in frame.columns.drop([age, year, value]) if _may_be_stratum(x, frame[x])]
    kind = _key(value) if _key(value) in _VALUES else _symbols(value)[0]
    if kind in _UNNAMED:
        said = [str(frame[x].iloc[0]) for x in others if frame[x].nunique() == 1]
        kind = _described(" ".join([title, *said]))
    return Layout(frame, age, year, value, kind, others)


def _words(text: Any) -> list[str]:
    """In lower case, with ``q(x)``, ``nqx`` and ``5q_x`` all written ``qx``."""
    text = re.sub(r"(?<![a-z])[n\d]*_?([a-z])[ _]?\(?x(?![a-z])", r" \1x", str(text).casefold())
    return re.findall(r"[^\W_]+", text)


def _key(name: Any) -> str:
    """Without a unit in brackets, as in ``Age (years)``."""
    return name_key("".join(_words(re.sub(r"(?<=\w{3}) ?\((x|years?|yrs)\)$", "", str(name)))))


def _symbols(text: Any) -> list[str]:
    return [x for x in _SYMBOLS if x in _words(text)]


def _find(names: Sequence[Any], keys: Collection[str]) -> Any:
    found = {_key(name): name for name in names[::-1]}
    return next((found[key] for key in keys if key in found), None)


def _required(frame: pd.DataFrame, keys: tuple[str, ...]) -> Any:
    if (name := _find(frame.columns, keys)) is None:
        raise DataError(
            f"The life table needs a column called {keys[0]!r}, but has "
            f"{listing(frame.columns, 20)}. Add or rename one."
        )
    return _only(frame, name)


def _only(frame: pd.DataFrame, name: Any) -> Any:
    if list(frame.columns).count(name) > 1:
        raise DataError(f"Several columns of the life table are called {name!r}. Keep one.")
    return name


def _numeric_columns(frame: pd.DataFrame) -> list[Any]:
    return [
        name
        for name, values in frame.items()
        if pd.to_numeric(values.dropna()[:1000].astype(object), "coerce").notna().any()
    ]


def _value_column(frame: pd.DataFrame) -> Any:
    """A name that is all symbol comes first, then one that has it, as in ``Dying (qx)``."""
    numeric = _numeric_columns(frame)
    named = [name for name in numeric if len(_symbols(name)) == 1]
    name = _find(numeric, _PREFERRED)
    if name is None and len(named) > 1 and len({_symbols(x)[0] for x in named}) < len(named):
        raise DataError(f"The life table's rates could be in {listing(named)}. Keep one of these.")
    found = name, *named, _find(numeric, _VALUES), _find(frame.columns, _VALUES)
    if (name := next((x for x in found if x is not None), None)) is None:
        raise DataError(
            "The life table needs a column called 'rate' (deaths per person-year), 'qx' (the "
            "probability of dying) or 'px' (that of surviving), but has "
            f"{listing(frame.columns, 20)}. Rename one as what it is."
        )
    return _only(frame, name)


def _described(text: str) -> str:
    """What a title says that the numbers are. A symbol counts for more than words."""
    kinds = _symbols(text) or [x for x, own in _IN_WORDS.items() if re.search(own, text, re.I)]
    if len(kinds) > 1:
        warn(
            f"The life table's title names {listing(kinds)}, and its numbers were taken as death "
            "rates. Name their column as what they are: 'mx', 'qx' or 'px'.",
            DataWarning,
        )
    return kinds[0] if len(kinds) == 1 else "rate"


def _sexes_stacked(frame: pd.DataFrame) -> pd.DataFrame:
    """A row for each sex, from columns such as ``Male`` or ``qx_male``. The total is no stratum."""
    if _find(_numeric_columns(frame), _PREFERRED) is not None:
        return frame
    by_kind: dict[str, dict[Any, str]] = {}
    for name in frame.columns:
        if len(sexes := [x for x in _words(name) if x in _SEXES]) == 1:
            rest = "".join(x for x in _words(name) if x not in _SEXES)
            label = _SEXES[sexes[0]] if rest else name
            by_kind.setdefault((_symbols(name) or [rest or "value"])[0], {})[name] = label
    if (kind := _find(list(by_kind), _VALUES)) is None:
        return frame
    wide = {*_SEXES, "total"}
    rest = frame[[x for x in frame.columns if not wide.intersection(_words(x))]]
    return pd.concat(
        rest.assign(sex=label, **{kind: numbers(frame, name, "a rate")})
        for name, label in by_kind[kind].items()
    )


def _with_sex(frame: pd.DataFrame, title: str) -> pd.DataFrame:
    """The Human Mortality Database says only in the title whom a table is about."""
    sexes = {_SEXES[x] for x in _words(title) if x in _SEXES}
    about_one = len(sexes) == 1 and re.search(r"life tables?\b", title, re.IGNORECASE)
    return frame.assign(sex=sexes.pop()) if about_one and not any(map(is_sex, frame)) else frame


def is_sex(name: Any) -> bool:
    return name_key(name) in ("sex", "gender")


def _may_be_stratum(name: Any, values: pd.Series) -> bool:
    """Row numbers, measurements and a life table's other functions are not."""
    functions = {*_VALUES, *_OTHER_FUNCTIONS}
    if _key(name) in functions or re.fullmatch(r"(unnamed:\d+)?", name_key(name)):
        return False
    if values.dtype.kind not in "iuf":
        return True
    distinct = values.dropna().unique()
    return 0 < len(distinct) <= MAX_STRATA and not (distinct % 1).any()


def strata_among(cells: np.ndarray, others: pd.DataFrame) -> list[Any]:
    """The columns that are needed to tell apart the rows of one cell of age and year.

    The sex stays, and so does a column with one value unless it is a remark: they say whom the
    table is about, and are checked against the records.
    """
    codes = {x: pd.factorize(own, use_na_sentinel=False)[0] for x, own in others.items()}
    remark = {x: bool(_REMARK.search(name_key(x))) for x in codes}

    def count(names: list[Any]) -> int:
        rows = cells
        for name in names:
            rows = pd.factorize(rows * (codes[name].max() + 1) + codes[name])[0]
        return len(pd.unique(rows))

    kept, rows = list(codes), count(list(codes))
    for name in sorted(kept, key=lambda x: (remark[x], codes[x].max()))[::-1]:
        constant = not codes[name].any() and others[name].notna().all()
        fewer = [x for x in kept if x != name]
        if not is_sex(name) and (remark[name] or not constant) and count(fewer) == rows:
            kept = fewer
    return kept
