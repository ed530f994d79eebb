"""`jaxvel migrate`."""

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
from jaxvel.app.config.schema import DataConfig, MigrateConfig
from jaxvel.errors import InputError
from jaxvel.io.seismic.options import ReadOptions


@with_reading_flags
def migrate(
    source: Source,
    *,
    model: Model = None,
    grid: Grid = None,
    out: Annotated[Path | None, option(MigrateConfig, "out", "FILE")] = None,
    zero_offset: Annotated[bool | None, option(MigrateConfig, "zero_offset", "")] = None,
    imaging: Annotated[str | None, option(MigrateConfig, "imaging", "NAME")] = None,
    x_range: XRange = None,
    y_range: YRange = None,
    z_range: Annotated[str | None, option(MigrateConfig, "z_range", "TOP,BOTTOM")] = None,
    dx: Dx = None,
    dz: Annotated[float | None, option(MigrateConfig, "dz", "M")] = None,
    operator: Annotated[str | None, option(MigrateConfig, "operator", "NAME")] = None,
    max_angle: MaxAngle = None,
    band: Band = None,
    mute_velocity: MuteVelocity = None,
    memory: Memory = None,
    byte_order: ByteOrder = None,
    overwrite: Overwrite = False,
    reading: ReadOptions,
) -> None:
    """Migrate shot records, or the zone below a datum, and write the depth image."""
    config, own = settings(source, reading, "migrate", MigrateConfig, locals())
    if own.zero_offset:
        written = config.migrate.model_dump(exclude_none=True) if config.migrate else {}
        flags = {"imaging": imaging, "max_angle": max_angle, "mute_velocity": mute_velocity}
        for key in (key for key, value in flags.items() if value is not None or key in written):
            raise InputError(f"zero-offset migration has no use for {key}; leave it out")
    if own.zero_offset and source.suffix.lower() == ".toml":
        if config.redatum is None or config.redatum.out is None:
            raise InputError("zero_offset migrates the out of [redatum], which is not set; add it")
        config = config.model_copy(update={"data": DataConfig(path=config.redatum.out)})

    from jaxvel.app.imaging.migration import run_migration

    run_migration(config, own, overwrite=overwrite)
