"""The time-stepping kernel for one shot, in 2-D or 3-D, in units of one cell and one step.

It solves u_tt = C² (∇²u + source), with C the Courant number, on a nine-point stencil along
each axis. A convolutional perfectly matched layer lines each side: there ∂²u becomes
∂²u + ∂ψ + ζ, where ψ and ζ are fading memories of ∂u and of ∂²u + ∂ψ. They are kept only in one
strip for each side, so that the interior pays nothing for them.

Where density varies, u is the pressure times a = 1/√ρ, and ∇²u becomes ∇²u − u ∇²a / a. With the
same stencil for both, that is ∇·(∇p / ρ) / a with geometric means of ρ between nodes.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

COURANT_LIMIT = 0.53
"""The largest Courant number to use in 2-D, where the scheme is stable below 0.5395.

In n dimensions both numbers are √(2 / n) times as large.
"""

BORDER = 14
"""Thickness of the absorbing layer, in cells."""

_FIRST = (2 / 3, -1 / 12)  # fourth order is enough inside the absorbing layer
# Fitted by least squares: phase velocity is within 0.005 % down to five cells a wavelength.
_WINGS = (1.6785059378, -0.2421637569, 0.0389847793, -0.0037946202)
_SECOND = (-2 * sum(_WINGS), *_WINGS)
HALO = len(_SECOND) - 1
_STRIP = BORDER + len(_FIRST)
_DAMPING = 2.5  # at the outer edge, per cell travelled at the highest velocity


class Points(NamedTuple):
    """Band-limited points: the first (z, x) or (z, y, x) node of each, and its weights by axis."""

    first: Int[Array | np.ndarray, "*point dim"]
    weights: Float[Array | np.ndarray, "*point dim tap"]


@partial(jax.jit, static_argnames="surface")
def propagate(
    courant_squared: Float[Array, "z *y x"],
    source: Points,
    receivers: Points,
    signal: Float[Array, "reading stride"],
    peak_frequency: Float[Array, ""],
    density: Float[Array, "z *y x"] | None = None,
    surface: int | None = None,
) -> Float[Array, "channel reading"]:
    """Inject `signal` step by step, and read the receivers after each (even) stride.

    The absorbing layer is added outside the given grid. `peak_frequency` is in cycles a step.
    `surface` is the row of a free surface, above which the field is its own negative image.
    """
    medium = jnp.pad(courant_squared, BORDER, mode="edge")
    shape, axes = medium.shape, range(medium.ndim)
    sides = [(axis, far) for axis in axes for far in (False, True)]
    decay, gain = absorption(np.arange(_STRIP), jnp.sqrt(medium.max()), peak_frequency)
    spike = _outer(source.weights)
    spike *= lax.dynamic_slice(medium, source.first + BORDER, spike.shape)
    if density is not None:
        root = jnp.pad(density**-0.5, BORDER + HALO, mode="edge")
        potential = _laplacian(root) / shifted(root)
        spike *= lax.dynamic_slice(shifted(root), source.first + BORDER, spike.shape)
    source_corner = source.first + BORDER + HALO

    # A loop of one pass that XLA cannot see through. It stops the absorbing terms from being fused
    # into, and computed again by, the in-place updates, which costs a third more on a CPU.
    once = jnp.int32(peak_frequency > 0)

    def step(now: Array, before: Array, memories: list, amplitude: Array) -> tuple[Array, list]:
        laplacian = _laplacian(now)
        if density is not None:
            laplacian -= potential * shifted(now)
        inner = 2 * shifted(now) - shifted(before) + medium * laplacian
        after = lax.dynamic_update_slice(before, inner, len(axes) * (HALO,))
        updated = []
        terms: list[tuple] = [(amplitude * spike, source_corner)]
        for (axis, far), (psi, zeta) in zip(sides, memories, strict=True):
            start = shape[axis] - _STRIP if far else 0
            others = [k for k in axes if k != axis]
            a, b = (jnp.expand_dims(c[::-1] if far else c, others) for c in (decay, gain))
            field = lax.slice_in_dim(now, start, start + _STRIP + 2 * HALO, axis=axis)
            psi = jnp.pad(a * shifted(psi) + b * _first(field, axis), HALO)
            slope = _first(psi, axis)
            zeta = a * zeta + b * (_second(field, axis) + slope)
            updated.append((psi, zeta))
            strip = lax.slice_in_dim(medium, start, start + _STRIP, axis=axis)
            corner = tuple(HALO + start * (k == axis) for k in axes)
            terms.append((strip * (slope + zeta), corner))

        def add_terms(_: Array, field: Array) -> Array:
            for term, corner in terms:
                patch = lax.dynamic_slice(field, corner, term.shape) + term
                field = lax.dynamic_update_slice(field, patch, corner)
            if surface is not None:
                row = surface + BORDER + HALO
                image = -field[row + HALO : row - 1 : -1]
                field = field.at[row - HALO : row + 1].set(image.at[-1].set(0))
            return field

        return lax.fori_loop(0, once, add_terms, after), updated

    def two_steps(state: tuple, amplitudes: Array) -> tuple[tuple, None]:
        # After two steps each field is back in its own buffer, which saves copying them.
        even, odd, memories = state
        odd, memories = step(even, odd, memories, amplitudes[0])
        even, memories = step(odd, even, memories, amplitudes[1])
        return (even, odd, memories), None

    def stride(state: tuple, amplitudes: Array) -> tuple[tuple, Array]:
        state, _ = lax.scan(two_steps, state, amplitudes.reshape(-1, 2))
        corners = receivers.first + BORDER + HALO
        patch = jax.vmap(lambda field, at: lax.dynamic_slice(field, at, spike.shape), (None, 0))
        patches = patch(state[0], corners)
        if density is not None:
            patches /= patch(root, corners)
        weighted = patches * jax.vmap(_outer)(receivers.weights)
        return state, weighted.sum(axis=[1 + k for k in axes])

    quiet = jnp.pad(jnp.zeros_like(medium), HALO)
    strips = [jnp.zeros_like(lax.slice_in_dim(medium, 0, _STRIP, axis=a)) for a, _ in sides]
    memories = [(jnp.pad(strip, HALO), strip) for strip in strips]
    return lax.scan(stride, (quiet, quiet, memories), signal)[1].T


def absorption(inward: np.ndarray, courant: Array, peak_frequency: Array) -> tuple[Array, Array]:
    """Decay and gain of the memories, so many cells `inward` from the grid's outer edge."""
    depth = np.maximum(1 - inward / BORDER, 0).astype(np.float32)
    damping = _DAMPING * courant * depth**2
    shift = peak_frequency  # keeps static fields from growing in the layer
    decay = jnp.exp(-damping - shift)
    return decay, damping / (damping + shift) * (decay - 1)


def shifted(field: Array, axis: int = 0, by: int = 0) -> Array:
    """A field without its halo, moved `by` cells along `axis`."""
    moves = ((by * (k == axis), size) for k, size in enumerate(field.shape))
    return field[tuple(slice(HALO + move, size - HALO + move) for move, size in moves)]


def _outer(weights: Float[Array | np.ndarray, "dim tap"]) -> Array:
    return reduce(lambda product, own: product[..., None] * own, jnp.unstack(jnp.asarray(weights)))


def _laplacian(field: Array) -> Array:
    return reduce(jnp.add, (_second(field, axis) for axis in range(field.ndim)))


def _first(field: Array, axis: int) -> Array:
    terms = [
        weight * (shifted(field, axis, k) - shifted(field, axis, -k))
        for k, weight in enumerate(_FIRST, 1)
    ]
    return sum(terms[1:], terms[0])


def _second(field: Array, axis: int) -> Array:
    terms = [
        weight * (shifted(field, axis, k) + shifted(field, axis, -k))
        for k, weight in enumerate(_SECOND[1:], 1)
    ]
    return sum(terms, _SECOND[0] * shifted(field))
