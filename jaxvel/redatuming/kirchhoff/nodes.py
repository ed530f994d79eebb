"""The coarse grid on which an image's operator is computed.

Times and amplitudes kink or jump at a boundary, which is just where the reflectors are. So each
layer has its own rows of nodes, from its top to its base, and nothing is interpolated across.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvel.devices import is_traced
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import horizontal, position

_CLEAR = 0.1  # of the rows' spacing, by which the first lies below its layer's top


class Nodes(eqx.Module):
    """Nodes on some of an image's columns.

    Attributes:
        points: Their positions, m.
        layer: The layer of each, or -1 for whichever it lies in.
        across: Interpolates from their columns to the image's.
        row: The fractional row of nodes at each image point.
    """

    points: Float[Array, "column row dim"]
    layer: Int[Array, "column row"]
    across: Float[Array, "column x"]
    row: Float[Array, "x z"]

    def spread(self, values: Float[Array, "station node"]) -> Float[Array, "station point"]:
        """Values on the nodes, interpolated linearly to the image's points."""
        (columns, rows), kind = self.layer.shape, self.row.dtype
        fine = values.reshape(-1, columns, rows).astype(kind)
        if columns < len(self.row):
            fine = jnp.einsum("scr,cx->sxr", fine, self.across, precision="highest")
        down = jnp.maximum(
            1 - jnp.abs(self.row[:, None] - jnp.arange(rows, dtype=kind)[:, None]), 0
        )
        fine = jnp.einsum("sxr,xrz->sxz", fine, down, precision="highest").reshape(len(values), -1)
        return fine if values.dtype == kind else jnp.rint(fine).astype(values.dtype)


def row_counts(
    model: MacroModel, image: Float[Array | np.ndarray, "x z dim"], stride: int, by_layer: bool
) -> tuple[int, ...]:
    """Rows of nodes for each layer, about `stride` depths apart; or one count for them all."""
    if not by_layer or is_traced((image, model.depth)):
        return (math.ceil((image.shape[1] - 1) / stride) + 1,)
    z = np.asarray(image[..., -1])
    edges = np.clip(np.asarray(model.depths(horizontal(image[:, 0]))), z[:, 0], z[:, -1])
    heights = np.diff(edges, axis=0, prepend=z[None, :, 0], append=z[None, :, -1]).max(axis=1)
    return tuple(math.ceil(h / stride / (z[0, 1] - z[0, 0])) + 1 if h > 0 else 0 for h in heights)


@jax.jit(static_argnums=(2, 3))
def place_nodes(
    model: MacroModel, image: Float[Array, "x z dim"], stride: int, counts: tuple[int, ...]
) -> Nodes:
    """The nodes on every `stride`-th column and the last, in the rows of `row_counts`."""
    x, z, sizes = horizontal(image[:, 0]), image[..., -1], np.array(counts)
    first, last, own = z[None, :, 0], z[None, :, -1], jnp.zeros(z.shape, jnp.int32)
    layer = np.repeat(np.arange(len(counts)), counts)
    if len(counts) > 1:
        bases = jax.lax.stop_gradient(model.depths(x))
        clear = _CLEAR * (last - first) / sizes.sum()
        own = (z > bases[..., None]).sum(axis=0).clip(layer[0], layer[-1])
        top = jnp.concatenate([first, jnp.maximum(bases + clear, first)])
        first, last = (
            top,
            jnp.maximum(jnp.concatenate([jnp.minimum(bases, last), last]), top + clear),
        )
    starts, steps = np.cumsum(sizes) - sizes, np.maximum(sizes - 1, 1)
    share = ((np.arange(len(layer)) - starts[layer]) / steps[layer]).astype(z.dtype)
    depths = first[layer].T + share * (last - first)[layer].T
    low, high = (jnp.take_along_axis(v.T, own, axis=1) for v in (first, last))
    start, step = (jnp.asarray(v, z.dtype)[own] for v in (starts, steps))
    row = start + step * jnp.clip((z - low) / (high - low + 1e-30), 0, 1)

    columns = np.unique(np.append(np.arange(0, len(x), stride), len(x) - 1))
    across = np.array([np.interp(np.arange(len(x)), columns, v) for v in np.eye(len(columns))])
    named = np.broadcast_to(layer if len(counts) > 1 else -1, (len(columns), len(layer)))
    points = position(x[:, None], depths)[columns]
    return Nodes(points, jnp.asarray(named, jnp.int32), jnp.asarray(across, z.dtype), row)
