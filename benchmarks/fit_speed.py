"""The default path beside mgcv, and the open group and the PCLM beside their plain versions."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from _studies import REGISTRY_SEGMENTS, colon_data, registry_data
from _timing import peak_megabytes, print_blas, run_r, seconds, target
from scipy.interpolate import BSpline

import bayestts as bt


def mgcv_seconds(data: bt.LexisData, call: str, sizes: tuple[int, int], repeats: int) -> float:
    """The median time to fit every cause on the bins that have exposure.

    ``np = FALSE`` keeps the P-splines' own coefficients, which is our model and mgcv's fastest.
    """
    bins = data.events.assign_coords(cause=[f"y{k}" for k in range(len(data.causes))])
    table = bins.to_dataset("cause").assign(r=data.exposure).to_dataframe().query("r > 0")
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "bins.csv")
        return run_r(f"""
            suppressMessages(library(mgcv)); d <- read.csv("{path}")
            form <- y ~ te(u, s, bs = "ps", k = c{sizes}, np = FALSE) + offset(log(r))
            once <- function() system.time(for (y in d[startsWith(names(d), "y")])
                {call}, formula = form, family = poisson, data = cbind(d, y = y)))[["elapsed"]]
            cat(median(replicate({repeats}, once())), "\\n")
        """)[0]


def ratio(name: str, slow: float, fast: float, **bound: float) -> None:
    target(name, slow / fast, detail=f"({slow:.4g} s / {fast:.4g} s)", **bound)


def explicit_pclm(counts: np.ndarray, pooling: np.ndarray, rho: float) -> np.ndarray:
    """The PCLM's scoring iteration, with the Kronecker products written out."""
    bases, penalties = [], []
    for bins, segments in zip((50, 21), REGISTRY_SEGMENTS, strict=True):
        knots = np.arange(-3, segments + 4) * bins / segments
        bases.append(BSpline.design_matrix(np.arange(bins) + 0.5, knots, 3).toarray())
        differences = np.diff(np.eye(segments + 3), 2, axis=0)
        penalties.append(rho * differences.T @ differences)
    design, composition = np.kron(*bases), np.kron(pooling, np.eye(21))
    penalty = np.kron(penalties[0], np.eye(10)) + np.kron(np.eye(16), penalties[1])
    x = np.full(160, np.log(counts.sum() / len(design)))
    while True:
        fine = np.exp(design @ x)
        means = composition @ fine
        rows = composition @ (fine[:, None] * design) / means[:, None]
        score = rows.T @ (counts.ravel() - means) - penalty @ x
        step = np.linalg.solve((rows.T * means) @ rows + penalty, score)
        x += step
        if score @ step < 1e-12:
            return np.exp(design @ x).reshape(50, 21)


def main() -> None:
    from threadpoolctl import threadpool_limits

    print_blas()
    women, colon = bt.simulate.registry(random_seed=1), colon_data()
    exact, grouped = registry_data(women), registry_data(women, open_group=(90, 100))

    def fit(
        data: bt.LexisData, segments: object = REGISTRY_SEGMENTS, **how: object
    ) -> bt.HazardFit:
        return bt.HazardModel(data, segments=segments).fit(random_seed=1, **how)

    ours = seconds(lambda: fit(colon, 20, smoothing="reml", draws=0), 15)
    ratio(
        "Colon REML, gam over ours",
        mgcv_seconds(colon, 'gam(method = "REML"', (23, 23), 1),
        ours,
        at_least=150,
    )
    bam = mgcv_seconds(exact, "bam(discrete = TRUE, gc.level = 0", (16, 10), 5)
    ours = seconds(lambda: fit(exact, smoothing="reml", draws=0), 15)
    ratio("Registry REML, bam over ours", bam, ours, at_least=8)
    ours = seconds(lambda: fit(registry_data(women)).cif(), 9)
    ratio("Registry from records to CIF intervals, ours over bam", ours, bam, at_most=1)
    times = [seconds(lambda data=data: fit(data), 9) for data in (grouped, exact)]
    ratio("Joint open group over exact ages", *times, at_most=5)

    counts, edges = grouped.events[0].values, [*range(50, 91), 100]
    pooling = np.eye(41, 50)
    pooling[40, 40:] = 1

    def pclm() -> bt.PCLMFit:
        return bt.PCLM(counts, edges, segments=REGISTRY_SEGMENTS).fit(smoothing=(1, 1), draws=0)

    np.testing.assert_allclose(
        pclm().counts().estimate, explicit_pclm(counts, pooling, 10), atol=1e-5
    )
    with threadpool_limits(1):  # in turns, as the machine's pace drifts
        turns = [
            (seconds(lambda: explicit_pclm(counts, pooling, 10), 3), seconds(pclm, 15))
            for _ in range(7)
        ]
    ratio("2D PCLM, explicit Kronecker over ours", *np.median(turns, axis=0), at_least=10)

    code = "import sys, bayestts; print(len({'pymc', 'arviz', 'matplotlib'} & set(sys.modules)))"
    target("Heavy packages that the import loads", float(output("-c", code)), at_most=0)
    target("Peak MB, CIF from 10,000 draws", float(output(__file__, "memory")), at_most=500)


def output(*arguments: str) -> str:
    return subprocess.check_output([sys.executable, *arguments], text=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["memory"]:
        data = registry_data(bt.simulate.registry(random_seed=1))
        bt.HazardModel(data, segments=REGISTRY_SEGMENTS).fit(draws=10_000, random_seed=1).cif()
        print(peak_megabytes())
    else:
        main()
