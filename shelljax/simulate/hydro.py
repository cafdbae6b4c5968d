"""A hydroelectric generating unit with temperature, vibration and other sensors."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from shelljax.simulate.checks import per_channel, require_between, require_whole
from shelljax.simulate.draws import Stream, generator, red_noise
from shelljax.simulate.plant import CONDITION_NAMES, HOURS_PER_YEAR, operate
from shelljax.simulate.run import Run
from shelljax.simulate.thermal import lagged, seasons

_MEAN_HOURS_IN_STATE = 200


class _Sensor(NamedTuple):
    """A kind of channel: `level` plus a weighted sum of the effects that `_effects` computes."""

    name: str
    unit: str
    noise: float
    level: float
    weights: dict[str, float]


_EFFECTS = ("load", "stator", "field", "water", "air", "vortex", "cavitation", "head")
_SENSORS = (
    _Sensor("stator_winding", "C", 0.4, 36, {"stator": 42, "water": 12, "air": 3}),
    _Sensor("thrust_bearing", "C", 0.25, 48, {"load": 7, "water": 8, "head": 1.5}),
    _Sensor("guide_bearing", "C", 0.2, 38, {"load": 3, "water": 9, "air": 2, "vortex": 1.5}),
    _Sensor("shaft_peak_to_peak", "um", 3, 85, {"vortex": 70, "field": 25, "water": 12}),
    _Sensor("bearing_rms", "mm_s", 0.03, 0.6, {"vortex": 0.7, "load": 0.3, "cavitation": 0.3}),
    _Sensor("rotation_line", "um", 0.8, 28, {"field": 14, "water": 5, "load": 3}),
    _Sensor("blade_passing_line", "mm_s", 0.012, 0.15, {"load": 0.3, "head": 0.05}),
    _Sensor("core_120Hz_line", "mm_s", 0.02, 0.7, {"field": 0.5, "stator": -0.2, "air": -0.05}),
    _Sensor("draft_tube_rms", "kPa", 0.6, 6, {"vortex": 20, "cavitation": 4}),
    _Sensor("air_gap_mean", "mm", 0.015, 18, {"stator": 0.5, "field": -0.3, "water": 0.15}),
    _Sensor("rotor_winding", "C", 0.5, 35, {"field": 40, "water": 10, "air": 4}),
    _Sensor("cooler_outlet_air", "C", 0.25, 16, {"water": 15, "stator": 8, "air": 2}),
    _Sensor("head_cover_rms", "g", 0.02, 0.3, {"cavitation": 0.7, "load": 0.2, "vortex": 0.1}),
    _Sensor("spiral_case_mean", "kPa", 1.2, 700, {"head": 29, "load": -22}),
)
# The temperatures' time constants, as multiples of the stator winding's.
_INERTIA = {
    "stator_winding": 1,
    "thrust_bearing": 2,
    "guide_bearing": 1.5,
    "rotor_winding": 0.75,
    "cooler_outlet_air": 0.5,
}


def hydro_unit(
    rows: int,
    channels: int = 14,
    *,
    states: int = 1,
    autocorrelation: float = 0.0,
    lag: float = 0.0,
    season: ArrayLike = 0.0,
    seed: int = 0,
    unit: int = 0,
) -> Run:
    """Simulate hourly readings of a healthy hydroelectric unit, from 1 January on.

    Ten correlated conditions follow the seasons and the daily dispatch. The unit never starts or
    stops. Names end with the engineering unit.

    Args:
        rows: The number of hours.
        channels: The number of responses. There are 14 kinds, from `stator_winding_1_C` on;
            further channels are more sensors of those kinds, each with its own sensitivities.
        states: The number of hidden internal states. One lasts 200 hours on average, and each but
            state 0 shifts a quarter of the channels by 5 to 10 noise standard deviations.
        autocorrelation: The correlation of a channel's noise between successive rows (AR(1)).
        lag: The stator winding's thermal time constant, in hours. The other temperatures take from
            half to twice as long. With 0, every row is a settled operating point.
        season: The amplitude, in noise standard deviations, of a yearly swing beyond what the
            conditions cause: one number, or one per channel.
        seed: Draws the conditions, the noise and the sequence of states.
        unit: Picks the machine: its sensitivities, noise levels and the states' shifts.

    >>> hydro_unit(24 * 7, channels=120)
    Run(rows=168, conditions=10, channels=120, faulty=0)
    """
    require_whole(0, rows=rows, seed=seed, unit=unit)
    require_whole(1, channels=channels, states=states)
    require_between(-1, 1, autocorrelation=autocorrelation)
    require_between(0, HOURS_PER_YEAR, lag=lag)
    sensors = [_SENSORS[index % len(_SENSORS)] for index in range(channels)]
    spread = generator(Stream.UNIT, unit).uniform(-1, 1, (channels, 2 + len(_EFFECTS)))
    noise = np.array([sensor.noise for sensor in sensors]) * (1 + 0.2 * spread[:, 0])
    level = np.array([sensor.level for sensor in sensors]) + 3 * noise * spread[:, 1]
    weights = np.array([[sensor.weights.get(name, 0) for name in _EFFECTS] for sensor in sensors])
    weights = (weights * (1 + 0.2 * spread[:, 2:])).T
    shifts = noise * np.array([_shift(channels, state, unit) for state in range(states)])

    conditions, state = operate(rows, seed), _wander(rows, states, seed)
    lags = lag * np.array([_INERTIA.get(sensor.name, 0) for sensor in sensors], float)
    truth = lagged(_respond(level, weights, conditions), lags) + shifts[state]
    if (swing := per_channel("season", season, channels) * noise).any():
        truth += seasons(rows, swing, HOURS_PER_YEAR, unit)
    draws = red_noise(generator(Stream.NOISE, seed), rows, channels, autocorrelation)
    return Run(
        conditions=conditions,
        responses=truth + noise * draws,
        truth=truth,
        noise=noise,
        faulty=np.zeros(rows, dtype=bool),
        state=state,
        condition_names=CONDITION_NAMES,
        channel_names=tuple(
            f"{sensor.name}_{index // len(_SENSORS) + 1}_{sensor.unit}"
            for index, sensor in enumerate(sensors)
        ),
        _sheets=tuple(partial(_respond, level + shift, weights) for shift in shifts),
    )


def _effects(conditions: Float[np.ndarray, "rows 10"]) -> Float[np.ndarray, "rows effects"]:
    """Reduce the conditions to the physical causes that sensors feel, each of order one."""
    gate, headwater, tailwater, power, reactive, current, voltage, water, flow, air = conditions.T
    effects = {
        "load": (gate / 100) ** 2,
        "stator": (np.hypot(power, reactive) / 200 * 13.8 / voltage) ** 2,
        "field": (current / 1000) ** 2,
        "water": water / 20 - (flow - 75) / 200,
        "air": (air - 19) / 10,
        # A Francis runner sheds a vortex rope at part load, and cavitates near full gate.
        "vortex": np.exp(-(((gate - 52) / 13) ** 2)),
        "cavitation": np.logaddexp(0, (gate - 82) / 5 - (tailwater - 111.5) / 2) / 3,
        "head": (headwater - 182) / 3,
    }
    return np.column_stack([effects[name] for name in _EFFECTS])


def _respond(
    level: Float[np.ndarray, " channels"],
    weights: Float[np.ndarray, "effects channels"],
    conditions: Float[np.ndarray, "rows 10"],
) -> Float[np.ndarray, "rows channels"]:
    return level + _effects(conditions) @ weights


def _shift(channels: int, state: int, unit: int) -> Float[np.ndarray, " channels"]:
    """Return a state's offsets in noise deviations; upward, so amplitudes stay positive."""
    shift = np.zeros(channels)
    if state:
        rng = generator(Stream.UNIT, unit, state)
        moved = rng.choice(channels, -(-channels // 4), replace=False)
        shift[moved] = rng.uniform(5, 10, len(moved))
    return shift


def _wander(rows: int, states: int, seed: int) -> Int[np.ndarray, " rows"]:
    """Draw a Markov chain that starts in state 0 and now and then jumps to any other."""
    when, where = generator(Stream.STATES, seed).random((rows, 2)).T
    jumps = (when < 1 / _MEAN_HOURS_IN_STATE) * (1 + (where * (states - 1)).astype(int))
    jumps[:1] = 0
    return np.cumsum(jumps) % states
