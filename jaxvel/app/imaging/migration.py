"""One depth migration, from a config to an image file."""

import dataclasses
from typing import cast

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxvel.app.config.building import build_operator
from jaxvel.app.config.hints import model_for_survey
from jaxvel.app.config.schema import Config, DataConfig, MigrateConfig
from jaxvel.app.console import say_byte_order, step
from jaxvel.app.imaging import marine
from jaxvel.app.imaging.inputs import (
    MAX_ANGLE,
    axis,
    checked_output,
    load_records,
    local_axes,
    muted,
    refuse_keys,
    require_finite,
    stored_model,
)
from jaxvel.app.report.units import round_step
from jaxvel.errors import InputError
from jaxvel.io import write_section
from jaxvel.io.geometry.positions import header_height
from jaxvel.io.results.grids import GridModel
from jaxvel.io.results.models import SavedModel
from jaxvel.io.results.redatumed import read_redatumed
from jaxvel.io.seismic.files import open_traces
from jaxvel.io.seismic.segy.encoding import SEGY_SUFFIXES, SU_SUFFIX, suffix_of
from jaxvel.io.text import shown
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import corners, horizontal
from jaxvel.operators.waves.stepping import AbstractSteppingOperator
from jaxvel.redatuming import migrate, migrate_shots, migrate_target
from jaxvel.survey import Frame, Survey, measure_scales
from jaxvel.survey.scales import default_band

_AREAL_COLUMNS = 0.5  # dominant wavelengths apart, and half that on a line
_Image = tuple[Float[ArrayLike, "x *y z"], list[np.ndarray], Float[np.ndarray, " z"], Frame]


def run_migration(config: Config, own: MigrateConfig, *, overwrite: bool) -> None:
    """Migrate the config's records as `own` says, and write the image."""
    out = checked_output(config, own, overwrite=overwrite)
    suffix_of(out, (*SEGY_SUFFIXES, SU_SUFFIX, ".nc"))
    saved = stored_model(config, own)
    if saved.model.knots.rows > 1:
        refuse_keys(own, "zero_offset", "where the stations cover an area")
    image, (x, *y), z, frame = (_target if own.zero_offset else _shots)(config, own, saved)
    require_finite(image, "the image")
    if not np.asarray(image).any():
        raise InputError("nothing reaches the image; check --z-range and --mute-velocity")
    options: dict = {"name": "image", "byte_order": own.byte_order or "little"}
    written = write_section(out, image, x, z, frame, y=y[0] if y else None, **options)
    say_byte_order(out, own.byte_order)
    left, right = x[[0, -1]] + frame.line_origin
    sizes = " x ".join(str(len(v)) for v in (x, *y, written.depths))
    print(
        shown(
            f"{out}: {sizes} samples, at x = {left:.8g} to {right:.8g} m and z = {z[0]:.4g} to "
            f"{z[-1]:.4g} m"
        )
    )


def _shots(config: Config, own: MigrateConfig, saved: SavedModel) -> _Image:
    survey, model = load_records(config, own, saved)
    scales, name, memory = measure_scales(survey), own.operator or "rays", config.compute.bytes
    band = own.band or default_band(scales.period)
    records = muted(survey, scales, own.mute_velocity, band if name == "rays" else None)
    axes, z, _ = _grid(own, survey, model, scales.period, 0.0)
    x = axes[0] if len(axes) == 1 else np.add.outer(axes[0], 1j * axes[1])
    options: dict = {"imaging": own.imaging or "deconvolution", "memory": memory}
    options["max_angle"] = own.max_angle or (marine.MAX_ANGLE if name == "marine" else MAX_ANGLE)
    image: ArrayLike
    with step("Migrating") as advance:
        if name == "marine":
            refuse_keys(own, "imaging", "with the marine operator, which correlates")
            cables = marine.Marine(
                records, model, scales.period, band, options["max_angle"], memory
            )
            image = cables.migrate(x, z)
        elif name == "rays":
            image = migrate(records, model, x.ravel(), z, **options)
        else:
            options["operator"] = build_operator(name, survey, scales, model, depth=z[-1])
            image = migrate_shots(
                records, model, x.ravel(), z, band=band, progress=advance, **options
            )
        return np.asarray(image).reshape(*x.shape, -1), axes, z, survey.frame


def _target(config: Config, own: MigrateConfig, saved: SavedModel) -> _Image:
    source = cast(DataConfig, config.data)
    data = read_redatumed(source.path, _target_frame(saved, source), source)
    survey = data.survey()
    model, scales = model_for_survey(saved, survey), measure_scales(survey)
    (x,), z, slowest = _grid(own, survey, model, scales.period, float(data.points[:, 1].min()))
    operator = build_operator(own.operator or "phase-shift", survey, scales, model, depth=z[-1])
    if isinstance(operator, AbstractSteppingOperator):  # the overburden need not be sampled
        operator = dataclasses.replace(operator, velocity=slowest)
    band = own.band or default_band(scales.period)
    with step("Migrating"):
        image = migrate_target(data, model, x, z, band=band, operator=operator)  # type: ignore[arg-type]
        return image.block_until_ready(), [x], z, data.frame


def _target_frame(saved: SavedModel, source: DataConfig) -> Frame:
    """The model's frame. A grid with no datum takes the one below which the traces are buried."""
    if not isinstance(saved, GridModel) or saved.has_datum:
        return saved.frame
    traces = open_traces(source.path, source)
    if not header_height(traces, source, "source_depth").all():
        raise InputError(
            "neither the grid nor the traces say from which elevation depths count; give the grid "
            "a datum, or the traces as jaxvel redatum writes them in SEG-Y"
        )
    datum = float(header_height(traces, source, "source_elevation").max())
    return dataclasses.replace(saved.frame, datum=datum)


def _grid(
    own: MigrateConfig, survey: Survey, model: MacroModel, period: float, start: float
) -> tuple[list[np.ndarray], np.ndarray, float]:
    """The image's local horizontal axes and z, and the lowest velocity from `start` to its base."""
    deepest = max(float(np.max(model.depth)), start)
    below = 3 * period * float(np.asarray(model.top_velocities(model.knots.x))[-1].mean())
    top, bottom = own.z_range or (start, deepest + below)
    along = np.linspace(*corners(horizontal(np.asarray(survey.stations, float))), 64)
    sampled = jax.jit(MacroModel.sample)(model, along, np.linspace(start, max(start, bottom), 64))
    slowest = float(np.min(np.asarray(sampled)))
    spacing = slowest * period * _AREAL_COLUMNS / (1 if np.iscomplexobj(along) else 2)
    z = axis((top, bottom), own.dz or round_step(slowest * period / 10), "z")
    return local_axes(own, survey, own.dx or round_step(spacing)), z, slowest
