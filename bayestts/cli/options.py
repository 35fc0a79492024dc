"""The commands and their flags, as ``--help`` shows them.

Most flags are arguments of `read_table`, `from_dates`, `prepare` or `HazardModel` under the same
name, and their values are checked there. This module loads no heavy package, so --help is quick.
"""

import argparse
from typing import Any, NoReturn

from .. import __version__
from .._errors import DataError


class _Parser(argparse.ArgumentParser):
    """A parser whose complaints are one line, like any other, instead of its whole usage."""

    def error(self, message: str) -> NoReturn:
        raise DataError(f"{message}. See '{self.prog} --help'.")


def one_or_tuple(values: list[Any] | None) -> Any:
    """A flag's values as the library takes them: one alone, or else a tuple.

    Their number and type are the user's, and are checked by the function that gets them.
    """
    if values is None:
        return None
    return values[0] if len(values) == 1 else tuple(values)


def parser() -> argparse.ArgumentParser:
    """The parser of ``bayestts``. It raises DataError instead of printing its usage."""
    program = _Parser(
        prog="bayestts", description="Competing risks over two time scales.", allow_abbrev=False
    )
    program.add_argument("--version", action="version", version=f"bayestts {__version__}")
    commands = program.add_subparsers(dest="command", required=True, metavar="{demo,fit}")

    about_demo = "fit the bundled mgus2 data, and save a figure and the fit"
    demo = commands.add_parser("demo", help=about_demo, description=about_demo, allow_abbrev=False)
    demo.add_argument("--folder", default="output", help="where to save (default: output)")

    about_fit = "fit cause-specific hazards to a file with a row per person"
    fit = commands.add_parser(
        "fit",
        help=about_fit,
        description=about_fit,
        usage="bayestts fit FILE --u COL --s COL --event COL [--censored LABEL] [options]",
        allow_abbrev=False,
    )
    # FILE is required, but argparse does not see one that follows the values of --s.
    fit.add_argument(
        "file", metavar="FILE", nargs="?", help="CSV, TSV, workbook, Parquet, Stata, SAS or SPSS"
    )
    _add_column_flags(fit)
    _add_date_flags(fit)
    _add_seer_flags(fit)
    _add_net_survival_flags(fit)
    _add_file_flags(fit)
    _add_model_flags(fit)
    _add_result_flags(fit)
    return program


