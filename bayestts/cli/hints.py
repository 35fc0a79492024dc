"""One line that says which flags stand for the arguments that a message names.

The library's messages are written for Python, and name remedies such as ``u_range=``. They also
quote the user's own labels and file names, so they are printed as they are, with a hint below.
"""

import re

from .._errors import DataError

# The arguments of `read_table`. The flags for them have the same names.
FILE_OPTIONS = ("sheet", "header", "separator", "decimal", "encoding", "na_values")
# So have the flags for these, with hyphens for underscores.
_SAME_NAME = (
    *FILE_OPTIONS,
    *("u", "t", "s", "event", "entry", "id", "causes", "by"),
    *("weights", "sampling_weights", "cluster", "strata"),
    *("last_seen", "date_format", "end_year", "unknown_cause"),
    *("life_table", "year", "background", "standard"),
    *("width", "s_edges", "covariates", "pooling", "s_scale", "segments", "smoothing", "draws"),
)
# How the command line says what Python says by each argument or function.
_FLAGS = {
    **{f"{name}=": "--" + name.replace("_", "-") for name in _SAME_NAME},
    "u_range=": "--u-range LOW HIGH",
    "s_range=": "--s-range LOW HIGH",
    "open_group=": "--open-group LOW HIGH",
    "censored=": "--censored LABEL, once for each label (--censored '' for a blank, or for none)",
    "unknown=": "--unknown LABEL, once for each label",
    "missing=": "--missing, as in --missing drop",
    "rounding=": "--rounding, as in --rounding 'down'",
    "completed_age=": "--completed-age for True and --no-completed-age for False",
    "random_seed=": "--seed",
    "from_dates": "--origin-date and --exit-date",
    "sample()": "--nuts",
}
# A whole word, with any "=" or "()" that follows it.
_WORD = re.compile(r"[\w-]+(?:=|\(\))?")


class LifeTableError(DataError):
    """The file of --life-table cannot be used. The flags for reading a file do not apply to it."""


def hint_for(message: str | Exception) -> str | None:
    """How to follow a message's advice on the command line, or None if it names no argument."""
    names = _arguments_named(str(message))
    if not names:
        return None
    names_file_option = any(name.removesuffix("=") in FILE_OPTIONS for name in names)
    if isinstance(message, LifeTableError) and names_file_option:
        return (
            "The flags for reading a file apply only to the records. Save the life table by "
            "itself, as a plain CSV file in UTF-8."
        )
    return "On the command line, " + "; ".join(f"{name} is {_FLAGS[name]}" for name in names) + "."


def _arguments_named(message: str) -> list[str]:
    """The keys of ``_FLAGS`` that a message has, in its order and once each."""
    names = []
    for word in _WORD.findall(message):
        # With its underscore, "u_range" is an argument even without "=". "by" is just a word.
        name = f"{word}=" if "_" in word and word not in _FLAGS else word
        if name in _FLAGS and name not in names:
            names.append(name)
    return names
