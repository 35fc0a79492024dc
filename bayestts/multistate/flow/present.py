"""The exits from the stay that people are in when a question begins."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .evaluator import Batch, ExitEvaluator
from .steps import Times

# As a quantity: the probability of having met an extrapolated hazard.
UNSUPPORTED = "unsupported"


class Leaving(NamedTuple):
    """What becomes of the ``share`` (person, draw) who are in one ``state`` at present.

    Attributes
    ----------
    to
        The states that they may move to. For ``UNSUPPORTED``, the last is -1, and takes those who
        meet an extrapolated hazard first.
    moved : (to, point, person, draw)
        The share of everyone who has made each move.
    time_lost : (to, asked time, person, draw)
        The area under that, if it was wanted.
    """

    state: int
    share: np.ndarray
    to: tuple[int, ...]
    moved: np.ndarray
    time_lost: np.ndarray | None


@dataclass(frozen=True)
class KnownStay:
    """A stay under one model, which was entered at ``since`` unless that has the origin's clock."""

    evaluator: ExitEvaluator
    since: float

    def leaving(self, quantity: str, batch: Batch, share: np.ndarray, times: Times) -> Leaving:
        """For the ``share`` of these people who are in it, with what a ``quantity`` needs."""
        exits = self.evaluator.exits
        has_entry_clock = exits.role.clock == "entry"
        zero = self.since if has_entry_clock else 0.0
        u = np.full(len(batch.ages), self.since) if has_entry_clock else batch.ages
        s = times.both - zero
        to = exits.to
        moved = self.evaluator.integrals("cif", batch, u, s)
        if quantity == UNSUPPORTED:
            lacks_data = exits.lacks_data(batch.x, u, s[:, None], given=s[0])[..., None]
            asked = slice(len(times.edges), None)
            lacks_data[asked] |= exits.is_blind(s[asked])[:, None, None]
            moved = _stopped(moved, lacks_data, times)
            to = (*to, -1)
        time_lost = None
        if quantity == "time_in_state":
            time_lost = share * times.split(self.evaluator.integrals("rmtl", batch, u, s))[1]
        return Leaving(exits.state, share, to, share * moved, time_lost)


def staying(state: int, share: np.ndarray, times: Times) -> Leaving:
    """The ``Leaving`` of those who are in a final state already."""
    nobody = np.empty((0, len(times.both), *share.shape))
    return Leaving(state, share, (), nobody, time_lost=times.split(nobody)[1])


def _stopped(cifs: np.ndarray, lacks_data: np.ndarray, times: Times) -> np.ndarray:
    """The ``cifs`` (cause, point, ...) if everyone is stopped where the data first give out.

    They gain a last cause, which has those who were stopped.
    """
    at_edges, at_asked = times.split(cifs)
    has_data_at_edges, has_data_at_asked = times.split(~lacks_data[None])
    gains = np.diff(at_edges, axis=1, prepend=0) * has_data_at_edges
    kept_at_edges = np.cumsum(gains, axis=1)
    last_gains = (at_asked - at_edges[:, times.last_edges]) * has_data_at_asked
    kept = np.concatenate([kept_at_edges, kept_at_edges[:, times.last_edges] + last_gains], axis=1)
    stopped = (1 - kept.sum(axis=0, keepdims=True)) * lacks_data
    return np.concatenate([kept, stopped])
