"""The pieces of a hazard model's formula that are no plain columns: tv(), s() and (1 | g).

formulaic does not know them, so they are taken out of the text first. What stands inside tv() and
s() stays in the plain formula too, since those terms hold only the departure from a linear effect.
"""

import ast
import json
import re
from dataclasses import dataclass, field

from .._arguments import one_of, whole_number
from .._errors import DataError
from ..terms.log_hazard import FUNCTIONS
from .expressions import QUOTED
from .parsing import outline, parse_terms, split_outside

# The largest value of a numeric option, which is a number of segments.
MAX_SEGMENTS = 40

_ANY_FUNCTION = "|".join(FUNCTIONS)
# The outline of a whole piece that is a call of one of those, or only a pair of brackets.
_CALL = re.compile(rf"(?P<function>{_ANY_FUNCTION}|)\s*\((?P<inside>_*)\)")
# The start of such a call, or of a random term, anywhere in a text.
_START_OF_SPECIAL = re.compile(rf"(?<![\w.])({_ANY_FUNCTION})\s*\(|\(\s*1\s*\|")
_COLUMN_NAME = re.compile(r"`[^`]+`|[\w.]+")


@dataclass(frozen=True)
class Special:
    """One special term.

    Attributes
    ----------
    kind
        One of ``FUNCTIONS``, such as "tv", or else "random".
    name
        What results call it.
    inner
        The formula inside the function, or the name of a random term's column.
    options
        The options that were given, and the default of each that is a choice of words.
    """

    kind: str
    name: str
    inner: str
    options: dict[str, str | int] = field(default_factory=dict)


def split_formula(formula: str) -> tuple[str, list[Special]]:
    """The formula of the plain columns, and the special terms.

    So ``sex + tv(age) + (1 | clinic)`` gives ``sex + (age)`` and two special terms.
    """
    if not isinstance(formula, str):
        parse_terms(formula)  # refuses it
    plain_pieces = []
    specials: dict[tuple[str, str], Special] = {}
    for piece in split_outside(formula.strip().removeprefix("~"), "+"):
        special = _read_special(piece)
        if special is None:
            _refuse_nested(piece)
            plain_pieces.append(piece)
            continue
        first_mention = specials.setdefault((special.kind, special.inner), special)
        if first_mention != special:
            advice = "Keep one"
            if "along" in special.options:
                advice += '; for both time scales, write along="both"'
            raise DataError(f"{special.inner!r} is in {special.kind}() twice. {advice}.")
        if special.kind != "random":
            _refuse_nested(special.inner)
            plain_pieces.append(f"({special.inner})")
    if not specials:
        return formula, []
    plain_formula = " + ".join(plain_pieces)
    return plain_formula if plain_formula else "1", list(specials.values())


def _read_special(piece: str) -> Special | None:
    """The special term that a piece between two plus signs is, or None for a plain piece."""
    call = _CALL.fullmatch(outline(piece))
    if call is None:
        return None
    inside = piece[call.start("inside") : call.end("inside")]
    if call["function"]:
        return _read_function(call["function"], inside, piece)
    return _read_random_term(inside, piece)


def _read_random_term(inside: str, piece: str) -> Special | None:
    """From the text ``inside`` the brackets. It is None if they only group plain terms."""
    sides = split_outside(inside, "|")
    if len(sides) == 1:
        return None
    if len(sides) > 2 or sides[0] != "1" or not _COLUMN_NAME.fullmatch(sides[1]):
        raise DataError(
            f"Cannot read {piece!r}: only random intercepts by one column, (1 | g), are "
            "supported. For nested levels, make a column that joins their labels."
        )
    return Special(kind="random", name=f"(1 | {sides[1]})", inner=sides[1].strip("`"))


def _read_function(kind: str, inside: str, piece: str) -> Special:
    """A call of the function ``kind``, from the text ``inside`` its brackets.

    A term's class lists each option as a whole number, or as a tuple of words with the default
    first. The term's name shows only the words that are not the default.
    """
    inner, *arguments = split_outside(inside, ",")
    allowed = FUNCTIONS[kind].options
    choices = {option: words for option, words in allowed.items() if isinstance(words, tuple)}
    options: dict[str, str | int] = {option: words[0] for option, words in choices.items()}
    for argument in arguments:
        option, value = _read_option(argument, kind, piece)
        if option in choices:
            options[option] = one_of(value, option, choices[option])
        else:
            options[option] = whole_number(value, f"{option} in {piece}", 1, MAX_SEGMENTS)
    if not inner:
        raise DataError(f"{piece!r} names no covariate.")
    shown = [inner]
    for option, words in choices.items():
        if options[option] != words[0]:
            shown.append(f'{option}="{options[option]}"')
    return Special(kind=kind, name=f"{kind}({', '.join(shown)})", inner=inner, options=options)


def _read_option(argument: str, kind: str, piece: str) -> tuple[str, object]:
    """An argument such as ``segments=5`` as its name and its value, which is not yet checked."""
    option, _, value = (text.strip() for text in argument.partition("="))
    try:
        if option in FUNCTIONS[kind].options:
            return option, ast.literal_eval(value)
    except (SyntaxError, ValueError):
        pass
    raise DataError(
        f"Cannot read {argument!r} in {piece!r}. Its options are as in {_example_call(kind)}."
    )


def _example_call(kind: str) -> str:
    """A call of a function with all its options, for a message."""
    arguments = ["x"]
    for option, allowed in FUNCTIONS[kind].options.items():
        example = allowed[1] if isinstance(allowed, tuple) else allowed
        arguments.append(f"{option}={json.dumps(example)}")
    return f"{kind}({', '.join(arguments)})"


def _refuse_nested(text: str) -> None:
    """Refuse a special term inside an interaction, a function or another special term."""
    if _START_OF_SPECIAL.search(QUOTED.sub("_", text)):
        raise DataError(
            f"Cannot read {text!r}: {'(), '.join(FUNCTIONS)}() and (1 | g) each stand alone, "
            "joined to the other terms by +. For an interaction that varies, write tv(a:b)."
        )
