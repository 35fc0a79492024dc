"""Print a fit, and write its files."""

from typing import Any

from ..hazard.fit import HazardFit
from ..hazard.model import HazardModel
from ..quantities.points import typical_person
from .net_survival import averages_text
from .tables import cif_text, typical_points, write_tidy
from .targets import Targets
from .terminal import complain, say


def deliver(
    fit: HazardFit,
    targets: Targets,
    asked: dict[str, Any],
    remarks: int = 0,
    model: HazardModel | None = None,
    standard: str | None = None,
) -> None:
    """``asked`` has the values of u and s that the user chose, if any.

    The report's first ``remarks`` lines go to standard error, so that the printed results are
    the same however the file was saved. An excess hazard is averaged over the ``model``'s people.
    """
    points: dict[str, Any] = typical_points(fit.data) | asked
    covariates = typical_person(fit._fitted.hazards) or None
    report = [f"{x.rows:,} {x.action}: {x.reason}" for x in fit.data.report.itertuples()]
    for line in report[:remarks]:
        complain("note", line)
    say(repr(fit))
    if report[remarks:]:
        say("\n  ".join(["\nRows dropped, cut or adjusted", *report[remarks:]]))
    excess = fit._fitted.table.background is not None
    shown = fit.survival if excess else fit.cif
    say("\n" + cif_text(shown(**points, covariates=covariates), covariates))
    if excess and model is not None:
        say("\n" + averages_text(model.data, fit, points["s"], standard))

    if targets != Targets():
        say("")
    if targets.figures is not None:
        targets.figures.mkdir(parents=True, exist_ok=True)
    if targets.fit is not None:
        fit.save(targets.fit)
        say(f"Saved the fit to {targets.fit}")
    if targets.cif is not None:
        write_tidy(fit.cif(**asked, covariates=covariates), covariates, targets.cif)
        name = "net probability of death" if excess else "cumulative incidence"
        say(f"Saved the {name} to {targets.cif}")
    if targets.figures is not None:
        _save_figures(fit, targets, points.get("u"), covariates, model)


def _save_figures(
    fit: HazardFit,
    targets: Targets,
    ages: list[float] | None,
    covariates: dict[str, Any] | None,
    model: HazardModel | None,
) -> None:
    import matplotlib.pyplot as plt

    hazard = fit.plot.slices if ages is None else fit.plot.surface
    figures = {
        "cif": fit.plot.cif(u=ages, covariates=covariates),
        "hazard": hazard("hazard", covariates=covariates),
    }
    if any(term.axes and term.columns for x in fit._fitted.log_hazards for term in x.terms):
        figures["effects"] = fit.plot.effects()
    background = fit._fitted.table.background
    if model is not None and background is not None and background.matching is not None:
        figures["net_survival"] = model.plot.against_pohar_perme(fits={"Fitted": fit})
    for name, figure in figures.items():
        for path in targets.figure_files(name):
            figure.savefig(path, dpi=200)
        plt.close(figure)
        say(f"Saved a figure to {' and '.join(map(str, targets.figure_files(name)))}")
