"""Reading a run folder back."""

import contextlib
import math
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxvel.app.runs.appraisal import on_grid, read_appraisal
from jaxvel.app.runs.files import HISTORY_COLUMNS
from jaxvel.app.runs.folder import CHECKPOINT, SUMMARY, read_record
from jaxvel.app.runs.gathers import read_run_gathers
from jaxvel.app.runs.layer_table import COLUMNS, THOMSEN
from jaxvel.errors import InputError
from jaxvel.io import load_model, section_to_xarray
from jaxvel.io.tables import read_table
from jaxvel.io.text import read_text, shown
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import parts
from jaxvel.survey import Frame
from jaxvel.survey.memory import require_memory


@dataclass(frozen=True)
class Run:
    """A finished run, as its folder holds it.

    Attributes:
        model: The estimate, in the local frame.
        frame: Where that lies on the map.
        names: The layers' names; empty if they have none.
        status: That of `Result`.
        warnings: Those of `Result`.
        summary: All of summary.json.
        layers: The columns of layers.csv.
        history: The columns of history.csv.
        image: The depth image, with x as in layers.csv.
        appraisal: The maps `velocity_std`, `depth_std` and `moveout` of `Result.appraisal`, with
            NaN where the ground is not illuminated; None if the run has none.
    """

    model: MacroModel
    frame: Frame
    names: tuple[str, ...]
    status: str
    warnings: tuple[str, ...]
    summary: dict[str, Any]
    layers: dict[str, np.ndarray]
    history: dict[str, np.ndarray]
    image: xr.DataArray
    appraisal: xr.Dataset | None = None

    def velocity_grid(self, *, dx: float | None = None, dz: float | None = None) -> xr.DataArray:
        """The velocity over the image's extent, m/s; by default at its spacings too, m.

        For a model with a field, the grid is as wide as that field and at least twice as fine.
        For one with a weathering, the depth step is a quarter of that.
        """
        for name, spacing in ("dx", dx), ("dz", dz):
            if spacing is not None and not 0 < spacing < np.inf:
                raise InputError(f"{name} is {spacing}; give a positive spacing in metres")
        axes = list(local_axes(self.image, self.frame).values())
        usual = np.array([np.diff(axis).mean() for axis in axes])
        if (field := self.model.field) is not None:
            for k, ends in enumerate(parts(field.axes[0][[0, -1]])):
                first = axes[k][0]
                left = first - usual[k] * max(np.ceil((first - ends[0]) / usual[k]), 0)
                axes[k] = np.array([left, max(axes[k][-1], ends[1] + usual[k] / 2)])
            nodes = np.repeat(np.asarray(field.spacing), [len(axes) - 1, 1])
            usual /= 2 ** np.maximum(np.ceil(np.log2(2 * usual / nodes)), 0)
        if self.names[:1] == ("weathering",):
            usual[-1] /= 4
        wanted = *[dx] * (len(axes) - 1), dz
        steps = [step or default for step, default in zip(wanted, usual, strict=True)]
        counts = [
            min(np.ptp(a) / s + 1 + 1e-6, 1e15) // 1 for a, s in zip(axes, steps, strict=True)
        ]
        if counts[-1] < 2:
            raise InputError(f"dz is {dz:g} m, and the image ends at {axes[-1][-1]:g} m; give less")
        require_memory(
            int(64 * (self.model.layers + 1) * math.prod(counts)),
            what=f"a velocity grid of {' x '.join(f'{n:,.0f}' for n in counts)} points",
            cure="give larger spacings",
        )
        x, *y, z = (a[0] + s * np.arange(n) for a, s, n in zip(axes, steps, counts, strict=True))
        columns = np.add.outer(x, 1j * y[0]) if y else x
        values = jax.jit(MacroModel.sample)(self.model, columns.ravel(), z).reshape(
            *columns.shape, -1
        )
        across = y[0] if y else None
        return section_to_xarray(values, x, z, self.frame, y=across, name="velocity", units="m/s")

    def grids(self, *, dx: float | None = None, dz: float | None = None) -> xr.Dataset:
        """`velocity_grid`, with `velocity_std`, `depth_std`, `epsilon` and `delta` if known."""
        velocity = self.velocity_grid(dx=dx, dz=dz)
        found = {"velocity": velocity}
        if self.appraisal is not None:
            found |= {
                k: on_grid(self.appraisal[k], velocity) for k in ("velocity_std", "depth_std")
            }
        if self.model.thomsen is not None:
            x, *y, z = local_axes(velocity, self.frame).values()
            x = np.add.outer(x, 1j * y[0]).ravel() if y else x
            layer = (z > np.asarray(self.model.depths(x))[..., None]).sum(axis=0)
            layer = layer.reshape(velocity.shape)
            for name, values in zip(THOMSEN, np.asarray(self.model.thomsen).T, strict=True):
                found[name] = velocity.copy(data=values[layer]).assign_attrs(units="1")
        return xr.Dataset(found)


