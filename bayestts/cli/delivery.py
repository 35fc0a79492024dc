"""Print a fit, and write its files.

With covariates, every table and figure here is for one typical person. ``asked`` has the values of
u and s that the user chose, if any.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from .._errors import DataError
from ..hazard.fit import HazardFit
from ..hazard.model import HazardModel
from ..quantities.points import typical_person
from .net_survival import averages_text
from .tables import Person, Points, estimates_text, typical_points, write_tidy
from .targets import Targets, figure_files, replacing
from .terminal import complain, say

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The resolution of the PNG files, in dots per inch.
_DPI = 200


def print_results(
    model: HazardModel,
    fit: HazardFit,
    asked: Points,
    *,
    reading_notes: int = 0,
    standard: str | None = None,
) -> None:
    """Print the summary, the report on the rows, and the cumulative incidence or net survival.

    The first ``reading_notes`` lines of the report only say how the file was read. They go to
    standard error, so that the printed results are the same however the file was saved.
    """
    report = [
        f"{note.rows:,} {note.action}: {note.reason}" for note in fit.data.report.itertuples()
    ]
    for line in report[:reading_notes]:
        complain("note", line)
    say(repr(fit))
    if report[reading_notes:]:
        say("\n  ".join(["\nRows dropped, cut or adjusted", *report[reading_notes:]]))

    points = typical_points(fit.data) | asked
    person = _typical_person(fit)
    quantity = fit.survival if _is_excess_hazard(fit) else fit.cif
    estimates = quantity(u=points.get("u"), s=points["s"], covariates=person)
    say("\n" + estimates_text(estimates, person=person))
    if _is_excess_hazard(fit):
        say("\n" + averages_text(model.data, fit, points["s"], standard))


def save_results(model: HazardModel, fit: HazardFit, asked: Points, targets: Targets) -> bool:
    """Write the files that were asked for, and return whether all of them could be.

    One that fails gets a message, and the others are still tried, since the fit may have been long.
    """
    if targets == Targets():
        return True
    say("")
    # This comes first, as the other files may go into the same folder.
    has_folder = targets.figures is not None and _make_folder(targets.figures)
    all_written = has_folder or targets.figures is None
    person = _typical_person(fit)

    if targets.fit is not None:
        all_written &= _save("the fit", [targets.fit], fit.save)
    if targets.cif is not None:
        cif = fit.cif(u=asked.get("u"), s=asked.get("s"), covariates=person)
        name = "net probability of death" if _is_excess_hazard(fit) else "cumulative incidence"
        all_written &= _save(f"the {name}", [targets.cif], partial(write_tidy, cif, person))
    if targets.figures is not None and has_folder:
        import matplotlib.pyplot as plt

        points = typical_points(fit.data) | asked
        for name, figure in _figures(model, fit, points.get("u"), person).items():
            paths = figure_files(targets.figures, name)
            all_written &= _save("a figure", paths, partial(figure.savefig, dpi=_DPI))
            plt.close(figure)
    return all_written


def _is_excess_hazard(fit: HazardFit) -> bool:
    return fit._fitted.table.background is not None


def _typical_person(fit: HazardFit) -> Person | None:
    """The median or commonest value of each covariate, or None for a fit that has none."""
    person = typical_person(fit._fitted.hazards)
    return person if person else None


def _figures(
    model: HazardModel, fit: HazardFit, u: list[float] | None, person: Person | None
) -> dict[str, "Figure"]:
    """The figures that suit this fit, by their names in ``targets.FIGURES``.

    ``u`` has the values for which the CIF is drawn, and is None with one time scale.
    """
    plot_hazard = fit.plot.slices if u is None else fit.plot.surface
    figures = {
        "cif": fit.plot.cif(u=u, covariates=person),
        "hazard": plot_hazard("hazard", covariates=person),
    }
    terms = [term for log_hazard in fit._fitted.log_hazards for term in log_hazard.terms]
    has_curved_effects = any(term.axes and term.columns for term in terms)
    if has_curved_effects:
        figures["effects"] = fit.plot.effects()
    background = fit._fitted.table.background
    has_life_table = background is not None and background.matching is not None
    if has_life_table:
        figures["net_survival"] = model.plot.against_pohar_perme(fits={"Fitted": fit})
    return figures


def _make_folder(folder: Path) -> bool:
    """Create the folder for the figures. Say so and return False if that fails."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        complain("error", f"Could not save the figures to {folder}: {_cause(error)}.")
        return False
    return True


def _save(description: str, paths: list[Path], write: Callable[[Path], None]) -> bool:
    """Write one result to each of its paths, and say what came of it. Returns False on failure."""
    for path in paths:
        try:
            with replacing(path) as draft:
                write(draft)
        except (OSError, DataError) as error:
            complain("error", f"Could not save {description} to {path}: {_cause(error)}.")
            return False
    say(f"Saved {description} to {' and '.join(map(str, paths))}")
    return True


def _cause(error: OSError | DataError) -> str:
    """Why writing failed, such as "Permission denied", without the name of any temporary file."""
    if isinstance(error, OSError) and error.strerror is not None:
        return error.strerror
    return str(error).removesuffix(".")
