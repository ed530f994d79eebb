"""Depth migration in the frequency domain: of shot records, and of a redatumed target zone."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxvel.devices import matmul
from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import position
from jaxvel.operators import AbstractOperator, OperatorTable, RayOperator, develop
from jaxvel.operators.development import check_reach
from jaxvel.operators.tables import tabulate
from jaxvel.operators.waves.stepping import AbstractSteppingOperator, Grid
from jaxvel.redatuming.frequency.datum import WRAP, Redatumed
from jaxvel.redatuming.frequency.spectra import (
    Band,
    by_station,
    joined,
    product,
    ray_taper,
)
from jaxvel.redatuming.kirchhoff.shots import Imaging, check_imaging
from jaxvel.redatuming.weights import position_weights
from jaxvel.survey import Survey
from jaxvel.survey.blocks import in_parts
from jaxvel.survey.memory import how_many_fit, require_memory

_RAYS = RayOperator()
_POINTS = 768  # imaged at a time
_FLOOR = 0.01  # of the source's power in a homogeneous medium; stabilises the deconvolution
_DATUM_EDGE = 0.05


def migrate_shots(
    survey: Survey,
    model: MacroModel,
    x: Float[ArrayLike, " x"],
    z: Float[ArrayLike, " z"],
    *,
    band: tuple[float, float],
    operator: AbstractOperator = _RAYS,
    imaging: Imaging = "deconvolution",
    max_angle: float = 60.0,
    progress: Callable[[int, int], None] | None = None,
    memory: float | None = None,
) -> Float[Array, "x z"]:
    """Prestack migration by single-shot-record inversion (Wapenaar and Berkhout 1a to 1c).

    Each record is extrapolated backward to P and its source forward to S. The image is the sum over
    shots of P S* (`correlation`) or P S* / (|S|² + ε) (`deconvolution`), at t = 0. S is a spike in
    the far field, so the image keeps the recorded wavelet. Linear in the traces, and differentiable
    in them and in the model.

    Args:
        survey: The records, with the direct wave muted. Of analytic traces the real part is used.
        model: The macro model.
        x: Positions of the image's columns, m; x + iy in 3-D. Like `z`, they cannot be traced.
        z: Increasing depths, m.
        band: Lowest and highest frequency, Hz.
        operator: The extrapolation operator.
        imaging: The imaging condition.
        max_angle: Waves further than this from the vertical at an image point are left out,
            degrees. With a depth-stepping operator that holds for the source's waves alone.
        progress: Called with the number of pieces done, and their total.
        memory: Bytes that the records may take at one time; by default half the machine's.
    """
    check_imaging(imaging)
    x, z, points = _image_grid(x, z, operator)
    operator.check_stations(model, survey.stations)
    (shots, _, samples), stepping = (
        survey.traces.shape,
        isinstance(operator, AbstractSteppingOperator),
    )
    each = 16 * len(survey.stations) * samples + 64 * len(points) * stepping
    most = how_many_fit(memory, each, shots)
    require_memory(each, what=f"migrating a shot to {len(points):,} points", cure="use fewer")
    period = WRAP * (survey.dt * samples + abs(survey.t0))
    spectrum, top = Band.spanning(band, dt=survey.dt, period=period), min(band[1], 0.5 / survey.dt)
    size = len(points) if stepping else min(_POINTS, len(points))
    count, total = -(-len(points) // size), jnp.zeros(())

    def pieces(part: Survey, spectra: Array) -> Iterator[Array]:
        if isinstance(operator, AbstractSteppingOperator):
            taper = ray_taper(tabulate(_RAYS, model, points, part.sources), max_angle)
            grid = x, _Levels.down_to(z, 0.0, operator, top), points, taper
            image = _continued_shots(part, model, operator, spectrum, spectra, *grid, top, imaging)
            yield image.T.ravel()
            return
        for piece in range(count):
            rows = np.minimum(size * piece + np.arange(size), len(points) - 1)
            table = develop(operator, model, points[rows], part.stations, max_frequency=top)
            yield _tabled_shots(part, table, spectrum, spectra, max_angle, imaging)

    for number, (_, part) in enumerate(in_parts(survey, most)):
        done = []
        for piece in pieces(part, _data_matrices(part, spectrum)):
            done.append(piece)
            if progress is not None:
                jax.block_until_ready(piece)
                progress(number * count + len(done), count * -(-shots // most))
        total += jnp.concatenate(done)
    return total[: len(points)].reshape(len(z), len(x)).T


def migrate_target(
    data: Redatumed,
    model: MacroModel,
    x: Float[ArrayLike, " x"],
    z: Float[ArrayLike, " z"],
    *,
    band: tuple[float, float],
    operator: AbstractSteppingOperator,
) -> Float[Array, "x z"]:
    """Zero-offset depth migration below a flat or curved datum, by the exploding-reflector model.

    The image is zero above the datum. Linear in the traces, and differentiable in them and in the
    model.

    Args:
        data: From `redatum`, with its points in order of x.
        model: The macro model, of which only the part below the datum counts.
        x: Positions of the image's columns, m. Like `z`, they cannot be traced.
        z: Increasing depths, m.
        band: Lowest and highest frequency, Hz.
        operator: The phase-shift, eigenvalue or local operator.
    """
    if not isinstance(operator, AbstractSteppingOperator):
        raise InputError(
            f"{type(operator).__name__} cannot start from a datum; choose phase-shift, eigen or "
            "local"
        )
    x, z, _ = _image_grid(x, z, operator)
    check_reach(operator, data.points)
    # Below the record's end the image would repeat, so the period also covers the deepest point.
    shallowest = (
        0.0 if isinstance(data.points, jax.core.Tracer) else np.asarray(data.points)[:, 1].min()
    )
    period = WRAP * max(
        data.dt * data.traces.shape[-1], 2 * (z[-1] - shallowest) / operator.velocity
    )
    spectrum = Band.spanning(band, dt=data.dt, period=period)
    top = 2 * min(band[1], 0.5 / data.dt)  # half the velocity is twice the frequency
    levels = _Levels.down_to(z, shallowest, operator, top)
    image = _continued_target(data, model, operator, spectrum, x, levels, top)
    return image * (z >= jnp.interp(x, *data.points.T)[:, None])


def _image_grid(x: ArrayLike, z: ArrayLike, operator: AbstractOperator) -> tuple[np.ndarray, ...]:
    """The two axes, and their points in order of depth."""
    x, z = (
        np.asarray(v, jnp.result_type(complex if np.iscomplexobj(v) else float)) for v in (x, z)
    )
    usable = all(v.ndim == 1 and v.size and np.isfinite(v).all() for v in (x, z))
    if not (usable and (np.diff(z) > 0).all()):
        raise InputError("an image's x and z must be lists of finite positions, with z increasing")
    what = f"an image of {len(x):,} x {len(z):,} points"
    require_memory(64 * len(x) * len(z), what=what, cure="use a coarser grid")
    points = position(x, z[:, None]).reshape(len(x) * len(z), -1)
    check_reach(operator, points)
    return x, z, points


@jax.jit
def _data_matrices(survey: Survey, band: Band) -> Float[Array, "frequency 2 station shot"]:
    return band.analyse(by_station(survey), dt=survey.dt, t0=survey.t0)


def _floor(survey: Survey, model: MacroModel, points: Array) -> Float[Array, "point shot"]:
    distance = jnp.linalg.norm(points[:, None] - survey.sources, axis=-1)
    distance += 1e-6 * distance.max()
    scale = 1 / distance if points.shape[-1] == 3 else model.velocity(points)[:, None]
    return _FLOOR * scale / distance


def _spike(survey: Survey, frequency: Array) -> Array | float:
    """The factor that makes a Green's function a spike in the far field."""
    return 4 * jnp.pi if survey.stations.shape[1] == 3 else jnp.sqrt(16j * jnp.pi**2 * frequency)


