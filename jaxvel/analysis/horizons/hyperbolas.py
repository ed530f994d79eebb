"""Stretch-free sums along hyperbolas, under both the stack section and the velocity spectra."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from jaxvel.redatuming.kirchhoff.kernel import PaddedTraces, shift_and_sum


def hyperbola(
    time: Float[ArrayLike, "*#shape"],
    slowness: Float[Array, "*#shape"],
    offset: Float[Array, "*#shape"],
    buried: Float[Array, "*#shape"],
) -> Float[Array, "*shape"]:
    """The time, s, of a reflection with this zero-offset `time` and moveout `slowness`.

    `offset` is the full offset, and `buried` the two stations' summed depth below the datum, m.
    """
    return jnp.sqrt((time - buried * slowness) ** 2 + (offset * slowness) ** 2 + 1e-30)


class Hyperbolas(eqx.Module):
    """Where trial hyperbolas cross the traces of one gather.

    Attributes:
        rows: Which traces make up the gather.
        sample: The crossings, in samples from the first.
        weight: 1 where a crossing is usable, otherwise 0.
    """

    rows: Int[Array, "trace 1"]
    sample: Float[Array, "trace trial"]
    weight: Float[Array, "trace trial"]

    def __init__(
        self,
        rows: Int[Array, " trace"],
        offset: Float[Array, " trace"],
        buried: Float[Array, " trace"],
        mute: Float[Array, " trace"],
        *,
        time: Float[Array, " trial"],
        slowness: Float[Array, " trial"],
        latest: Float[ArrayLike, ""],
        dt: float,
        t0: float,
    ) -> None:
        """A crossing is usable after the `mute` time and before `latest` times the vertical one."""
        arrival = hyperbola(time, slowness, offset[:, None], buried[:, None])
        vertical = time - buried[:, None] * slowness
        usable = (arrival < latest * vertical) & (arrival > mute[:, None])
        self.rows, self.sample = rows[:, None], (arrival - t0) / dt
        self.weight = usable.astype(arrival.dtype)

    def stack(self, traces: PaddedTraces) -> Inexact[Array, "trial lag"]:
        """The sum of the windows centred on the crossings, each moved as one piece."""
        return shift_and_sum(traces, self.rows, self.sample - (traces.lags - 1) / 2, self.weight)

    @property
    def fold(self) -> Float[Array, " trial"]:
        """The number of traces in each sum."""
        return self.weight.sum(axis=0)
