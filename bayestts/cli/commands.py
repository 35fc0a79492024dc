"""What ``bayestts demo`` and ``bayestts fit`` do, from their parsed flags to the results.

A fit can take minutes, so whatever is wrong with the flags is refused before it starts.
"""

import sys
from argparse import Namespace
from pathlib import Path

from .._errors import DataError
from ..data.lexis import LexisData
from ..data.prepare import prepare
from ..datasets import mgus2
from ..hazard.model import HazardModel
from ..io.columns import Label
from .delivery import print_results, save_results
from .options import one_or_tuple
from .records import binned_data, input_files
from .tables import Points
from .targets import Targets
from .terminal import say


def run_demo(args: Namespace) -> bool:
    """Fit the bundled mgus2 data. Returns whether all its files could be written."""
    folder = Path(args.folder).expanduser()
    targets = Targets(fit=folder / "fit.nc", figures=folder)
    targets.check(inputs=[])
    say("Progression or death after monoclonal gammopathy: the mgus2 data (R. Kyle, Mayo Clinic)\n")
    data = prepare(mgus2(), u="age", s="years", event="outcome", censored="censored")
    model = HazardModel(data)
    fit = model.fit(random_seed=1, progressbar=sys.stderr.isatty())
    asked: Points = {"u": [60, 70, 80], "s": [5, 10]}
    print_results(model, fit, asked)
    return save_results(model, fit, asked, targets)


def run_fit(args: Namespace) -> bool:
    """Fit the user's file. Returns whether all the files asked for could be written."""
    _separate_file_from_s(args)
    targets = Targets(fit=_path(args.out), cif=_path(args.cif), figures=_path(args.figures))
    targets.check(inputs=input_files(args))
    if args.nuts and args.smoothing != ["bayes"]:
        raise DataError("--nuts samples the smoothing too. Leave out --smoothing.")
    if args.standard is not None and args.life_table is None and args.background is None:
        raise DataError("--standard is for net survival. Give --life-table too.")

    data, reading_notes = binned_data(args)
    model = HazardModel(
        data,
        covariates=_formulas(args, data),
        pooling=args.pooling,
        segments=one_or_tuple(args.segments),
        s_scale=_number_or_word(args.s_scale),
    )
    asked = _asked_points(args, model.data)
    progressbar = sys.stderr.isatty()  # a bar would only litter a log
    if args.nuts:
        fit = model.sample(draws=args.draws, random_seed=args.seed, progressbar=progressbar)
    else:
        smoothing = one_or_tuple([_number_or_word(text) for text in args.smoothing])
        fit = model.fit(
            smoothing=smoothing, draws=args.draws, random_seed=args.seed, progressbar=progressbar
        )
    print_results(model, fit, asked, reading_notes=reading_notes, standard=args.standard)
    return save_results(model, fit, asked, targets)


def _separate_file_from_s(args: Namespace) -> None:
    """Settle ``args.file`` and ``args.s``. --s takes several values, and so a FILE after it."""
    s_values = [] if args.s is None else args.s
    if args.file is None and len(s_values) > 1:
        args.file = s_values.pop()
    if args.file is None:
        raise DataError("the following arguments are required: FILE. See 'bayestts fit --help'.")
    if len(s_values) > 2:
        raise DataError("--s takes one column, or the two ends of an interval.")
    args.s = one_or_tuple(args.s)


def _path(text: str | None) -> Path | None:
    return None if text is None else Path(text).expanduser()


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.lower()


def _formulas(args: Namespace, data: LexisData) -> dict[Label, str | None]:
    """Each cause's formula: its --cause-covariates, or else --covariates."""
    formulas = dict.fromkeys(data.causes, args.covariates)
    # A flag gives text, but a cause may be a number. The model refuses one that is unknown.
    causes_by_text = {str(cause): cause for cause in data.causes}
    for text, formula in args.cause_covariates:
        formulas[causes_by_text.get(text, text)] = formula
    return formulas


def _asked_points(args: Namespace, data: LexisData) -> Points:
    """The values of --at-u and --at-s, for those that were given. They must lie within the bins."""
    asked = {}
    for axis, given in (("u", args.at_u), ("s", args.at_s)):
        if given is None:
            continue
        bins = getattr(data._table.grid, axis)
        if bins is None:
            raise DataError("--at-u needs a second time scale: give --u or --t.")
        asked[axis] = sorted(set(given))
        for value in asked[axis]:
            if not 0 <= bins.position(value) <= bins.count:
                raise DataError(
                    f"--at-{axis} {value:g} is outside the bins ({bins}). To extrapolate that "
                    f"far, widen --{axis}-range."
                )
    return asked