def _image(
    received: Array, source: Array, taper: Array, floor: Array, imaging: Imaging
) -> Float[Array, " point"]:
    ratio = (received * source.conj()).real * taper
    if imaging == "deconvolution":
        ratio /= source.real**2 + source.imag**2 + floor
    return ratio.sum(axis=1)


@eqx.filter_jit
def _tabled_shots(
    survey: Survey,
    table: OperatorTable,
    band: Band,
    spectra: Array,
    max_angle: float,
    imaging: Imaging,
) -> Float[Array, " point"]:
    taper, source = ray_taper(table.arrivals, max_angle), survey.source_station
    floor = _floor(survey, table.model, table.points)

    @jax.checkpoint
    def one(inputs: tuple[Array, Array]) -> Array:
        frequency, data = inputs
        green = table.green(frequency)
        inverse = green.dipole.real * taper, -green.dipole.imag * taper
        received = joined(product(inverse, (data[0], data[1])))
        wave = _spike(survey, frequency) * green.pressure[:, source]
        return _image(received, wave, taper[:, source], floor, imaging)

    return matmul(band.weights, lax.map(one, (band.frequencies, spectra)))


class _Levels(eqx.Module):
    """The depths between the slabs: the image's, and as many more as the operator needs."""

    depths: Float[Array, " level"]
    rows: Array  # the level of each of the image's depths

    @staticmethod
    def down_to(
        z: np.ndarray, start: float, operator: AbstractSteppingOperator, max_frequency: float
    ) -> "_Levels":
        edges = np.append(min(start, z[0]), z)
        counts = [operator.steps(gap, max_frequency) for gap in np.diff(edges)]
        rows = np.cumsum(counts)
        depths = np.interp(np.arange(1, rows[-1] + 1), np.append(0, rows), edges)
        return _Levels(jnp.asarray(depths, z.dtype), jnp.asarray(rows - 1))

    def slabs(self, start: Array) -> tuple[Array, Array]:
        """The top and thickness of the slab above each level, from the depth `start` down."""
        edges = jnp.maximum(jnp.append(start, self.depths), start)
        return edges[:-1], jnp.maximum(jnp.diff(edges), 1e-6 * jnp.abs(edges).max())


