"""`jaxvel redatum`."""

from pathlib import Path
from typing import Annotated

from jaxvel.app.commands.flags import ByteOrder, Grid, Memory, Overwrite, option, with_reading_flags
from jaxvel.app.commands.imaging_flags import (
    Band,
    Dx,
    MaxAngle,
    Model,
    MuteVelocity,
    Source,
    XRange,
    YRange,
    settings,
)
from jaxvel.app.config.schema import RedatumConfig
from jaxvel.io.seismic.options import ReadOptions


@with_reading_flags
def redatum(
    source: Source,
    *,
    model: Model = None,
    grid: Grid = None,
    out: Annotated[Path | None, option(RedatumConfig, "out", "FILE")] = None,
    depth: Annotated[float | None, option(RedatumConfig, "depth", "M")] = None,
    boundary: Annotated[int | None, option(RedatumConfig, "boundary", "N")] = None,
    datum_table: Annotated[Path | None, option(RedatumConfig, "datum_table", "CSV")] = None,
    x_range: XRange = None,
    y_range: YRange = None,
    dx: Dx = None,
    duration: Annotated[float | None, option(RedatumConfig, "duration", "SECONDS")] = None,
    prestack: Annotated[bool | None, option(RedatumConfig, "prestack", "")] = None,
    residual_moveout: Annotated[bool | None, option(RedatumConfig, "residual_moveout", "")] = None,
    operator: Annotated[str | None, option(RedatumConfig, "operator", "NAME")] = None,
    inverse: Annotated[str | None, option(RedatumConfig, "inverse", "NAME")] = None,
    operator_table: Annotated[Path | None, option(RedatumConfig, "operator_table", "NPZ")] = None,
    max_angle: MaxAngle = None,
    band: Band = None,
    mute_velocity: MuteVelocity = None,
    memory: Memory = None,
    byte_order: ByteOrder = None,
    overwrite: Overwrite = False,
    reading: ReadOptions,
) -> None:
    """Move sources and receivers down to a flat or curved datum, and write the traces."""
    config, own = settings(source, reading, "redatum", RedatumConfig, locals())

    from jaxvel.app.imaging.redatuming import run_redatuming

    run_redatuming(config, own, overwrite=overwrite)
