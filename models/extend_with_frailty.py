"""Extend the PyMC model: a random effect for each bin, which allows for overdispersion.

Times that are rounded or heaped make bins vary more than Poisson counts do. ``check()`` shows
that, and this term absorbs it. Usage: python models/extend_with_frailty.py
"""

import pymc as pm
from pytensor.tensor import TensorVariable

import bayestts as bt


def add_frailty(log_hazard: TensorVariable) -> TensorVariable:
    """Runs inside the model, so it can create variables and use the model's dimensions."""
    sd = pm.HalfNormal("frailty_sd", 0.3, dims="cause")
    frailty = pm.Normal("frailty", dims=("cause", "u", "s"))
    return log_hazard + sd[:, None, None] * frailty


def hazards() -> bt.HazardModel:
    columns = {"u": "age", "s": "years", "event": "outcome", "censored": "censored"}
    bins = {"width": 5, "s_edges": [0, 0.125, 0.375, 1, 2, 4, 6, 8, 10, 12, 16, 20]}
    data = bt.prepare(bt.datasets.mgus2(), **columns, **bins)
    return bt.HazardModel(data, segments=(5, 5))


def build() -> pm.Model:
    """The extended model itself, for ``pm.sample`` and then ``hazards().from_trace``."""
    return hazards().to_pymc(extend=add_frailty)


if __name__ == "__main__":
    import arviz as az

    fit = hazards().sample(extend=add_frailty, random_seed=1)
    print(az.summary(fit.to_arviz(), var_names=["smoothing_sd", "frailty_sd"]))
    print("\nCumulative incidence under the extended model")
    print(fit.cif(u=[60, 70, 80], s=[5, 10]).to_dataframe().round(3))
