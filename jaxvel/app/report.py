"""The report of one run: which figures and numbers go on its page."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxvel.app.figures.convergence import convergence_figure
from jaxvel.app.figures.focusing import focusing_figure
from jaxvel.app.figures.model import model_figure
from jaxvel.app.inputs import Inputs
from jaxvel.app.layer_table import Columns
from jaxvel.app.page import render
from jaxvel.app.pictures import DepthImage, boundary_gathers, focus_panels
from jaxvel.app.units import length_unit, time_unit
from jaxvel.solvers import Result
from jaxvel.survey import Survey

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
    records: Survey,
    image: DepthImage,
    config: str,
) -> str:
    """The page of a run. `records` are those of `gained_records`, and `config` is TOML."""
    problem, origin = inputs.problem, inputs.problem.frame.line_origin
    models = problem.start, result.model
    gathers = [boundary_gathers(problem, model) for model in models]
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
        gather_x=gathers[0][0].x + origin,
        model=model_figure(columns, image, origin, inputs.lit, inputs.truth),
        focusing=focusing_figure(focus_panels(problem, records, models), gathers),
        convergence=convergence_figure(result.history, start) if result.history else None,
        config=config,
        text_header=inputs.text_header,
    )
