"""The fleet's programs lower for accelerators. Nothing here runs on one."""

import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

from shelljax.core import _blocks
from shelljax.core._numerics import dot
from shelljax.engine import scoring
from shelljax.engine.programs import over_assets
from shelljax.model import monitor
from shelljax.model.preprocess.sensors import Rounding, Sensors, Stuck


def faults(function, platform, *shapes):
    text = jax.export.export(jax.jit(function), platforms=[platform])(*shapes).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products
    found = {
        "float64": re.search(r"[<x]f64>", text),
        # A GPU adds a scatter's floats in no fixed order, so two fits would differ.
        "float scatter": re.search(r'scatter"\(.*\n.*\n.*stablehlo\.add .*<f32>', text),
        "callback": "callback" in " ".join(re.findall(r"custom_call @\S+", text)),
        "default precision": any("precision = [HIGHEST, HIGHEST]" not in line for line in products),
    }
    return [name for name, present in found.items() if present]


def with_sensors(model):
    """A fleet's models also look for rounded and stuck readings. Only the shapes matter here."""
    each, counts = model.rounding, model.rounding.astype(np.int32)
    grids, rests, ends = (jax.lax.broadcast(each, (count,)) for count in (13, 2, 3))
    found = Sensors(Rounding(counts, *[grids] * 3, each, each), Stuck(counts, counts, rests, ends))
    return model._replace(preprocess=model.preprocess._replace(sensors=found))


@pytest.mark.parametrize(("platform", "channels"), [("cuda", 8), ("tpu", 200)])
def test_fit_and_step_lower_cleanly(platform, channels):
    x, y = (jax.ShapeDtypeStruct((3, 256, width), np.float32) for width in (2, channels))
    fit = over_assets(lambda x, y: monitor.fit(monitor.Config(), x, y))
    fit = jax.jit(fit)
    assert faults(fit, platform, x, y) == []
    model = jax.eval_shape(over_assets(with_sensors), fit.eval_shape(x, y))
    state = jax.eval_shape(over_assets(monitor.init), model)
    running = jax.ShapeDtypeStruct((3, 256), bool)
    step, followed = over_assets(partial(scoring.step, lagged=True)), np.zeros(3, bool)
    assert faults(step, platform, model, (state, followed), x, y, running) == []


@pytest.mark.parametrize("channels", [8, 200])
def test_a_cpu_gets_no_batch_of_matrices(channels):
    """Two batched calls to LAPACK at once can wait for each other's threads for ever."""

    def fit_and_score(x, y):
        model = monitor.fit(monitor.Config(), x, y)
        return model, monitor.scan(model, monitor.init(model), x, y)

    x, y = (jax.ShapeDtypeStruct((3, 2048, width), np.float32) for width in (2, channels))
    text = jax.jit(jax.vmap(fit_and_score)).trace(x, y)
    text = text.lower(lowering_platforms=("cpu",)).as_text()
    calls = re.findall(r"custom_call @lapack_(\w+)\(.* : \(tensor<([\dx]+)xf32>", text)
    assert {"spotrf_ffi", "strsm_ffi", "ssyevd_ffi"} <= {name for name, _ in calls}
    assert [(name, shape) for name, shape in calls if shape.count("x") > 1] == []


def test_nor_a_batch_of_fourier_transforms():
    """Those wait in the same way, and a fleet's bootstrap runs one on each core."""
    residuals = jax.ShapeDtypeStruct((3, 2000, 32), np.float32)
    lengths = jax.jit(jax.vmap(lambda rows: _blocks.length(rows, rows == rows, np.int32(2000))))
    text = lengths.trace(residuals).lower(lowering_platforms=("cpu",)).as_text()
    assert re.findall(r"stablehlo\.fft .* : \(tensor<((?:\d+x)*)\d+x\D", text) == ["1x", "1x"]


def test_the_check_sees_a_careless_program():
    with jax.enable_x64():
        assert faults(lambda a: a @ a, "cuda", np.eye(3)) == ["float64", "default precision"]

    def scattered(a):
        return jax.ops.segment_sum(dot(a, a), np.array([0, 1, 0]), 2)

    assert faults(scattered, "cuda", np.eye(3, dtype=np.float32)) == ["float scatter"]


LOWER = """
import hashlib, jax, numpy as np
from functools import partial
from shelljax.core._loops import platform
from shelljax.engine import scoring
from shelljax.engine.programs import at_home, over_assets
from shelljax.model import monitor
from tests.engine.test_export import with_sensors

def fit(x, y):
    model = with_sensors(monitor.fit(monitor.Config(), x, y))
    state = monitor.init(model), np.False_
    return scoring.step(model, state, x, y, True, lagged=True)

x, y = (np.zeros((2, 256, width), np.float32) for width in (2, 8))
with platform("gpu"):
    print(hashlib.sha256(at_home(over_assets(fit)).lower(x, y).as_text().encode()).hexdigest())
"""


def test_two_processes_lower_the_same_text():
    # Each orders its sets of names differently.
    both = [
        subprocess.Popen(
            [sys.executable, "-c", LOWER],
            env=os.environ | {"PYTHONHASHSEED": seed},
            stdout=subprocess.PIPE,
            cwd=Path(__file__).parents[2],
        )
        for seed in "12"
    ]
    first, second = (one.communicate()[0].strip() for one in both)
    assert len(first) == 64
    assert first == second
