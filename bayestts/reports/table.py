"""Estimates and coefficients as tables of text, for a manuscript."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import as_list, finite_number, whole_number
from .._display import printable
from .._errors import DataError
from .._quantities import PROBABILITIES
from ..io.columns import listing
from ..plots import labels
from .headcounts import Headcounts
from .text_table import TextTable

LIMITS = ("estimate", "lower", "upper")
EXTRAPOLATED = " \N{DAGGER}"
MAX_CELLS = 1_000_000
MOST_NET_SURVIVAL = 3


def table(
    estimate: xr.Dataset | pd.DataFrame,
    *,
    data: Any = None,
    columns: Hashable | None = None,
    per: float | None = None,
    digits: int | None = None,
) -> pd.DataFrame:
    """An estimate as a table of text, such as ``12.0 (9.9 to 14.3)``.

    Write it with ``to_html`` (which Word opens), ``to_latex``, ``to_excel`` or ``to_csv``. Labels
    stay text in all of them. A dagger marks a value that is extrapolated.

    Parameters
    ----------
    estimate : Dataset or DataFrame
        Any estimate, such as a CIF, a contrast or Aalen-Johansen's; or a fit's ``coefficients()``,
        which gets rows for the reference levels; or a fit's ``check()``, with a row for each check.
    data : LexisData or MultiStateModel, optional
        From ``prepare``. Adds the numbers of people and of events and, at each s, of those at risk.
        They are those of each group, and of each set of ``standardize(by=)``.
    columns : dimension, optional
        What runs across the page. By default the times, or for coefficients the causes.
    per : number, optional
        Multiply by this, as for a rate per 1,000. By default probabilities and their differences
        are in percent, and all else is as it is.
    digits : int, optional
        Decimals. By default one for percentages, and otherwise enough to tell the limits apart.

    Examples
    --------
    >>> risks = bt.table(fit.standardize(bt.datasets.mgus2(), s=[5, 10]), data=data)
    >>> risks["People"].tolist()
    ['1,384', '1,384']
    >>> risks.to_excel("risks.xlsx")
    """
    counts = None if data is None else getattr(data, "_headcounts", lambda: Headcounts(data))()
    if isinstance(estimate, pd.DataFrame) and {*LIMITS} <= {*estimate.columns}:
        if "term" not in estimate.index.names:
            raise DataError(
                "A DataFrame must come from coefficients(), with its index of terms. Give any "
                "other estimate as the Dataset that it was."
            )
        return _coefficients(estimate, counts, columns, per, digits)
    if isinstance(estimate, xr.Dataset) and {"p_value", "flagged"} <= {*estimate}:
        return _checks(estimate, digits)
    if not isinstance(estimate, xr.Dataset) or "estimate" not in estimate:
        raise DataError(
            "A table needs an estimate, such as fit.cif(), or fit.coefficients(). Pass draws "
            "through bt.summarize first."
        )
    return _estimate(estimate, counts, columns, per, digits)


@dataclass(frozen=True)
class _Format:
    """How numbers become text. Without ``digits``, each cell has as many as it needs."""

    per: float
    digits: int | None

    @classmethod
    def of(cls, per: Any, digits: Any, values: np.ndarray, percent: bool, ratio: bool) -> "_Format":
        """``values`` is (3, cell)."""
        per = (100 if percent else 1) if per is None else finite_number(per, "per", positive=True)
        if digits is not None:
            return cls(per, whole_number(digits, "digits", 0, 15))
        if ratio or (percent and per >= 100):
            return cls(per, None if ratio else 1)
        with np.errstate(invalid="ignore"):
            sizes = per * np.where(np.isnan(values[1]), abs(values[0]) / 10, values[2] - values[1])
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        small = np.quantile(sizes, 0.25) if len(sizes) else 0.1
        return cls(per, int(np.clip(1 - np.floor(np.log10(small)), 0, 12)))

    def cell(self, values: np.ndarray) -> str:
        if np.isnan(values[0]):
            return ""
        estimate, lower, upper = self.per * values
        return labels.in_figures(estimate, lower, upper, self.digits)

    def heading(self, words: list[str], attrs: dict[Any, Any], limits: bool) -> str:
        unit = {1: "", 100: ", %"}.get(self.per, f", per {self.per:,.10g}")  # type: ignore[call-overload]
        level = f"{100 * attrs['prob']:g}% " if "prob" in attrs else ""
        kind = "simultaneous band" if attrs.get("simultaneous") else "interval"
        return _text(", ".join(words) + unit + f" ({level}{kind})" * limits)


def _text(label: Any) -> str:
    return printable(f"{label:.10g}" if isinstance(label, (float, np.floating)) else str(label))


def _is_flag(cause: Any) -> bool:
    """Whether an only cause is just the True or 1 of a status column, which is no heading."""
    return not isinstance(cause, str) and bool(cause == 1)


def _count(value: float) -> str:
    return f"{value:,.1f}".removesuffix(".0")


def _across(columns: Any, dims: list[Any], usual: tuple[str, ...]) -> Any:
    if columns is not None and columns not in dims:
        raise DataError(f"columns must be among {listing(dims) or 'the dimensions'}: {columns!r}.")
    return next((x for x in usual if x in dims), None) if columns is None else columns


def _assemble(
    names: list[str], rows: list[tuple[str, ...]], cells: dict[tuple[str, str], Any]
) -> pd.DataFrame:
    """Columns are (heading, label); the labels are left out if there are none."""

    # Levels in the given order, so that the axes count as sorted and selections do not warn.
    def axis(keys: list[Any], names: list[Any]) -> pd.Index:
        coded = [pd.factorize(np.array(x, dtype=object)) for x in zip(*keys, strict=True)]
        index = pd.MultiIndex([x[1] for x in coded], [x[0] for x in coded], names=names)
        return index if len(names) > 1 else index.get_level_values(0)

    keys = [*cells] if any(label for _, label in cells) else [key[:1] for key in cells]
    index = axis(rows, names) if names else pd.Index([""])
    values = np.array([*cells.values()], dtype=object).T
    return TextTable(values, index, axis(keys, [None] * len(keys[0])))


def _labels(result: xr.Dataset, dim: Hashable) -> dict[str, list[str]]:
    """The coordinates that say what each position along ``dim`` is, by the user's names."""
    names = labels.companions(result, dim)
    described = len({*zip(*(result[name].values for name in names), strict=True)})
    if described < result.sizes[dim] or "group" in names or dim in ("u", "s", "t"):
        names = [dim, *names]
    return {_text(labels.long_name(result, n)): [*map(_text, result[n].values)] for n in names}


