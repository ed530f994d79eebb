"""A run's maps of uncertainty and residual moveout, and their file, appraisal.npz."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from jaxvel.appraisal.result import Appraisal
from jaxvel.errors import InputError
from jaxvel.io.atomic import atomic_write
from jaxvel.io.text import shown
from jaxvel.model.horizontal import parts

VERSION = 1
UNITS = {"velocity_std": "m/s", "depth_std": "m", "moveout": "periods"}


def appraisal_maps(appraisal: Appraisal | None, origin: complex) -> xr.Dataset | None:
    """The maps by x, in 3-D y, and z. `origin` turns local positions into those of layers.csv."""
    if appraisal is None:
        return None
    places = np.asarray(appraisal.x)
    places = places.astype(np.result_type(places, np.float64)) + origin
    axes, index = zip(*(np.unique(v, return_inverse=True) for v in parts(places)), strict=True)
    arrays = dict(zip("xy", axes, strict=False)) | {"z": np.asarray(appraisal.z, float)}
    shape = tuple(map(len, arrays.values()))
    for name in UNITS:
        arrays[name] = np.full(shape, np.nan, np.float32)
        arrays[name][index] = getattr(appraisal, name)
    return _labelled(arrays)


def write_appraisal(path: Path, maps: xr.Dataset | None) -> None:
    """Store the maps; for a run that has none, only the version."""
    arrays: dict[Any, Any] = (
        {} if maps is None else {k: v.values for k, v in maps.variables.items()}
    )
    with atomic_write(path) as temporary:
        np.savez(temporary, version=VERSION, **arrays)


def read_appraisal(arrays: dict[str, np.ndarray], path: Path) -> xr.Dataset | None:
    """The maps from the arrays of their file."""
    if int(arrays["version"]) > VERSION:
        raise InputError(
            f"{shown(path)} has format version {arrays['version']}, and this jaxvel reads up to "
            f"{VERSION}; upgrade jaxvel"
        )
    return _labelled(arrays) if len(arrays) > 1 else None


def _labelled(arrays: dict[str, np.ndarray]) -> xr.Dataset:
    dims = [axis for axis in "xyz" if axis in arrays]
    maps = {name: (dims, arrays[name], {"units": units}) for name, units in UNITS.items()}
    return xr.Dataset(maps, {axis: arrays[axis] for axis in dims})


def on_grid(values: xr.DataArray, grid: xr.DataArray) -> xr.DataArray:
    """A map interpolated to another grid, or to a cut. Each NaN keeps its own cell."""
    places = []
    for dim in values.dims:
        old = values[dim].values
        steps = np.diff(old)[[0, -1]] if len(old) > 1 else np.ones(2)
        ends = np.concatenate([old[:1] - steps[0], old, old[-1:] + steps[1]])
        places.append(np.interp(np.atleast_1d(grid[dim].values), ends, np.arange(len(ends))))
    padded, at = (
        np.pad(values.values, 1, constant_values=np.nan),
        np.meshgrid(*places, indexing="ij"),
    )
    known = np.isfinite(padded)
    total, share = (
        ndimage.map_coordinates(v.astype(np.float32), at, order=1).reshape(grid.shape)
        for v in (np.where(known, padded, 0), known)
    )
    found = grid.copy(data=np.where(share >= 0.5, total / np.maximum(share, 0.5), np.nan))
    return found.rename(values.name).assign_attrs(units=values.attrs["units"])
