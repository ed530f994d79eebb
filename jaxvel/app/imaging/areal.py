"""`jaxvel redatum` and `jaxvel migrate` for a 3-D survey: by rays, on the shift-and-sum kernel."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxvel.app.config.schema import ExtrapolationConfig, MigrateConfig, RedatumConfig
from jaxvel.app.console import say_byte_order, step
from jaxvel.app.imaging.inputs import (
    MAX_ANGLE,
    axis,
    datum_depths,
    muted,
    time_left,
    x_range,
)
from jaxvel.app.report.units import round_step
from jaxvel.errors import InputError
from jaxvel.io import write_section
from jaxvel.io.results.redatumed import write_redatumed
from jaxvel.io.text import shown
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import position
from jaxvel.operators import RayOperator
from jaxvel.operators.tables import tabulate
from jaxvel.redatuming import Redatumed
from jaxvel.redatuming.frequency.datum import require_below
from jaxvel.redatuming.kirchhoff.imaging import image_columns
from jaxvel.redatuming.kirchhoff.shots import Extrapolator, prepare_records, redatum_shots
from jaxvel.redatuming.weights import widest_angle
from jaxvel.survey import Survey, condition, measure_scales
from jaxvel.survey.memory import require_memory

_COMMON = {"model", "out", "byte_order", "x_range", "dx", "max_angle", "band", "mute_velocity"}
_RAYS = RayOperator()
_STRIDE = 8  # depths for each one at which rays are traced


def redatum_area(out: Path, own: RedatumConfig, survey: Survey, model: MacroModel) -> None:
    """Write zero-offset traces on a square grid, at a depth or on a boundary (Cox 2.18b)."""
    records, axes, _ = _prepared(own, survey, model, {"depth", "boundary", "duration"})
    x = np.add.outer(1j * axes[1], axes[0]).ravel()
    points = position(x, datum_depths(own, model, x))
    require_below(points[:, -1], survey)
    size = 16 * len(x) * (8 * len(survey.stations) + survey.traces.shape[-1])
    require_memory(size, what=f"redatuming to {len(x):,} points", cure="give a larger --dx")
    with step("Redatuming"):
        table = tabulate(_RAYS, model, points, survey.stations)
        left = time_left(survey, table)
        inverse = Extrapolator.from_arrivals(
            survey, table, widest_angle(own.max_angle or MAX_ANGLE)
        )
        lags = (own.duration or left) / survey.dt
        traces = redatum_shots(prepare_records(records), inverse, lags=int(lags) + 1, stack=True)
    write_redatumed(
        out,
        Redatumed(traces, points, survey.dt, survey.frame),
        byte_order=own.byte_order or "little",
    )
    say_byte_order(out, own.byte_order)
    print(shown(f"{out}: {len(axes[0])} x {len(axes[1])} traces of {traces.shape[-1]} samples"))


def migrate_area(out: Path, own: MigrateConfig, survey: Survey, model: MacroModel) -> None:
    """Write the prestack depth image as a volume."""
    records, (x, y), wavelength = _prepared(own, survey, model, {"z_range", "dz"})
    depths = own.z_range or (0, float(np.max(model.depth)) + 3 * wavelength)
    z = axis(depths, own.dz or round_step(wavelength / 10), "z")
    columns = np.add.outer(x, 1j * y).ravel()
    with step("Migrating"):
        angle = own.max_angle or MAX_ANGLE
        image = image_columns(records, model, columns, z, _RAYS, angle, stride=_STRIDE)
    write_section(
        out,
        np.reshape(image, (len(x), len(y), -1)),
        x,
        z,
        survey.frame,
        y=y,
        name="image",
        byte_order=own.byte_order or "little",
    )
    say_byte_order(out, own.byte_order)
    print(shown(f"{out}: {len(x)} x {len(y)} x {len(z)} samples"))


def _prepared(
    own: ExtrapolationConfig, survey: Survey, model: MacroModel, known: set[str]
) -> tuple[Survey, list[Float[np.ndarray, " node"]], float]:
    """The muted records, local x and y over their midpoints, and the least wavelength."""
    given = own.model_dump(exclude_none=True)
    unused = [k for k, v in given.items() if v not in (False, "rays") and k not in known | _COMMON]
    if unused:
        raise InputError(
            f"{', '.join(unused)} can be set for a line only, and the stations cover an area; "
            "leave that out, to use rays and the stack over shots"
        )
    scales = measure_scales(survey)
    records = muted(
        survey, condition(survey, scales, band=own.band, mute_velocity=own.mute_velocity)
    )
    wavelength = scales.period * float(np.exp(np.min(model.log_velocity)))
    spacing, (east, north) = own.dx or round_step(wavelength / 2), survey.frame.origin
    across = north + np.asarray(survey.midpoints, float)[np.asarray(survey.live), 1]
    x = axis(x_range(own, survey), spacing, "x") - east
    return records, [x, axis((across.min(), across.max()), spacing, "y") - north], wavelength
