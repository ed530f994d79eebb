"""3-D redatuming of parallel cables (Wapenaar and Berkhout, single shot record inversion, 2-6).

In a constant velocity, a Fourier transform along the cables leaves a 2-D wave equation in (y, z)
with wavenumber κ² = (ω/c)² − kx². Its Rayleigh II operator is

    W(kx, y) = −(iκ / 2) (Δz / ρ) H₁⁽²⁾(κρ),    ρ² = y² + Δz².

A cable is a delta function of y, so the integral over y is a product: the record at the datum is
W* times the cable's spectrum. That is correlated with the source's wave and summed over cables.
Here x means along the cables, and y across them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float
from scipy.fft import next_fast_len

from jaxvel.errors import InputError
from jaxvel.model.horizontal import horizontal, position
from jaxvel.operators.waves.hankel import hankel, phasor
from jaxvel.redatuming.frequency.cables import Cables, find_cables
from jaxvel.redatuming.frequency.datum import WRAP, Redatumed, require_below
from jaxvel.redatuming.frequency.spectra import Band
from jaxvel.redatuming.weights import angle_taper, edge_taper
from jaxvel.survey import Survey
from jaxvel.survey.blocks import equal_runs
from jaxvel.survey.memory import memory_budget, require_memory
from jaxvel.survey.storage import StoredTraces, take

_CHUNK_BYTES = 1 << 26
_EDGE = 0.1  # share of a cable that is tapered at each end
_CLEAR = 1.5  # aperture radii kept between a cable's periodic copies and the datum that it lights


class _Grid(NamedTuple):
    """The datum's spacing, m; its points, those that one shot lights, and the transform's size."""

    spacing: float
    shape: tuple[int, int]
    window: tuple[int, int]
    size: int


def redatum_marine(
    survey: Survey,
    velocity: Float[ArrayLike, ""],
    *,
    depth: float,
    across: Float[ArrayLike, " line"] | Sequence[float],
    band: tuple[float, float],
    duration: float,
    max_angle: float = 80.0,
    memory: float | None = None,
) -> Redatumed:
    """Zero-offset data on a level datum, from shots into one or more parallel cables.

    Linear in the traces, and differentiable in them and in the velocity. Each receiver is weighted
    by the spacing, tapered over a tenth of the cable at both ends, and all cables count alike.

    Args:
        survey: Records with (x, y, z) stations and the direct wave muted.
        velocity: Between the stations and the datum, m/s.
        depth: Local z of the datum, m.
        across: Increasing positions of the datum's lines, m: their distance to the left of the
            local origin, looking along the cables towards greater x. For cables along x that is y.
        band: Lowest and highest frequency, Hz. The spectrum fades over a fifth of each.
        duration: The time of the last output sample, s.
        max_angle: Waves further than this from the vertical are left out, degrees. Less is
            faster, but the taper over the last quarter of the angles leaves edge waves.
        memory: Bytes that records from disk may take at one time; by default half the machine's.

    Returns:
        Points at the receiver spacing along the whole survey, for each of `across` in turn.
    """
    options = across, band, duration, max_angle, memory
    traces, x = continue_cables(survey, [(velocity, depth)], *options)
    places = jnp.asarray(position(x.ravel(), depth))
    return Redatumed(traces[0].reshape(len(places), -1), places, survey.dt, survey.frame)


def continue_cables(
    survey: Survey,
    levels: Sequence[tuple[Float[ArrayLike, ""], float]],
    across: Float[ArrayLike, " line"] | Sequence[float],
    band: tuple[float, float],
    duration: float,
    max_angle: float,
    memory: float | None,
) -> tuple[Float[Array, "level line x time"], Complex[np.ndarray, "line x"]]:
    """`redatum_marine` to several levels, each a velocity and a depth; and the points' x + iy.

    With a `duration` of 0 that is a migration.
    """
    lines, depth = np.asarray(across, float), max(depth for _, depth in levels)
    for velocity, level in levels:
        _check(survey, velocity, level, lines, duration, max_angle)
    cables, heading, spacing = find_cables(survey)
    along = (horizontal(np.asarray(survey.stations, float)) / heading).real
    x = along.min() + spacing * np.arange(round(np.ptp(along) / spacing) + 1)

    top = min(cables.first[:, 2].min(), cables.source[:, 2].min())
    radius = (depth - top) * math.tan(math.radians(max_angle))
    width = min(math.ceil(2 * radius / spacing) + 1, len(x))
    height = int((np.searchsorted(lines, lines + 2 * radius) - np.arange(len(lines))).max())
    column, row = (
        np.minimum(np.searchsorted(axis, cables.source[:, k] - radius), len(axis) - count)
        for k, (axis, count) in enumerate([(x, width), (lines, height)])
    )
    lead = (x[column] - cables.first[:, 0]) / spacing
    steps = cables.rows.shape[1]
    farthest = max((lead + width).max(), (steps - lead).max(), width, steps)
    size = next_fast_len(math.ceil(farthest + _CLEAR * radius / spacing))
    grid = _Grid(spacing, (len(lines), len(x)), (height, width), size)

    record = survey.t0 + survey.dt * survey.traces.shape[-1] - min(survey.t0, 0)
    spectrum = Band.spanning(band, dt=survey.dt, period=WRAP * record + duration)
    lags, points = math.floor(duration / survey.dt + 1e-6) + 1, len(lines) * len(x)
    word = survey.stations.dtype.itemsize
    per_frequency = 2 * word * (2 * points + 8 * height * size)
    require_memory(
        3 * word * points * lags * len(levels) + 2 * max(per_frequency, _CHUNK_BYTES),
        what=f"redatuming to {points:,} traces of {lags:,} samples",
        cure="use fewer lines, a shorter duration or a smaller max_angle",
    )
    # Each cable's own origin, at the start of its window, keeps phases exact in single precision.
    origin, corners = position(x[column] + 1j * lines[0], 0.0), np.stack([row, column], axis=1)
    chunks, count = spectrum.in_chunks(_CHUNK_BYTES // per_frequency), len(cables.rows)
    stored, total = isinstance(survey.traces, StoredTraces), jnp.zeros(())
    most = memory_budget(memory) / (4 * word * steps * survey.traces.shape[-1]) if stored else count
    for wanted in equal_runs(count, most):
        own, traces = np.minimum(wanted, count - 1), survey.traces
        rows = np.where(wanted[:, None] < count, cables.rows[own], -1)
        if stored:
            traces = jnp.asarray(take(traces, np.maximum(rows, 0)))
            rows = np.where(rows < 0, -1, np.arange(rows.size).reshape(rows.shape))
        found = []
        for velocity, level in levels:
            ends = (v[own] - origin[own] - [0, 0, level] for v in (cables.first, cables.source))
            geometry = Cables(rows, *ends), corners[own], lines - lines[0]
            options: tuple = chunks, grid, (survey.dt, survey.t0, lags), max_angle
            found.append(_redatum(traces, *geometry, jnp.asarray(velocity, float), *options))
        total += jnp.stack(found)
    return total, heading * (x + 1j * lines[:, None])


def mixed_operator(
    k: Float[Array, "*#shape"],
    kx: Float[Array, "*#shape"],
    y: Float[Array, "*#shape"],
    dz: Float[Array, "*#shape"],
    max_angle: float,
) -> Complex[Array, "*shape"]:
    """W of equation 3b for the wavenumber k = ω/c, tapered to `max_angle` degrees, in 1/m."""
    kappa = jnp.sqrt(jnp.maximum(k**2 - kx**2, 1e-12 * k**2))
    rho = jnp.hypot(y, dz)
    size = kappa * dz / rho * angle_taper(kappa / k * dz / rho, math.radians(max_angle))
    return -0.5j * size * hankel(1, kappa * rho)


def _point_operator(k: Array, x: Array, y: Array, dz: Array, max_angle: float) -> Array:
    """The same operator in space: the 3-D Rayleigh II kernel, in 1/m²."""
    r = jnp.sqrt(x**2 + y**2 + dz**2)
    return (
        dz
        / (2 * jnp.pi * r**3)
        * angle_taper(dz / r, math.radians(max_angle))
        * (1 + 1j * k * r)
        * phasor(k * r)
    )


@eqx.filter_jit
def _redatum(
    traces: Array,
    cables: Cables,
    corners: np.ndarray,
    lines: Array,
    velocity: Array,
    chunks: Band,
    grid: _Grid,
    timing: tuple[float, float, int],
    max_angle: float,
) -> Float[Array, "line x time"]:
    (dt, t0, lags), (height, width) = timing, grid.window
    flat = traces.real.reshape(-1, traces.shape[-1])
    kx = 2 * jnp.pi * jnp.fft.fftfreq(grid.size, grid.spacing)
    x, steps = (grid.spacing * jnp.arange(count) for count in (width, cables.rows.shape[1]))

    @jax.checkpoint
    def response(band: Band, cable: Cables, row: Array) -> Complex[Array, "frequency line x"]:
        k = 2 * jnp.pi * band.frequencies[:, None, None] / velocity
        y = lax.dynamic_slice_in_dim(lines, row, height)[:, None]
        live, (xr, yr, zr), (xs, ys, zs) = jnp.asarray(cable.rows) >= 0, cable.first, cable.source
        last = jnp.where(live, steps, 0).max()
        weight = live * edge_taper(steps, 0 * last, last, grid.spacing, _EDGE)
        parts = band.analyse(flat[cable.rows] * weight[:, None], dt=dt, t0=t0)
        spectrum = jnp.fft.fft(lax.complex(parts[:, 0], parts[:, 1]), grid.size) * phasor(kx * xr)
        inverse = mixed_operator(k, kx, y - yr, -zr, max_angle).conj()  # 4
        received = jnp.fft.ifft(inverse * spectrum[:, None])[..., :width]  # 6b
        return _point_operator(k, x - xs, y - ys, -zs, max_angle).conj() * received  # 1c

    def add_band(total: Array, band: Band) -> tuple[Array, None]:
        def add_cable(stack: Array, item: tuple) -> tuple[Array, None]:
            cable, (row, column) = item
            part, at = response(band, cable, row), (jnp.zeros_like(row), row, column)
            part += lax.dynamic_slice(stack, at, part.shape)
            return lax.dynamic_update_slice(stack, part, at), None

        zero = jnp.zeros((len(band.frequencies), *grid.shape), complex)
        stack = lax.scan(add_cable, zero, (cables, corners))[0]
        spectra = jnp.stack([stack.real, stack.imag], axis=1)
        return total + band.synthesise(spectra, dt * jnp.arange(lags)), None

    return lax.scan(jax.checkpoint(add_band), jnp.zeros((*grid.shape, lags)), chunks)[0]


def _check(
    survey: Survey,
    velocity: ArrayLike,
    depth: float,
    lines: np.ndarray,
    duration: float,
    max_angle: float,
) -> None:
    if survey.stations.shape[-1] != 3:
        raise InputError(
            "the marine operator needs (x, y, z) stations; use redatum for a line, or read it "
            "with --dimensions 3"
        )
    known = not isinstance(velocity, jax.core.Tracer)
    if np.ndim(velocity) or (known and not 0 < np.asarray(velocity) < math.inf):
        raise InputError("the velocity is not one positive number; give it in m/s")
    require_below(depth, survey)
    listed = lines.ndim == 1 and lines.size and np.isfinite(lines).all()
    if not (listed and (np.diff(lines) > 0).all()):
        raise InputError("across does not increase; give a list of positions in order, in metres")
    if not (0 <= duration < math.inf and 0 < max_angle < 90):
        raise InputError(
            f"the duration is {duration} and max_angle is {max_angle}; give seconds, and degrees "
            "between 0 and 90"
        )
