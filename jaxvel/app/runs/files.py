"""Writing the files of a run folder."""

import dataclasses
import importlib.metadata
import platform
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxvel.app.runs.folder import VERSION
from jaxvel.io.atomic import atomic_write
from jaxvel.io.tables import write_table
from jaxvel.solvers import Round

RUN_FILES = (
    *("layers.csv", "model.json", "config.toml", "history.csv", "statics.csv"),
    *("image.npz", "gathers.npz", "appraisal.npz", "report.html"),
)
DEPTH_PICKS = "depth-picks.csv"  # only in a run that was given some
HISTORY_COLUMNS = (
    *("stage", "solver", "first_layer", "last_layer", "misalignment", "focus_time", "change"),
    *("passes", "seconds"),
)


def write_history(path: Path, history: Sequence[Round], layers: int) -> None:
    """Write one row for each round."""
    rows = [dataclasses.asdict(entry) for entry in history]
    columns: dict[str, Any] = {"round": range(1, len(rows) + 1)}
    columns |= {key: [row[key] for row in rows] for key in HISTORY_COLUMNS}
    write_table(path, columns | velocity_columns([r.velocities for r in history], layers))


def velocity_columns(rows: Sequence[Sequence[float]], layers: int) -> dict[str, list]:
    """`velocity_1` and so on, for at least `layers`; a row with fewer has empty cells."""
    count = max([layers, *map(len, rows)])
    return {
        f"velocity_{k + 1}": [row[k] if k < len(row) else None for row in rows]
        for k in range(count)
    }


def write_image(path: Path, image: xr.DataArray) -> None:
    """Write the depth image."""
    axes: dict[str, Any] = {str(axis): image[axis].values for axis in image.dims}
    with atomic_write(path) as temporary:
        np.savez(temporary, version=VERSION, image=image.values, **axes)


def versions() -> dict[str, str]:
    """The versions of Python and of the packages that decide a result."""
    packages = "jaxvel", "jax", "jaxlib", "equinox", "optax", "numpy", "scipy"
    found = {package: importlib.metadata.version(package) for package in packages}
    return found | {"python": platform.python_version()}
