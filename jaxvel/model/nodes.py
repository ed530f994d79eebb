"""A model "on nodes": all its velocities are in the field, and its laws are one constant.

That is the form in which a field is fitted, and in which boundaries come and go.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int
from scipy import ndimage
from scipy.interpolate import BSpline, NdBSpline

from jaxvel.model.field import Field, columns_of, traced_columns
from jaxvel.model.horizontal import position, within
from jaxvel.model.lattice import Lattice
from jaxvel.model.layers import MacroModel

ROOM = 15  # boundaries for which programs are compiled, or a multiple


def on_nodes(
    model: MacroModel, columns: Lattice, z: Float[np.ndarray, " z"], constant: float
) -> MacroModel:
    """The same velocities, on nodes at even depths `z`, m, with a `constant` law, m/s."""
    first = position(np.asarray(columns.start), z[0]).astype(np.float32)
    steps = np.array([columns.spacing, z[1] - z[0]], np.float32)
    x, z = in_single(columns.x), in_single(z)
    layer = np.arange(model.layers + 1, dtype=np.int32)[:, None, None]
    values = np.log(model.velocity_law(layer, x[:, None], z)[0])
    level = np.full(model.log_velocity.shape, np.log(constant), np.float32)
    arrays = jax.device_put((first, steps, values - level[0, 0]))
    field = Field(*arrays, rows=columns.count // columns.shape[0])  # type: ignore[misc]
    return replace(model, log_velocity=level, gradient=0 * level[:, 0], field=field)  # type: ignore[arg-type]


def in_single(values: np.ndarray | complex) -> np.ndarray:
    """Real or complex values in single precision."""
    return np.asarray(values, np.complex64 if np.iscomplexobj(values) else np.float32)


def node_columns(model: MacroModel) -> Lattice:
    """The columns of its nodes."""
    return columns_of(field_of(model))


def knot_columns(model: MacroModel) -> Lattice:
    """Those of its knots."""
    return Lattice(
        np.asarray(model.knots.start).item(), float(model.knots.spacing), model.knots.shape
    )


def field_of(model: MacroModel) -> Field:
    """The field of a model that has one."""
    assert model.field is not None
    return model.field


def with_velocities(model: MacroModel, other: MacroModel) -> MacroModel:
    """The model's boundaries and nodes, with the velocities of any `other` model."""
    field = field_of(model)
    values = (
        np.log(np.asarray(other.sample(*field.axes))) - np.asarray(model.log_velocity)[:, :1, None]
    )
    return replace(model, field=replace(field, values=jnp.asarray(values, np.float32)))


def boundaries_at(
    model: MacroModel, x: Inexact[np.ndarray, " point"]
) -> Float[np.ndarray, "boundary point"]:
    """`model.depths` on the host, so that a new boundary needs no new compilation."""
    knots, depth = knot_columns(model), np.asarray(model.depth, float)
    steps = zip(knots.places(x), knots.shape, strict=True)
    places = [np.clip(v, 1, count - 2) for v, count in steps][::-1]
    uncrossed = np.maximum.accumulate(np.maximum(depth, 0)).T.reshape(*knots.shape[::-1], -1)
    ends = tuple(np.arange(-2.0, count + 2) for count in knots.shape[::-1])
    if not knots.is_areal:
        return BSpline(ends[0], uncrossed, 3)(places[0]).T
    return NdBSpline(ends, uncrossed, 3)(np.stack(places, axis=-1)).T


def steepest_dip(model: MacroModel, lit: tuple[complex, complex]) -> float:
    """That of any model's boundaries between two ends or corners, radians; without stray knots."""
    knots = knot_columns(model)
    depth = knots.unfolded(np.asarray(model.depth), 1)
    slopes = [np.gradient(depth, knots.spacing, axis=axis) for axis in range(1, depth.ndim)]
    slope = np.linalg.norm(slopes, axis=0).reshape(model.layers, -1)
    inside = knots.nearest(knots.between(*lit).x)
    return float(np.arctan(np.percentile(slope[:, inside], 95, axis=1).max()))


def velocities_at(
    model: MacroModel, x: Inexact[np.ndarray, " x"], z: Float[np.ndarray, "*#x z"]
) -> Float[np.ndarray, "x z"]:
    """`model.sample` on the host, m/s; each column may have its own depths."""
    field, columns = field_of(model), node_columns(model)
    layer, depths = (z > boundaries_at(model, x)[..., None]).sum(axis=0), field.axes[1]
    row = (z - depths[0]) / (depths[1] - depths[0])
    at = np.broadcast_arrays(layer, *columns.places(x[:, None])[::-1], row)
    values = columns.unfolded(np.asarray(field.values), 1)
    return np.exp(ndimage.map_coordinates(values, at, order=1, mode="nearest") + level_of(model))


def level_of(model: MacroModel) -> float:
    """The log velocity of the constant law."""
    return float(np.asarray(model.log_velocity)[0, 0])


