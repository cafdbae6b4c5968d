"""Condition monitoring on JAX: learn a machine's healthy shell, and alarm when rows leave it.

`Monitor` and `Fleet` are the object API. The pure functions are in `shelljax.core` and
`shelljax.model`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from shelljax._garbage import importing
from shelljax.errors import DataWarning, InputError

if TYPE_CHECKING:
    from shelljax.backtesting import Backtest, backtest
    from shelljax.events.records import Blame, Escalation, Event, TimeLeft
    from shelljax.fleet import Fleet
    from shelljax.model.monitor import ByChannel
    from shelljax.monitor import Monitor, load
    from shelljax.pure import Pure
    from shelljax.result import Result
    from shelljax.summary import Spell, Summary
    from shelljax.values.decisions import Decision
    from shelljax.values.state import Learning

__version__ = "0.1.0"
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
    "Blame": "events.records",
    "ByChannel": "model.monitor",
    "Decision": "values.decisions",
    "Escalation": "events.records",
    "Event": "events.records",
    "Fleet": "fleet",
    "Learning": "values.state",
    "Monitor": "monitor",
    "Pure": "pure",
    "Result": "result",
    "Spell": "summary",
    "Summary": "summary",
    "TimeLeft": "events.records",
    "backtest": "backtesting",
    "load": "monitor",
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
