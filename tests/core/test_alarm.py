import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from shelljax.core import alarm


def plain(severities, needed, window, clear_after, event_gap):
    overs, alarms, peak = [], [False], None
    for severity in severities:
        if np.isnan(severity):
            yield False, False, False, False
            continue
        overs.append(severity > 1)
        rises = overs[-1] and sum(overs[-window:]) >= needed
        alarms.append(rises or (alarms[-1] and any(overs[-clear_after:])))
        opens = alarms[-1] and peak is None
        peaks = alarms[-1] and (opens or severity > peak)
        closes = peak is not None and not any(alarms[-event_gap:])
        peak = None if closes else severity if peaks else peak
        yield alarms[-1], opens, peaks, closes


@pytest.mark.parametrize("settings", [(1, 1, 1, 1), (2, 3, 2, 5), (3, 3, 4, 2), (14, 32, 1, 20)])
def test_agrees_with_a_plain_loop(settings):
    rng = np.random.default_rng(0)
    severities = (rng.exponential(size=2000) * np.repeat(rng.uniform(0, 2, 40), 50)).astype("f4")
    severities[::37], severities[100], severities[200] = np.nan, np.inf, 1
    config = alarm.Config(*settings)
    _, info = jax.jit(alarm.scan)(config, alarm.init(config), severities)
    assert np.sum(info.closes) > 3
    assert_array_equal(np.column_stack(info), list(plain(severities, *settings)))
