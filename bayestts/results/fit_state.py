"""What the state of a hazard fit and that of a PCLM have in common."""

from dataclasses import dataclass
from typing import Any

from .._errors import DataError
from ..inference.estimate import Estimate
from ..inference.smoother import Smoothing


class HasDraws:
    """Something made of estimates that all have as many draws."""

    @property
    def first_estimate(self) -> Estimate:
        raise NotImplementedError

    @property
    def draw_shape(self) -> tuple[int, int]:
        """(chains, draws in each)."""
        return self.first_estimate.draws.shape[:2]

    def require_draws(self) -> tuple[int, int]:
        """The ``draw_shape``, unless there are no draws."""
        if not self.draw_shape[1]:
            raise DataError("This needs draws, but the fit was made with draws=0. Fit it again.")
        return self.draw_shape


@dataclass(frozen=True)
class FitState(HasDraws):
    """How a fit was made. ``method`` is "laplace" or "nuts", or "prior" for draws from that."""

    method: str
    smoothing: Smoothing
    seed: int

    @property
    def method_in_words(self) -> str:
        chains, draws = self.draw_shape
        if self.method == "nuts":
            return f"NUTS, {chains} chains of {draws:,} draws"
        return f"penalized MAP, smoothing={self.smoothing!r}, {draws:,} draws"

    def method_spec(self) -> dict[str, Any]:
        return {"method": self.method, "smoothing": self.smoothing, "seed": self.seed}

    @staticmethod
    def method_from_spec(spec: dict[str, Any]) -> tuple[str, Smoothing, int]:
        choice = spec["smoothing"]
        return spec["method"], choice if isinstance(choice, str) else tuple(choice), spec["seed"]
