"""The path across an image that collects the greatest sum, by dynamic programming."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxvel.analysis.image.reflectivity import PERIOD
from jaxvel.model.nodes import in_single
from jaxvel.redatuming.offsets.precision import single

_ALIASED = 0.3  # share of the steepest slope, from which the columns may alias a dip and its sign
_TILT = 5e-4  # cost of a squared slope, so that a path with nothing to follow stays level


def best_path(
    gain: Float[np.ndarray, "column fine"],
    bedding: Float[np.ndarray, "column fine"],
    aside: Float[np.ndarray, "column fine"],
    reach: int,
    *,
    whole: bool,
) -> tuple[float, Int[np.ndarray, " column"]]:
    """The greatest sum of gains, and the sample of its path in each column.

    `bedding` is the beds' dip and `reach` the steepest one, in samples for each column. Each sample
    off the bedding costs `aside`. Unless it is `whole`, the path may begin and end in any column,
    and is -1 elsewhere.
    """
    arrays = map(in_single, (gain, bedding, aside))
    scores, origins = jax.device_get(_scores(*arrays, np.int32(reach), np.bool_(whole)))
    column = len(scores) - 1 if whole else int(scores.max(axis=1).argmax())
    score, sample, path = scores[column].max(), scores[column].argmax(), np.full(len(gain), -1)
    while column >= 0 and sample >= 0:
        path[column], sample, column = sample, origins[column, sample], column - 1
    return float(score), path


@single
@jax.jit
def _scores(
    gain: Array, bedding: Array, aside: Array, reach: Array, whole: Array
) -> tuple[Float[Array, "column fine"], Int[Array, "column fine"]]:
    """The best sum of a path that ends in each sample, and its sample in the column before."""
    count = gain.shape[1]
    samples = jnp.arange(count, dtype=jnp.int32)

    def advance(before: Array, column: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        (here, dip, cost), padded = column, jnp.pad(before, count, mode="edge")
        is_steep = jnp.abs(dip) > _ALIASED * reach

        def compare(move: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            either_way = jnp.abs(jnp.abs(move) - jnp.abs(dip)) - jnp.abs(dip) / 2
            off = jnp.maximum(jnp.where(is_steep, either_way, jnp.abs(move - dip)) - 0.5, 0)
            total = lax.dynamic_slice_in_dim(padded, count - move, count)
            total -= cost * off * (1 + off / PERIOD) + _TILT * move**2
            return jnp.maximum(total, best[0]), jnp.where(total > best[0], move, best[1])

        none = jnp.full_like(before, -jnp.inf), 0 * samples
        total, move = lax.fori_loop(-reach, reach + 1, compare, none)
        goes_on = whole | (total > 0)
        score = goes_on * total + here
        return score, (score, jnp.where(goes_on, jnp.clip(samples - move, 0, count - 1), -1))

    return lax.scan(advance, jnp.zeros(count, gain.dtype), (gain, bedding, aside.at[0].set(0)))[1]
