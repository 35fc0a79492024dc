"""The parts of a hazard model's formula that are no plain columns: tv(), s() and (1 | g)."""

import ast
import json
import re
from dataclasses import dataclass, field
from typing import Any

from .._arguments import one_of, whole_number
from .._errors import DataError
from ..terms.log_hazard import FUNCTIONS
from .expressions import QUOTED
from .parsing import outline, parse_terms, split_outside

_NAMES = "|".join(FUNCTIONS)


@dataclass(frozen=True)
class Special:
    """``kind`` is one of ``FUNCTIONS``, whose ``inner`` is a formula; or "random", whose ``inner``
    is the grouping column's name.
    """

    kind: str
    name: str
    inner: str
    options: dict[str, Any] = field(default_factory=dict)


def split_formula(formula: Any) -> tuple[str, list[Special]]:
    """The formula of the plain columns, with those inside tv() and s(), and the special terms."""
    if not isinstance(formula, str):
        parse_terms(formula)  # refuses it
    plain, specials = [], dict[tuple[str, str], Special]()
    for piece in split_outside(formula.strip().removeprefix("~"), "+"):
        if (special := _special(piece)) is None:
            _refuse_nested(piece)
            plain.append(piece)
            continue
        if specials.setdefault((special.kind, special.inner), special) != special:
            both = '; for both time scales, write along="both"' * ("along" in special.options)
            raise DataError(f"{special.inner!r} is in {special.kind}() twice. Keep one{both}.")
        if special.kind != "random":
            _refuse_nested(special.inner)
            plain.append(f"({special.inner})")
    return (" + ".join(plain) or "1") if specials else formula, list(specials.values())


def _special(piece: str) -> Special | None:
    if not (found := re.fullmatch(rf"({_NAMES}|)\s*\((_*)\)", outline(piece))):
        return None
    kind, inside = found[1], piece[slice(*found.span(2))]
    if not kind:
        if len(sides := split_outside(inside, "|")) == 1:
            return None
        if len(sides) > 2 or sides[0] != "1" or not re.fullmatch(r"`[^`]+`|[\w.]+", sides[1]):
            raise DataError(
                f"Cannot read {piece!r}: only random intercepts by one column, (1 | g), are "
                "supported. For nested levels, make a column that joins their labels."
            )
        return Special("random", f"(1 | {sides[1]})", sides[1].strip("`"))
    inner, *arguments = split_outside(inside, ",")
    choices = {name: x for name, x in FUNCTIONS[kind].options.items() if isinstance(x, tuple)}
    options = {name: x[0] for name, x in choices.items()}
    for name, value in (_option(argument, kind, piece) for argument in arguments):
        if name in choices:
            options[name] = one_of(value, name, choices[name])
        else:
            options[name] = whole_number(value, f"{name} in {piece}", 1, 40)
    if not inner:
        raise DataError(f"{piece!r} names no covariate.")
    chosen = "".join(f', {k}="{options[k]}"' for k, x in choices.items() if options[k] != x[0])
    return Special(kind, f"{kind}({inner}{chosen})", inner, options)


def _option(argument: str, kind: str, piece: str) -> tuple[str, Any]:
    name, _, value = (part.strip() for part in argument.partition("="))
    try:
        if name in FUNCTIONS[kind].options:
            return name, ast.literal_eval(value)
    except (SyntaxError, ValueError):
        pass
    examples = {k: x[1] if isinstance(x, tuple) else x for k, x in FUNCTIONS[kind].options.items()}
    options = "".join(f", {name}={json.dumps(x)}" for name, x in examples.items())
    example = f"{kind}(x{options})"
    raise DataError(f"Cannot read {argument!r} in {piece!r}. Its options are as in {example}.")


def _refuse_nested(text: str) -> None:
    if re.search(rf"(?<![\w.])({_NAMES})\s*\(|\(\s*1\s*\|", QUOTED.sub("_", text)):
        raise DataError(
            f"Cannot read {text!r}: {'(), '.join(FUNCTIONS)}() and (1 | g) each stand alone, "
            "joined to the other terms by +. For an interaction that varies, write tv(a:b)."
        )
