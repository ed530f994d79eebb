"""From map positions to the local frame of a line or an areal survey."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse.linalg import lsqr

from jaxvel.errors import InputError
from jaxvel.io.geometry.positions import Positions, Warn
from jaxvel.survey import Frame
from jaxvel.survey.records import distinct_rows

# Errors in offset, as rms over rms offset. A velocity from moveout errs by about the same share.
_STRAIGHT, _TOO_CROOKED = 1e-4, 0.02
_MOST_FEATHER = 30.0  # degrees
_SAME_PLACE = 3e-7  # of the survey's extent: a few steps of float32


@dataclass(frozen=True)
class LocalGeometry:
    """Local (x, z) or (x, y, z) of each trace's source and receiver, m, and their frame."""

    ends: Float[np.ndarray, "2 trace dim"]
    frame: Frame


def localise(positions: Positions, dimensions: int | None, name: str, warn: Warn) -> LocalGeometry:
    """Choose the frame and express the positions in it, whatever the order of the traces.

    Each station is transformed once, so the traces that share it get identical coordinates.
    """
    stations, index = distinct_rows(positions.xy.reshape(-1, 2))
    index = index.reshape(2, -1)
    corner = stations.min(axis=0)
    points = stations - corner
    rms_offset = _rms(positions.distances)
    feather = None if dimensions == 3 else _feathering(points, index, rms_offset)
    track = points if feather is None else points[np.unique(index[0])]
    centre = track.mean(axis=0)
    direction = best_axis(track - centre)
    along, across = _turned(points - centre, direction)

    datum = float(max(positions.surface.max(), (positions.surface - positions.depth).max()))
    z = datum - positions.surface + positions.depth
    tolerance = _SAME_PLACE * max(points.max(), z.max())
    areal = dimensions is None and feather is None and _is_areal(along, across, rms_offset)
    if dimensions == 3 or areal:
        frame = Frame((float(corner[0]), float(corner[1])), (1.0, 0.0), datum)
        axes = [points[index, 0], points[index, 1], z]
    else:
        if feather is not None:
            along = _swung_into_line(points, along, index)
            warn(
                f"the streamer is feathered by {feather:.2g} degrees, up to "
                f"{np.abs(across).max():.4g} m aside; its receivers are put on the sources' line "
                "at their true offsets, and dip across that line is neglected"
            )
        x = _straighten(points, along, across, index, dimensions == 2, name, warn)
        origin = corner + (centre + x.min() * direction)
        if (
            x is along and feather is None and direction[1] == 0
        ):  # keep the survey's own numbers exactly
            origin[0], x = corner[0], points[:, 0]
        east, north = direction.tolist()
        frame = Frame((float(origin[0]), float(origin[1])), (east, north), datum)
        axes = [(x - x.min())[index], z]
    return LocalGeometry(np.stack([_merge(axis, tolerance) for axis in axes], axis=-1), frame)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def best_axis(points: Float[np.ndarray, "station 2"]) -> Float[np.ndarray, " 2"]:
    """The principal axis of centred points, pointing east or due north.

    A map axis takes its place if it is within 3 degrees and fits nearly as well.
    """
    spread, axes = np.linalg.eigh(points.T @ points)
    axis = axes[:, 1] * (1 if axes[0, 1] >= 0 else -1)
    for k in range(2):
        off_axis = (points[:, 1 - k] ** 2).sum()
        if abs(axis[1 - k]) < 0.05 and off_axis <= 4 * spread[0] + 1e-14 * spread[1]:
            return np.eye(2)[k]
    return axis


