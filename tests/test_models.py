"""Each analysis in models/ runs as a script, and writes its figures."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from matplotlib.figure import Figure

MODELS = Path(__file__).parents[1] / "models"
# For each script: its arguments, something that it prints, and how many figures it draws.
SCRIPTS = {
    "breast_cancer": (["--scale", "0.25"], "the data are SIMULATED", 11),
    "cohabitation": ([], "simulated unions", 5),
    "colon": ([], "Table 1, right: within 0.00", 12),
    "colon_states": ([], "Mean time in the state", 5),
    "registry_report": ([], "the data are SIMULATED", 2),
    "mgus2_time_lost": ([], "Mean years lost", 5),
    "mgus2_net_survival": ([], "Period 1985 to 1995", 3),
}
TESTED_WITH_PYMC = {"extend_with_frailty"}


def test_every_script_is_covered():
    assert {path.stem for path in MODELS.glob("[!_]*.py")} == {*SCRIPTS, *TESTED_WITH_PYMC}


@pytest.mark.script
@pytest.mark.parametrize("name", SCRIPTS)
def test_script(name, tmp_path, monkeypatch, capsys):
    arguments, printed, figures = SCRIPTS[name]
    script, save = str(MODELS / f"{name}.py"), Figure.savefig
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(MODELS)
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    # Print resolution would only add to the wait.
    monkeypatch.setattr(Figure, "savefig", lambda self, path, dpi: save(self, path, dpi=40))
    runpy.run_path(script, run_name="__main__")
    assert printed in capsys.readouterr().out
    images = list(tmp_path.glob("output/**/*.png"))
    assert len(images) == figures
    assert all(plt.imread(image).std() > 0 for image in images)
