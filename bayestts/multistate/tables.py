"""The tables of each set of stays, joined into one."""

import pandas as pd

from .fitted import FittedStates


def stacked(fitted: FittedStates, frames: list[pd.DataFrame]) -> pd.DataFrame:
    """The parts' ``frames``, whose index is by cause and perhaps term, under a level ``state``.

    Each level has its labels in their own order, so that the index counts as sorted.
    """
    keys = [
        (name, *(key if isinstance(key, tuple) else (key,)))
        for name, frame in zip(fitted.names, frames, strict=True)
        for key in frame.index
    ]
    names = ["state", *frames[0].index.names]
    terms = dict.fromkeys(key[-1] for key in keys)
    levels = [list(fitted.names), list(fitted.states), list(terms)][: len(names)]
    codes = [[labels.index(key[level]) for key in keys] for level, labels in enumerate(levels)]
    filled = [frame.reset_index(drop=True) for frame in frames if len(frame)] or frames[:1]
    return pd.concat(filled).set_axis(pd.MultiIndex(levels, codes, names=names))