def _turned(points: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distances along and to the left of a direction."""
    return points @ direction, points @ np.array([-direction[1], direction[0]])


def _feathering(points: np.ndarray, index: np.ndarray, rms_offset: float) -> float | None:
    """The typical angle, degrees, of one streamer that drifts off its sources' line; else None.

    Its receivers stand side by side from shot to shot, as in an areal survey. But those of each
    shot form one line, which leaves the sources' at a small angle.
    """
    sources = points[np.unique(index[0])]
    if len(sources) < 2:
        return None
    centre = sources.mean(axis=0)
    along, across = _turned(points - centre, best_axis(sources - centre))
    inline, aside = (
        np.abs(np.diff(along[index], axis=0)[0]),
        np.abs(np.diff(across[index], axis=0)[0]),
    )
    far = np.hypot(inline, aside) >= rms_offset / 2
    angle = np.degrees(np.arctan2(aside, inline))[far]
    if np.ptp(aside) <= 0.01 * rms_offset or np.ptp(inline) == 0:
        return None
    fired, spread = np.unique(index[0]), index[1, index[0] == np.bincount(index[0]).argmax()]
    drifts = np.corrcoef(inline, aside)[0, 1] > 0.4 and (
        _rms(across[index[1]]) > 3 * _rms(across[fired]) or _is_areal(along, across, rms_offset)
    )
    swerves = np.abs(np.diff(across[fired[np.argsort(along[fired])]])) > rms_offset / 4
    lines = swerves.mean() < 0.2 and not any(
        _is_areal(along[k], across[k], rms_offset) for k in (fired, spread)
    )
    if drifts and lines and np.percentile(angle, 90) < _MOST_FEATHER:
        return float(np.median(angle))
    return None


def _swung_into_line(points: np.ndarray, along: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Positions along the axis, with each receiver turned about its source onto the axis."""
    source, receiver = index
    distance = np.hypot(*(points[receiver] - points[source]).T)
    wanted = along[source] + np.copysign(distance, along[receiver] - along[source])
    count = np.bincount(receiver, minlength=len(along))
    count[source] = 0
    return np.where(count, np.bincount(receiver, wanted, len(along)) / np.maximum(count, 1), along)


def _is_areal(along: np.ndarray, across: np.ndarray, rms_offset: float) -> bool:
    """Whether a fifth of the stations lie where others stand well to their side.

    However a line bends, a short slice across it is narrow.
    """
    _, part, size = np.unique(
        np.floor(8 * along / rms_offset), return_inverse=True, return_counts=True
    )
    low, high = np.full(len(size), np.inf), np.full(len(size), -np.inf)
    np.minimum.at(low, part, across)
    np.maximum.at(high, part, across)
    return bool(size[high - low > rms_offset / 4].sum() > len(along) / 5)


def _straighten(
    points: np.ndarray,
    along: np.ndarray,
    across: np.ndarray,
    index: np.ndarray,
    forced: bool,
    name: str,
    warn: Warn,
) -> Float[np.ndarray, " station"]:
    """Positions along the axis that keep source-receiver distances true; `along` if it does.

    Projection shortens every distance on a crooked line, which would bias velocities low. So the
    stations are moved along the axis by the smallest shifts that minimise the sum of
    (distance * error in distance)², to which errors in moveout are proportional.
    """
    source, receiver = distinct_rows(index.T)[0].T
    distance = np.hypot(*(points[receiver] - points[source]).T)
    projected = along[receiver] - along[source]
    shortfall = distance - np.abs(projected)
    if _rms(shortfall) <= _STRAIGHT * _rms(distance):
        return along

    weight = np.sign(projected) * distance / distance.max()
    rows = np.tile(np.arange(len(distance)), 2)
    entries = np.concatenate([weight, -weight]), (rows, np.concatenate([receiver, source]))
    matrix = scipy.sparse.csr_array(entries, shape=(len(distance), len(along)))
    shift = lsqr(matrix, np.abs(weight) * shortfall, damp=0.05, atol=1e-9, btol=1e-9)[0]
    x = along + shift
    error = np.abs(x[receiver] - x[source]) - distance
    share = _rms(error) / _rms(distance)
    facts = (
        f"stations lie up to {np.abs(across).max():.4g} m off the best straight line, and on it "
        f"offsets err by {_rms(error):.3g} m rms ({share:.2%}) and at most "
        f"{np.abs(error).max():.3g} m"
    )
    if share > _TOO_CROOKED and not forced:
        raise InputError(
            f"{name} is too crooked for one line: {facts}; split it into straighter parts, or "
            "give --dimensions 3, or accept the error with --dimensions 2"
        )
    warn(f"the line is crooked: {facts}, after moves of up to {np.abs(shift).max():.3g} m along it")
    return x


def _merge(values: np.ndarray, tolerance: float) -> np.ndarray:
    """Give values that differ only by rounding the smallest of them."""
    distinct, index = np.unique(values, return_inverse=True)
    new = np.diff(distinct, prepend=-np.inf) > tolerance
    return distinct[new][np.cumsum(new) - 1][index].reshape(values.shape)
