"""The way from hazard models to one PyMC graph, and from its draws back to their solutions.

A graph has one ``HazardModel``, or one for each of several states. This module imports PyMC, so the
models import it only when they need it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..._errors import DataError, DataWarning, warn
from ...bayes import extensions, runs, samplers, traces
from ...bayes.graph import (
    ONLY,
    ExtendStates,
    Model,
    Part,
    TiedParts,
    entrants_of,
    hazard_model,
    modes_of,
)
from ...bayes.runs import Run
from ...data.binned import BinnedData
from ...formulas.covariate_support import CovariateSupport
from ...formulas.model_formulas import Formulas
from ...inference.algebra.newton import Mode
from ...inference.algebra.threads import one_thread
from ...inference.joint import JointFit, Solution
from ...io.columns import Label
from ...results.added import Added
from ...results.arviz_bridge import Trace
from ...results.export import MADE_BY
from ...results.variables.layouts import Layout, Layouts, Owners, grid_layout, state_prefix
from ...results.variables.term_variables import term_variables, terms_by_name

# An extended fit keeps this many draws from its priors.
PRIOR_DRAWS = 1000


@dataclass(frozen=True)
class Member:
    """A hazard model's data and formulas, with each pool's ``fits`` at its mode.

    Any ``modes`` take the place of theirs in choosing the sampler's coordinates.
    """

    table: BinnedData
    formulas: Formulas
    covariate_support: CovariateSupport
    fits: list[JointFit]
    modes: Sequence[Mode] = ()

    @cached_property
    def part(self) -> Part:
        """What the graph needs of it, with the user's labels."""
        table = self.table
        with one_thread():
            modes = self.modes or modes_of(self.fits)
        priors = [cause.priors for cause in self.fits[0].problems[0].causes]
        background = None
        if table.background is not None:
            background = table.background.expected[table.exposure > 0]
        return Part(
            modes=modes,
            owners=Owners.of(table, priors, self.covariate_support),
            grid=grid_layout(table),
            terms=term_variables([mode.penalty.log_hazard for mode in modes], self.formulas, table),
            entrants=entrants_of(self.fits),
            background=background,
        )

    @cached_property
    def layouts(self) -> dict[str, Layout]:
        """Those of all the variables that the graph has of itself, by name."""
        part = self.part
        layouts = Layouts.of([mode.penalty.log_hazard for mode in part.modes], part.owners).by_name
        if part.entrants:
            of_entrants = [mode.penalty.log_hazard for _, mode in part.entrants]
            layouts |= Layouts.of(of_entrants, part.owners.of_entrants).by_name
        layouts |= {term.name: term.layout for term in part.terms}
        return layouts | {"log_hazard": part.grid, "extension": part.grid}

    @property
    def names(self) -> list[str]:
        """Those of its variables, in a trace's draws and in its log-priors."""
        log_hazards = [mode.penalty.log_hazard for mode in self.part.modes]
        return [*self.layouts, *terms_by_name(log_hazards)]

    @property
    def counts(self) -> np.ndarray:
        """The graph's observed events."""
        problems = [problem for fit in self.fits for problem in fit.problems]
        events = np.array([[cause.events for cause in each.causes] for each in problems])
        return events[np.broadcast_to(self.table.exposure[:, None] > 0, events.shape)]

    def solutions(self, run: Run) -> list[Solution]:
        """Each group's, from the draws of a sampler."""
        with one_thread():
            solutions = traces.solutions(self.fits, run)
            if not run.is_extended:
                return solutions
            extension = extensions.extension_of(run, solutions, self.table.grid)
            solutions = extensions.with_expected_records(solutions, self.fits, extension)
        return extensions.with_extension(solutions, extension, self.table.grid)

    def prior_solutions(self, run: Run) -> list[Solution]:
        """Each group's, from draws of the priors of an extended graph."""
        solutions = traces.prior_solutions(self.fits, run)
        extension = extensions.extension_of(run, solutions, self.table.grid)
        return extensions.with_extension(solutions, extension, self.table.grid)


class Drawn(NamedTuple):
    """Each member's ``solutions`` by group, and the variables that a user ``added``."""

    solutions: dict[Label, list[Solution]]
    added: Added


