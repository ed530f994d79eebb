"""Vertical times that were measured in a well, by check shots or by a sonic log."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxvel.errors import InputError
from jaxvel.model.layers import MacroModel

_SLABS = 16  # into which each interval is cut for its integral


@dataclass(frozen=True, kw_only=True)
class WellTimes:
    """Depths and vertical times down one well. They constrain velocity and name no layer.

    Attributes:
        x: Position along the line, as in `layers.csv`, m.
        depths: Increasing depths, as in `layers.csv`, m.
        times: The one-way vertical time at each, s. Only their differences count, so a sonic log
            may start at any depth.
        relative_std: Standard deviation of the time across each interval, as a share of it.
        y: The second coordinate, in 3-D, m.
        held_out: Whether the well only checks the result, and takes no part in the fit.
        name: What messages and the report call it.
    """

    x: float
    depths: Sequence[float]
    times: Sequence[float]
    relative_std: float = 0.005
    y: float | None = None
    held_out: bool = False
    name: str = ""

    def __post_init__(self) -> None:
        depths, times = (np.asarray(v, float).ravel() for v in (self.depths, self.times))
        usable = len(depths) == len(times) > 1 and np.isfinite([depths, times]).all()
        if not (usable and (np.diff([depths, times]) > 0).all() and 0 < self.relative_std < np.inf):
            raise InputError(
                f"the well at x = {self.x:g} m has no usable times; give two or more increasing "
                "depths, an increasing time for each, and a positive relative_std"
            )
        object.__setattr__(self, "depths", tuple(depths.tolist()))
        object.__setattr__(self, "times", tuple(times.tolist()))

    def blocked(self, duration: float) -> "WellTimes":
        """The same well in intervals of about this one-way `duration`, s, or longer.

        A macro model cannot follow thinner ones, and their number would outweigh the records.
        """
        times = np.array(self.times)
        wanted = np.linspace(times[0], times[-1], max(round(np.ptp(times) / duration), 1) + 1)
        kept = np.unique(np.abs(times - wanted[:, None]).argmin(axis=1))
        return replace(
            self, depths=np.array(self.depths)[kept].tolist(), times=times[kept].tolist()
        )


def interval_times(
    model: MacroModel,
    x: Inexact[ArrayLike, ""],
    depths: Float[ArrayLike, " depth"] | Sequence[float],
) -> Float[Array, " depth-1"]:
    """The one-way vertical time between successive depths at a local position, s."""
    depths = jnp.asarray(depths, model.depth.dtype)
    steps = jnp.arange(_SLABS * (len(depths) - 1) + 1, dtype=depths.dtype) / _SLABS
    edges = jnp.interp(steps, jnp.arange(len(depths), dtype=depths.dtype), depths)
    place = jnp.asarray(x, model.knots.start.dtype)[None]
    slowness = model.slabs(place, edges, model.layers).slowness[:, 0]
    return (slowness * jnp.diff(edges)).reshape(-1, _SLABS).sum(axis=1)
