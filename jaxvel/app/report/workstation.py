"""The parts of a run's page that answer to the reader, and the data that their script needs.

Every picture is drawn here, so that the page is whole without the script.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxvel.app.report.figures import focusing, layers, sections
from jaxvel.app.report.figures.style import COLOURS, grid
from jaxvel.app.report.page import embedded, embedded_levels
from jaxvel.app.report.pictures import column_at, panel_at
from jaxvel.app.report.units import length_unit, time_unit
from jaxvel.app.runs.appraisal import on_grid
from jaxvel.app.runs.layer_table import Columns
from jaxvel.app.runs.scoring import Truth
from jaxvel.model.priors import DepthPicks
from jaxvel.threads import in_threads

_PROBES = 48  # positions along a section at which a click finds a gather, at most
_PROFILE_SAMPLES = 240
_PICKS = 80  # along a horizon, at most
_TRUTH: dict[str, Any] = {"color": "black", "linestyle": (0, (1, 2)), "linewidth": 1.2}
_APPRAISED = {
    "velocity_std": "Velocity uncertainty",
    "depth_std": "Depth uncertainty",
    "moveout": "Residual moveout",
}


@dataclass(frozen=True)
class Cut:
    """The line, or one vertical cut through an area.

    Attributes:
        before: The `depth_images` of the start model.
        after: Those of the result, on the same grid.
        columns: The rows of layers.csv on it, with its own axis as x.
        lit: Between which positions on that axis the horizons were tracked, m.
    """

    before: xr.Dataset
    after: xr.Dataset
    columns: Columns
    lit: tuple[float, float]

    @property
    def axis(self) -> str:
        """Along which it runs: x or y."""
        return str(self.after.image.dims[0])


def section_views(
    cut: Cut, appraisal: xr.Dataset | None, truth: Truth | None, wells: list[dict[str, Any]]
) -> dict[str, Any]:
    """The pictures between which the reader switches, and what a click on them shows.

    Each of the `wells` has its `x`, and its `well_lines`.
    """
    before, after = cut.before, cut.after
    maps = {} if appraisal is None else {k: on_grid(appraisal[k], after.image) for k in _APPRAISED}
    maps = {key: values for key, values in maps.items() if values.notnull().any()}
    limits = sections.colour_limits(np.append(after.velocity, before.velocity))
    views = {}
    for title in "Velocity", "Start model", *(_APPRAISED[key] for key in maps), "Image":
        figure, ax = _wide_figure(5.6)
        if title == "Image":
            sections.image(after.image, ax)
        elif title == "Start model":
            sections.section(
                _ground(before, before.velocity), ax, image=before.image, limits=limits
            )
        elif title == "Velocity":
            sections.section(_ground(after, after.velocity), ax, image=after.image, limits=limits)
            _annotate(ax, cut, maps.get("velocity_std"), truth)
            for well in wells:
                deepest = max([*well["depths"], *(curve[-1][1] for curve in well["curves"]), 0])
                ax.plot(
                    [well["x"]] * 2, [0, deepest], "k", marker="v", markevery=[0], linewidth=0.8
                )
        else:
            key = next(key for key, words in _APPRAISED.items() if words == title)
            sections.section(maps[key], ax, image=after.image)
        views[title] = embedded(figure, photographic=True)

    std, middle = maps.get("velocity_std"), float(np.mean(cut.lit))
    middle = float(column_at(after.image, middle)[cut.axis])
    across = "y" if cut.axis == "x" else "x"
    return {
        "axis": cut.axis,
        "place": {across: float(after[across])} if across in after.coords else {},
        "views": views,
        "box": _box(ax),
        "middle": middle,
        "focusing": focusing.focusing_figure(before, after, middle, std),
        "data": _probes(cut, std) | _extent(ax) | {"middle": middle, "wells": wells},
    }


def velocities_figure(cut: Cut, truth: Truth | None) -> Figure:
    """The layers' interval velocities, to go under the section."""
    figure, ax = _wide_figure(3.0)
    layers.interval_velocities(cut.columns, ax, lit=cut.lit)
    ax.set_xlabel(ax.get_xlabel().replace("x", cut.axis, 1))
    if truth is not None:
        ax.plot(truth.x, truth.velocity.T, **_TRUTH)
        ends = [*ax.get_ylim(), *np.outer([0.97, 1.03], truth.velocity).ravel()]
        ax.set_ylim(np.nanmin(ends), np.nanmax(ends))
    return figure


