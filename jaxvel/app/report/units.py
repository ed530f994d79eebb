"""Units and round numbers that suit a survey, from ultrasound to the crust."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Unit:
    """A unit's symbol, and the factor that converts SI values to it."""

    symbol: str
    factor: float


def length_unit(size: float) -> Unit:
    """The unit in which to show lengths up to `size` metres."""
    return Unit("m", 1) if size >= 2 else Unit("mm", 1e3)


def time_unit(size: float) -> Unit:
    """The unit in which to show times up to `size` seconds."""
    if size >= 0.5:
        return Unit("s", 1)
    return Unit("ms", 1e3) if size >= 1e-3 else Unit("µs", 1e6)


def round_step(step: float) -> float:
    """The nearest of 1, 2, 2.5, 4, 5 or 8 times a power of ten."""
    power = math.floor(math.log10(step))
    steps = (float(f"{digits}e{power}") for digits in (1, 2, 2.5, 4, 5, 8, 10))
    return min(steps, key=lambda near: abs(math.log(near / step)))
