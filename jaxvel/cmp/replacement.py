"""Velocity replacement, and the interval velocity that follows (Wapenaar and Berkhout 1985)."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvel.cmp.continuation import Surface, extrapolate
from jaxvel.cmp.interpolation import interpolate_traces
from jaxvel.cmp.intervals import Ray
from jaxvel.cmp.picking import Picks, event_times, measure_events, usable_traces
from jaxvel.cmp.sorting import CmpGathers
from jaxvel.model import MacroModel
from jaxvel.survey.memory import require_memory
from jaxvel.survey.signals import ramp

APERTURE = 1.4  # times the recorded offsets; the extra pairs carry the tapered edge
_PAIRS_PER_WAVELENGTH = 8
_WIDEST = 0.7  # sine of the widest angle picked after replacement
_EVENT = 1.2  # periods to each side of an event that are kept whole
_FLAT_DAMPING = 0.5  # a flattened event needs no fine detail across traces


class Replaced(eqx.Module):
    """Gathers whose overburden has been replaced by one velocity.

    Attributes:
        gathers: The gathers, each on its own level surface, with zero-offset times unchanged.
        ray: Their zero-offset rays, at the base of the replaced overburden.
    """

    gathers: CmpGathers
    ray: Ray


def replace_overburden(
    gathers: CmpGathers,
    model: MacroModel,
    layer: int,
    time_dips: Float[ArrayLike, " gather"],
    *,
    widening: Float[ArrayLike, "*#gather"] = 1.0,
) -> Replaced:
    """Give all layers above `layer` (from 0) the velocity of that one (relation C-1a).

    The gathers go down through each layer and up again through the new velocity, with their
    midpoints on the zero-offset ray.

    Args:
        gathers: Gathers at offsets 0, d, 2d..., from `regular_offsets`.
        model: The overburden, and the replacement velocity in `layer`.
        layer: The first layer to keep.
        time_dips: Change of zero-offset time with midpoint, s/m, which sets the ray.
        widening: The output's spacing of offsets over the input's.
    """
    spacing, pairs = gathers.offsets[:, 1] / 2, gathers.offsets.shape[1]
    ray = Ray.from_surface(gathers.x, gathers.z, jnp.asarray(time_dips, float))
    surface = Surface.level(gathers.x, gathers.z, spacing, pairs)
    for above in range(layer):
        ray, below, velocity = _descend(model, above, ray, surface)
        gathers, surface = extrapolate(gathers, surface, below, velocity), below
    ray, top, velocity = _ascend(model, layer, ray, surface, widening)
    return Replaced(extrapolate(gathers, surface, top, velocity), ray)


def regular_offsets(extent: float, wavelength: float, traces: tuple[int, ...]) -> np.ndarray:
    """Full offsets from 0 to `extent`, m, too close for any dip to alias at `wavelength`.

    `traces` is the shape of the gathers, for the check on memory.
    """
    pairs = 32 * int(np.ceil(extent / 2 / wavelength * _PAIRS_PER_WAVELENGTH / 32))
    require_memory(
        40 * pairs * (2 * pairs + traces[0] * traces[-1]),
        what=f"extrapolating {pairs} offsets",
        cure="check the velocities, or use shorter offsets",
    )
    return np.linspace(0, extent, pairs)


def measure_after_replacement(
    gathers: CmpGathers,
    model: MacroModel,
    layer: int,
    event: Picks,
    time_dips: Float[ArrayLike, " gather"],
) -> tuple[Picks, Ray]:
    """One step of the iteration: replace the overburden of one reflection, and pick it again.

    `Ray.squared_velocity` then turns the new pick into the velocity of `layer`. The reflection is
    first cut out and continued along its hyperbola, so that neither a stronger event nor the end
    of the spread disturbs it. Only offsets that recorded ones map to are picked.

    Args:
        gathers: The recorded gathers.
        model: The overburden, and the present estimate of the velocity in `layer`.
        layer: The layer, from 1 on, whose base gives the reflection.
        event: The reflection as picked on `gathers`: one event.
        time_dips: Its change of zero-offset time with midpoint, s/m.
    """
    time, stacking, reach = (
        np.asarray(v)[:, 0] for v in (event.times, event.velocities, event.reach)
    )
    velocities = np.asarray(layer_velocities(model, gathers.x))[: layer + 1]
    velocity, dips = velocities[layer], jnp.asarray(time_dips, float)
    # A ray keeps its slowness p = offset / (C² t), and in the new medium has the offset c T tan.
    sine = np.minimum(velocity * reach / stacking**2 / np.hypot(time, reach / stacking), _WIDEST)
    mapped = velocity * time * sine / np.sqrt(1 - sine**2)
    fresnel = np.median(velocity * np.sqrt(time * gathers.period))
    extent = max(APERTURE * reach.max(), reach.max() + 2 * fresnel)
    offsets = regular_offsets(extent, velocities.min() * gathers.period, gathers.traces.shape)

    alone = _isolated(gathers, time, 1 / stacking, dips, reach)
    regular = interpolate_traces(
        alone, offsets, time=time, velocity=stacking, time_dip=dips, damping=_FLAT_DAMPING
    )
    widening = jnp.asarray(np.maximum(mapped / extent, 1e-3), float)
    replaced = replace_overburden(regular, model, layer, dips, widening=widening)
    picks = measure_events(replaced.gathers, time[:, None], velocity[:, None], stretch=np.inf)
    return eqx.tree_at(lambda p: p.found, picks, picks.found & event.found), replaced.ray


@jax.jit
def _isolated(
    gathers: CmpGathers, time: Array, slowness: Array, dip: Array, reach: Array
) -> CmpGathers:
    """The event alone, equally strong on all traces that hold it."""
    lag = jnp.abs(gathers.times - event_times(gathers, time, slowness, dip)[..., None])
    cut = gathers.traces * ramp(_EVENT + 1 - lag / gathers.period)
    use = usable_traces(gathers, time, slowness, dip, jnp.inf) & (gathers.offsets <= reach[:, None])
    size = jnp.abs(cut * (lag < gathers.period)).max(axis=-1, keepdims=True)
    traces = cut * jnp.where(use[..., None] & (size > 0), 1 / jnp.maximum(size, 1e-30), 0)
    return replace(gathers, traces=traces, mute=jnp.where(use, gathers.mute, jnp.inf))


@jax.jit
def layer_velocities(model: MacroModel, x: Array) -> Float[Array, "layer+1 gather"]:
    """The one velocity that stands for each layer at `x`: its rms over vertical time."""
    top, base = model.top_velocities(x), model.depths(x)
    thickness = jnp.pad(jnp.diff(base, axis=0, prepend=0 * base[:1]), ((0, 1), (0, 0)))
    if model.field is not None:
        time = jnp.diff(model.vertical_integrals(x)[0], axis=0, prepend=0 * base[:1])
        time = jnp.pad(time, ((0, 1), (0, 0)))
        return jnp.where(time > 1e-4 * time.max(), 2 * thickness / (time + 1e-30), top)
    return top + model.gradient[:, None] * thickness / 2


@jax.jit
def _descend(
    model: MacroModel, layer: Array, ray: Ray, surface: Surface
) -> tuple[Ray, Surface, Array]:
    """The ray and the pairs on the base of `layer`, and that layer's velocity."""
    velocity = layer_velocities(model, ray.x)[layer]
    angle = ray.angle(velocity)

    def newton(_: int, length: Array) -> Array:
        depth, slope, _bend = model.boundary(layer, ray.x + length * jnp.sin(angle))
        closing = jnp.maximum(jnp.cos(angle) - slope * jnp.sin(angle), 0.3)
        return jnp.maximum(length + (depth - ray.z - length * jnp.cos(angle)) / closing, 0)

    length = jax.lax.fori_loop(0, 12, newton, jnp.zeros_like(ray.x))
    x = ray.x + length * jnp.sin(angle)
    below = Surface.on_boundary(model, layer, x, surface.spacing, surface.z.shape[-1])
    return ray.crossing(velocity, length, jnp.arctan(model.boundary(layer, x)[1])), below, velocity


@jax.jit
def _ascend(
    model: MacroModel, layer: Array, ray: Ray, surface: Surface, widening: Array
) -> tuple[Ray, Surface, Array]:
    """The same ray in the replaced medium, the level surface that it starts from, the velocity."""
    velocity = layer_velocities(model, ray.x)[layer]
    angle, length = ray.angle(velocity), velocity * ray.time / 2
    x, z = ray.x - length * jnp.sin(angle), ray.z - length * jnp.cos(angle)
    start = Ray.from_surface(x, z, -2 * jnp.sin(angle) / velocity)
    top = Surface.level(x, z, widening * surface.spacing, surface.z.shape[-1])
    return start.crossing(velocity, length, ray.dip), top, velocity
