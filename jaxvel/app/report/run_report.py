"""The report of one run: which figures and numbers go on its page."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxvel.app.config.inputs import Inputs
from jaxvel.app.report.figures.convergence import convergence_figure
from jaxvel.app.report.figures.focusing import focusing_figure
from jaxvel.app.report.figures.maps import maps_figure
from jaxvel.app.report.figures.model import model_figure
from jaxvel.app.report.figures.processing import processing_figure
from jaxvel.app.report.page import render
from jaxvel.app.report.pictures import DepthImage, focusing
from jaxvel.app.report.units import length_unit, time_unit
from jaxvel.app.runs.layer_table import Columns, user_origin
from jaxvel.solvers import Result

VERDICTS = {
    "converged": "The model has stopped changing, and every boundary has an aligned reflection.",
    "not_converged": "The rounds ran out while the model was still changing.",
    "doubtful": "The model has settled, but the records do not support every layer.",
    "diverged": "An update failed, so this is the last good model and not an estimate.",
}


def run_report(
    inputs: Inputs,
    result: Result,
    summary: Mapping[str, Any],
    columns: Columns,
    image: DepthImage,
    config: str,
) -> str:
    """The page of a run; `config` is TOML."""
    problem, origin = inputs.problem, user_origin(result.model, inputs.problem.frame)
    model = result.model
    on_horizons = model.blocky and model.depth.shape == problem.start.depth.shape
    found = [focusing(problem, m) for m in (problem.start, model) if on_horizons]
    start = np.exp(np.asarray(problem.start.log_velocity)[:-1]).mean(axis=1)
    return render(
        "run.html",
        title=inputs.title,
        summary=summary,
        verdict=VERDICTS[result.status],
        length=length_unit(image.z[-1]),
        time=time_unit(summary["layers"][-1]["time"]),
        frame=problem.frame,
        lit=inputs.lit,
        gather_x=found[0][1][0].x + origin if found else None,
        maps=None if image.y is None else maps_figure(columns, inputs.lit),
        sections=_sections(inputs, columns, image),
        focusing=focusing_figure(*zip(*found, strict=True)) if found else None,
        convergence=convergence_figure(result.history, start) if result.history else None,
        processing=_processing(inputs),
        config=config,
        text_header=inputs.text_header,
    )


def _processing(inputs: Inputs) -> Figure | None:
    done = inputs.problem.processing
    return None if done is None or done.survey is done.raw else processing_figure(done)


def _sections(inputs: Inputs, columns: Columns, image: DepthImage) -> list[tuple[str, Figure]]:
    """The line, or a cut along each axis through the middle of an area, each with its place."""
    if image.y is None:
        return [("", model_figure(columns, image, inputs.lit, inputs.truth))]
    ends = {"x": np.real(inputs.lit), "y": np.imag(inputs.lit)}
    axes, cuts = {"x": image.x, "y": image.y}, []
    for along, across in "xy", "yx":
        index = np.abs(axes[across] - ends[across].mean()).argmin()
        distance = np.abs(columns[across][0] - axes[across][index])
        rows = columns[across][0] == columns[across][0][distance.argmin()]
        own = {key: values[:, rows] for key, values in (columns | {"x": columns[along]}).items()}
        cut = DepthImage(image.values.take(index, axis="xy".index(across)), axes[along], image.z)
        figure = model_figure(own, cut, tuple(ends[along]), None, along)
        cuts.append((f"The section at {across} = {axes[across][index]:g} m. ", figure))
    return cuts
