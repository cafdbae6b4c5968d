"""Options are defined once, and show in signatures, flags and the estimator."""

import inspect
from pathlib import Path

import pytest
from mypy import api

import shelljax as sj
from shelljax.options import ABOUT
from shelljax.sklearn import ShellDetector


@pytest.mark.parametrize("kind", [sj.Monitor, sj.Fleet])
def test_signatures_name_type_and_document_every_option(kind):
    parameters = dict(inspect.signature(kind).parameters)
    assert (parameters.pop("devices", None) is None) == (kind is sj.Monitor)
    assert {name: one.default for name, one in parameters.items()} == kind().options
    assert parameters["event_gap"].annotation is int
    assert all(f"{name}: {about.text}" in kind.__init__.__doc__ for name, about in ABOUT.items())
    adjustable = inspect.signature(kind().adjust).parameters
    assert "reach" in adjustable and "clusters" not in adjustable


def test_the_estimator_has_the_options_that_apply_to_single_rows():
    options, parameters = sj.Monitor().options, ShellDetector().get_params()
    assert parameters.pop("conditions") is None
    assert parameters == {name: options[name] for name in ABOUT if not ABOUT[name].stream}
    with pytest.raises(TypeError, match="Did you mean 'clusters'"):
        ShellDetector(cluster=3)


@pytest.mark.parametrize("kind", [sj.Monitor, sj.Fleet])
@pytest.mark.parametrize("name", ["false_alarm_rate", "smoothing"])
def test_assigning_an_option_is_refused(kind, name):
    model = kind()
    with pytest.raises(sj.InputError, match="adjust"):
        setattr(model, name, 0.2)
    model.site = "north"
    assert (model.options, model.site) == (kind().options, "north")


PROGRAM = """
import numpy as np, polars as pl, shelljax as sj
rows = np.zeros((9, 2))
monitor = sj.Monitor(persistence=(3, 5), noise_floor={"a": 0.1}).fit(None, pl.DataFrame(rows))
first: int = monitor.adjust(reach=1).update(rows, [[1.0, 2.0]]).events()[0].start
sj.Fleet(devices=None, method="paper").fit({"a": rows}, [rows], assets=["a"])
sj.Monitor(false_alarm=0.1)  # wrong
sj.Monitor(clusters=2.5)  # wrong
sj.Fleet(method="best")  # wrong
monitor.adjust(clusters=3)  # wrong
monitor.fit(None, None)  # wrong
"""


def test_mypy_checks_a_users_calls(monkeypatch, tmp_path):
    # No type of these is in the program's calls, and reading them takes most of mypy's time.
    skipped = ",".join(f"{name}.*" for name in ("optax", "plotly", "rich", "scipy", "narwhals"))
    (settings := tmp_path / "mypy.ini").write_text(f"[mypy]\n[mypy-{skipped}]\nfollow_imports=skip")
    monkeypatch.chdir(Path(__file__).parents[1])
    report, _, _ = api.run([f"--config-file={settings}", "--follow-imports=silent", "-c", PROGRAM])
    found = {int(line.split(":")[1]) for line in report.splitlines() if ": error" in line}
    assert found == {n for n, line in enumerate(PROGRAM.split("\n"), 1) if "# wrong" in line}