def _estimate(
    result: xr.Dataset, counts: Headcounts | None, columns: Any, per: Any, digits: Any
) -> pd.DataFrame:
    if not 0 < result["estimate"].size <= MAX_CELLS:
        raise DataError(f"A table has 1 to {MAX_CELLS:,} cells, not {result['estimate'].size:,}.")
    if result.sizes.get("cause") == 1 and _is_flag(result["cause"].item()) and columns != "cause":
        result = result.isel(cause=0)
    dims, attrs = list(result["estimate"].dims), result.attrs
    across = _across(columns, dims, ("s", "horizon", "q"))
    down = [dim for dim in dims if dim != across]
    shape = result["estimate"].transpose(*down, ...)
    width = 1 if across is None else result.sizes[across]

    def laid_out(array: xr.DataArray) -> np.ndarray:
        return array.variable.set_dims(shape.sizes).values.reshape(-1, width)

    values = np.array([laid_out(result.get(name, shape * np.nan)) for name in LIMITS], dtype=float)
    far = laid_out(result.coords.get("extrapolated", xr.DataArray(False)))
    ratio = attrs.get("kind") == "ratio"
    percent = attrs.get("quantity") in PROBABILITIES and not ratio
    # Arithmetic on a result keeps its name. Net survival can pass 1 by itself, but not by far.
    net = attrs.get("long_name") == "net survival" and (values[0] < MOST_NET_SURVIVAL).any()
    percent = percent and (net or not (np.abs(values) > 1 + 1e-9).any())
    form = _Format.of(per, digits, values.reshape(3, -1), percent, ratio)
    words = labels.describe(result) + as_list(attrs.get("population"))
    heading = form.heading(words, attrs, not np.isnan(values[1]).all())

    tops = [""]
    if across is not None:
        named = _labels(result, across)
        parts = [[x if k == "cause" else f"{k} = {x}" for x in own] for k, own in named.items()]
        if [*named] == ["cause"] and width == 1 and _is_flag(result["cause"].item()):
            parts = [[""]]
        tops = [", ".join(words) for words in zip(*parts, strict=True)]
        if len({*tops}) < width:
            raise DataError(f"The columns would repeat a value of {across!r}. Ask for each once.")
    cells: dict[tuple[str, str], Any] = {}
    for k, top in enumerate(tops):
        texts = map(form.cell, values[:, :, k].T)
        cells[heading, top] = [
            x + EXTRAPOLATED * bool(x and y) for x, y in zip(texts, far[:, k], strict=True)
        ]

    if counts is not None:
        # The counts are not those of one age or one kind of person, and must not look so.
        whole = {*dims, *result.coords} & {"u", "t", "row"} or "note" in attrs or "kind" in attrs
        sets = [x for x in as_list(attrs.get("by")) if x in result.coords]
        unit = "group" if "group" in result.coords or sets else "cohort"
        scope = f" (whole {unit})" * bool(whole or len(sets) < len(as_list(attrs.get("by"))))
        if sets and not scope and attrs["people"] != counts.people:
            scope = " (in the data)"
        for name, array in counts.beside(result).items():
            numbers, varies = laid_out(array), across in array.dims
            span = " in all follow-up" * (name not in ("People", "At risk") and "s" in down)
            added = {
                (name + span + scope, top if varies else ""): [*map(_count, numbers[:, k])]
                for k, top in enumerate(tops if varies else tops[:1])
            }
            cells = cells | added if name == "At risk" else added | cells

    named_down = [_labels(result, dim) for dim in down]
    rows = [sum(x, ()) for x in product(*(zip(*own.values(), strict=True) for own in named_down))]
    return _assemble([name for own in named_down for name in own], rows, cells)


