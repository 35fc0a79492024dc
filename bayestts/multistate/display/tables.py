"""The tables, checks and hazard ratios of each set of stays, joined into one for all the moves."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import DataError
from ...assessment import proportionality
from ...assessment.checks import check_hazards, select_along
from ...hazard.effect_panels import hazard_ratios
from ...io.columns import Label, label_array
from ...results.fitted import Fitted
from ..fitted import FittedStates
from ..messages import about, naming_state


def fits_by_name(fitted: FittedStates) -> dict[Label, Fitted]:
    """The fit of each set of stays, by what the user calls it."""
    return dict(zip(fitted.names, fitted.parts, strict=True))


def stacked(fitted: FittedStates, frames: Mapping[Label, pd.DataFrame]) -> pd.DataFrame:
    """Some sets' ``frames``, whose index is by cause and perhaps term, under a level ``state``.

    Each level has its labels in their own order, so that the index counts as sorted.
    """
    keys = [
        (name, *(key if isinstance(key, tuple) else (key,)))
        for name, frame in frames.items()
        for key in frame.index
    ]
    first = next(iter(frames.values()))
    names = ["state", *first.index.names]
    terms = dict.fromkeys(key[-1] for key in keys)
    levels = [list(frames), list(fitted.states), list(terms)][: len(names)]
    codes = [[labels.index(key[level]) for key in keys] for level, labels in enumerate(levels)]
    filled = [frame.reset_index(drop=True) for frame in frames.values() if len(frame)]
    return pd.concat(filled or [first]).set_axis(pd.MultiIndex(levels, codes, names=names))


def with_covariates(fitted: FittedStates) -> dict[Label, Fitted]:
    """The sets' fits that have any covariates, of which there must be one."""
    fits = {name: exits for name, exits in fits_by_name(fitted).items() if exits.formulas}
    if not fits:
        raise DataError("This model has no covariates. Fit it with covariates= first.")
    return fits


def proportionality_tests(fitted: FittedStates) -> pd.DataFrame:
    """The table of ``MultiStateFit.proportionality``."""
    tests = {}
    for name, exits in with_covariates(fitted).items():
        with about(name):
            tests[name] = proportionality.tests(exits)
    return stacked(fitted, tests)


def checks(fitted: FittedStates, prob: float) -> xr.Dataset:
    """The verdicts of ``MultiStateFit.check``, over (state, cause, check)."""
    verdicts = []
    advice = []
    for name, exits in fits_by_name(fitted).items():
        with about(name):
            verdict = select_along(check_hazards(exits, prob), None)
        verdicts.append(verdict)
        if "advice" in verdict.attrs:
            advice.append(naming_state(verdict.attrs["advice"], name))

    entered = {cause for exits in fitted.parts for cause in exits.table.causes}
    fullest_first = sorted(verdicts, key=lambda verdict: -verdict.sizes["check"])
    names = [name for verdict in fullest_first for name in verdict["check"].values.tolist()]
    common = {
        "cause": label_array(state for state in fitted.states if state in entered),
        "check": list(dict.fromkeys(names)),
    }
    joined = xr.concat(
        [verdict.reindex(common, fill_value={"flagged": False}) for verdict in verdicts],
        xr.DataArray(label_array(fitted.names), dims="state", name="state"),
    )
    joined.attrs = {"prob": prob}
    if advice:
        joined.attrs["advice"] = f"{' '.join(advice)} That figure is in fit.transitions[state]."
    return joined


def ratios_by_move(
    fitted: FittedStates, origins: list[Label], destinations: list[Label], prob: float
) -> xr.Dataset:
    """The forest plot's log hazard ratios over (cause, term), where each move is a "cause".

    Of the ``origins``, a state stands for both of its sets of stays if it has two.
    """
    moves = {}
    for role, name, exits in zip(fitted.roles, fitted.names, fitted.parts, strict=True):
        is_wanted = name in origins or fitted.states[role.state] in origins
        if not is_wanted or not any(model.single_effects for model in exits.log_hazards):
            continue
        ratios = hazard_ratios(exits, prob)
        for position, cause in enumerate(exits.table.causes):
            of_move = ratios.isel(cause=position, drop=True).dropna("term", subset=["estimate"])
            if cause in destinations and of_move.sizes["term"]:
                moves[f"{name} \N{RIGHTWARDS ARROW} {cause}"] = of_move
    if not moves:
        raise DataError(
            "No effect on these moves is one number. Use fit.transitions[state].plot.effects()."
        )
    terms = list(dict.fromkeys(term for ratios in moves.values() for term in ratios["term"].values))
    aligned = [
        ratios.reindex(term=np.array(terms), fill_value={"reference": False})
        for ratios in moves.values()
    ]
    along_moves = xr.DataArray(list(moves), dims="cause", name="cause")
    return xr.concat(aligned, along_moves, coords=["reference"], compat="override")