def _add_column_flags(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("columns").add_argument
    add("--u", metavar="COL", help="the other time scale at the origin (age at diagnosis)")
    add("--t", metavar="COL", help="instead of --u, that scale at exit (attained age)")
    add(
        "--completed-age",
        action=argparse.BooleanOptionalAction,
        help="whether whole ages are completed years, as they are by default",
    )
    add("--s", metavar="COL", nargs="+", help="time from the origin to exit, or LEFT RIGHT")
    add(
        "--rounding",
        choices=("up", "down", "nearest", "exact"),
        help="how the times came to lie on whole steps; down is for completed months or years",
    )
    add("--event", metavar="COL", help="the status at exit")
    add(
        "--censored",
        metavar="LABEL",
        action="append",
        help="the label or code that means censored, '' for blank; may be repeated (default: 0)",
    )
    add("--causes", metavar="LABEL", nargs="+", action="extend", help="the causes, in order")
    add("--unknown", metavar="LABEL", action="append", help="an unknown cause; may be repeated")
    add("--entry", metavar="COL", help="late entry, as time since the origin")
    add("--id", metavar="COL", help="the person, if people have several rows")
    add("--weights", metavar="COL", help="frequencies")
    add("--sampling-weights", metavar="COL", help="survey, case-cohort or propensity weights")
    add("--cluster", metavar="COL", help="rows of one cluster need not be independent")
    add("--strata", metavar="COL", help="the strata within which the sample was drawn")
    add("--by", metavar="COL", nargs="+", action="extend", help="fit these groups separately")
    add("--missing", choices=("raise", "drop"), default="raise", help="for incomplete rows")


def _add_date_flags(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("dates, instead of times").add_argument
    add("--origin-date", metavar="COL", help="the date of the origin (diagnosis)")
    add("--exit-date", metavar="COL", help="with --origin-date, replaces --s")
    add("--birth-date", metavar="COL", help="replaces --u")
    add("--entry-date", metavar="COL", help="replaces --entry")
    add("--last-seen", metavar="COL|DATE", help="the end of follow-up where --exit-date is blank")
    add("--date-format", metavar="NAME", help="dmy or mdy; for day numbers excel, sas or stata")


def _add_seer_flags(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("SEER*Stat case listings").add_argument
    add("--seer", action="store_true", help="FILE is one; no columns need naming")
    add("--end-year", metavar="YEAR", type=int, help="censor at the end of this year")
    add(
        "--unknown-cause",
        metavar="OUTCOME",
        help="for those deaths: drop (default), estimate, cancer, other, unknown or alive",
    )


def _add_net_survival_flags(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("net survival, with --event for death from any cause").add_argument
    add("--life-table", metavar="FILE", help="the general population's death rates")
    add("--year", metavar="COL", help="the year or date of the origin (default: --origin-date)")
    add("--background", metavar="COL", help="instead of --life-table, the death rate at exit")
    add("--standard", choices=("icss1", "icss2", "icss3"), help="age weights for the averages")


def _add_file_flags(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("files that can be read in two ways").add_argument
    add("--sheet", metavar="NAME", help="the workbook's sheet")
    add("--header", metavar="LINE", type=int, help="the line with the column names, from 1")
    add("--separator", metavar="CHAR", help=r"between fields; \t is a tab")
    add("--decimal", metavar="CHAR", help="the decimal mark")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--na-values", metavar="TEXT", nargs="*", help="what means missing, instead of NA etc.")


def _add_model_flags(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("bins and model").add_argument
    add("--width", metavar="WIDTH", nargs="+", type=float, help="of the bins along u and s")
    for flag, meaning in (
        ("--u-range", "leave out the people outside it"),
        ("--s-range", "cut follow-up to it"),
        ("--open-group", "u >= LOW is known only to lie in it"),
    ):
        add(flag, metavar=("LOW", "HIGH"), nargs=2, type=float, help=meaning)
    add("--s-edges", metavar="EDGE", nargs="+", type=float, help="any edges for the bins of s")
    add(
        "--covariates", metavar="FORMULA", help="such as 'sex + tv(stage) + s(size) + (1 | centre)'"
    )
    add(
        "--cause-covariates",
        metavar=("CAUSE", "FORMULA"),
        nargs=2,
        action="append",
        default=[],
        help="one cause's own formula",
    )
    add("--pooling", choices=("none", "partial"), default="none", help="of the --by groups")
    add(
        "--s-scale",
        metavar="HOW",
        default="auto",
        help="auto, linear, or c for knots equal in log(s + c)",
    )
    add("--segments", metavar="N", nargs="+", type=int, help="of the splines along u and s")
    add(
        "--smoothing",
        metavar="HOW",
        nargs="+",
        default=["bayes"],
        help="bayes (default), reml, aic, bic, or log10 rho along u and s",
    )
    add("--nuts", action="store_true", help="sample with PyMC instead of approximating")
    add("--draws", metavar="N", type=int, default=1000, help="per chain (default: 1000)")
    add("--seed", metavar="N", type=int, help="makes the intervals repeatable")


def _add_result_flags(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("results").add_argument
    add("--at-u", metavar="U", nargs="+", type=float, help="where to give the CIF")
    add("--at-s", metavar="S", nargs="+", type=float, help="when to give the CIF")
    add("--out", metavar="FIT.nc", help="save the fit, which holds single people's values")
    add("--cif", metavar="FILE.csv", help="write the CIF as a tidy table")
    add("--figures", metavar="FOLDER", help="write figures as PNG and PDF")
