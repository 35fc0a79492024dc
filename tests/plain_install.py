"""For `make test-wheel`: the README's example and every export, with only what the wheel requires.

It is run in an empty folder, with the README's path.
"""

import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import xarray as xr

import bayestts as bt

assert Path(bt.__file__).is_relative_to(sys.prefix) and not find_spec("pytest")
readme = Path(sys.argv[1]).read_text(encoding="utf-8")
example = {}
exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], example)
assert Path("cif.png").read_bytes().startswith(b"\x89PNG")
fit = example["fit"]

risks = fit.cif(u=[60, 95], s=[5, 30])
table = bt.table(risks)
cell = table.iloc[0, 0]
for suffix, write in {"html": table.to_html, "tex": table.to_latex, "csv": table.to_csv}.items():
    write(path := Path(f"table.{suffix}"))
    assert cell in write() and cell in path.read_text(encoding="utf-8")
table.to_excel("table.xlsx")
assert cell in pd.read_excel("table.xlsx", header=None).to_numpy()

figure = fit.plot.surface()
starts = {"png": b"\x89PNG", "pdf": b"%PDF", "svg": b"<?xml", "eps": b"%!PS", "tiff": b"II"}
for suffix, start in starts.items():
    figure.savefig(path := Path(f"figure.{suffix}"))
    assert path.read_bytes().startswith(start)

risks.to_netcdf("risks.nc")
xr.testing.assert_allclose(xr.load_dataset("risks.nc")["estimate"], risks["estimate"])
for data in True, False:
    fit.save("fit.nc", data=data)
    assert cell == bt.table(bt.load("fit.nc").cif(u=[60, 95], s=[5, 30])).iloc[0, 0]
assert fit.to_arviz() is not None

bt.datasets.mgus2().to_csv("patients.csv", index=False)
words = ["fit", "patients.csv", "--u", "age", "--s", "years", "--event", "outcome"]
words += ["--censored", "censored", "--figures", "figures"]
command = Path(sys.executable).with_name("bayestts")
subprocess.run([command, *words, "--cif", "cif.csv"], check=True, stdout=subprocess.DEVNULL)
assert len(pd.read_csv("cif.csv")) and list(Path("figures").glob("*.png"))
print("The wheel works without extras.")
