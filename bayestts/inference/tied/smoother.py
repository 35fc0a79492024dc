"""Tied log-hazards from their joint likelihood to each one's estimates.

``Mode`` and the steps after it are written for one log-hazard. The tied classes have as much of the
same interfaces as those steps use, which the casts here stand for.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import numpy as np
from scipy.linalg import block_diag

from ..._errors import DataError
from ..._numbers import places_of
from ...likelihoods.interface import Likelihood
from ...likelihoods.tied.together import Dense, Tie, TiedLikelihood, TiedState
from ...terms.log_hazard import LogHazard
from ...terms.tied import TiedLogHazards
from ..algebra.newton import SEARCH, Mode
from ..algebra.penalty import Penalty
from ..base_smoother import BaseSmoother, Drawn
from ..draws.importance import ImportanceSample
from ..draws.laplace import Draws
from ..draws.posterior import Sample
from ..estimate import Estimate, covariance_in_user_units, with_entry_variances
from ..mode_doubts import doubts_about, loose_effects
from ..smoother import Smoother
from ..smoothing import search
from ..smoothing.rule import Rule, Smoothing, SmoothingRule, solve
from .factor import Covariance
from .penalty import TiedPenalty
from .posterior import TiedPosterior

# The most coefficients of tied log-hazards. A few matrices of this width then fit in 4 GB.
MAX_TIED = 7000
# The first mode is only where the choice of rho starts, and each step to it is dear.
FIRST_TOLERANCE = 0.01


@dataclass(frozen=True)
class TiedRule(Rule):
    """The rule of tied log-hazards, from those of the ``members``."""

    smoothing: Smoothing
    members: Sequence[SmoothingRule]

    def with_priors(self, penalty: Penalty) -> Penalty:
        penalties = cast(TiedPenalty, penalty).members
        with_priors = list(map(SmoothingRule.with_priors, self.members, penalties))
        return cast(Penalty, TiedPenalty(with_priors))


@dataclass(frozen=True)
class TiedSmoother(BaseSmoother):
    """The joint ``mode`` of several log-hazards. Each has its ``widths``, as in a ``Smoother``."""

    rule: TiedRule
    mode: Mode
    widths: Sequence[np.ndarray | None]

    @classmethod
    def of(cls, starts: Sequence[Smoother], ties: Sequence[Tie]) -> Self:
        """For a likelihood that has these ``ties`` by group.

        Each log-hazard's smoother among the ``starts`` gives its prior and its first rho.
        """
        modes = [start.mode for start in starts]
        likelihood = TiedLikelihood([mode.likelihood for mode in modes], ties)
        model = likelihood.log_hazard
        if model.size > MAX_TIED:
            raise DataError(
                f"These {len(starts)} hazards share events, so they are solved as one. That would "
                f"take {model.size:,} coefficients, and the limit is {MAX_TIED:,}. Use fewer "
                "segments, causes, random levels or pooled groups."
            )
        rule = TiedRule(starts[0].smoothing, [start.rule for start in starts])
        joint_mode = rule.solved(
            cast(Likelihood, likelihood),
            cast(Penalty, TiedPenalty([mode.penalty for mode in modes])),
            log_rho=np.concatenate([mode.log_rho for mode in modes]),
            start=model.join([mode.parameters for mode in modes]),
            tolerance=FIRST_TOLERANCE,
        )
        return cls(rule, joint_mode, [start.widths for start in starts])

    @property
    def model(self) -> TiedLogHazards:
        return cast(TiedPenalty, self.mode.penalty).log_hazard

    # Each log-hazard by itself.

    def member_modes(self, mode: Mode) -> list[Mode]:
        """Each log-hazard at a joint ``mode``, in a likelihood of it alone."""
        by_member = zip(
            cast(TiedState, mode.state).members_alone(),
            cast(TiedPenalty, mode.penalty).members,
            self.model.rho_places,
            self.model.split(mode.parameters),
            strict=True,
        )
        # They are at their modes already, so any tolerance will do.
        return [
            solve(likelihood, penalty, mode.log_rho[axes], parameters, np.inf)
            for likelihood, penalty, axes, parameters in by_member
        ]

    @cached_property
    def members(self) -> list[Smoother]:
        """Each log-hazard's smoother, at its ``member_modes``."""
        return list(map(Smoother, self.rule.members, self.member_modes(self.mode), self.widths))

    def marginal_modes(self) -> list[Mode]:
        """The ``member_modes``, each with the information that is left on it if the other members
        are not known. They serve only to choose a sampler's coordinates.
        """
        mode = self.polish()
        covariance = cast(Covariance, mode.factor.selected_inverse).matrix
        members = self.member_modes(mode)
        for member, model, place in zip(
            members, self.model.members, self.model.places, strict=True
        ):
            prior = member.penalty.precisions(member.rho)
            of_entries = np.linalg.inv(covariance[place, place]) - np.diag(prior)
            information = model.from_eigen(model.from_eigen(of_entries).T)
            vars(member).update(ed=member.ed, information=Dense(information))
        return members

    # The smoothing.

    def with_chosen_rho(self, everywhere: bool = True) -> Self:
        """A frequentist criterion can have several minima. So each member first looks everywhere
        for its own rho, and the joint descent starts from there.
        """
        mode = self.mode
        if self.smoothing == "bayes":
            mode = search.descend(mode, "bayes", search.bounds_for(mode, "bayes"))
            # The draws would otherwise keep both the rough mode and the exact one in memory.
            return replace(self, mode=self.rule.polished(mode))
        members = [member.with_chosen_rho(everywhere) for member in self.members]
        log_rho = np.concatenate([member.mode.log_rho for member in members])
        mode = self.rule.solved_again(mode, log_rho, SEARCH)
        by_member = [member.rule.bounds_among_others(member.mode) for member in members]
        bounds = search.Bounds(*np.hstack(by_member))
        if (bounds.low < bounds.high).any():
            mode = search.descend(mode, members[0].rule.name, bounds)
        return replace(self, mode=mode)

    # The draws.

    def _posterior_at(self, mode: Mode, nodes: ImportanceSample | None) -> TiedPosterior:
        widths = [None] * len(self.widths) if nodes is None else self.widths
        return TiedPosterior(mode, nodes, self.member_modes(mode), widths)

    def draw_members(
        self,
        count: int,
        rngs: Sequence[np.random.Generator],
        rate_errors: Sequence[np.ndarray | None],
    ) -> list[Drawn]:
        """``Smoother.draw`` for all the members at once, on one stream from all their ``rngs``."""
        posterior = cast(TiedPosterior, self.posterior())
        mode = posterior.mode
        doubts = [doubts_about(member, self.smoothing) for member in posterior.members]
        if not mode.converged:
            doubts = [of_member | {"not converged": True} for of_member in doubts]
        rng = np.random.default_rng(sorted(each.integers(2**63) for each in rngs))
        sample = self._sample(posterior, doubts, count, rng)
        quantiles = self._beta_quantiles(posterior, sample, count)
        effect_places = places_of(member.linear.size for member in self.model.members)

        by_member = []
        for index, member in enumerate(posterior.members):
            its_quantiles = None
            if quantiles is not None and member.penalty.log_hazard.linear.size:
                its_quantiles = quantiles[effect_places[index]]
            drawn = self._drawn(
                member,
                self._sample_of(index, sample),
                diagnostics=doubts[index] | self._diagnostics_of(member, posterior.gap, sample),
                rate_errors=rate_errors[index],
                beta_quantiles=its_quantiles,
            )
            estimates = self.with_joint_uncertainty(drawn.estimates, index, member, mode)
            by_member.append(Drawn(estimates, member, tied_mode=mode))
        return by_member

    def _sample_of(self, index: int, sample: Sample) -> Sample:
        """One member's part of a ``sample``."""

        def its_part(draws: Draws) -> Draws:
            entries = draws.parameters[:, self.model.places[index]]
            log_rho = draws.log_rho[:, self.model.rho_places[index]]
            return Draws(log_rho, self.model.members[index].from_eigen(entries))

        extra_draws = None if sample.extra_draws is None else its_part(sample.extra_draws)
        return sample._replace(draws=its_part(sample.draws), extra_draws=extra_draws)

    def with_joint_uncertainty(
        self, estimates: list[Estimate], index: int, member: Mode, mode: Mode
    ) -> list[Estimate]:
        """The ``estimates`` of one ``member``, with all that follows from its covariance at the
        joint ``mode``. Its own mode takes the other members as known.
        """
        model = self.model.members[index]
        place = self.model.places[index]
        covariance = cast(Covariance, mode.factor.selected_inverse)
        variances = covariance.variances[place]
        estimates = with_entry_variances(estimates, member, variances)
        estimates = [each.with_doubts(loose_effects(variances[model.beta])) for each in estimates]
        if self.smoothing == "bayes" or len(estimates) > 1:
            return estimates
        of_parameters = model.from_eigen(model.from_eigen(covariance.matrix[place, place]).T)
        return [replace(estimates[0], covariance=covariance_in_user_units(model, of_parameters))]


def information_along(mode: Mode, changes: Sequence[np.ndarray]) -> np.ndarray:
    """The posterior precision at a joint ``mode``, between each member's ``changes`` (k, parameter)
    in turn.
    """
    model = cast(TiedLogHazards, mode.penalty.log_hazard)
    rows = block_diag(*map(LogHazard.to_eigen, model.members, changes))
    return (rows @ mode.information.dense() + rows * mode.penalty.precisions(mode.rho)) @ rows.T
