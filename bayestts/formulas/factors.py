"""What a table of coefficients must know of its formula, to show the reference levels."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from .design import Design


def factors(design: "Design") -> dict[str, dict[str, list[Any]]]:
    """Each factor with a main effect: its ``levels``, and the ``terms`` of all but the first."""
    found = {}
    for factor in design.to_spec()["factors"]:
        terms = [f"{factor['text']}[T.{level}]" for level in factor["fields"][1:]]
        if factor["categorical"] and {*terms} <= {*design.terms}:
            found[factor["text"]] = {"levels": factor["fields"], "terms": terms}
    return found


def annotated(table: pd.DataFrame, designs: Sequence["Design"], prob: float) -> pd.DataFrame:
    """``table`` with the attributes that ``bt.table`` reads."""
    table.attrs["prob"] = float(prob)
    if designs:
        table.attrs["factors"] = {name: x for own in designs for name, x in factors(own).items()}
        table.attrs["columns"] = [name for own in designs for name in own.columns]
    return table


def plain_label(term: str) -> str:
    """A column's name in words: ``C(stage)[T.2]`` as ``stage = 2``, and ``:`` as a cross."""
    name, options = r"(`[^`]*`|[^,()]+)", r"(?:,[^\[]*(?:\[[^T][^\[]*)?)?"
    return re.sub(
        r"`([^`]*)`|\[(?:T\.)?([^\]]*)\]|(:(?! ))",
        lambda x: x[1] or (" \N{MULTIPLICATION SIGN} " if x[3] else f" = {x[2]}"),
        re.sub(rf"(?<!\w)C\({name}{options}\)(?=\[|$|:)", r"\1", term),
    )