class Graph:
    """The graph of some ``members``: by state, or the one under the key ``ONLY``.

    Some of them may be ``tied`` by a state that can be entered unseen.
    """

    def __init__(self, members: Mapping[Label, Member], tied: TiedParts | None = None) -> None:
        self._tied = tied
        self._members = members
        self._prefixes = {key: "" if key == ONLY else state_prefix(key) for key in members}

    def to_pymc(self, extend: ExtendStates | None) -> Model:
        """Return the model that users get."""
        if self._has_design:
            warn(
                "The graph takes the weighted rows as independent, so its own draws lack the "
                "correction for sampling weights and clusters, and their intervals are wrong. Give "
                "the trace to from_trace, which corrects it, or use sample().",
                DataWarning,
            )
        return self.build(extend, for_sampler=False)

    def build(self, extend: ExtendStates | None, *, for_sampler: bool) -> Model:
        """Return the model in either form: see ``bayes/variables``."""
        parts = {key: member.part for key, member in self._members.items()}
        with one_thread():
            return hazard_model(parts, for_sampler=for_sampler, extend=extend, tied=self._tied)

    def sample(self, extend: ExtendStates, settings: samplers.Settings, seed: int) -> Drawn:
        """Sample an extended model in one run, since the extension may tie anything together."""
        self._refuse_extension_with_design("extend=")
        model = self.build(extend, for_sampler=True)
        trace = samplers.run(model, settings, np.random.SeedSequence(seed))
        posterior = runs.group_of(trace, "posterior")
        plain = self.build(extend, for_sampler=False)
        return self._drawn(
            posterior,
            runs.statistics_of(trace),
            prior=extensions.prior_draws(plain, model.kept_names, PRIOR_DRAWS, seed),
            log_prior=extensions.log_prior_of(plain, model.added_names, posterior),
        )

    def sample_as_it_is(self, settings: samplers.Settings, seed: int) -> Drawn:
        """Sample all the members in one run, without any extension."""
        model = self.build(None, for_sampler=True)
        trace = samplers.run(model, settings, np.random.SeedSequence(seed))
        posterior = runs.group_of(trace, "posterior")
        return self._drawn(posterior, runs.statistics_of(trace), xr.Dataset(), xr.Dataset())

    def sample_prior(self, extend: ExtendStates, count: int, seed: int) -> Drawn:
        """Draw from the priors of an extended model."""
        model = self.build(extend, for_sampler=False)
        names = [variable.name for variable in model.free_RVs]
        names += [f"{prefix}extension" for prefix in self._prefixes.values()]
        prior = extensions.prior_draws(model, names, count, seed)
        if not prior:
            raise DataError("A variable in extend has a flat prior, so nothing can be drawn.")
        solutions = {
            key: member.prior_solutions(Run(self._variables_of(key, prior)))
            for key, member in self._members.items()
        }
        return Drawn(solutions, Added())

    def from_trace(self, trace: Trace) -> Drawn:
        """Check that a user's trace is of this graph, and take its draws."""
        posterior = runs.group_of(trace, "posterior")
        for key, member in self._members.items():
            runs.require_counts(trace, f"{self._prefixes[key]}events", member.counts)
            draws = self._variables_of(key, posterior)
            runs.require_labels(draws, member.layouts)
            if "extension" in draws:
                self._refuse_extension_with_design("A trace with an extension")
        if self._has_design and MADE_BY.items() <= posterior.attrs.items():
            raise DataError(
                "A fit's own trace cannot be used with sampling weights or clusters: its draws are "
                "corrected already."
            )
        return self._drawn(
            posterior,
            runs.statistics_of(trace),
            prior=runs.group_of(trace, "prior"),
            log_prior=runs.group_of(trace, "log_prior"),
        )

    def _drawn(
        self,
        posterior: xr.Dataset,
        statistics: dict[str, np.ndarray],
        prior: xr.Dataset,
        log_prior: xr.Dataset,
    ) -> Drawn:
        """Divide the groups of a trace among the members. The last two may be empty."""
        names = [
            self._prefixes[key] + name
            for key, member in self._members.items()
            for name in member.names
        ]
        added = Added(
            *(runs.added_variables(each, names) for each in (posterior, prior, log_prior))
        )
        statistics = runs.share_among(statistics, len(self._members))
        solutions = {}
        for key, member in self._members.items():
            run = Run(self._variables_of(key, posterior), statistics, added.posterior)
            solutions[key] = member.solutions(run)
            of_priors = Run(self._variables_of(key, prior))
            if run.is_extended and of_priors.is_extended:
                by_group = zip(solutions[key], member.prior_solutions(of_priors), strict=True)
                solutions[key] = [replace(each, prior=other.estimates) for each, other in by_group]
        return Drawn(solutions, added)

    def _variables_of(self, key: Label, group: xr.Dataset) -> xr.Dataset:
        return runs.own_variables(group, self._prefixes[key], self._members[key].layouts)

    @property
    def _has_design(self) -> bool:
        return any(member.table.has_design for member in self._members.values())

    def _refuse_extension_with_design(self, what: str) -> None:
        if self._has_design:
            raise DataError(
                f"{what} cannot be used with sampling weights or clusters: the correction knows "
                "nothing of the variables that were added."
            )
