"""One description of an object, shown as text in a terminal and as HTML in a notebook."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Description:
    """A title, some named facts and some titled tables."""

    title: str
    facts: dict[str, str]
    tables: dict[str, "pd.DataFrame"] = field(default_factory=dict)


def _number(value: float) -> str:
    """A number in a printed table: four figures, but large counts in full."""
    return f"{value:,.1f}".removesuffix(".0") if abs(value) >= 100 else f"{value:.4g}"


def amount(value: float) -> str:
    """A count of events or a time at risk, which need not be whole."""
    return f"{value:,.1f}".removesuffix(".0") if value >= 10 else f"{value:.3g}"


def cause_in_words(cause: Hashable) -> str:
    """A cause's label, or "cause 1" for a code, which alone could be taken for a count."""
    return cause if isinstance(cause, str) else f"cause {cause}"


def events_by_cause(causes: Sequence[Hashable], counts: Iterable[float]) -> str:
    """As in "death: 860, progression: 115"."""
    totals = zip(causes, counts, strict=True)
    return ", ".join(f"{cause_in_words(cause)}: {amount(count)}" for cause, count in totals)


def printable(text: str) -> str:
    """Spell out control characters, with which a label could command the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


class Described:
    """Gives a class both reprs from its ``_describe``. Users' text is escaped in HTML."""

    __slots__ = ()

    def _describe(self) -> Description:
        raise NotImplementedError

    def __repr__(self) -> str:
        described = self._describe()
        width = max(map(len, described.facts), default=0)
        lines = [described.title]
        lines += [f"  {name:<{width}}  {value}" for name, value in described.facts.items()]
        for title, table in described.tables.items():
            lines += ["", title, table.to_string(float_format=_number, na_rep="", max_rows=60)]
        return printable("\n".join(lines))

    def _repr_html_(self) -> str:
        described = self._describe()
        cell = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(value)}</td></tr>"
            for name, value in described.facts.items()
        )
        blocks = [f"<strong>{escape(described.title)}</strong><table>{rows}</table>"]
        for title, table in described.tables.items():
            blocks.append(f"<em>{escape(title)}</em>")
            blocks.append(
                table.to_html(float_format=_number, na_rep="", max_rows=60, border=0, escape=True)
            )
        # These classes keep MathJax from reading a label's dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'
