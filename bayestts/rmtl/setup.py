"""What an RMTL regression is, apart from its people and its estimates.

A model and its fits share one ``Setup``, and a saved fit holds it. It also checks the horizons and
the covariates that a fit is asked about.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._arguments import one_of
from .._display import amount, cause_in_words
from .._errors import DataError
from .._saved_names import restored, saved_as, saved_fields
from .._types import ColumnName, Spec
from ..formulas.design import Design
from ..io.columns import listing, plain, require_frame
from ..records.censoring import censored_in_words, described
from ..records.rows import ROUNDING, Columns, Records, settings_frame
from ..records.sampling import read_weighting
from ..records.times import asked_times
from .clusters import Clusters
from .sample import Outcome

LINKS = ("identity", "log")


@saved_as("Sampling")
@dataclass(frozen=True)
class Sampling:
    """The columns of the fitted frame's design, where they were given, and what they held."""

    weights: ColumnName | None
    cluster: ColumnName | None
    strata: ColumnName | None
    total_weight: float  # of the people in the regression, as the user gave their weights
    clusters: int  # that have any of those people
    weightless: int  # the rows that were left out for a weight of 0
    freedom: int  # the degrees of it: those clusters, less their strata

    @classmethod
    def of(cls, columns: Columns, records: Records, clusters: Clusters, weightless: int) -> Self:
        """That of ``records`` which were read by ``columns``."""
        design = clusters.design
        total_weight = float(len(records.s))
        if records.weight is not None and design.weight_unit is not None:
            total_weight = float(records.weight.sum() * design.weight_unit)
        return cls(
            weights=_plain_name(columns.weights),
            cluster=_plain_name(design.cluster_column),
            strata=_plain_name(design.strata_column),
            total_weight=total_weight,
            clusters=len(clusters.present),
            weightless=weightless,
            freedom=max(design.degrees_of_freedom(clusters.present), 1),
        )

    def facts(self) -> dict[str, str]:
        """The lines that a model with a design and its fits print."""
        facts = {}
        if self.weights is not None:
            facts["sampling weights"] = (
                f"{self.weights}, with a total of {amount(self.total_weight)}"
            )
        if self.cluster is not None:
            facts["clusters"] = f"{self.clusters:,}, by {self.cluster}"
        if self.strata is not None:
            facts["sampling strata"] = f"by {self.strata}"
        return facts


def _plain_name(name: ColumnName | None) -> ColumnName | None:
    return None if name is None else plain(name)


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
    sampling: Sampling | None = None  # None for independent people without weights

    @property
    def terms(self) -> list[str]:
        """The intercept, and then the formula's terms."""
        return ["Intercept", *self.design.terms]

    @property
    def freedom(self) -> float:
        """The degrees of freedom of Student's t for the limits. Without a design it is normal."""
        return np.inf if self.sampling is None else self.sampling.freedom

    @property
    def cluster_name(self) -> str:
        """What the intervals take as independent."""
        if self.sampling is None or self.sampling.cluster is None:
            return "person"
        return str(self.sampling.cluster)

    def columns_of(
        self, frame: pd.DataFrame, missing: str, sampling_weights: ColumnName | None = None
    ) -> Columns:
        """The columns to read from another frame, for estimates without intervals.

        The ``sampling_weights`` are by default the fitted frame's, if this one has that column.
        """
        fitted = None if self.sampling is None else self.sampling.weights
        if sampling_weights is None and fitted in require_frame(frame).columns:
            sampling_weights = fitted
        weighting = read_weighting(
            frame, weights=None, sampling_weights=sampling_weights, cluster=None, strata=None
        )
        return replace(self.outcome.columns(missing), **weighting)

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

    @property
    def in_words(self) -> str:
        """What the model predicts, for the headings of tables."""
        return f"mean time lost to {cause_in_words(self.outcome.cause)}"

    @property
    def effect_in_words(self) -> str:
        """The same for a term's effect."""
        return f"effect on the {'log of the ' if self.link == 'log' else ''}{self.in_words}"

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
            "censored": censored_in_words(censored if censored else described(outcome.censored)),
            "people": f"{self.people:,}, with {self.events:,} events before {high:g}",
            "horizons": f"{low:g} (static)" if low == high else dynamic,
            "covariates": self.design.formula if self.design.terms else "none",
            "link": self.link,
            "censoring weights": f"Kaplan-Meier by {strata}" if strata else "Kaplan-Meier",
        }
        dropped = [f"{count:,} missing {column}" for column, count in self.dropped.items()]
        if self.sampling is not None:
            facts |= self.sampling.facts()
            if self.sampling.weightless:
                dropped.append(f"{self.sampling.weightless:,} with a weight of 0")
        if dropped:
            facts["dropped"] = "; ".join(dropped)
        return facts

    def to_spec(self) -> Spec:
        """The setup in types that JSON keeps."""
        spec = saved_fields(self)
        spec["outcome"] = saved_fields(self.outcome)
        spec["design"] = self.design.to_spec()
        if self.sampling is not None:
            spec["sampling"] = saved_fields(self.sampling)
        return spec

    @classmethod
    def from_spec(cls, spec: Spec) -> Self:
        """The setup that ``to_spec`` described. JSON has turned its tuples into lists."""
        outcome_fields = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in spec["outcome"].items()
        }
        sampling = spec.get("sampling")  # which earlier files lack
        return cls(
            outcome=restored("Outcome", outcome_fields),
            design=Design.from_spec(spec["design"]),
            horizons=tuple(map(float, spec["horizons"])),
            degree=int(spec["degree"]),
            link=one_of(spec["link"], "link", LINKS),
            people=int(spec["people"]),
            events=int(spec["events"]),
            dropped=dict(spec["dropped"]),
            sampling=None if sampling is None else restored("Sampling", sampling),
        )
