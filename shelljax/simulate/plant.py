"""The operating conditions of a hydroelectric plant, hour by hour."""

import numpy as np
from jaxtyping import Float

from shelljax.simulate.draws import Stream, generator, red_noise

CONDITION_NAMES = (
    "gate_opening_pct",
    "headwater_level_m",
    "tailwater_level_m",
    "active_power_MW",
    "reactive_power_Mvar",
    "excitation_current_A",
    "stator_voltage_kV",
    "cooling_water_C",
    "cooling_flow_L_s",
    "air_temperature_C",
)
HOURS_PER_YEAR = 365 * 24
# The standard deviation of what each condition does independently of the others, in its unit.
_SCATTER = np.array([0.2, 0.01, 0.01, 0.3, 0.3, 2.0, 0.005, 0.05, 0.2, 0.1])


def operate(rows: int, seed: int) -> Float[np.ndarray, "rows 10"]:
    """Draw conditions from midnight on Monday 1 January, with the unit always generating.

    The calendar and four random factors (weather, inflow, demand and grid voltage) drive all ten.
    """
    hour = np.arange(rows)
    year, day = 2 * np.pi * hour / HOURS_PER_YEAR, 2 * np.pi * hour / 24
    weather, inflow, demand, grid = (
        red_noise(generator(Stream.CONDITIONS, seed, part), rows, 1, np.exp(-1 / memory))[:, 0]
        for part, memory in enumerate((72, 400, 8, 24), start=1)
    )
    winter = np.cos(year - 0.35)
    flood = np.exp(10 * (np.cos(year - 2.2) - 1))
    peaks = np.exp(3 * (np.cos(day - 2.1) - 1)) + 1.2 * np.exp(2 * (np.cos(day - 4.7) - 1))
    weekend = hour // 24 % 7 >= 5
    dispatch = 1.3 * peaks - 0.7 - 0.35 * weekend + 0.3 * winter + 0.6 * flood + 0.25 * demand

    gate = 68 + 27 * np.tanh(dispatch)
    headwater = 182 - 1.5 * np.cos(year - 1.2) + 1.5 * flood + 0.2 * inflow
    tailwater = 110 + 0.015 * gate + 1.2 * flood + 0.08 * inflow
    efficiency = 1 - 0.5 * ((gate - 80) / 100) ** 2
    power = 2.0 * gate * efficiency * ((headwater - tailwater) / 71) ** 1.5
    reactive = 0.15 * power + 6 * grid
    excitation = 620 * np.hypot(1 + reactive / 200, power / 200)
    voltage = 13.75 + 0.004 * reactive
    # The river lags the air by a month and levels off just above freezing.
    water = 0.8 + 2 * np.logaddexp(0, (6.5 - 11 * np.cos(year - 0.8) + 0.3 * inflow) / 2)
    flow = 60 + 1.2 * water + 0.05 * power
    air = 19 - 7 * winter + 1.5 * np.cos(day - 3.9) + 1.5 * weather
    columns = [gate, headwater, tailwater, power, reactive, excitation, voltage, water, flow, air]
    scatter = generator(Stream.CONDITIONS, seed).standard_normal((rows, len(columns)))
    return np.column_stack(columns) + _SCATTER * scatter
