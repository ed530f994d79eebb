"""A gather's traces at other offsets, by interpolation along the moveout of the top layer."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvel.processing.multiples.water import Water
from jaxvel.survey.signals import between_samples, with_spare_rows

Record = Float[np.ndarray, "channel time"]

_BATCH = 8  # traces that are stretched at a time
_NEGLIGIBLE = 1e-3  # weight of a neighbour, and shift in samples


class Moves(eqx.Module):
    """Each new trace as a mean of the two known ones that are nearest in offset.

    A known trace at offset h₀ serves the time t at offset h with its own time
    √(t² + (h₀² − h²) / v²). Times are in samples after the wavelet's delay.

    Attributes:
        source: The known traces.
        weight: Their shares.
        change: (h₀² − h²) / v².
        direct: h / v. Ahead of the direct wave the shift stays what it is there.
        first: The time of the first sample.
    """

    source: Int[Array, "2 new"]
    weight: Float[Array, "2 new"]
    change: Float[Array, "2 new"]
    direct: Float[Array, " new"]
    first: Float[Array, ""]

    @staticmethod
    def of(
        known: np.ndarray, wanted: np.ndarray, times: np.ndarray, dt: float, water: Water
    ) -> "Moves":
        """From `known` offsets to `wanted` ones, m, which get spare rows of no weight."""
        order = np.argsort(known, kind="stable")
        place = np.interp(wanted, known[order], np.arange(len(known)))
        index = np.floor(place).astype(int) + np.arange(2)[:, None]
        source, weight = order[np.minimum(index, len(known) - 1)], 1 - np.abs(place - index)
        weight *= weight > _NEGLIGIBLE
        sample = water.velocity * dt  # m
        change = (known[source] ** 2 - wanted**2) / sample**2
        change *= (weight > 0) & (np.abs(change) > _NEGLIGIBLE * times[-1] / dt)
        values = weight, change, np.abs(wanted) / sample
        arrays = source.astype(np.int32), *(v.astype(np.float32) for v in values)
        first = np.array((times[0] - (water.delay or 0)) / dt, np.float32)
        return Moves(*(with_spare_rows(v.T).T for v in arrays), first)  # type: ignore[call-arg, arg-type]

    @jax.jit
    def __call__(self, traces: Float[Array, "known time"]) -> Float[Array, "new time"]:
        """The new traces."""
        count, sample = len(self.direct), np.arange(traces.shape[1], dtype=np.float32)
        is_stretched = self.change != 0
        copied = ((self.weight * ~is_stretched)[..., None] * traces[self.source]).sum(axis=0)
        # Most surveys are regular, so that few traces need the costly stretch.
        order = jnp.argsort(~is_stretched.ravel()).reshape(-1, _BATCH)

        def add(batch: Array, total: Array) -> Array:
            at = jnp.divmod(order[batch], count)
            time = jnp.maximum(self.first + sample, self.direct[at[1], None])
            shift = jnp.sqrt(jnp.maximum(time**2 + self.change[at][:, None], 0)) - time
            stretched = between_samples(traces[self.source[at]], sample + shift)
            return total.at[at[1]].add((self.weight * is_stretched)[at][:, None] * stretched)

        return jax.lax.fori_loop(0, -(-is_stretched.sum() // _BATCH), add, copied)


def moved(
    traces: Record,
    known: np.ndarray,
    wanted: np.ndarray,
    times: np.ndarray,
    dt: float,
    water: Water,
) -> Record:
    """Traces at `known` offsets, m, as they would be at `wanted` ones."""
    moves = Moves.of(known, wanted, times, dt, water)
    return np.array(moves(with_spare_rows(traces.astype(np.float32))))[: len(wanted)]
