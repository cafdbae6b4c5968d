"""Condition monitoring on JAX: learn a machine's healthy shell, and alarm when rows leave it.

`Monitor` and `Fleet` are the object API. The pure functions are in `shelljax.core` and
`shelljax.model`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from shelljax._version import __version__ as __version__
from shelljax.engine.garbage import importing
from shelljax.errors import DataWarning, InputError

if TYPE_CHECKING:
    from shelljax.api.events.records import Blame, Escalation, Event, TimeLeft
    from shelljax.api.fleet import Fleet
    from shelljax.api.monitor import Monitor, load
    from shelljax.api.pure import Pure
    from shelljax.api.result import Result
    from shelljax.api.summary import Spell, Summary
    from shelljax.backtesting import Backtest, backtest
    from shelljax.model.monitor import ByChannel
    from shelljax.values.decisions import Decision
    from shelljax.values.state import Learning

__all__ = [
    "Backtest",
    "Blame",
    "ByChannel",
    "DataWarning",
    "Decision",
    "Escalation",
    "Event",
    "Fleet",
    "InputError",
    "Learning",
    "Monitor",
    "Pure",
    "Result",
    "Spell",
    "Summary",
    "TimeLeft",
    "backtest",
    "load",
]

# Names are imported on first use, so that `shelljax --help` does not wait for JAX.
_HOMES = {
    "Backtest": "backtesting",
    "Blame": "api.events.records",
    "ByChannel": "model.monitor",
    "Decision": "values.decisions",
    "Escalation": "api.events.records",
    "Event": "api.events.records",
    "Fleet": "api.fleet",
    "Learning": "values.state",
    "Monitor": "api.monitor",
    "Pure": "api.pure",
    "Result": "api.result",
    "Spell": "api.summary",
    "Summary": "api.summary",
    "TimeLeft": "api.events.records",
    "backtest": "backtesting",
    "load": "api.monitor",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        with importing():
            globals()[name] = getattr(import_module(f"shelljax.{_HOMES[name]}"), name)
        return globals()[name]
    if name in ("core", "model", "report", "signals", "simulate"):
        return import_module(f"shelljax.{name}")
    raise AttributeError(f"module 'shelljax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