def _resampler(grid: Grid, x: Array) -> Callable[[Array], Complex[Array, "field x"]]:
    sinc = jnp.sinc((x - grid.x[:, None]) / grid.cell)
    return lambda field: joined(matmul(jnp.stack([field.real, field.imag]), sinc))


@eqx.filter_jit
def _continued_shots(
    survey: Survey,
    model: MacroModel,
    operator: AbstractSteppingOperator,
    band: Band,
    spectra: Array,
    x: Any,
    levels: _Levels,
    points: Any,
    taper: Array,
    max_frequency: float,
    imaging: Imaging,
) -> Array:
    along, depth = survey.stations.T
    start, shots = depth.max(), len(survey.traces)
    tapers, floors = (v.reshape(-1, len(x), shots) for v in (taper, _floor(survey, model, points)))
    rows = jnp.searchsorted(levels.rows, jnp.arange(len(levels.depths)))

    @jax.checkpoint
    def one(inputs: tuple[Array, Array]) -> Array:
        frequency, data = inputs
        grid = operator.grid(frequency, max_frequency)
        waves, vertical = grid.plane_waves(
            along, start - depth, model.velocity_law(0, along, depth)[0]
        )
        # The time-reversed record travels forward, so one step serves both fields.
        sources, records = (
            (waves / (2j * vertical))[survey.source_station],
            matmul(joined(data).conj().T, waves),
        )
        resample = _resampler(grid, x)

        def descend(fields: Array, slab: tuple) -> tuple[Array, Array]:
            top, thickness, row = slab
            fields = operator.advance(
                fields, grid, grid.slab(model, top, thickness, model.layers), thickness
            )
            green, reversed_ = jnp.split(resample(fields).T, 2, axis=1)
            wave = _spike(survey, frequency) * green
            return fields, _image(reversed_.conj(), wave, tapers[row], floors[row], imaging)

        fields = jnp.fft.fft(jnp.concatenate([sources, records])) / grid.cell
        return lax.scan(descend, fields, (*levels.slabs(start), rows))[1][levels.rows]

    return _summed(one, band, spectra, (len(levels.rows), len(x))).T


@eqx.filter_jit
def _continued_target(
    data: Redatumed,
    model: MacroModel,
    operator: AbstractSteppingOperator,
    band: Band,
    x: Any,
    levels: _Levels,
    max_frequency: float,
) -> Array:
    along, depth = data.points.T
    live = jnp.ones(len(along), bool)
    weight = position_weights(data.points, live, _DATUM_EDGE)
    spectra = band.analyse(data.zero_offset * weight[:, None], dt=data.dt, t0=0.0)
    # Each trace joins the field on the first level below its point.
    level = jnp.searchsorted(levels.depths, depth)
    drop = levels.depths[jnp.minimum(level, len(levels.depths) - 1)] - depth
    velocity = model.velocity(jnp.stack([along, depth + drop / 2], axis=-1))
    slabs = *levels.slabs(lax.stop_gradient(depth.min())), jnp.arange(len(levels.depths))

    @jax.checkpoint
    def one(inputs: tuple[Array, Array]) -> Array:
        grid = operator.grid(2 * inputs[0], max_frequency)
        waves = jnp.fft.fft(grid.plane_waves(along, drop, velocity)[0]) / grid.cell
        joining = jax.ops.segment_sum(
            joined(inputs[1]).conj()[:, None] * waves, level, len(levels.depths)
        )

        def descend(field: Array, slab: tuple) -> tuple[Array, Array]:
            top, thickness, number = slab
            field = operator.advance(
                field, grid, grid.slab(model, top, thickness, model.layers), thickness
            )
            return (field + joining[number],) * 2

        fields = lax.scan(descend, jnp.zeros_like(waves[:1]), slabs)[1]
        return _resampler(grid, x)(fields[levels.rows, 0]).real

    return _summed(one, band, spectra, (len(levels.rows), len(x))).T


def _summed(image: Callable, band: Band, spectra: Array, shape: tuple[int, int]) -> Array:
    """The images of all frequencies, added up as they are made."""

    def add(total: Array, inputs: tuple) -> tuple[Array, None]:
        return total + inputs[0] * image(inputs[1:]), None

    zero = jnp.zeros(shape, spectra.dtype)
    return lax.scan(add, zero, (band.weights, band.frequencies, spectra))[0]
