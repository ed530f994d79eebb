"""What `jaxvel export` derives from a run for other programs."""

import math

import numpy as np
import xarray as xr
from jaxtyping import Complex, Float, Inexact
from scipy import ndimage
from scipy.interpolate import CubicSpline

from jaxvel.app.report.units import round_step
from jaxvel.app.runs.gathers import ANGLES, by_angle
from jaxvel.app.runs.layer_table import user_origin, vertical_time
from jaxvel.app.runs.saved_run import Run, local_axes
from jaxvel.errors import InputError
from jaxvel.io import section_to_xarray
from jaxvel.model.horizontal import join, within
from jaxvel.model.laws import vertical_times
from jaxvel.survey.memory import require_memory

_TABLE_FUNCTIONS, _TABLE_TIMES = 50, 100  # along each axis and down, at most
_SMOOTHING = 4  # depth steps of the image, which make about half the shortest dominant wavelength


def _columns(grid: xr.DataArray, run: Run) -> Inexact[np.ndarray, " column"]:
    """The local positions of a grid's columns, in the order of its values."""
    x, *y, _ = local_axes(grid, run.frame).values()
    return np.add.outer(x, 1j * y[0]).ravel() if y else x


def _relabelled(grid: xr.DataArray, values: np.ndarray, name: str, **axes: tuple) -> xr.DataArray:
    """Other values below the columns of a depth grid, along the given axes."""
    plan = grid.isel(z=0, drop=True)
    coords: dict = dict(plan.coords) | {key: (key, *axis) for key, axis in axes.items()}
    values = values.astype(np.float32).reshape(*plan.shape, *(len(a[0]) for a in axes.values()))
    return xr.DataArray(values, coords, (*plan.dims, *axes), name, grid.attrs)


