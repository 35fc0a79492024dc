"""From a registry's file to a paper's tables and figures, in ./output/.

python registry_report.py export.txt      # a SEER*Stat case listing; without one, simulated
"""

import sys
from pathlib import Path

import numpy as np
from _simulated_seer import STAGE, write_export

import bayestts as bt

out = Path("output")
out.mkdir(exist_ok=True)
if len(sys.argv) > 1:
    export = Path(sys.argv[1])
else:
    print("No file was given, so the data are SIMULATED.")
    export = write_export(out, scale=0.1, stages=True)
cases = bt.read_seer(export)
cases["stage"] = cases[STAGE]
cases["period"] = np.where(cases["Year of diagnosis"] < 2013, "before 2013", "from 2013")

data = bt.prepare(cases, u="age", s="years", event="outcome", censored="alive")
model = bt.HazardModel(data, covariates="C(stage, contr.treatment('Localized')) + period")
fit = model.fit(random_seed=1)
risks = bt.table(fit.standardize(cases, s=[1, 5], by=["stage", "period"]), data=data)
print(data.report, fit, risks.to_string(), sep="\n\n")
bt.table(fit.coefficients(), data=data).to_html(out / "table_1.html")
risks.to_html(out / "table_2.html")

by_stage = fit.standardize(cases, by="stage")
fit.plot.slices(by_stage, at_risk=data).savefig(out / "figure_1.png", dpi=300)
gap = fit.contrast("cif", {"stage": "Regional"}, {"stage": "Localized"}, population=cases)
fit.plot.slices(gap).savefig(out / "figure_2.png", dpi=300)
fit.save(out / "model.nc", data=False)
