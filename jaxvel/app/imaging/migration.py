"""One depth migration, from a config to an image file."""

import dataclasses
from typing import cast

import numpy as np
from jaxtyping import Array, Float

from jaxvel.app.config.building import build_operator
from jaxvel.app.config.hints import model_for_survey
from jaxvel.app.config.schema import Config, DataConfig, MigrateConfig
from jaxvel.app.console import say_byte_order, step
from jaxvel.app.imaging.areal import migrate_area
from jaxvel.app.imaging.inputs import (
    MAX_ANGLE,
    axis,
    checked_output,
    load_records,
    muted,
    stored_model,
    x_range,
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
from jaxvel.operators.waves.stepping import AbstractSteppingOperator
from jaxvel.redatuming import migrate_shots, migrate_target
from jaxvel.survey import Frame, Survey, condition, measure_scales
from jaxvel.survey.scales import default_band

_Image = tuple[Float[Array, "x z"], Float[np.ndarray, " x"], Float[np.ndarray, " z"], Frame]


def run_migration(config: Config, own: MigrateConfig, *, overwrite: bool) -> None:
    """Migrate the config's records as `own` says, and write the image."""
    out = checked_output(config, own, overwrite=overwrite)
    suffix_of(out, (*SEGY_SUFFIXES, SU_SUFFIX, ".nc"))
    saved = stored_model(own)
    if saved.model.knots.rows > 1:
        return migrate_area(out, own, *load_records(config, own, saved))
    image, x, z, frame = (_target if own.zero_offset else _shots)(config, own, saved)
    if not np.asarray(image).any():
        raise InputError("nothing reaches the image; check --z-range and --mute-velocity")
    written = write_section(
        out, image, x, z, frame, name="image", byte_order=own.byte_order or "little"
    )
    say_byte_order(out, own.byte_order)
    left, right = x[[0, -1]] + frame.line_origin
    print(
        shown(
            f"{out}: {len(x)} x {len(written.depths)} samples, at x = {left:.8g} to {right:.8g} m "
            f"and z = {z[0]:.4g} to {z[-1]:.4g} m"
        )
    )


def _shots(config: Config, own: MigrateConfig, saved: SavedModel) -> _Image:
    survey, model = load_records(config, own, saved)
    scales = measure_scales(survey)
    band = own.band or default_band(scales.period)
    records = muted(survey, condition(survey, scales, band=band, mute_velocity=own.mute_velocity))
    x, z, _ = _grid(own, survey, model, scales.period, 0.0)
    with step("Migrating") as advance:
        image = migrate_shots(
            records,
            model,
            x,
            z,
            band=band,
            operator=build_operator(own.operator or "rays", survey, scales, model, depth=z[-1]),
            imaging=own.imaging or "deconvolution",
            max_angle=own.max_angle or MAX_ANGLE,
            progress=advance,
        )
        return image.block_until_ready(), x, z, survey.frame


def _target(config: Config, own: MigrateConfig, saved: SavedModel) -> _Image:
    source = cast(DataConfig, config.data)
    data = read_redatumed(source.path, _target_frame(saved, source), source)
    survey = data.survey()
    model, scales = model_for_survey(saved, survey), measure_scales(survey)
    x, z, slowest = _grid(own, survey, model, scales.period, float(data.points[:, 1].min()))
    operator = build_operator(own.operator or "phase-shift", survey, scales, model, depth=z[-1])
    if isinstance(operator, AbstractSteppingOperator):  # the overburden need not be sampled
        operator = dataclasses.replace(operator, velocity=slowest)
    band = own.band or default_band(scales.period)
    with step("Migrating"):
        image = migrate_target(data, model, x, z, band=band, operator=operator)  # type: ignore[arg-type]
        return image.block_until_ready(), x, z, data.frame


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
) -> tuple[np.ndarray, np.ndarray, float]:
    """The image's local x and z, and the lowest velocity from the depth `start` to its base."""
    (left, right), origin = x_range(own, survey), survey.frame.line_origin
    deepest = max(float(np.max(model.depth)), start)
    below = 3 * period * float(model.top_velocities(model.knots.x)[-1].mean())
    top, bottom = own.z_range or (start, deepest + below)
    along = np.asarray(survey.stations, float)[:, 0]
    probes = np.linspace(along.min(), along.max(), 64), np.linspace(start, max(start, bottom), 64)
    slowest = float(model.sample(*probes).min())
    x = axis((left, right), own.dx or round_step(slowest * period / 4), "x") - origin
    return x, axis((top, bottom), own.dz or round_step(slowest * period / 10), "z"), slowest