def time_sections(run: Run, *, dx: float | None, dt: float | None) -> dict[str, xr.DataArray]:
    """`rms_velocity`, `interval_velocity` and `image_time`, by vertical time from the datum.

    The rms velocity V is the one for NMO: V² T = ∫ v² (1 + 2δ) dT, with the vertical velocity v.
    """
    grid, image, z = run.velocity_grid(dx=dx), run.image, run.image.z.values
    x = _columns(grid, run)
    require_memory(
        64 * 1024 * (run.model.layers + 1) * len(x), what="the times", cure="give a larger --dx"
    )
    depths, times = vertical_times(run.model, x, z[-1])
    times, velocity = 2 * times, depths[1] / np.diff(times)
    dt = dt or round_step(2 * (z[1] - z[0]) / float(np.median(velocity)))
    count = math.ceil(min(times.max() / dt, 1e15)) + 1
    require_memory(48 * count * len(x), what="the time sections", cure="give a larger --dt")
    if dt > times.max():
        raise InputError(f"--dt is {dt:g}, and the image ends at {times.max():.3g} s; give seconds")
    time = dt * np.arange(count)
    moveout = velocity**2
    if run.model.thomsen is not None:
        layer = (depths[1:] - depths[1] / 2 > np.asarray(run.model.depths(x))[..., None]).sum(
            axis=0
        )
        moveout = moveout * (1 + 2 * np.asarray(run.model.thomsen)[layer, 1])

    def mean(values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Over intervals of time; below the image the last value continues."""
        totals = np.pad(np.cumsum(values * np.diff(times), axis=1), ((0, 0), (1, 0)))
        first, last = (
            np.array(
                [
                    np.interp(at, knots, total) + deepest * np.maximum(at - knots[-1], 0)
                    for knots, total, deepest in zip(times, totals, values[:, -1], strict=True)
                ]
            )
            for at in (starts, ends)
        )
        return (last - first) / (ends - starts)

    rms = np.sqrt(mean(moveout, 0 * time, np.maximum(time, dt / 2)))
    interval = mean(velocity, np.maximum(time - dt / 2, 0), time + dt / 2)
    depths, times = vertical_times(run.model, _columns(image, run), z[-1])
    traces = [
        CubicSpline(z, trace)(np.interp(time, 2 * knots, depths)) * (time <= 2 * knots[-1])
        for trace, knots in zip(image.values.reshape(-1, len(z)), times, strict=True)
    ]
    axis = time, {"units": "s", "long_name": "two-way vertical time from the datum"}
    sections = {"rms_velocity": (grid, rms), "interval_velocity": (grid, interval)}
    sections["image_time"] = image, np.array(traces)
    return {key: _relabelled(*pair, key, time=axis) for key, pair in sections.items()}


def nmo_functions(rms: xr.DataArray) -> xr.DataArray:
    """The `rms_velocity` at few enough positions and times for a table, and none at time zero."""
    steps = {dim: math.ceil(size / _TABLE_FUNCTIONS) for dim, size in rms.sizes.items()}
    steps["time"] = math.ceil(rms.sizes["time"] / _TABLE_TIMES)
    starts = {dim: step if dim == "time" else step // 2 for dim, step in steps.items()}
    return rms.isel({dim: slice(starts[dim], None, step) for dim, step in steps.items()})


def nmo_table(functions: xr.DataArray) -> dict[str, np.ndarray]:
    """The columns of a table of `nmo_functions`."""
    keys = *functions.dims[:-1], "easting", "northing", "time"
    columns = {
        str(key): functions[key].broadcast_like(functions).transpose(*functions.dims)
        for key in keys
    }
    columns["vrms"] = functions.astype(float).round(2)
    return {key: values.values.ravel().round(9) for key, values in columns.items()}


def sunmo_parameters(
    functions: xr.DataArray, numbers: Float[np.ndarray, " cdp"], places: Complex[np.ndarray, " cdp"]
) -> str:
    """A line's `nmo_functions` for Seismic Unix, each at the nearest of the CDPs at `places`."""
    distance = np.abs(functions.easting.values + 1j * functions.northing.values - places[:, None])
    chosen = np.unique(distance.argmin(axis=0))
    lines = ["cdp=" + ",".join(f"{number:.0f}" for number in numbers[chosen])]
    for velocities in functions.values[distance[chosen].argmin(axis=1)]:
        lines.append("tnmo=" + ",".join(f"{time:.6g}" for time in functions.time.values))
        lines.append("vnmo=" + ",".join(f"{velocity:.6g}" for velocity in velocities))
    return "\n".join(lines) + "\n"


def gather_sections(run: Run, images: xr.Dataset) -> dict[str, xr.DataArray]:
    """`offset_gathers` and `angle_gathers` on the grid of the image."""
    x, z = local_axes(run.image, run.frame).values()
    angles = by_angle(images, np.asarray(run.model.sample(x, z), float))
    depth = z, run.image.z.attrs
    offset, angle = (images.offset.values, {"units": "m"}), (ANGLES, {"units": "degrees"})
    gathers = (
        _relabelled(run.image, images.gathers.values, "offset_gathers", offset=offset, z=depth),
        _relabelled(run.image, angles, "angle_gathers", angle=angle, z=depth),
    )
    return {str(each.name): each for each in gathers}


def boundary_tables(run: Run) -> dict[str, dict[str, np.ndarray]]:
    """Each boundary's map positions, depth and two-way time, where its horizon was tracked."""
    layers = {key: v.reshape(run.model.layers, -1) for key, v in run.layers.items()}
    x = join(*(layers[axis][0] for axis in "xy" if axis in layers))
    ends = join(*(np.array(run.summary[key]) for key in ("lit", "lit_y") if key in run.summary))
    lit, times = within(x, (ends[0], ends[1])), 2 * vertical_time(layers).cumsum(axis=0)
    east, north = run.frame.to_map(x[lit] - user_origin(run.model, run.frame)).T.round(6)
    return {
        f"boundary_{k + 1}": {"x": east, "y": north, "z": (run.frame.datum - depth).round(6)}
        | {"depth": depth, "time": time}
        for k, (depth, time) in enumerate(zip(layers["z_base"][:, lit], times[:, lit], strict=True))
    }


def start_grid(
    run: Run, *, dx: float | None, dz: float | None, smooth: float | None, pad: float
) -> xr.DataArray:
    """`start_velocity`: slowness under a Gaussian of deviation `smooth`, m, so times are kept.

    Cells are square unless both spacings are given. The edges' values continue for `pad`, m, to
    each side and below.
    """
    step = float(run.image.z[1] - run.image.z[0])
    dx, dz = dx or dz or step, dz or dx or step
    finer = math.ceil(2 * dz / step)  # so that a boundary between two samples counts in part
    grid = run.velocity_grid(dx=dx, dz=dz / finer)
    steps = np.array([*[dx] * (grid.ndim - 1), dz])
    cells = [math.ceil(min(pad / spacing, 1e9) - 1e-9) for spacing in steps]
    size = math.prod(n + 2 * more for n, more in zip(grid.shape, cells, strict=True))
    require_memory(24 * size, what="the padded grid", cure="give a smaller --pad")
    sigma = (_SMOOTHING * step if smooth is None else smooth) / steps
    sigma[-1] *= finer
    if (sigma > grid.shape).all():
        raise InputError(f"--smooth is {smooth:g} m, which is more than the whole model; give less")
    slowness = ndimage.gaussian_filter(1 / grid.values, sigma, mode="nearest")[..., ::finer]
    widths = [*((more, more) for more in cells[:-1]), (0, cells[-1])]
    values = np.pad(1 / slowness, widths, mode="edge")
    x, *y, z = (
        axis[0] + spacing * (np.arange(count) - width[0])
        for axis, spacing, count, width in zip(
            local_axes(grid, run.frame).values(), steps, values.shape, widths, strict=True
        )
    )
    return section_to_xarray(
        values, x, z, run.frame, y=y[0] if y else None, name="start_velocity", units="m/s"
    )
