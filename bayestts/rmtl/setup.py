"""What an RMTL regression is, apart from its people and its estimates.

A model and its fits share one ``Setup``, and a saved fit holds it. It also checks the horizons and
the covariates that a fit is asked about.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._arguments import one_of
from .._errors import DataError
from .._saved_names import restored, saved_as, saved_fields
from .._types import Spec
from ..formulas.design import Design
from ..io.columns import listing, require_frame
from ..records.censoring import described
from ..records.rows import ROUNDING, settings_frame
from ..records.times import asked_times
from .sample import Outcome

LINKS = ("identity", "log")


@saved_as("Setup")
@dataclass(frozen=True)
class Setup:
    """The outcome, design and horizons, with counts of the rows used and dropped."""

    outcome: Outcome
    design: Design
    horizons: tuple[float, ...]  # in increasing order
    degree: int  # of the polynomials in the horizon
    link: str
    people: int
    events: int  # of the cause, before the last horizon
    dropped: Mapping[str, int]  # how many rows were dropped, by the column that they lacked

    @property
    def terms(self) -> list[str]:
        """The intercept, and then the formula's terms."""
        return ["Intercept", *self.design.terms]

    def asked_horizons(self, horizon: ArrayLike | None) -> np.ndarray:
        """Check a user's ``horizon``: the fitted ones by default, and never outside their range."""
        times = asked_times(self.horizons if horizon is None else horizon, "horizon")
        low = self.horizons[0]
        high = self.horizons[-1]
        outside = (times < low * (1 - ROUNDING)) | (times > high * (1 + ROUNDING))
        if outside.any():
            fitted = f"only at {low:.10g}" if low == high else f"from {low:.10g} to {high:.10g}"
            raise DataError(
                f"The horizon {times[outside][0]:.10g} is outside the model, which was fitted "
                f"{fitted}. Fit again with wider horizons."
            )
        return times

    def asked_people(
        self, covariates: pd.DataFrame | Mapping[str, ArrayLike] | None
    ) -> pd.DataFrame:
        """Check a user's people to predict for. Without covariates there is one, by default."""
        frame, _ = settings_frame(covariates)
        if frame is not None:
            return require_frame(frame, "The covariates")
        if self.design.columns:
            raise DataError(f"Give a frame with the covariates {listing(self.design.columns)}.")
        return pd.DataFrame(index=[0])

    def facts(self) -> dict[str, str]:
        """The lines that the model and its fits both print."""
        outcome = self.outcome
        low = self.horizons[0]
        high = self.horizons[-1]
        dynamic = f"{len(self.horizons)} from {low:g} to {high:g}; effects of degree {self.degree}"
        competing = ", ".join(map(str, outcome.competing))
        strata = ", ".join(map(str, outcome.censoring_by))
        censored = outcome.taken_as_censored
        facts = {
            "cause": str(outcome.cause),
            "competing": competing if competing else "none",
            "censored": censored if censored else described(outcome.censored),
            "people": f"{self.people:,}, with {self.events:,} events before {high:g}",
            "horizons": f"{low:g} (static)" if low == high else dynamic,
            "covariates": self.design.formula if self.design.terms else "none",
            "link": self.link,
            "censoring weights": f"Kaplan-Meier by {strata}" if strata else "Kaplan-Meier",
        }
        if self.dropped:
            counts = [f"{count:,} missing {column}" for column, count in self.dropped.items()]
            facts["dropped"] = "; ".join(counts)
        return facts

    def to_spec(self) -> Spec:
        """The setup in types that JSON keeps."""
        spec = saved_fields(self)
        spec["outcome"] = saved_fields(self.outcome)
        spec["design"] = self.design.to_spec()
        return spec

    @classmethod
    def from_spec(cls, spec: Spec) -> Self:
        """The setup that ``to_spec`` described. JSON has turned its tuples into lists."""
        outcome_fields = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in spec["outcome"].items()
        }
        return cls(
            outcome=restored("Outcome", outcome_fields),
            design=Design.from_spec(spec["design"]),
            horizons=tuple(map(float, spec["horizons"])),
            degree=int(spec["degree"]),
            link=one_of(spec["link"], "link", LINKS),
            people=int(spec["people"]),
            events=int(spec["events"]),
            dropped=dict(spec["dropped"]),
        )
