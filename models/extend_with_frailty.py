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


def build() -> pm.Model:
    columns = {"u": "age", "s": "years", "event": "outcome", "censored": "censored"}
    data = bt.prepare(bt.datasets.mgus2(), **columns, width=(5, 2), s_range=(0, 20))
    return bt.HazardModel(data, segments=(5, 5)).to_pymc(extend=add_frailty)


if __name__ == "__main__":
    import arviz as az

    with build():
        trace = pm.sample(nuts_sampler="nutpie", target_accept=0.95, random_seed=1)
    print(az.summary(trace, var_names=["smoothing_sd", "frailty_sd"]))
