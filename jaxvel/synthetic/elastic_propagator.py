"""The elastic time-stepping kernel for one shot, in units of one cell and one step.

It solves ρ u_tt = ∇·σ(u) + source on a staggered grid, with fourth-order first derivatives. The
normal stresses lie on the nodes, the in-line motion half a cell along, the vertical motion half a
cell down, and the shear stress half a cell both ways. In the absorbing layer each derivative ∂u
becomes ∂u + ψ, with ψ its fading memory.

The first row of nodes may be a free surface. Above it the motion is its own mirror image, and the
stresses their negative ones. That keeps the scheme symmetric, and so stable and reciprocal.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxvel.synthetic.propagator import BORDER, HALO, Points, absorption, shifted

COURANT_LIMIT = 0.56
"""The largest Courant number to use; in a uniform solid the scheme is stable below 0.606."""

_Z, _X = 0, 1
_Grid = Float[Array | np.ndarray, "z x"]


class Solid(NamedTuple):
    """Stiffnesses, and (step / cell)² over the density, each where it is needed."""

    c11: _Grid
    c13: _Grid
    c33: _Grid
    c55: _Grid
    inline_buoyancy: _Grid
    vertical_buoyancy: _Grid


@partial(jax.jit, static_argnames="free")
def propagate(
    solid: Solid,
    sources: tuple[Points, Points],
    receivers: tuple[Points, Points],
    force: Float[Array, " 2"],
    signal: Float[Array, "reading stride"],
    peak_frequency: Float[Array, ""],
    free: bool,
) -> Float[Array, "2 channel reading"]:
    """Apply `signal` times `force`, and read the receivers after each stride.

    Pairs are in-line and then vertical, each on its own grid. The absorbing layer is added outside
    the given one, except on top if that is `free`. `peak_frequency` is in cycles a step.
    """
    top = 0 if free else BORDER
    c11, c13, c33, c55, *buoyancy = (
        jnp.pad(v, ((top, BORDER), (BORDER, BORDER)), mode="edge") for v in solid
    )
    if free:
        c11 = c11.at[0].add(-(c13[0] ** 2) / c33[0])
        c13, c33 = c13.at[0].set(0), c33.at[0].set(0)
    courant, zero = jnp.sqrt((c33 * buoyancy[1]).max()), jnp.zeros_like(c11)

    def stored(buffer: Array, values: Array, midway: bool, sign: int) -> Array:
        """The values within a halo: zeros, or their image above a free surface."""
        buffer = lax.dynamic_update_slice(buffer, values, (HALO, HALO))
        first = HALO + 1 - midway
        return buffer.at[:HALO].set(sign * buffer[first : first + HALO][::-1]) if free else buffer

    def derivative(field: Array, memory: Array, axis: int, midway: bool) -> tuple[Array, Array]:
        """From the nodes to midway between them, or back if the field lies `midway`."""
        a, b, c, d = (shifted(field, axis, k - midway) for k in (-1, 0, 1, 2))
        slope, count = 9 / 8 * (c - b) - (d - a) / 24, zero.shape[axis]
        place = np.arange(count) + 0.5 * (not midway)
        inward = np.minimum(count - 1 - place, np.inf if free and axis == _Z else place)
        factors = absorption(inward, courant, peak_frequency)
        decay, gain = (jnp.expand_dims(v, 1 - axis) for v in factors)
        memory = decay * memory + gain * slope
        return slope + memory, memory

    def read(field: Array, points: Points) -> Array:
        corners = points.first + np.array([top + HALO, BORDER + HALO], np.int32)
        size = 2 * (points.weights.shape[-1],)
        patches = jax.vmap(lambda at: lax.dynamic_slice(field, at, size))(corners)
        return (patches * points.weights[:, 0, :, None] * points.weights[:, 1, None]).sum((1, 2))

    def spike(k: int) -> Array:
        """The transpose of a receiver. Nodes on a free surface carry half a cell's mass."""
        unit = jax.grad(lambda u: read(stored(quiet, u, k == 1, 1), sources[k]).sum())(zero)
        return force[k] * unit.at[0].multiply(1 + (free and k == 0))

    quiet = jnp.pad(zero, HALO)
    spikes = spike(0), spike(1)

    def step(state: tuple, amplitude: Array) -> tuple[tuple, None]:
        motion, rates, (xx, zz, xz), old = state
        new: list[Array] = []

        def slope(field: Array, axis: int, midway: bool) -> Array:
            value, memory = derivative(field, old[len(new)], axis, midway)
            new.append(memory)
            return value

        pulls = (
            slope(xx, _X, False) + slope(xz, _Z, True),
            slope(xz, _X, True) + slope(zz, _Z, False),
        )
        rates = [rates[k] + buoyancy[k] * (pulls[k] + amplitude * spikes[k]) for k in (0, 1)]
        ux, uz = (stored(u, shifted(u) + rates[k], k == 1, 1) for k, u in enumerate(motion))
        along, down = slope(ux, _X, True), slope(uz, _Z, True)
        stresses = (
            lax.dynamic_update_slice(xx, c11 * along + c13 * down, (HALO, HALO)),
            stored(zz, c13 * along + c33 * down, False, -1),
            stored(xz, c55 * (slope(ux, _Z, False) + slope(uz, _X, False)), True, -1),
        )
        return ((ux, uz), rates, stresses, new), None

    def stride(state: tuple, amplitudes: Array) -> tuple[tuple, Array]:
        state = lax.scan(step, state, amplitudes)[0]
        return state, jnp.stack([read(state[0][k], receivers[k]) for k in (0, 1)])

    start = 2 * (quiet,), 2 * [zero], 3 * (quiet,), 8 * [zero]
    return jnp.moveaxis(lax.scan(stride, start, signal)[1], 0, -1)
