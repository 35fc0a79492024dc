"""What the state of a hazard fit and that of a PCLM have in common: draws, and a method."""

from dataclasses import dataclass

from .._errors import DataError
from .._types import Spec
from ..inference.estimate import Estimate
from ..inference.smoother import Smoothing


class HasDraws:
    """A base for anything that is made of estimates which all have the same number of draws."""

    @property
    def first_estimate(self) -> Estimate:
        """Any one of the estimates, from which the draws are counted."""
        raise NotImplementedError

    @property
    def draw_shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each. ``fit()`` makes one chain."""
        return self.first_estimate.draws.shape[:2]

    @property
    def total_draws(self) -> int:
        """The number of draws in all chains together."""
        chains, draws = self.draw_shape
        return chains * draws

    def require_draws(self) -> tuple[int, int]:
        """Return the ``draw_shape``, or refuse a fit that has no draws."""
        if not self.draw_shape[1]:
            raise DataError("This needs draws, but the fit was made with draws=0. Fit it again.")
        return self.draw_shape


@dataclass(frozen=True)
class FitState(HasDraws):
    """How a fit was made. Each model's state adds its data and estimates to this.

    Attributes
    ----------
    method
        "laplace" after ``fit``, "nuts" after ``sample``, or "prior" after ``sample_prior``.
    smoothing
        The criterion that chose rho, or the values of log10 rho that the user gave.
    seed
        The seed of the fit. It also seeds the replicates of the checks, so that they never change.
    """

    method: str
    smoothing: Smoothing
    seed: int

    @property
    def method_in_words(self) -> str:
        """The line on the method in a printed fit."""
        chains, draws = self.draw_shape
        if self.method == "nuts":
            return f"NUTS, {chains} chains of {draws:,} draws"
        if self.method == "prior":
            return f"{self.total_draws:,} draws from the prior"
        kind = "fast Bayesian fit" if self.smoothing == "bayes" else "penalized likelihood"
        return f"{kind} (smoothing={self.smoothing!r}), with {draws:,} draws for the intervals"

    def method_spec(self) -> Spec:
        """The three fields, as keys of a saved fit's ``spec``."""
        return {"method": self.method, "smoothing": self.smoothing, "seed": self.seed}

    @staticmethod
    def method_from_spec(spec: Spec) -> tuple[str, Smoothing, int]:
        """The three fields in their order, from a saved fit's ``spec``."""
        smoothing = spec["smoothing"]
        if not isinstance(smoothing, str):
            smoothing = tuple(smoothing)  # JSON made a list of it
        return spec["method"], smoothing, spec["seed"]
