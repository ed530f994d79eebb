"""Horizontal positions and vectors: a real x on a line, and the complex x + iy over an area.

Sums, differences and real multiples then read the same in 2-D and 3-D, and so does all code that
takes its products from here. These functions serve NumPy and JAX arrays alike.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvel.errors import InputError


def horizontal(points: Any) -> Any:
    """The horizontal part of positions or vectors with a trailing axis of (x, z) or (x, y, z)."""
    return join(*(points[..., axis] for axis in range(points.shape[-1] - 1)))


def position(x: Any, z: Any) -> Any:
    """Horizontal and vertical parts as one array with a trailing axis of 2 or 3."""
    xp = jnp if isinstance(x, jax.Array) or isinstance(z, jax.Array) else np
    return xp.stack(xp.broadcast_arrays(*parts(x), z), axis=-1)


def parts(x: Any) -> tuple[Any, ...]:
    """The one or two real components."""
    return (x.real, x.imag) if jnp.iscomplexobj(x) else (x,)


def join(x: Any, y: Any = None) -> Any:
    """The inverse of `parts`."""
    if y is None:
        return x
    return jax.lax.complex(*jnp.broadcast_arrays(x, y)) if isinstance(x, jax.Array) else x + 1j * y


def dot(a: Any, b: Any) -> Any:
    """The scalar product."""
    return a.real * b.real + a.imag * b.imag if jnp.iscomplexobj(a) else a * b


def square(a: Any) -> Any:
    """The squared length."""
    return dot(a, a)


def corners(x: np.ndarray) -> tuple[Any, Any]:
    """The least and the greatest of each component, as two positions."""
    return join(*(float(v.min()) for v in parts(x))), join(*(float(v.max()) for v in parts(x)))


def within(x: Any, ends: tuple[Any, Any]) -> np.ndarray:
    """Which positions lie between two ends, or two corners."""
    return np.min([*parts(x - ends[0]), *parts(ends[1] - x)], axis=0) >= 0


def require_line(*positions: Any, work: str = "wave-field extrapolation") -> None:
    """Refuse positions that are not (x, z), for `work` that needs a line."""
    for each in positions:
        if np.shape(each)[-1:] != (2,):
            raise InputError(
                f"positions of shape {np.shape(each)} are not (x, z) or cover an area, and {work} "
                "is for lines only; give one line, or use rays or beams on shot records"
            )