def layer_tops(model: MacroModel) -> Float[np.ndarray, "layer+1 x"]:
    """The top of each layer, and the bottom of the half-space's nodes, in each column, m."""
    x, z = field_of(model).axes
    depths = boundaries_at(model, x)
    return np.concatenate([[np.full(len(x), z[0])], depths, [np.maximum(depths[-1], z[-1])]])


def node_times(model: MacroModel) -> Float[np.ndarray, "x z"]:
    """The two-way vertical time from the top of the field to each node, s."""
    x, z = field_of(model).axes
    slowness = 1 / velocities_at(model, x, (z[1:] + z[:-1]) / 2)
    return np.pad(2 * np.cumsum(slowness * np.diff(z), axis=1), ((0, 0), (1, 0)))


def layer_rows(model: MacroModel) -> Int[np.ndarray, "2 layer x"]:
    """The first and the last row of the nodes that shape each layer, in each column."""
    z, tops = field_of(model).axes[1], layer_tops(model)
    extremes = ndimage.minimum_filter, ndimage.maximum_filter
    around = (node_columns(model).filtered(f, tops, 3, axis=1, mode="nearest") for f in extremes)
    highest, lowest = (((v + tops) / 2 - z[0]) / (z[1] - z[0]) for v in around)
    first = np.clip(np.floor(highest[:-1]), 0, len(z) - 2)
    last = np.clip(np.ceil(lowest[1:]), first + 1, len(z) - 1)
    return np.stack([first, last]).astype(int)


def with_field(model: MacroModel, values: Float[Array, "layer x z"]) -> MacroModel:
    """The model with other `values`, in which each boundary keeps its vertical time.

    With S(z) = ∫ s dz by a layer's slowness s, its new base solves

        S(base) - S(top) = S₀(base₀) - S₀(top₀),

    from the top down, where the index 0 marks the old model.
    """
    field = field_of(model)
    columns = traced_columns(field)
    z = field.start[-1] + field.spacing[1] * jnp.arange(values.shape[2], dtype=values.dtype)
    z = jnp.append(z, 10 * z[-1] - 9 * z[0])  # the field is level beyond its last node
    interpolate = jax.vmap(jnp.interp)

    def integrals(log_velocity: Array) -> Array:
        slowness = jnp.pad(jnp.exp(-log_velocity), ((0, 0), (0, 0), (0, 1)), mode="edge")
        steps = (slowness[..., 1:] + slowness[..., :-1]) / 2 * jnp.diff(z)
        return jnp.pad(jnp.cumsum(steps, axis=-1), ((0, 0), (0, 0), (1, 0)))

    def place(tops: tuple[Array, Array], layer: tuple) -> tuple[tuple[Array, Array], Array]:
        (old_top, top), (old_base, old, new) = tops, layer
        rows = jnp.broadcast_to(z, old.shape)
        time = interpolate(old_base, rows, old) - interpolate(old_top, rows, old)
        base = interpolate(interpolate(top, rows, new) + time, new, rows)
        return (old_base, base), base - old_base

    surface = jnp.full(columns.count, z[0])
    layers = model.depths(columns.x), integrals(field.values)[:-1], integrals(values)[:-1]
    sinks = jax.lax.scan(place, (surface, surface), layers)[1]
    depth = model.depth + columns.interpolate(sinks, model.knots.x)
    return replace(model, depth=depth, field=replace(field, values=values))


_with_field = jax.jit(with_field)


def velocities_around(
    model: MacroModel,
    x: Inexact[np.ndarray, " x"],
    depths: Float[np.ndarray, "curve x"],
    up: Float[np.ndarray, "curve x"] | float,
    down: Float[np.ndarray, "curve x"] | float,
) -> Float[np.ndarray, "2 curve x"]:
    """The velocities so far `up` from some curves and so far `down` from them, m/s."""
    return np.stack([velocities_at(model, x, z.T).T for z in (depths - up, depths + down)])


def without_boundary(model: MacroModel, k: int) -> MacroModel:
    """The model with the layers on both sides of a boundary as one."""
    field = field_of(model)
    values = np.array(field.values)
    below = field.axes[1] > layer_tops(model)[k + 1, :, None]
    values[k] = np.where(below, values[k + 1], values[k])
    merged = replace(model, field=replace(field, values=jax.device_put(values)))
    rows = np.delete(np.arange(model.layers + 1), k + 1)
    return _with_layers(merged, rows, np.delete(np.asarray(model.depth), k, axis=0))


