"""Cheap surveys with exactly known event times. Nothing here uses jaxvel's ray tracing."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxvel.errors import InputError
from jaxvel.survey import Survey
from jaxvel.synthetic.acquisition import Geometry, Positions, record_times
from jaxvel.synthetic.wavelet import AbstractWavelet


def kinematic_survey(
    sources: Positions,
    receivers: Positions,
    times: Float[ArrayLike, "event shot channel"],
    *,
    wavelet: AbstractWavelet,
    duration: float,
    dt: float,
    amplitudes: Float[ArrayLike, "#event #shot #channel"] = 1.0,
) -> Survey:
    """Shot records that hold one wavelet for each event: Σ amplitude · wavelet(t − time).

    Args:
        sources: (x, z) or (x, y, z) of each shot, m.
        receivers: Those of each shot's channels, or of one fixed spread, m.
        times: Event times, s. NaN leaves an event out of that trace.
        wavelet: The wavelet, evaluated exactly at each sample.
        duration: Time of the last sample, s. The first is at 0.
        dt: Sample interval, s.
        amplitudes: Signed amplitudes, which broadcast against `times`.
    """
    geometry = Geometry.checked(sources, receivers, areal=True)
    axis = record_times(wavelet, duration, dt)
    arrivals, shape = np.asarray(times, dtype=float), geometry.receivers.shape[:2]
    if arrivals.shape[1:] != shape:
        raise InputError(
            f"the times have shape {arrivals.shape}; give (event, {shape[0]}, {shape[1]})"
        )
    present = np.isfinite(arrivals)
    try:
        scales = np.where(present, np.broadcast_to(np.asarray(amplitudes, float), present.shape), 0)
    except ValueError:
        raise InputError(
            f"the amplitudes do not fit the times; give a shape that broadcasts to {present.shape}"
        ) from None
    if not np.isfinite(scales).all():
        raise InputError("some amplitudes are NaN or infinite; use 0 to leave an event out")
    traces = np.zeros((*shape, len(axis)))
    for arrival, scale in zip(np.where(present, arrivals, 0), scales, strict=True):
        traces += scale[..., None] * wavelet(axis - arrival[..., None])
    return geometry.survey(traces, dt)


def plane_layer_times(
    sources: Positions,
    receivers: Positions,
    *,
    depths: Sequence[float],
    velocities: Sequence[float],
    dips: Sequence[float] | Sequence[Sequence[float]] | None = None,
) -> Float[np.ndarray, "boundary shot channel"]:
    """Exact primary reflection times under plane, constant-velocity layers, s.

    The time along a path is convex in the points where it meets the planes, so Newton's method
    finds Fermat's path to rounding error. The time is NaN where that path would meet a plane
    beyond its crossing with another.

    Args:
        sources: (x, z) or (x, y, z) of each shot, in the top layer, m.
        receivers: Those of each shot's channels, or of one fixed spread, in the top layer, m.
        depths: Depth of each boundary at x = y = 0, m.
        velocities: Velocity of the layer above each boundary, m/s.
        dips: Dip of each boundary, degrees, positive where it deepens with x. Level by default.
            For (x, y, z) stations each may be a pair: the apparent dips along x and along y.
    """
    geometry = Geometry.checked(sources, receivers, areal=True)
    depth, velocity = np.asarray(depths, float), np.asarray(velocities, float)
    dip = np.zeros_like(depth) if dips is None else np.asarray(dips, float)
    dip, stations = dip[:, None] if dip.ndim == 1 else dip, geometry.stations
    if depth.ndim != 1 or not depth.size or not depth.shape == velocity.shape == dip.shape[:-1]:
        raise InputError(
            f"there are {depth.size} depths, {velocity.size} velocities and {dip.size} dips; "
            "give a list of each, with one entry for each boundary"
        )
    axes = stations.shape[-1] - 1
    if not 1 <= dip.shape[1] <= axes:
        raise InputError(
            f"each boundary has {dip.shape[1]} dips; give one, or two with (x, y, z) stations"
        )
    if not (np.isfinite(depth + velocity) & (velocity > 0) & (np.abs(dip) < 90).all(axis=1)).all():
        raise InputError("a layer is not physical; give velocities above 0 and dips within ±90°")
    slope = np.pad(np.tan(np.radians(dip)), ((0, 0), (0, axes - dip.shape[1])))
    levels = np.concatenate([stations[..., -1:], depth + stations[..., :-1] @ slope.T], axis=-1)
    if (np.diff(levels) <= 0).any():
        raise InputError(
            "a station lies below the first boundary, or boundaries are out of order beneath it; "
            "deepen the boundaries, lessen their dips or shorten the line"
        )
    return np.stack(
        [
            _reflection_time(geometry, depth[:n], slope[:n], velocity[:n])
            for n in range(1, len(depth) + 1)
        ]
    )


def _reflection_time(
    geometry: Geometry, depth: np.ndarray, slope: np.ndarray, velocity: np.ndarray
) -> Float[np.ndarray, "shot channel"]:
    """The time of the reflection from the last of these planes."""
    down = np.arange(len(depth))
    plane, slowness = np.r_[down, down[-2::-1]], 1 / np.r_[velocity, velocity[::-1]]
    # The unknowns are the horizontal positions of the crossings. Leg j joins points j and j + 1.
    end, count, axes = geometry.receivers[..., None, :], len(plane), slope.shape[1]
    start = np.broadcast_to(geometry.sources[:, None, None], end.shape)
    tangent = np.concatenate([np.tile(np.eye(axes), (count, 1, 1)), slope[plane, None]], axis=1)
    lift = np.einsum("pq,pca->pcqa", np.eye(count), tangent).reshape(count, axes + 1, -1)
    leg_change = np.diff(lift, axis=0, prepend=0, append=0)
    metric = leg_change.mT @ leg_change
    anchors = np.zeros((*end.shape[:2], count, axes + 1))
    anchors[..., -1] = depth[plane]
    fixed = np.diff(np.concatenate([start, anchors, end], axis=-2), axis=-2)

    def legs(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        leg = fixed + np.tensordot(x, leg_change, (-1, -1))
        return leg, np.linalg.norm(leg, axis=-1)

    share = np.arange(1, count + 1)[:, None] / (count + 1)
    x = (start + (end - start) * share)[..., :-1].reshape(*end.shape[:2], -1)
    for _ in range(100):
        leg, length = legs(x)
        time, stiffness = length @ slowness, slowness / length
        along = np.einsum("...lc,lcu->...lu", leg / length[..., None], leg_change)
        gradient = slowness @ along
        hessian = np.tensordot(stiffness, metric, 1) - (along * stiffness[..., None]).mT @ along
        step = (np.linalg.pinv(hessian, hermitian=True) @ gradient[..., None])[..., 0]
        active = (step * gradient).sum(axis=-1) > 1e-13 * time
        if not active.any():
            break
        for _ in range(40):
            worse = active & (legs(x - step)[1] @ slowness > time)
            if not worse.any():
                break
            step[worse] /= 2
        x = x - step
    levels = depth + x.reshape(*end.shape[:2], count, axes) @ slope.T
    ordered = (np.diff(levels) > 1e-6 * np.ptp(depth)).all(axis=(-2, -1))
    return np.where(ordered & ~active, time, np.nan)
