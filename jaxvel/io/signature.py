"""A source signature in a text file: its samples alone, or beside their times."""

import re
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxvel.errors import InputError
from jaxvel.io.seismic.sampling import MOST_RATE_RATIO, resampled
from jaxvel.io.text import read_text, shown
from jaxvel.io.units import si_factor

MOST_SAMPLES = 65_535  # as in a SEG-Y trace
_UNEVEN = 0.1  # of a step, by which printed times may be rounded
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_CURE = "give one sample on each line, or an evenly spaced time and a sample"


@dataclass(frozen=True)
class Signature:
    """A wavelet as its file holds it.

    Attributes:
        name: What to call the file in messages.
        samples: The amplitudes.
        times: Their evenly spaced times in the file's unit; None if it has none.
        unit: Seconds in that unit; None if the file does not say.
    """

    name: str
    samples: Float[np.ndarray, " time"]
    times: Float[np.ndarray, " time"] | None = None
    unit: float | None = None

    def at_interval(self, dt: float) -> Float[np.ndarray, " sample"]:
        """The samples from time zero at the records' interval, s.

        Times with no unit are seconds or milliseconds, whichever makes their step nearer to `dt`.
        """
        if self.times is None:
            return self.samples
        step = float(np.ptp(self.times)) / (len(self.times) - 1)
        unit = self.unit or min((1.0, 1e-3), key=lambda size: abs(np.log(size * step / dt)))
        ratio, lead = unit * step / dt, round(self.times[0] / step)
        counts_samples = self.unit is None and step == 1 and not np.isclose(ratio, 1)
        if counts_samples or not 1 / MOST_RATE_RATIO <= ratio <= MOST_RATE_RATIO:
            raise InputError(
                f"the times of {self.name} are {step:g} apart, and the records' are {dt:g} s; "
                "state their unit in a header such as `time (ms), amplitude`, or leave them out"
            )
        if self.samples[: max(-lead, 0)].any() or lead > MOST_SAMPLES:
            raise InputError(
                f"{self.name} starts at {unit * self.times[0]:g} s; give the wavelet as it was "
                "recorded, from time zero on"
            )
        samples = np.pad(self.samples[max(-lead, 0) :], (max(lead, 0), 0))
        return resampled(samples, Fraction(ratio).limit_denominator(MOST_RATE_RATIO))


def read_signature(path: str | Path) -> Signature:
    """Read a signature. Comments, and lines of words above the numbers, are passed over."""
    name, lines, heading = shown(path), [], ""
    for number, line in enumerate(read_text(path).replace("−", "-").split("\n"), 1):
        content = line.partition("#")[0].replace('"', "").strip(" \t,;")
        words = re.split(r"[\s,;]+", content)
        if all(map(_NUMBER.fullmatch, words)):
            lines.append(content)
        elif content and lines:
            raise InputError(f"{name} line {number} holds more than numbers; {_CURE}")
        elif not lines:
            heading = line if line.strip(" \t,;") else heading
    if not 0 < len(lines) <= MOST_SAMPLES:
        raise InputError(f"{name} has {len(lines):,} lines of numbers; give 1 to {MOST_SAMPLES:,}")

    rows = _rows(lines, decimal_commas=False)
    if _has_decimal_commas(lines, rows):
        rows = _rows(lines, decimal_commas=True)
    samples = np.array([value for row in rows for value in row])
    if not np.isfinite(samples).all() or len(samples) > 2 * MOST_SAMPLES or not samples.any():
        raise InputError(f"{name} holds no wavelet of up to {MOST_SAMPLES:,} samples; {_CURE}")
    timed, width = _is_timed(rows), {len(row) for row in rows}
    if timed and width == {2}:
        units = (si_factor(word, "time") for word in re.findall(r"[^\W_]+", heading))
        return Signature(name, samples[1::2], samples[::2], next(filter(None, units), None))
    if timed or (width == {2} and len(rows) > 1):
        raise InputError(f"{name} has {max(width)} columns, which may be read two ways; {_CURE}")
    return Signature(name, samples)


def _rows(lines: list[str], *, decimal_commas: bool) -> list[list[float]]:
    texts = (line.replace(",", "." if decimal_commas else " ") for line in lines)
    cells = (text.replace(";", " ").split() for text in texts)
    return [[float(cell) if _NUMBER.fullmatch(cell) else np.nan for cell in row] for row in cells]


def _has_decimal_commas(lines: list[str], split_at_commas: list[list[float]]) -> bool:
    """Whether each comma stands inside a number. `0,25` may also be a time and a sample."""
    cells = [cell for line in lines for cell in re.split(r"[\s;]+", line)]
    if any("." in cell or cell.endswith(",") or not _NUMBER.fullmatch(cell) for cell in cells):
        return False
    return len(cells) > len(lines) or not _is_timed(split_at_commas)


def _is_timed(rows: list[list[float]]) -> bool:
    """Whether the first of several columns rises in even steps."""
    if len(rows) < 3 or min(map(len, rows)) < 2:
        return False
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff([row[0] for row in rows])
        return bool((np.abs(steps - steps.mean()) < _UNEVEN * steps.mean()).all())