def with_boundary(model: MacroModel, depth: Float[np.ndarray, " knot"]) -> MacroModel:
    """The model with one more boundary, and no velocity changed.

    It may cross the others. Boundaries are numbered from the top at each knot, so two that cross
    exchange their numbers, and the layer between them pinches out there.
    """
    field, old = field_of(model), layer_tops(model)
    depths = np.sort(np.vstack([np.maximum.accumulate(np.asarray(model.depth)), depth]), axis=0)
    k = int((np.median(depth - np.asarray(model.depth), axis=1) > 0).sum())
    new = _with_layers(model, np.insert(np.arange(model.layers + 1), k, k), depths)
    tops, columns = layer_tops(new), np.arange(old.shape[1])
    middle = (tops[:-1] + tops[1:]) / 2
    middle[-1] = np.inf
    source = (middle > old[1:-1, None]).sum(axis=0)
    # Where a layer has pinched out, it keeps the rock that it has nearby.
    for row, thickness in zip(source, np.diff(tops, axis=0), strict=True):
        is_present = thickness >= min(float(field.spacing[1]) / 2, thickness.max())
        row[:] = node_columns(model).spread(row, is_present)
    return replace(new, field=replace(field, values=np.asarray(field.values)[source, columns]))


def flooded(
    model: MacroModel, layers: int | slice, velocity: Float[np.ndarray, " x"] | float
) -> MacroModel:
    """The model with some layers at this velocity in each column, m/s; a NaN keeps that column.

    The boundaries beneath keep their vertical times.
    """
    values = np.array(field_of(model).values)
    level = np.reshape(np.log(velocity) - level_of(model), (-1, 1))
    values[layers] = np.where(np.isnan(level), values[layers], level)
    return with_values(model, values)


def with_values(model: MacroModel, values: Float[np.ndarray, "layer x z"]) -> MacroModel:
    """`with_field` for the host, in a program that all counts of boundaries share."""
    roomy = with_room(model)
    values = values[np.minimum(np.arange(roomy.layers + 1), model.layers)].astype(np.float32)
    return with_layer_count(jax.device_get(_with_field(roomy, values)), model.layers)


def with_layer_count(model: MacroModel, count: int) -> MacroModel:
    """The model with only its first `count` boundaries, or with spare ones below its nodes."""
    z = field_of(model).axes[1]
    spare = np.full((count, model.knots.count), max(2 * z[-1] - z[0], np.max(model.depth)))
    depth = np.concatenate([np.asarray(model.depth), spare])[:count]
    return _with_layers(model, np.minimum(np.arange(count + 1), model.layers), depth)


def with_room(model: MacroModel) -> MacroModel:
    """The model with spare boundaries, so that all counts of them share their compiled programs."""
    return with_layer_count(model, ROOM * -(-model.layers // ROOM))


def _with_layers(model: MacroModel, rows: np.ndarray, depth: np.ndarray) -> MacroModel:
    field = field_of(model)
    return MacroModel(
        model.knots,
        np.asarray(depth, np.float32),  # type: ignore[arg-type]
        np.asarray(model.log_velocity)[rows],
        np.asarray(model.gradient)[rows],
        replace(field, values=np.asarray(field.values)[rows]),
        None if model.thomsen is None else np.asarray(model.thomsen)[rows],
    )


def with_laws(model: MacroModel, lit: tuple[complex, complex]) -> MacroModel:
    """The inverse of `on_nodes`: each layer's best linear law, and the rest as its field.

    The gradients are fitted between the two ends or corners of `lit`.
    """
    field, tops, knots = field_of(model), layer_tops(model), np.asarray(model.knots.x)
    (x, z), level = field.axes, np.asarray(model.log_velocity)[:, :1, None]
    velocity = np.exp(np.asarray(field.values, float) + level)
    (first, last), row = layer_rows(model)[..., None], np.arange(len(z))
    inside = (z >= tops[:-1, :, None]) & (z <= tops[1:, :, None])
    weight = inside + 1e-3 * ((row >= first) & (row <= last))
    weight /= weight.sum(axis=2, keepdims=True)
    depth, mean = ((weight * v).sum(axis=2, keepdims=True) for v in (z, velocity))
    lever = weight * (z - depth) * within(x, lit)[:, None]
    gradient = (lever * velocity).sum(axis=(1, 2)) / ((lever * z).sum(axis=(1, 2)) + 1e-30)
    gradient = np.where(np.ptp(velocity, axis=(1, 2)) > 0, gradient, 0)
    at_datum = (mean - gradient[:, None, None] * depth)[..., 0]
    at_datum = node_columns(model).interpolate(at_datum, knots)
    top = at_datum + gradient[:, None] * np.asarray(model.top_coefficients)
    laws = np.log(np.maximum(top, velocity.min() / 2)), gradient
    plain = MacroModel(
        model.knots, model.depth, *jax.device_put([v.astype(np.float32) for v in laws])
    )
    layer = np.arange(model.layers + 1, dtype=np.int32)[:, None, None]
    law = plain.velocity_law(layer, in_single(x[:, None]), in_single(z))[0]
    field = replace(field, values=np.log(velocity / np.asarray(law)).astype(np.float32))
    return jax.device_put(replace(plain, field=field, thomsen=model.thomsen))
