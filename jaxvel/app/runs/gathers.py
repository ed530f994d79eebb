"""A run's image gathers: their file, gathers.npz, and their conversion from offset to angle."""

from pathlib import Path

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import ndimage

from jaxvel.errors import InputError
from jaxvel.io.atomic import atomic_write
from jaxvel.io.text import shown

VERSION = 1
ANGLES = np.arange(0.0, 61, 3)  # degrees, up to the widest that an inversion uses by default
_RAYS = 128  # ray parameters between which offsets are interpolated


def write_run_gathers(path: Path, images: xr.Dataset | None) -> None:
    """Store the gathers of `depth_images` in half precision; with none, only the version."""
    arrays = {}
    if images is not None:
        scale = float(np.abs(images.gathers).max()) or 1.0
        arrays = {key: images[key].values for key in ("x", "offset", "z", "surface")}
        arrays |= {"gathers": (images.gathers.values / scale).astype(np.float16)}
        arrays |= {"scale": np.array(scale), "period": np.array(images.period)}
    with atomic_write(path) as temporary:
        np.savez(temporary, version=VERSION, **arrays)  # type: ignore[arg-type]


def read_run_gathers(arrays: dict[str, np.ndarray], path: Path) -> xr.Dataset | None:
    """`gathers` by x, offset and z, and the stations' depth `surface`, from the file's arrays."""
    if int(arrays["version"]) > VERSION:
        raise InputError(
            f"{shown(path)} has format version {arrays['version']}, and this jaxvel reads up to "
            f"{VERSION}; upgrade jaxvel"
        )
    if len(arrays) == 1:
        return None
    values = arrays["gathers"].astype(np.float32) * np.float32(arrays["scale"])
    return xr.Dataset(
        {"gathers": (("x", "offset", "z"), values), "surface": ("x", arrays["surface"])},
        {key: arrays[key] for key in ("x", "offset", "z")},
        {"period": float(arrays["period"])},
    )


def by_angle(
    images: xr.Dataset, velocity: Float[np.ndarray, "x z"]
) -> Float[np.ndarray, "x angle z"]:
    """The gathers at the incidence `ANGLES`, as if the layers below each were level.

    A ray with the parameter p reflects at depth z under the angle sin θ = p v, and has the offset

        X(p, z) = 2 ∫ p v / √(1 − p² v²) dz,

    from the stations down. An event's wavelet straddles its boundary, so the v of the angle is the
    one a quarter of a wavelength above z, and the ray is continued through that velocity.
    Angles that no offset reaches are zero.
    """
    z, offset, step = images.z.values, images.offset.values, float(images.z[1] - images.z[0])
    rows, sines = np.arange(len(z)), np.sin(np.radians(ANGLES))[:, None]
    reach = offset[-1] + (offset[-1] - offset[0]) / max(len(offset) - 1, 1) / 2
    gathers = []
    for gather, column, top in zip(
        images.gathers.values, velocity, images.surface.values, strict=True
    ):
        above = np.interp(z - images.period * column / 4, z, column)
        p = np.linspace(0, 1 / above.min(), _RAYS)
        sine = np.minimum(p[:, None] * above, 1 - 1e-6)  # a ray that turns gets a huge offset
        offsets = 2 * np.cumsum(np.clip(z - top, 0, step) * sine / np.sqrt(1 - sine**2), axis=1)
        at = np.broadcast_arrays(sines / above / p[1], rows)
        wanted = ndimage.map_coordinates(offsets, at, order=1, mode="nearest")
        at = np.broadcast_arrays(np.interp(wanted, offset, np.arange(len(offset))), rows)
        gathers.append(ndimage.map_coordinates(gather, at, order=1) * (wanted <= reach))
    return np.array(gathers, np.float32)
