"""A survey's geometry and one of its shots."""

import numpy as np
from matplotlib.figure import Figure

from jaxvel.app.report.figures.style import FONT, colour, greys, grid, label, show
from jaxvel.app.report.units import length_unit, time_unit
from jaxvel.errors import InputError
from jaxvel.survey import Survey

_MOST_MARKS = 200_000


def survey_figure(survey: Survey, shot: int | None = None) -> Figure:
    """Where the live traces lie, and one shot record, counted from 1; by default the middle one."""
    live, frame = np.asarray(survey.live), survey.frame
    if shot is None:
        alive = np.flatnonzero(live.any(axis=1))
        shot = int(alive[len(alive) // 2]) + 1
    if not 1 <= shot <= len(live):
        raise InputError(
            f"--shot is {shot}, and there are {len(live)} shots; give 1 to {len(live)}"
        )
    stations, index = np.asarray(survey.stations, float), shot - 1
    source, receiver = np.asarray(survey.source_station), np.asarray(survey.receiver_station)
    unit = length_unit(np.ptp(stations[:, :-1], axis=0).max())
    x = (stations[:, 0] + frame.line_origin) * unit.factor
    figure, axes = grid(1, 2, 5.5, gaps=(0.8, 0))
    plan, record = axes[0]

    shots, channels = np.nonzero(live)
    if stations.shape[1] == 3:
        y = (stations[:, 1] + frame.along_x * frame.origin[1]) * unit.factor
        used = np.unique(receiver[live])
        receivers, sources = (x[used], y[used]), (x[source], y[source])
        own = x[receiver[index, live[index]]], y[receiver[index, live[index]]]
        upward = f"y ({unit.symbol})"
        plan.set_aspect("equal", adjustable="datalim")
    else:
        some = slice(None, None, 1 + len(shots) // _MOST_MARKS)
        receivers = x[receiver[shots, channels]][some], shots[some] + 1
        sources = x[source], np.arange(1, len(live) + 1)
        own = x[receiver[index, live[index]]], np.full(live[index].sum(), shot)
        upward = "shot"
    plan.plot(*receivers, ".", markersize=2, color="0.6", label="live receivers", rasterized=True)
    plan.plot(*own, ".", markersize=4, color=colour(0), label=f"those of shot {shot}")
    plan.plot(*sources, "*", markersize=4, color=colour(1), label="sources")
    plan.legend(fontsize=FONT - 1, loc="upper left")
    label(plan, f"x ({unit.symbol})", upward, "geometry")

    count = max(np.flatnonzero(live[index]), default=0) + 1
    traces = np.asarray(survey.traces[index])[:count].real
    traces = traces / np.maximum(np.abs(traces).max(axis=1, keepdims=True), 1e-30)
    times = survey.t0 + survey.dt * np.arange(traces.shape[1])
    clock, style = time_unit(times[-1]), greys(traces / 2)
    show(
        record,
        traces,
        np.arange(1, count + 1),
        times * clock.factor,
        interpolation="antialiased",
        **style,
    )
    title = (
        f"shot {shot} at x = {x[source[index]]:.7g} {unit.symbol}, each trace scaled to its peak"
    )
    label(record, "channel, in order of position", f"time ({clock.symbol})", title)
    return figure