def local_axes(grid: xr.DataArray, frame: Frame) -> dict[str, np.ndarray]:
    """The axes of a section or a volume, as local positions."""
    origin = {"x": frame.line_origin, "y": frame.origin[1], "z": 0.0}
    return {str(axis): grid[axis].values - origin[str(axis)] for axis in grid.dims}


def load_run(folder: str | Path) -> Run:
    """Read the run folder that `jaxvel invert` or `jaxvel run` wrote."""
    path, name = Path(folder), shown(folder)
    if not (path / SUMMARY).is_file():
        if (path / CHECKPOINT).is_file():
            raise InputError(f"the run in {name} is unfinished; repeat its command with --resume")
        raise InputError(f"{name} has no {SUMMARY}; give the folder of a run")
    summary = read_record(path / SUMMARY)
    if summary["format"] != "jaxvel-run" or not {"status", "warnings"} <= summary.keys():
        raise InputError(f"{name} holds no single inversion; give the folder of a run")
    saved = load_model(path / "model.json")
    optional = "y", "easting", "northing", *COLUMNS[2:], *THOMSEN
    layers = read_table(path / "layers.csv", required=COLUMNS[:2], optional=optional)
    history = {}
    if summary.get("rounds"):
        most = read_text(path / "history.csv").count("velocity_")
        columns = *HISTORY_COLUMNS, *(f"velocity_{k + 1}" for k in range(most))
        table = read_table(
            path / "history.csv", required=["round"], optional=columns, text=["solver"]
        )
        history = dict(table.columns)
    return Run(
        saved.model,
        saved.frame,
        saved.names,
        summary["status"],
        tuple(summary["warnings"]),
        summary,
        dict(layers.columns),
        history,
        _read_image(path / "image.npz", saved.frame),
        _read_maps(path / "appraisal.npz") if "appraisal.npz" in summary.get("files", ()) else None,
    )


def load_gathers(folder: Path, run: Run) -> xr.Dataset:
    """The image gathers of a line's run; see `read_run_gathers`."""
    if "gathers.npz" not in run.summary.get("files", ()):
        raise InputError(
            f"{shown(folder)} is from a release that kept no gathers; repeat it with `jaxvel run "
            f"{shown(folder / 'config.toml')}`"
        )
    with _arrays(folder / "gathers.npz") as stored:
        gathers = read_run_gathers(dict(stored), folder / "gathers.npz")
    if gathers is None:
        raise InputError("only the run of a line keeps its gathers; drop --also gathers")
    return gathers


def _read_image(path: Path, frame: Frame) -> xr.DataArray:
    with _arrays(path) as stored:
        values, x, z = (stored[key] for key in ("image", "x", "z"))
        y = stored["y"] - frame.origin[1] if "y" in stored else None
    return section_to_xarray(values, x - frame.line_origin, z, frame, y=y, name="image")


def _read_maps(path: Path) -> xr.Dataset | None:
    with _arrays(path) as stored:
        return read_appraisal(dict(stored), path)


@contextlib.contextmanager
def _arrays(path: Path) -> Iterator[Any]:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as stored:
            yield stored
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        raise InputError(
            f"{shown(path)} is missing or damaged; restore it, or run the inversion again"
        ) from None
