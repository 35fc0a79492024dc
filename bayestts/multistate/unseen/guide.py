"""One plausible exact history for each person, which stands in for the cohort where one is needed.

The bins, the knots, the terms that a state can estimate and the first guess of the hazards are all
chosen as for exact times, from this *guide*. No estimate is fitted to it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import exprel

from ..._numbers import WEYL_ROOTS
from ...inference.problem import Problem
from ...records.states.reading import without_needless_rows
from ..building.cohort import Cohort
from .spells import Spells


def guide_cohort(spells: Spells) -> Cohort:
    """The cohort with an onset for those who were found, and for a fair share of the others."""
    cohort = spells.cohort
    for_chance, for_time = np.outer(WEYL_ROOTS[:2], spells.rank) % 1

    has_onset = spells.is_uncertain & (spells.is_found | (for_chance < _chance_of_onset(spells)))
    has_onset[_one_of_each_move(spells)] = False
    window = spells.right - spells.left
    onset = np.where(has_onset, spells.left + for_time * window, np.inf)
    guessed = spells.histories(np.arange(len(spells)), onset)
    histories = cohort.histories.take(guessed.source).changed(
        state=guessed.state,
        entry=guessed.entry,
        left=guessed.exit,
        exit=guessed.exit,
        cause=guessed.cause,
    )
    is_blurred = bool(spells.is_uncertain[spells.is_found].mean() >= 0.5)
    return replace(
        cohort, histories=without_needless_rows(histories), unseen=None, is_blurred=is_blurred
    )


def _one_of_each_move(spells: Spells) -> np.ndarray:
    """A spell for each recorded move but those that find the unseen state, so that none is lost."""
    order = np.argsort(spells.rank)
    others = order[~spells.is_found[order]]
    _, first = np.unique([spells.state[others], spells.cause[others]], axis=1, return_index=True)
    return others[first]


def crude_rates(spells: Spells) -> np.ndarray:
    """The rates (from, to) of the recorded moves, with every onset in the middle of its window."""
    histories = spells.cohort.histories
    rows = histories.rows
    states = len(histories.states)
    time_in_state = np.bincount(histories.state, rows.weight * (rows.exit - rows.entry), states)
    half_windows = spells.weight * spells.is_found * (spells.right - spells.left) / 2
    time_in_state -= np.bincount(spells.state, half_windows, states)
    time_in_state[spells.unseen] += half_windows.sum()
    return histories.moves() / np.where(time_in_state > 0, time_in_state, np.inf)[:, None]


def _chance_of_onset(spells: Spells) -> np.ndarray:
    """That of each spell in which the unseen state was not found, if the hazards were constant.

    Let w be the window, r the rate of the onset, and a and b those of leaving the spell's state and
    the unseen one. The odds of an onset are ``r w exprel((a - b) w)``, times the ratio of the two
    states' rates of any move that ends the spell.
    """
    rates = crude_rates(spells)
    leaving = rates.sum(axis=1)
    window = spells.right - spells.left
    difference = np.minimum((leaving[spells.state] - leaving[spells.unseen]) * window, 50)
    if_onset = rates[spells.state, spells.unseen] * window * exprel(difference)
    of_last_move = np.column_stack([rates, np.ones(len(rates))])  # whose column -1 is for none
    if_onset *= of_last_move[spells.unseen, spells.cause]
    return if_onset / np.maximum(if_onset + of_last_move[spells.state, spells.cause], 1e-300)


def no_finer_than_visits(spells: Spells, problem: Problem, is_hidden: Sequence[bool]) -> Problem:
    """The guide's ``problem``, with knots no closer than visits for each cause that ``is_hidden``.

    Visits cannot tell a short illness that ends in death from a death without illness. A hazard
    that could soar just after the onset would let the fit take the one for the other. So a log time
    scale is made gentler until its first segment is as long as a typical window, or it is linear.
    """
    window = spells.typical_window
    causes = []
    for cause, hidden in zip(problem.causes, is_hidden, strict=True):
        model = cause.log_hazard
        if hidden and window and cause.s_scale == "auto":
            model = model.with_peak(None)
            while (axis := model.surface.s).shift is not None and np.diff(axis.knots)[0] < window:
                gentler = 3 * axis.shift
                model = model.on_scale(gentler if gentler < axis.high - axis.low else None)
        causes.append(replace(cause, log_hazard=model))
    return replace(problem, causes=tuple(causes))
