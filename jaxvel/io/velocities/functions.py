"""Velocity functions at places along a line, and their conversion to one grid in depth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Inexact

from jaxvel.cmp import dix
from jaxvel.errors import InputError

_STEPS = 256  # down the time axis, and at most along the line between sparse functions
_FEWEST_CELLS = 64  # along the line, so that a boundary slopes between two functions


@dataclass(frozen=True)
class Functions:
    """What a file holds. Axes are in SI units, and velocities as they are stored.

    Attributes:
        x: Easting + i northing, or a position on the line; None for one function that holds
            everywhere.
        down: For each function, increasing depths or two-way times.
        velocity: Its values there.
        in_time: Whether `down` is time.
        kind: "interval" or "rms"; None if the file does not say.
        unit: Metres a second in the velocities' unit; None if the file does not say.
        datum: The elevation of depth or time zero, if the file states it.
        sparse: Whether these are picks, and not the samples of a grid.
    """

    x: Inexact[np.ndarray, " x"] | None
    down: Sequence[Float[np.ndarray, " sample"]]
    velocity: Sequence[Float[np.ndarray, " sample"]]
    in_time: bool
    kind: str | None = None
    unit: float | None = None
    datum: float | None = None
    sparse: bool = False


def dix_velocities(
    times: Sequence[Float[np.ndarray, " pick"]],
    velocities: Sequence[Float[np.ndarray, " pick"]],
    kind: str,
    name: str,
    warn: Callable[[str], None],
) -> tuple[Float[np.ndarray, " time+1"], Float[np.ndarray, "x time"]]:
    """Even two-way times from zero, s, and the interval velocities between them, m/s.

    Between two picks the interval velocity v is constant, so the moment V² T = ∫ v² dT of the rms
    velocity V is linear in T. An interval velocity holds from the pick above down to its own time.
    The last one continues downward.
    """
    edges = np.linspace(0, max(time[-1] for time in times), _STEPS + 1)
    if not all(time[-1] > 0 for time in times):
        raise InputError(f"{name} has a function with no time above zero; give two-way times")
    moments = []
    for time, velocity in zip(times, velocities, strict=True):
        time, velocity = np.r_[0, time[time > 0]], velocity[time > 0]
        squares = velocity**2 * (time[1:] if kind == "rms" else np.diff(time))
        moment = np.r_[0, squares if kind == "rms" else np.cumsum(squares)]
        slope = (moment[-1] - moment[-2]) / (time[-1] - time[-2])
        beyond = (slope if slope > 0 else velocity[-1] ** 2) * np.maximum(edges - time[-1], 0)
        moments.append((np.interp(edges, time, moment) + beyond)[1:])
    rms = np.sqrt(np.array(moments) / edges[1:])
    scale = rms.max()  # keeps the squares within float32, whatever the units
    layers = dix(np.broadcast_to(edges[1:] / edges[-1], rms.shape), rms / scale)
    if not (possible := np.asarray(layers.possible)).all():
        warn(
            f"{name}: no interval velocity fits {1 - possible.mean():.1%} of it, first at "
            f"{edges[(~possible).any(axis=0).argmax()]:.3g} s, where the rms velocity falls too "
            "fast; that velocity stands in, so check it for multiples"
        )
    return edges, scale * np.asarray(layers.velocities, float)


def in_depth(
    edges: Float[np.ndarray, " time+1"], velocity: Float[np.ndarray, "x time"]
) -> tuple[Float[np.ndarray, " z"], Float[np.ndarray, "x z"]]:
    """Depths, and velocities that keep the vertical time across the cell around each."""
    depths = np.pad(np.cumsum(velocity * np.diff(edges) / 2, axis=1), ((0, 0), (1, 0)))
    z = np.linspace(0, depths.max(), 2 * _STEPS + 1)
    cells = np.r_[0, (z[1:] + z[:-1]) / 2, z[-1]]
    times = [
        np.interp(cells, depth, edges) + 2 * np.maximum(cells - depth[-1], 0) / column[-1]
        for depth, column in zip(depths, velocity, strict=True)
    ]
    return z, 2 * np.diff(cells) / np.diff(times)


def on_one_axis(
    depths: Sequence[Float[np.ndarray, " pick"]], velocities: Sequence[Float[np.ndarray, " pick"]]
) -> tuple[Float[np.ndarray, " z"], Float[np.ndarray, "x z"]]:
    """Functions of depth on even depths from zero, linear between their picks."""
    z = np.linspace(0, max(depth[-1] for depth in depths), 2 * _STEPS + 1)
    return z, np.array([np.interp(z, *pair) for pair in zip(depths, velocities, strict=True)])


def between_functions(
    along: Float[np.ndarray, " function"], values: Float[np.ndarray, "function down"]
) -> tuple[Float[np.ndarray, " x"], Float[np.ndarray, "x down"]]:
    """Even positions that resolve the closest two functions, and linear values there."""
    cells = min(round(np.ptp(along) / np.diff(along).min()), _STEPS)
    cells *= -(-_FEWEST_CELLS // cells)
    even = np.linspace(along[0], along[-1], max(cells + 1, len(along)))
    return even, np.array([np.interp(even, along, row) for row in values.T]).T
