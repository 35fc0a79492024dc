"""What an RMTL regression is, apart from its people and its estimates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._arguments import one_of
from .._errors import DataError
from .._saved_names import restored, saved_as, saved_fields
from ..formulas.design import Design
from ..io.columns import listing, require_frame
from ..records.censoring import described
from ..records.rows import ROUNDING, settings_frame
from ..records.times import asked_times
from .sample import Outcome

LINKS = ("identity", "log")
MAX_HORIZONS = 1000


@saved_as("Setup")
@dataclass(frozen=True)
class Setup:
    """The outcome, design and horizons, with counts of the rows used and dropped."""

    outcome: Outcome
    design: Design
    horizons: tuple[float, ...]
    degree: int
    link: str
    people: int
    events: int
    dropped: Mapping[str, int]

    @property
    def terms(self) -> list[str]:
        """The intercept, and then the formula's terms."""
        return ["Intercept", *self.design.terms]

    def asked(self, horizon: Any) -> np.ndarray:
        """The horizons of a request: the fitted ones by default, and never outside them."""
        times = asked_times(self.horizons if horizon is None else horizon, "horizon")
        low, high = self.horizons[0], self.horizons[-1]
        outside = (times < low * (1 - ROUNDING)) | (times > high * (1 + ROUNDING))
        if outside.any():
            fitted = f"only at {low:.10g}" if low == high else f"from {low:.10g} to {high:.10g}"
            raise DataError(
                f"The horizon {times[outside][0]:.10g} is outside the model, which was fitted "
                f"{fitted}. Fit again with wider horizons."
            )
        return times

    def rows(self, covariates: Any) -> pd.DataFrame:
        """The people to predict for, from a frame or a dict."""
        frame = settings_frame(covariates)[0]
        if frame is None and self.design.columns:
            raise DataError(f"Give a frame with the covariates {listing(self.design.columns)}.")
        return pd.DataFrame(index=[0]) if frame is None else require_frame(frame, "The covariates")

    def facts(self) -> dict[str, str]:
        """The lines that the model and its fits both print."""
        low, high = self.horizons[0], self.horizons[-1]
        dynamic = f"{len(self.horizons)} from {low:g} to {high:g}; effects of degree {self.degree}"
        strata = ", ".join(map(str, self.outcome.censoring_by))
        facts = {
            "cause": str(self.outcome.cause),
            "competing": ", ".join(map(str, self.outcome.competing)) or "none",
            "censored": self.outcome.taken_as_censored or described(self.outcome.censored),
            "people": f"{self.people:,}, with {self.events:,} events before {high:g}",
            "horizons": f"{low:g} (static)" if low == high else dynamic,
            "covariates": self.design.formula if self.design.terms else "none",
            "link": self.link,
            "censoring weights": f"Kaplan-Meier by {strata}" if strata else "Kaplan-Meier",
        }
        if self.dropped:
            facts["dropped"] = "; ".join(f"{n:,} missing {x}" for x, n in self.dropped.items())
        return facts

    def to_spec(self) -> dict[str, Any]:
        """The setup in types that JSON keeps."""
        own = {"outcome": saved_fields(self.outcome), "design": self.design.to_spec()}
        return saved_fields(self) | own

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> Self:
        """The setup that ``to_spec`` described."""
        outcome: dict[str, Any] = {
            key: tuple(x) if isinstance(x, list) else x for key, x in spec["outcome"].items()
        }
        return cls(
            restored("Outcome", outcome),
            Design.from_spec(spec["design"]),
            tuple(map(float, spec["horizons"])),
            int(spec["degree"]),
            one_of(spec["link"], "link", LINKS),
            int(spec["people"]),
            int(spec["events"]),
            dict(spec["dropped"]),
        )
