import numpy as np  # noqa: F401
import pandas as pd  # noqa: F401
import xarray as xr  # noqa: F401

import bayestts as bt

# Competing risks: progression or death after a diagnosis of monoclonal gammopathy.
people = bt.datasets.mgus2()
data = bt.prepare(
    people, u="age", s="years", event="outcome", censored="censored", completed_age=True
)
model = bt.HazardModel(data)
fit = model.fit(draws=500, random_seed=1)
sex_fit = bt.HazardModel(data, covariates="sex").fit(draws=500, random_seed=1)

# Several states: from surgery for colon cancer, through recurrence, to death.
patients = bt.datasets.colon()
times = {"recurrence": ("recurrence_years", "recurred"), "death": ("years", "died")}
rows = bt.stays(patients, times, final="death")
stay_columns = {"id": "id", "entry": "start", "s": "stop", "event": "event", "censored": "censored"}
states = bt.MultiStateModel(rows, **stay_columns, u="age", initial="surgery")
state_fit = states.fit(draws=200, random_seed=1)
treatment_states = bt.MultiStateModel(rows, **stay_columns, initial="surgery", covariates="rx")
treatment_fit = treatment_states.fit(draws=200, random_seed=1)

# Ungrouping: made-up deaths and person-years in five age groups.
pclm = bt.PCLM(
    [100, 220, 430, 560, 290],
    [50, 60, 70, 80, 90, 100],
    exposure=[20_000, 17_000, 12_000, 5_500, 1_100],
    names="age",
)
pclm_fit = pclm.fit(draws=500, random_seed=1)

# Time lost: the years that death before progression takes from the first 2 to 10.
rmtl_model = bt.RMTLRegression(
    people,
    s="years",
    event="outcome",
    censored="censored",
    cause="death",
    horizons=range(2, 11),
    covariates="sex + age",
)
rmtl_fit = rmtl_model.fit()
