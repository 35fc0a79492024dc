"""The command line: ``bayestts demo`` and ``bayestts fit``. See docs/command-line.md."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import bayestts as bt

from .._errors import DataError
from .options import parser
from .targets import Targets
from .terminal import complain, plain_warnings, say

BAD_INPUT = 2
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0, or 2 after one message about bad input.

    Examples
    --------
    >>> main(["--version"])  # doctest: +ELLIPSIS
    bayestts ...
    0
    """
    try:
        args = parser().parse_args(argv)
        with plain_warnings():
            (_demo if args.command == "demo" else _fit)(args)
    except SystemExit:  # after --help and --version
        return 0
    except (DataError, OSError) as error:
        complain("error", error)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0


def _demo(args: Namespace) -> None:
    from .delivery import deliver

    folder = Path(args.folder).expanduser()
    targets = Targets(fit=folder / "fit.nc", figures=folder)
    targets.check([])
    say("Progression or death after monoclonal gammopathy: the mgus2 data (R. Kyle, Mayo Clinic)\n")
    data = bt.prepare(
        bt.datasets.mgus2(),
        u="age",
        s="years",
        event="outcome",
        censored="censored",
    )
    fit = bt.HazardModel(data).fit(random_seed=1)
    deliver(fit, targets, {"u": [60, 70, 80], "s": [5, 10]})


def _fit(args: Namespace) -> None:
    # Imported here, so that --help does not wait for pandas.
    from .delivery import deliver
    from .records import binned, input_files, one_or_pair

    if args.file is None and len(args.s or ()) > 1:  # it follows --s, which took it
        args.file = args.s.pop()
    if args.file is None:
        raise DataError("the following arguments are required: FILE. See 'bayestts fit --help'.")
    if len(args.s or ()) > 2:
        raise DataError("--s takes one column, or the two ends of an interval.")
    args.s = one_or_pair(args.s)
    paths = [args.out, args.cif, args.figures]
    targets = Targets(*(None if path is None else Path(path).expanduser() for path in paths))
    targets.check(input_files(args))
    if args.nuts and args.smoothing not in (None, ["bayes"]):
        raise DataError("--nuts samples the smoothing too. Leave out --smoothing.")
    if args.standard is not None and args.life_table is None and args.background is None:
        raise DataError("--standard is for net survival. Give --life-table too.")
    smoothing = one_or_pair([_number_or_word(text) for text in args.smoothing or ["bayes"]])

    data, remarks = binned(args)
    model = bt.HazardModel(
        data,
        covariates=_formulas(args, data),
        pooling=args.pooling,
        segments=one_or_pair(args.segments),
        s_scale=_number_or_word(args.s_scale),
    )
    asked = _asked_points(args, model.data)
    if args.nuts:
        fit = model.sample(draws=args.draws, random_seed=args.seed)
    else:
        fit = model.fit(smoothing=smoothing, draws=args.draws, random_seed=args.seed)
    deliver(fit, targets, asked, remarks, model, args.standard)


def _formulas(args: Namespace, data: "bt.LexisData") -> dict[object, str | None]:
    """By cause: its own --cause-covariates, or else --covariates."""
    known = {str(cause): cause for cause in data.causes}
    own = {known.get(cause, cause): formula for cause, formula in args.cause_covariates or ()}
    return dict.fromkeys(data.causes, args.covariates) | own


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.lower()


def _asked_points(args: Namespace, data: "bt.LexisData") -> dict[str, list[float]]:
    """The values of --at-u and --at-s, checked now rather than after a long fit."""
    asked = {axis: sorted(set(x)) for axis, x in (("u", args.at_u), ("s", args.at_s)) if x}
    for axis, values in asked.items():
        bins = getattr(data._table.grid, axis)
        if bins is None:
            raise DataError("--at-u needs a second time scale: give --u or --t.")
        if outside := [x for x in values if not 0 <= bins.position(x) <= bins.count]:
            raise DataError(
                f"--at-{axis} {outside[0]:g} is outside the bins ({bins}). To extrapolate that "
                f"far, widen --{axis}-range."
            )
    return asked