def stack_view(draw: Callable[[Axes], object], x: np.ndarray, times: np.ndarray) -> dict[str, Any]:
    """The stack that `draw` makes, and its horizons' `times` at `x`, as rows to go over it."""
    figure, ax = _wide_figure(5.6)
    draw(ax)
    some = np.unique(np.linspace(0, len(x) - 1, _PICKS).round().astype(int))
    curves = [{"picks": np.column_stack([x, t])[some].tolist()} for t in times]
    data = _extent(ax) | {"curves": curves, "colours": COLOURS, "domain": "time"}
    return {"picture": embedded(figure, photographic=True), "box": _box(ax), "data": data}


def depth_view(section: dict[str, Any], given: Sequence[DepthPicks]) -> dict[str, Any]:
    """The image of a line's `section_views`, and the user's boundaries to go over it."""
    curves = [
        {"picks": np.column_stack([picks.x, picks.depth]).tolist(), "velocity": picks.velocity}
        for picks in given
    ]
    data = {key: section["data"][key] for key in ("across", "down")}
    data |= {"curves": curves, "colours": COLOURS, "domain": "depth"}
    return {"picture": section["views"]["Image"], "box": section["box"], "data": data}


def _wide_figure(height: float) -> tuple[Figure, Axes]:
    """With room for a colour bar."""
    figure, axes = grid(1, 1, height, right=0.91)
    return figure, axes[0, 0]


def _ground(images: xr.Dataset, values: xr.DataArray) -> xr.DataArray:
    """NaN in the air above the stations."""
    air = images.z.values < images.surface.values[:, None] - float(images.z[1] - images.z[0])
    return values.copy(data=np.where(air, np.nan, values.values))


def _annotate(ax: Axes, cut: Cut, std: xr.DataArray | None, truth: Truth | None) -> None:
    """The boundaries, and a veil over the ground that is not illuminated."""
    layers.boundaries(cut.columns, ax, lit=cut.lit)
    if truth is not None:
        ax.plot(truth.x, truth.depth.T, **_TRUTH)
    if std is not None:
        veil = np.ones((*std.shape[::-1], 4), np.float32)
        veil[..., 3] = 0.55 * np.isnan(std.values.T)
        ax.imshow(veil, extent=ax.images[0].get_extent(), aspect="auto", interpolation="bilinear")


def _box(ax: Axes) -> str:
    """Where the axes lie in their figure, as CSS."""
    x, y, width, height = 100 * np.array(ax.get_position().bounds)
    return f"left:{x:.3f}%;bottom:{y:.3f}%;width:{width:.3f}%;height:{height:.3f}%"


def _extent(ax: Axes) -> dict[str, list[float]]:
    return {"across": sorted(map(float, ax.get_xlim())), "down": sorted(map(float, ax.get_ylim()))}


def _probes(cut: Cut, std: xr.DataArray | None) -> dict[str, Any]:
    """Gathers and panels side by side in one picture for each model, and the profiles."""
    along, z = cut.after[cut.axis].values, cut.after.z.values
    x = along[np.unique(np.linspace(0, len(along) - 1, _PROBES).round().astype(int))]
    rows = slice(None, None, -(-len(z) // _PROFILE_SAMPLES))

    def profiles(values: xr.DataArray) -> list[list[float | None]]:
        columns = values.sel({cut.axis: x}).values[:, rows].tolist()
        return [[float(f"{v:.4g}") if np.isfinite(v) else None for v in own] for own in columns]

    stages = {}
    for stage, images in ("before", cut.before), ("after", cut.after):
        gathers = np.concatenate([focusing.gather_levels(images, at) for at in x])
        panels = list(in_threads(partial(panel_at, images), x))
        # An envelope needs only every second depth.
        power = np.concatenate([panel.values for panel in panels])[:, ::2]
        stages[stage] = {
            "gathers": embedded_levels(gathers.T, matplotlib.colormaps[focusing.GATHER_COLOURS]),
            "panels": embedded_levels(power.T, matplotlib.colormaps[focusing.PANEL_COLOURS]),
            "velocity": profiles(images.velocity),
        }
    lags = panels[0].lag.values
    return stages | {
        "axis": cut.axis,
        "x": x.tolist(),
        "depths": z[[0, -1]].tolist(),
        "z": z[rows].tolist(),
        "std": None if std is None else profiles(std),
        "offsets": cut.after.offset.values[[0, -1]].tolist(),
        "lags": lags[[0, -1]].tolist(),
        "length": asdict(length_unit(z[-1])),
        "time": asdict(time_unit(lags[-1])),
        "colours": COLOURS[:2],
    }
