import os
import subprocess
import sys
from dataclasses import fields

import pytest

import shelljax as sj
from shelljax.cli import flags
from shelljax.tables import ReadOptions


@pytest.mark.parametrize("words", [["--version"], ["--help"], ["fit", "--help"]])
def test_help_imports_nothing_heavy(words):
    command = [sys.executable, "-X", "importtime", "-m", "shelljax", *words]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "shelljax" in done.stdout
    assert "typer" in imported
    assert not imported & {"jax", "polars", "numpy"}


def test_every_option_has_a_flag():
    assert set(flags.ALARMS | flags.MODEL) == set(sj.Monitor().options)
    assert set(flags.FILES) == {field.name for field in fields(ReadOptions)}


def test_flags_become_options():
    typed = {
        "persistence": "3/5",
        "noise_floor": "a=b=1, c=2",
        "channel_weights": "2",
        "bins": None,
    }
    assert flags.given(typed | {"warm_up": 0}) == {
        "persistence": (3, 5),
        "noise_floor": {"a=b": 1, "c": 2},
        "channel_weights": 2,
        "warm_up": 0,
    }


@pytest.mark.parametrize(("given", "expected"), [(None, "False"), ("true", "True")])
def test_a_command_takes_a_gpus_memory_only_as_it_needs_it(given, expected):
    code = (
        "import atexit; from shelljax.cli import main; from jaxlib import xla_client; atexit."
        "register(lambda: print(xla_client.generate_pjrt_gpu_plugin_options()['preallocate'])); "
        "main()"
    )
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    env = {key: value for key, value in (os.environ | {name: given}).items() if value is not None}
    command = [sys.executable, "-c", code, "--version"]
    done = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
    assert done.stdout.split()[-1] == expected
