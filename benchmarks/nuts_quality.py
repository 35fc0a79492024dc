"""NUTS with its defaults on every kind of model, and how closely ``fit()`` agrees with it."""

from collections.abc import Iterator

import arviz as az
import numpy as np
import xarray as xr
from _studies import REGISTRY_SEGMENTS, colon_data, registry_data
from _timing import target

import bayestts as bt


def models() -> Iterator[tuple[str, bt.HazardModel]]:
    columns = {"u": "age", "s": "years", "event": "outcome"}
    women, flchain = bt.simulate.registry(random_seed=1), bt.datasets.flchain()
    yield "colon", bt.HazardModel(colon_data(), segments=20)
    yield "mgus2", bt.HazardModel(bt.prepare(bt.datasets.mgus2(), censored="censored", **columns))
    yield "flchain", bt.HazardModel(bt.prepare(flchain, censored="alive", **columns))
    yield "registry", bt.HazardModel(registry_data(women), segments=REGISTRY_SEGMENTS)
    grouped = registry_data(women, open_group=(90, 100))
    yield "registry, 90+ open", bt.HazardModel(grouped, segments=REGISTRY_SEGMENTS)
    grouped = bt.prepare(flchain, censored="alive", open_group=(85, 102), width=(1, 0.5), **columns)
    yield "flchain, 85+ open", bt.HazardModel(grouped, segments=REGISTRY_SEGMENTS)
    yield "colon with covariates", bt.HazardModel(colon_data(), covariates="rx + sex + node4")


def diagnose(name: str, draws: dict[str, xr.DataArray], divergences: float) -> None:
    dataset = xr.Dataset({key: x.reset_coords(drop=True) for key, x in draws.items()})
    r_hat = max(float(x.max()) for x in az.rhat(dataset).values())
    ess = min(float(x.min()) for x in az.ess(dataset).values())
    target(f"{name}: divergences", divergences, at_most=0)
    target(f"{name}: R-hat", r_hat, at_most=1.01)
    target(
        f"{name}: ESS per draw", ess / dataset.sizes["chain"] / dataset.sizes["draw"], at_least=0.25
    )


def hazards(name: str, model: bt.HazardModel) -> None:
    posterior = model.sample(random_seed=1, progressbar=False)
    exposure = model.data.exposure[::-1][::6, ::5]
    u, s = exposure.u.values, exposure.s.values
    sds = posterior.to_arviz().posterior["smoothing_sd"]
    draws = {"sd": sds, "log_hazard": posterior.draws("log_hazard", u, s)}
    diagnose(name, draws, posterior.summary()["divergences"].sum())
    exact, quick = posterior.cif(u, s), model.fit(random_seed=1).cif(u, s)
    gaps = [(abs(exact[x] - quick[x]) / exact.sd).where(exposure > 0) for x in ("lower", "upper")]
    by_cause = np.array([gap.mean(["u", "s"]) for gap in gaps])
    detail = f"(worst limit and cause {by_cause.max():.3f})"
    target(f"{name}: fit() less sample(), in sds", by_cause.mean(), at_most=0.15, detail=detail)


def ungrouping() -> None:
    dead = bt.datasets.flchain().query("outcome != 'alive' and years < 14")
    edges, years = [*range(50, 91, 5), 102], np.arange(15)
    counts = np.histogram2d(dead["age"], dead["years"], [edges, years])[0]
    for name, model in {
        "PCLM in 1D": bt.PCLM(counts.sum(axis=1), edges),
        "PCLM in 2D": bt.PCLM(counts, edges, s_edges=years),
    }.items():
        posterior = model.sample(random_seed=1, progressbar=False)
        trace = posterior.to_arviz().posterior
        draws = {key: trace[key] for key in ("smoothing_sd", "coefficients")}
        diagnose(name, draws, posterior.summary()["divergences"].sum())


if __name__ == "__main__":
    for named in models():
        hazards(*named)
    ungrouping()
