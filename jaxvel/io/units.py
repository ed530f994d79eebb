"""The units that people write beside lengths, times, velocities and slownesses."""

import re
from typing import Literal

Quantity = Literal["length", "time", "velocity", "slowness"]

FOOT = 0.3048  # m
KILOMETRES_BELOW = 20.0  # no wave is slower than this in m/s, and no sound faster in km/s

_LENGTHS = {
    1.0: "m metre metres meter meters",
    1e3: "km kilometre kilometres kilometer kilometers",
    1e-2: "cm centimetre centimetres centimeter centimeters",
    1e-3: "mm millimetre millimetres millimeter millimeters",
    FOOT: "ft f foot feet",
    FOOT / 12: "in inch inches",
    1200 / 3937: "usft ftus",
}
_TIMES = {
    1.0: "s sec secs second seconds",
    1e-3: "ms msec msecs millisecond milliseconds",
    1e-6: "us µs μs usec microsecond microseconds",
    1e-9: "ns nanosecond nanoseconds",
}
_LENGTH, _TIME = (
    {word: size for size, words in table.items() for word in words.split()}
    for table in (_LENGTHS, _TIMES)
)
_RATIO = re.compile(r"(\w+?)(?: ?/ ?|[ _]per[ _]|[ _.]|p(?=s$))(\w+?)(?:\^?-1)?")


def si_factor(unit: str, quantity: Quantity) -> float | None:
    """What turns a value in this unit into SI; None if it is no unit of that quantity."""
    word = unit.strip().strip("()[]").strip().lower()
    if quantity in ("length", "time"):
        return (_LENGTH if quantity == "length" else _TIME).get(word)
    above, below = (_LENGTH, _TIME) if quantity == "velocity" else (_TIME, _LENGTH)
    ratio = _RATIO.fullmatch(word)
    if ratio is None or ratio[1] not in above or ratio[2] not in below:
        return None
    return above[ratio[1]] / below[ratio[2]]


def is_unit(word: str) -> bool:
    """Whether a word is a unit of any of the quantities."""
    quantities: tuple[Quantity, ...] = "length", "time", "velocity", "slowness"
    return any(si_factor(word, quantity) for quantity in quantities)
