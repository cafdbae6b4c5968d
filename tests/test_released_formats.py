"""Files written by released versions still open, and give the scores that they gave then."""

import json
from pathlib import Path

import numpy as np

import shelljax as sj

FIXTURES = Path(__file__).parent / "fixtures"


def test_format_1_continues_its_stream():
    kept = json.loads((FIXTURES / "format-1.json").read_text())
    monitor = sj.Monitor.load(FIXTURES / "format-1.shell")
    assert (monitor.conditions, monitor.channels) == (("load",), ("flow", "heat", "vibration"))
    assert (monitor.options["persistence"], monitor.metadata) == ((2, 3), {"site": "simulated"})
    result = monitor.update(kept["conditions"], kept["responses"])
    for field in ("distance", "score", "trend"):
        np.testing.assert_allclose(getattr(result, field), kept[field], rtol=1e-3, atol=1e-3)
    assert result.status.tolist() == kept["status"]
    events = [
        [e.id, e.end, e.kind, str(e.start_time), e.channels[0].channel] for e in result.events()
    ]
    assert events == kept["events"]
