"""The source and receiver, a given offset apart, whose rays obey Snell's law at a depth point."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxvel.model.horizontal import dot, square
from jaxvel.redatuming.offsets.tables import Tables

_WIDEST = 3.5  # tangent of a ray's angle, just within the tables' cone
_STEPS = 8  # of the search over an area
_MISS = 0.06  # sum of the two rays' sines along the reflector, within which a pair is specular


def specular_pairs(
    tables: Tables,
    x: Inexact[Array, " point"],
    row: Int[Array, " point"],
    slope: Inexact[Array, " point"],
    offset: Inexact[Array, "point class"],
) -> tuple[
    Inexact[Array, "point class 2"], Float[Array, "point class"], Bool[Array, "point class"]
]:
    """Each offset's pair, the cosine of its reflection angle, and whether there is such a pair."""
    search = _over_an_area if tables.origins.is_areal else _along_a_line
    midpoint, cosine, found = search(tables, x, row, slope, offset)
    return jnp.stack([midpoint - offset / 2, midpoint + offset / 2], axis=-1), cosine, found


def _along_a_line(tables: Tables, x: Array, row: Array, slope: Array, offset: Array) -> tuple:
    """Scan all midpoints, and take the specular one that is nearest to the normal ray."""
    origins, steps = tables.origins, np.arange(-tables.reach, tables.reach + 1, dtype=np.float32)
    origin = origins.nearest(x)[:, None] + steps
    p, q, tangent, *_ = tables.rays(origins.position(origin), x[:, None], row[:, None])
    angle = jnp.arctan2(p, q) + jnp.arctan(slope)[:, None]
    exists = (origin >= 0) & (origin < origins.count) & (jnp.abs(tangent) < _WIDEST)
    half = offset[0, :, None] / 2 / origins.spacing
    places = steps + jnp.stack([-half, half])

    def one(angle: Array, exists: Array) -> tuple[Array, Array, Array]:
        left, right = jnp.interp(places, steps, angle)
        both = jnp.interp(places, steps, 1.0 * exists, left=0, right=0).prod(axis=0)
        miss = left + right
        crossing = (miss[:, :-1] >= 0) & (miss[:, 1:] < 0) & (both[:, 1:] * both[:, :-1] > 0.5)
        normal = jnp.abs(jnp.where(exists, angle, 9)).argmin()
        k = jnp.where(crossing, jnp.abs(np.arange(len(steps) - 1) - normal), 10**6).argmin(axis=1)
        own = np.arange(len(k))
        share = jnp.clip(miss[own, k] / (miss[own, k] - miss[own, k + 1] + 1e-12), 0, 1)
        opening = left[own, k] + share * (left[own, k + 1] - left[own, k])
        return k + share, jnp.cos(opening), crossing[own, k]

    place, cosine, found = jax.vmap(one)(angle, exists)
    return origins.position(origin[:, :1] + place), cosine, found


def _over_an_area(tables: Tables, x: Array, row: Array, slope: Array, offset: Array) -> tuple:
    """Move each midpoint until the sum of its two rays' slownesses is normal to the reflector.

    That sum, Σ (p + slope · q), is Σ q · (dx/dz + slope) in isotropic rock. A straight ray's dx/dz
    falls by 1 / depth for each metre that its station moves, which gives the step.
    """
    x, row, slope = x[:, None, None], row[:, None, None], slope[:, None]
    drop = tables.z[row] - tables.origins.interpolate(tables.surface, x)
    drop, half = drop[..., 0], offset[..., None] * np.array([-0.5, 0.5], np.float32)

    def move(midpoint: Array, _: None) -> tuple[Array, tuple]:
        p, q, tangent = tables.rays(midpoint[..., None] + half, x, row)[:3]
        miss = p.sum(axis=-1) / q.sum(axis=-1) + slope
        size = jnp.sqrt(square(p) + q**2)
        between = (dot(p[..., 0], p[..., 1]) + q.prod(axis=-1)) / size.prod(axis=-1)
        cosine = jnp.sqrt(jnp.clip((1 + between) / 2, 0, 1))
        found = (jnp.abs(miss) * cosine < _MISS / 2) & (jnp.abs(tangent) < _WIDEST).all(axis=-1)
        return midpoint + 0.8 * drop * miss, (midpoint, cosine, found)

    start = x[..., 0] + drop * slope + 0 * offset
    return tuple(v[-1] for v in jax.lax.scan(move, start, length=_STEPS)[1])
