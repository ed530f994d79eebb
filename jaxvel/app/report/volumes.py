"""The volumes of a 3-D run, packed for the script that slices them."""

import base64
from dataclasses import asdict
from typing import Any

import jax
import matplotlib
import numpy as np
import xarray as xr
from matplotlib.colors import Colormap

from jaxvel.app.report.figures.focusing import GATHER_COLOURS
from jaxvel.app.report.figures.sections import colour_style
from jaxvel.app.report.figures.style import greys
from jaxvel.app.report.pictures import depth_gain
from jaxvel.app.report.units import Unit, length_unit
from jaxvel.app.report.workstation import _APPRAISED
from jaxvel.app.runs.appraisal import on_grid
from jaxvel.app.runs.layer_table import user_origin
from jaxvel.model import MacroModel
from jaxvel.survey import Frame

# The most samples along x, y and z. They hold all volumes to 10 MB of text, for any survey.
_MODEL_SAMPLES, _IMAGE_SAMPLES = (64, 64, 160), (80, 80, 400)
_sample = jax.jit(MacroModel.sample)


def volume_views(
    model: MacroModel,
    start: MacroModel,
    frame: Frame,
    image: xr.DataArray,
    appraisal: xr.Dataset | None,
    gathers: xr.DataArray,
) -> dict[str, Any]:
    """The `packed_volumes` of a model and its start, over the extent of the `image`."""
    axes = {
        key: np.linspace(float(image[key][0]), float(image[key][-1]), count)
        for key, count in zip("xyz", _MODEL_SAMPLES, strict=True)
    }
    places = np.add.outer(axes["x"], 1j * axes["y"]).ravel() - user_origin(model, frame)
    after, before = (
        xr.DataArray(np.reshape(_sample(own, places, axes["z"]), _MODEL_SAMPLES), axes, tuple(axes))
        for own in (model, start)
    )
    return packed_volumes(after, before, appraisal, image * depth_gain(image.values), gathers)


def packed_volumes(
    velocity: xr.DataArray,
    start: xr.DataArray,
    appraisal: xr.Dataset | None,
    image: xr.DataArray,
    gathers: xr.DataArray,
) -> dict[str, Any]:
    """What slices.js reads. Volumes are by x, y and z, and the gathers by x, y, offset and z."""
    length = length_unit(float(image.z[-1]))
    units = {"m": length, "m/s": Unit("m/s", 1), "periods": Unit("periods", 1)}
    style = colour_style("velocity", np.append(velocity, start))
    views = {
        title: _coloured(values, style, units["m/s"], digits=4)
        for title, values in (("Velocity", velocity), ("Start model", start))
    }
    for key, title in _APPRAISED.items() if appraisal is not None else ():
        values = on_grid(appraisal[key], velocity[::2, ::2, ::2])  # type: ignore[index]
        if values.notnull().any():
            style = colour_style(key, values.values)
            views[title] = _coloured(values, style, units[values.units], digits=2)
    steps = (-(-size // most) for size, most in zip(image.shape, _IMAGE_SAMPLES, strict=True))
    views["Image"] = _amplitudes(image[tuple(slice(None, None, step) for step in steps)])
    level = np.percentile(np.abs(gathers), 99.5, axis=(2, 3), keepdims=True)
    return {
        "views": [{"title": title} | view for title, view in views.items()],
        "gathers": _amplitudes((gathers / (level + 1e-30)).clip(-1, 1)),
        "length": asdict(length),
    }


def _coloured(
    values: xr.DataArray, style: dict[str, Any], unit: Unit, digits: int
) -> dict[str, Any]:
    span = float(values.min()), float(values.max())
    return _packed(values, span, "<u2") | _scale(**style) | {"unit": asdict(unit), "digits": digits}


def _amplitudes(values: xr.DataArray) -> dict[str, Any]:
    """Scaled from -1 to 1."""
    scaled = values / greys(values.values)["vmax"]
    return _packed(scaled, (-1, 1), "u1") | _scale(GATHER_COLOURS, -1, 1)


def _scale(cmap: Colormap | str, vmin: float, vmax: float) -> dict[str, Any]:
    colours = matplotlib.colormaps.get_cmap(cmap)(np.linspace(0, 1, 256), bytes=True)
    return {"colours": colours[:, :3].tolist(), "limits": [vmin, vmax]}


def _packed(values: xr.DataArray, span: tuple[float, float], kind: str) -> dict[str, Any]:
    """Whole numbers n, with value = zero + step · n within the `span`, and n = 0 for NaN."""
    step = (span[1] - span[0]) / (np.iinfo(kind).max - 1) or 1.0
    numbers = np.nan_to_num(1 + np.rint((values.values.clip(*span) - span[0]) / step))
    return {
        "numbers": base64.b64encode(numbers.astype(kind).tobytes()).decode(),
        "zero": span[0] - step,
        "step": step,
        "shape": values.shape,
        "ends": [values[dim].values[[0, -1]].tolist() for dim in values.dims],
    }
