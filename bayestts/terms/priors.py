"""The one description of the prior, which both the solver and the PyMC graphs read.

Each smoothing parameter rho is given its hyperprior through a *smoothing sd*, which is proportional
to ``1 / sqrt(rho)``: see ``LogHazard.to_sd``.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields

import numpy as np

from .._arguments import finite_number, number_pair, one_of
from .._errors import DataError, DataWarning, warn
from .._saved_names import saved_as

# The families of hyperprior, each with its exponent: see ``power``.
_POWERS = {"exponential": 1.0, "half_normal": 2.0}
_SMOOTHING_SDS = ("sd_u", "sd_s", "sd_tv", "sd_smooth", "sd_random", "sd_group")


@saved_as("Priors")
@dataclass(frozen=True, kw_only=True)
class Priors:
    """The priors of one cause's log-hazard, for ``bt.HazardModel`` and other models.

    The defaults are vague. All values are on the scale of the log-hazard, and the spreads do not
    depend on the unit of time. ``HazardModel.sample_prior`` shows what they imply. The arguments
    can be read back as attributes.

    Parameters
    ----------
    sd_u, sd_s : float, default 1
        How far the log-hazard is expected to depart from a straight line along u and along s,
        whatever the number of knots. Smaller values give smoother surfaces. Each is the scale of
        the prior on a smoothing sd.
    family : {"exponential", "half_normal"}, default "exponential"
        The distribution of the priors on all smoothing and random-effect sds. Their scale is the
        exponential's mean, or the half-normal's sigma.
    unpenalized_sd : float, default 5
        The sd of the normal prior on what the smoothing leaves free: the level, and the root mean
        square of each straight-line trend.
    level : float, optional
        The prior mean of the log-hazard. By default, the log of the crude rate.
    beta_sd : float, default 5
        The sd of the normal prior on a log hazard ratio. That ratio is between the two values of a
        binary term, and per standard deviation of any other term.
    sd_tv : float, default 0.5
        The prior's scale for how far a ``tv()`` effect departs from a constant.
    sd_smooth : float, default 0.5
        The prior's scale for how far an ``s()`` effect departs from a straight line.
    sd_random : float, default 1
        The prior's scale for the sd of random intercepts.
    sd_group : float, default 1
        The prior's scale for how far partially pooled groups depart from their common surface.
    beta : dict, optional
        A normal prior, as (mean, sd), for some log hazard ratios, in place of ``beta_sd``. Each is
        named as in ``HazardFit.coefficients``, and is per unit of its column.

    Examples
    --------
    >>> priors = bt.Priors(sd_u=0.2, beta={"sex[T.M]": (0.3, 0.1)})
    >>> model = bt.HazardModel(data, covariates="sex", priors={"death": priors})
    >>> priors.sd_u, priors.sd_s
    (0.2, 1.0)
    """

    sd_u: float = 1.0
    sd_s: float = 1.0
    family: str = "exponential"
    unpenalized_sd: float = 5.0
    level: float | None = None
    beta_sd: float = 5.0
    sd_tv: float = 0.5
    sd_smooth: float = 0.5
    sd_random: float = 1.0
    sd_group: float = 1.0
    beta: Mapping[str, tuple[float, float]] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        """Check the fields, and store the numbers as plain floats although the class is frozen."""
        one_of(self.family, "family", _POWERS)
        for name in (*_SMOOTHING_SDS, "unpenalized_sd", "beta_sd"):
            sd = finite_number(getattr(self, name), name, positive=True)
            if not 1e-6 <= sd <= 1e4:
                raise DataError(f"{name} is on the log-hazard scale: keep it from 1e-6 to 1e4.")
            object.__setattr__(self, name, sd)
        if self.level is not None:
            object.__setattr__(self, "level", finite_number(self.level, "level"))
        object.__setattr__(self, "beta", _checked_normals(self.beta) or None)


def _checked_normals(beta: object) -> dict[str, tuple[float, float]]:
    """A copy of the user's ``beta``, with two plain floats for each name."""
    if beta is None:
        return {}
    if not isinstance(beta, Mapping):
        raise DataError(
            "beta must be a dict from a coefficient's name to its prior's (mean, sd), such as "
            f"{{'sex[T.M]': (0.3, 0.1)}}; not {beta!r}."
        )
    normals = {}
    for name, pair in beta.items():
        mean, sd = number_pair(pair, f"The prior of {name!r}", "(mean, sd)")
        if sd <= 0:
            raise DataError(f"The prior of {name!r} is (mean, sd), and the sd must be above 0.")
        normals[str(name)] = mean, sd
    return normals


def as_priors(value: object) -> Priors:
    """Check a user's ``priors``: None for the defaults, a ``Priors``, or a dict of its fields."""
    if value is None:
        return Priors()
    if isinstance(value, Priors):
        return value
    names = [field.name for field in fields(Priors)]
    if not isinstance(value, Mapping) or not set(value) <= set(names):
        raise DataError(
            f"priors must be bt.Priors(...), with any of {', '.join(names)}; not {value!r}."
        )
    return Priors(**value)


def power(priors: Priors) -> float:
    """The exponent p by which one formula covers both families of hyperprior.

    The density of a smoothing sd is proportional to ``exp(-(sd / scale) ** p / p)``.
    """
    return _POWERS[priors.family]


def warn_of_unused(priors: Priors, used: Collection[str]) -> None:
    """Warn of smoothing sds whose prior was changed, but which are not ``used`` by the model."""
    changed = [name for name in _SMOOTHING_SDS if getattr(priors, name) != getattr(Priors, name)]
    if unused := [name for name in changed if name not in used]:
        warn(
            f"The prior on {' and '.join(unused)} has no effect: this model has only "
            f"{', '.join(dict.fromkeys(used))}.",
            DataWarning,
        )


def require_coefficients(priors: Priors, coefficients: Collection[str]) -> None:
    """Refuse a prior in ``beta`` whose name is none of the model's ``coefficients``."""
    if unknown := [name for name in priors.beta or () if name not in coefficients]:
        known = ", ".join(map(repr, dict.fromkeys(coefficients)))
        raise DataError(
            f"The priors' beta names {', '.join(map(repr, unknown))}, but the coefficients are "
            f"{known or 'none'}. An effect inside tv() or s() is no single coefficient."
        )


def level(priors: Priors, events: float, exposure: float) -> float:
    """The prior mean of the log-hazard: the user's, or else the log of the crude rate."""
    if priors.level is not None:
        return priors.level
    if events == 0:
        events = 0.5  # so that the logarithm is finite
    return float(np.log(events / exposure))


def describe(
    priors: Priors, used: Collection[str], covariates: bool = False, named: Collection[str] = ()
) -> dict[str, str]:
    """The priors in words, for a model with the sds ``used`` and the coefficients ``named``."""
    template = "Exponential(mean {:g})" if priors.family == "exponential" else "HalfNormal({:g})"
    words = {name: template.format(getattr(priors, name)) for name in used}
    centre = "log crude rate" if priors.level is None else f"{priors.level:g}"
    words["unpenalized"] = f"Normal({centre}, {priors.unpenalized_sd:g})"
    if covariates:
        words["beta"] = f"Normal(0, {priors.beta_sd:g})"
    for name, (mean, sd) in (priors.beta or {}).items():
        if name in named:
            words[f"beta: {name}"] = f"Normal({mean:g}, {sd:g})"
    return words
