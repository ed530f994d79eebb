"""The report of one run: which figures and numbers go on its page."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxvel.app.config.inputs import Inputs
from jaxvel.app.report.figures import sections
from jaxvel.app.report.figures.convergence import convergence_figure
from jaxvel.app.report.figures.explained import explained_figure
from jaxvel.app.report.figures.maps import maps_figure
from jaxvel.app.report.figures.processing import processing_figure
from jaxvel.app.report.figures.wells import well_lines, wells_figure
from jaxvel.app.report.page import render
from jaxvel.app.report.pictures import areal_gathers, depth_images, image_axes, image_volume
from jaxvel.app.report.units import length_unit, time_unit
from jaxvel.app.report.volumes import volume_views
from jaxvel.app.report.workstation import (
    Cut,
    depth_view,
    section_views,
    stack_view,
    velocities_figure,
)
from jaxvel.app.runs.layer_table import Columns, user_origin
from jaxvel.model import MacroModel
from jaxvel.solvers import Result

VERDICTS = {
    "converged": "The model has stopped changing, and has passed every check.",
    "not_converged": "The rounds ran out while the model was still changing.",
    "doubtful": "The model has failed a check; the warnings say which.",
    "diverged": "An update failed, so this is the last good model and not an estimate.",
}


def run_report(
    inputs: Inputs,
    result: Result,
    summary: Mapping[str, Any],
    columns: Columns,
    appraisal: xr.Dataset | None,
    config: str,
) -> tuple[str, xr.DataArray, xr.Dataset | None]:
    """The page of a run, its depth image and a line's `depth_images`; `config` is TOML."""
    problem, line = inputs.problem, result.model.knots.rows == 1
    axes = image_axes(problem, result.model, inputs.depth_picks)
    truth = inputs.truth if line else None
    cuts = list(_cuts(inputs, result.model, columns, axes))
    start = np.exp(np.asarray(problem.start.log_velocity)[:-1]).mean(axis=1)
    period = problem.scales.period
    drawn = [{"x": w.data[0].x} | well_lines(w, period) for w in inputs.wells if line]
    image = cuts[0].after.image if line else image_volume(problem, result.model, axes)
    bins, stack_x = sections.stack_bins(problem)
    draw_stack = partial(sections.stack, problem, horizons=False)
    explained = result.appraisal and result.appraisal.explained
    views = [section_views(cut, appraisal, truth, drawn) for cut in cuts]
    page = render(
        "run.html",
        scripts=("axes.js", "probe.js", "picks.js", *(() if line else ("slices.js",))),
        title=inputs.title,
        summary=summary,
        verdict=VERDICTS[result.status],
        length=length_unit(axes["z"][-1]),
        time=time_unit(summary["layers"][-1]["time"]),
        frame=problem.frame,
        volumes=None if line else _volumes(inputs, result.model, image, appraisal),
        lit=inputs.lit,
        maps=None if line else maps_figure(columns, inputs.lit),
        cuts=views,
        depth_view=depth_view(views[0], inputs.depth_picks) if line else None,
        velocities=velocities_figure(cuts[0], truth) if line else None,
        wells=_wells(inputs, result.model, axes["z"]),
        stack=stack_view(draw_stack, stack_x, problem.horizons.times[:, bins]),
        convergence=convergence_figure(result.history, start) if result.history else None,
        explained=explained and explained_figure(explained),
        processing=_processing(inputs),
        config=config,
        text_header=inputs.text_header,
    )
    return page, image, cuts[0].after if line else None


def _volumes(
    inputs: Inputs, model: MacroModel, image: xr.DataArray, appraisal: xr.Dataset | None
) -> dict[str, Any]:
    problem = inputs.problem
    gathers = areal_gathers(problem, model, inputs.lit, image.z.values)
    start = problem.given_start or problem.start
    return volume_views(model, start, problem.frame, image, appraisal, gathers)


def _wells(inputs: Inputs, model: MacroModel, z: np.ndarray) -> Figure | None:
    if not inputs.wells:
        return None
    places = (well.data[0] for well in inputs.wells)
    x = np.array([at.x if at.y is None else complex(at.x, at.y) for at in places])
    velocity = np.asarray(model.sample(x - user_origin(model, inputs.problem.frame), z))
    columns = [xr.DataArray([column], {"x": [0.0], "z": z}, ("x", "z")) for column in velocity]
    return wells_figure(inputs.wells, columns, inputs.problem.scales.period)


def _processing(inputs: Inputs) -> Figure | None:
    done = inputs.problem.processing
    return None if done is None or done.survey is done.raw else processing_figure(done)


def _cuts(
    inputs: Inputs, model: MacroModel, columns: Columns, axes: dict[str, np.ndarray]
) -> Iterator[Cut]:
    """The line, or a cut along each axis through the middle of an area."""
    problem, ends = inputs.problem, {"x": np.real(inputs.lit), "y": np.imag(inputs.lit)}
    models = problem.given_start or problem.start, model
    for along, across in ("xy", "yx") if "y" in axes else ("xy",):
        own, where = columns, dict(axes)
        if across in axes:
            where[across] = axes[across][np.abs(axes[across] - ends[across].mean()).argmin()]
            places = columns[across][0]
            rows = places == places[np.abs(places - where[across]).argmin()]
            own = {key: v[:, rows] for key, v in (columns | {"x": columns[along]}).items()}
            del own["y"]
        before, after = (depth_images(problem, each, **where) for each in models)
        yield Cut(before, after, own, tuple(ends[along]))
