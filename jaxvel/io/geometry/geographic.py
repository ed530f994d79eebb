"""Longitudes and latitudes, and lengths that a header wrongly calls so."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from jaxvel.errors import InputError

_SECONDS, _DEGREES, _SEXAGESIMAL = 2, 3, 4  # codes of the coordinate units word
_ANGLES = {
    _SECONDS: "seconds of arc",
    _DEGREES: "degrees",
    _SEXAGESIMAL: "degrees, minutes and seconds",
}
_WIDEST = 5.0  # degrees of arc from the survey's centre; further out a UTM zone errs by 1 %
_AGREEMENT = 0.1  # between distances and offsets, which tells angles from lengths


def in_metres(
    stored: Float[np.ndarray, "2 trace 2"],
    *,
    codes: Float[np.ndarray, " trace"],
    unit: Float[np.ndarray, " trace"],
    offsets: Float[np.ndarray, " trace"],
    use: Bool[np.ndarray, " trace"],
    shortest: float,
    unit_given: bool,
    name: str,
    warn: Callable[[str], None],
) -> Float[np.ndarray, "2 trace 2"]:
    """Eastings and northings, m. Angles are projected on the UTM zone of the survey's centre.

    The offsets decide between angles and lengths. Without them the user's unit does, or else the
    header. A position of (0, 0) states nothing, and stays (0, 0).

    Args:
        stored: Source and receiver coordinates, with their scalar applied.
        codes: The coordinate units word.
        unit: Metres in the unit of length.
        offsets: The offset word, m.
        use: The traces that count as evidence.
        shortest: The least spread that can be meant as a length, m.
        unit_given: Whether the user has named the unit of length.
        name: What to call the data in messages.
        warn: Takes a line that says what was done.
    """
    lengths = stored * unit[:, None]
    stated = stored.any(axis=-1) & np.isfinite(stored).all(axis=-1) & use
    if not stated.any():
        return lengths
    code = int(np.sort(codes[use])[use.sum() // 2])
    claim = f"the headers give the coordinates in {_ANGLES.get(code)}"
    if code not in _ANGLES:
        if not _like_degrees(stored, stated, shortest):
            return lengths
        code, claim = _DEGREES, "the coordinates seem to be in degrees"

    def fit_offsets(xy: np.ndarray) -> bool:
        rows = stated.all(axis=0) & (offsets != 0)
        ratio = np.hypot(*(xy[1] - xy[0])[rows].T) / np.abs(offsets[rows])
        return bool(rows.any() and abs(np.median(ratio) - 1) < _AGREEMENT)

    if fit_offsets(lengths):
        if not unit_given:
            warn(f"{claim}, but the offsets show that they are lengths; they are read as lengths")
        return lengths
    degrees = _to_degrees(stored, code)
    centre = _centre(degrees[stated])
    if centre is None:
        if unit_given:
            return lengths
        raise InputError(
            f"in {name} {claim}, but as such they are off the globe or span over "
            f"{2 * _WIDEST:g} degrees; check --coordinate-scalar or, if they are lengths, give "
            "--units"
        )
    projected, grid = _project(degrees, *centre)
    projected[~stored.any(axis=-1)] = 0
    if unit_given and not fit_offsets(projected):
        return lengths
    warn(
        f"{claim}, near longitude {centre[0]:.4f} and latitude {centre[1]:.4f}; they are "
        f"projected on {grid}"
    )
    return projected


def _like_degrees(stored: np.ndarray, stated: np.ndarray, shortest: float) -> bool:
    """Whether coordinates lie on the globe, and are too close together to be lengths."""
    x, y = np.percentile(np.abs(stored[stated]), 95, axis=0)
    both = stated.all(axis=0)
    apart = np.hypot(*(stored[1] - stored[0])[both].T)
    if not apart.any():  # only the ship's position, whose steps must then tell
        ship = np.unique(stored[stated], axis=0)
        apart = np.hypot(*np.diff(ship, axis=0).T)
    if not apart.any():
        return False
    return x <= 360 and y <= 90 and np.percentile(apart, 95) < min(y / 10, shortest)


def _to_degrees(stored: np.ndarray, code: int) -> np.ndarray:
    if code == _SEXAGESIMAL:  # DDDMMSS.ss
        whole, rest = np.divmod(np.abs(stored), 10_000)
        minutes, seconds = np.divmod(rest, 100)
        return np.sign(stored) * (whole + minutes / 60 + seconds / 3600)
    return stored / 3600 if code == _SECONDS else stored


def _centre(degrees: Float[np.ndarray, "station 2"]) -> tuple[float, float] | None:
    """The median longitude and latitude, or None if nine stations in ten are not near it."""
    longitude, latitude = degrees.T
    valid = (np.abs(longitude) <= 360) & (np.abs(latitude) <= 90)
    if not valid.any():
        return None
    east, north = (np.sort(values[valid])[valid.sum() // 2] for values in degrees.T)
    across = ((longitude - east + 180) % 360 - 180) * np.cos(np.radians(north))
    near = valid & (np.hypot(across, latitude - north) <= _WIDEST)
    return (float((east + 180) % 360 - 180), float(north)) if near.mean() >= 0.9 else None


def _project(degrees: np.ndarray, longitude: float, latitude: float) -> tuple[np.ndarray, str]:
    from pyproj import CRS, Transformer

    code = (32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6) % 60
    grid = CRS.from_epsg(code)
    forward = Transformer.from_crs(grid.geodetic_crs, grid, always_xy=True)
    xy = forward.transform(degrees[..., 0], degrees[..., 1])
    return np.stack(xy, axis=-1), f"{grid.name} (EPSG:{code})"