def _checks(checks: xr.Dataset, digits: Any) -> pd.DataFrame:
    digits = 2 if digits is None else whole_number(digits, "digits", 1, 15)
    if checks.sizes.get("cause") == 1 and _is_flag(checks["cause"].item()):
        checks = checks.isel(cause=0)
    dims, least = list(checks["p_value"].dims), 10.0**-digits
    rows = list(product(*([*map(_text, checks[dim].values)] for dim in dims)))
    p_values = [
        f"< {least:.{digits}f}" if p < least else f"{p:.{digits}f}"
        for p in checks["p_value"].values.ravel()
    ]
    flags = ["yes" if flagged else "no" for flagged in checks["flagged"].values.ravel()]
    return _assemble([*map(str, dims)], rows, {("p-value", ""): p_values, ("Flagged", ""): flags})


def _coefficients(
    found: pd.DataFrame, counts: Headcounts | None, columns: Any, per: Any, digits: Any
) -> pd.DataFrame:
    if found.empty:
        raise DataError(
            "There are no coefficients. Give the model covariates=, or for effects that vary, "
            "tabulate fit.contrast(...)."
        )
    ratio, levels = "hazard_ratio" in found, list(found.index.names)
    chosen = ["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"] if ratio else [*LIMITS]
    values = found[chosen].to_numpy(dtype=float)
    form = _Format.of(per, digits, values.T, False, ratio)
    words = [found.attrs.get("label", "Hazard ratio") if ratio else "Coefficient"]
    heading = form.heading(words, found.attrs, not np.isnan(values[:, 1]).all())
    across = _across(columns, [x for x in levels if x != "term"], ("cause",))
    down = [x for x in levels if x not in (across, "term")]

    # The term of each level of a factor, with the factor, the level and the reference level.
    factors = {
        term: (factor, level, own["levels"][0])
        for factor, own in found.attrs.get("factors", {}).items()
        for term, level in zip(own["terms"], own["levels"][1:], strict=True)
    }
    texts: dict[tuple[Any, ...], dict[Any, str]] = {}
    for place, own in zip(found.index.to_frame().to_dict("records"), values, strict=True):
        lead, top = tuple(place[x] for x in down), place.get(across, "")
        name, level, reference = factors.get(place["term"], (place["term"], None, None))
        if level is not None:
            texts.setdefault((*lead, name, reference), {})[top] = f"{int(ratio)} (reference)"
        texts.setdefault((*lead, name, level), {})[top] = form.cell(own)
    # Rows that only a later cause has join their own group and covariate.
    first = {key[:depth]: 0 for depth in range(1, len(down) + 2) for key in texts}
    first = {key: rank for rank, key in enumerate(first)}
    keys = sorted(texts, key=lambda x: [first[x[:depth]] for depth in range(1, len(down) + 2)])
    tops = list(dict.fromkeys(top for row in texts.values() for top in row))
    lone = across == "cause" and len(tops) == 1 and _is_flag(tops[0])
    heads = {top: "" if lone else _text(top) for top in ["", *tops]}

    cells: dict[tuple[str, str], Any] = {}
    if counts is not None:
        places = [dict(zip([*down, "term", "level"], key, strict=True)) for key in keys]
        for name, varies in (("People", across == "group"), ("Events", across is not None)):
            for top in tops if varies else [""]:
                where = [x | ({across: top} if varies else {}) for x in places]
                numbers = counts.by_level(name, where, found.attrs)
                cells[name, heads[top]] = [*map(_count, numbers)]
    cells |= {(heading, heads[top]): [texts[key].get(top, "") for key in keys] for top in tops}
    plain = found.attrs.get("words", {})
    keys = [(*key[:-2], plain.get(key[-2], key[-2]), key[-1]) for key in keys]
    names = [*down, "covariate", *["level"] * bool(factors)]
    rows = [tuple("" if x is None else _text(x) for x in key[: len(names)]) for key in keys]
    return _assemble(names, rows, cells)
