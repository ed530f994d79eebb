"""Tables of boundaries that the user has picked in depth."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxvel.app.config.places import on_survey
from jaxvel.errors import InputError
from jaxvel.io.tables import Table, read_table, write_table
from jaxvel.io.text import shown
from jaxvel.io.units import KILOMETRES_BELOW
from jaxvel.model.priors import DepthPicks
from jaxvel.survey import Survey
from jaxvel.survey.blocks import host_offsets

_ALIASES = {
    **dict.fromkeys(("horizon", "layer", "surface"), "boundary"),
    **dict.fromkeys(("vint", "vp", "velocity_below"), "velocity"),
    **{"z": "depth", "tvd": "depth", "easting": "x", "northing": "y"},
}
_SHALLOWEST = 0.01  # of the largest offset; depths in km, and times in s, fall short of this
_FASTEST = 8000.0  # m/s, which no rock of the crust exceeds


def read_depth_table(path: Path) -> Table:
    """The rows that have a pick. It has one of the columns depth and elevation, in m."""
    name, heights = shown(path), ("depth", "elevation")
    table = read_table(
        path,
        required=("boundary", "x"),
        optional=(*heights, "y", "velocity"),
        text=["boundary"],
        aliases=_ALIASES,
        quantities={"velocity": "velocity", **dict.fromkeys(("x", "y", *heights), "length")},
    )
    columns = {k: v for k, v in table.columns.items() if k == "boundary" or not np.isnan(v).all()}
    given = [key for key in heights if key in columns]
    if len(given) != 1:
        raise InputError(
            f"{name} has both depth and elevation; keep one of them"
            if given
            else f"{name} has no depths; give a column depth or elevation, or use --picks for times"
        )
    kept = ~np.isnan(columns[given[0]])
    columns, lines = {key: values[kept] for key, values in columns.items()}, table.lines[kept]
    if "y" in columns and (empty := np.isnan(columns["y"])).any():
        raise InputError(
            f"{name} line {lines[empty][0]}: y is empty; fill it in on every row or none"
        )
    velocity = columns.get("velocity", np.full(len(lines), np.nan))
    if "velocity" not in table.stated:
        velocity = np.where(velocity < KILOMETRES_BELOW, 1000 * velocity, velocity)
    if (wrong := (velocity <= 0) | (velocity > _FASTEST)).any():
        raise InputError(
            f"{name} line {lines[wrong][0]}: no rock has a velocity of {velocity[wrong][0]:g} m/s; "
            "leave the cell empty, or state the unit in the header, as in `velocity (ft/s)`"
        )
    return Table(columns | {"velocity": velocity}, lines)


def place_depth_picks(table: Table, survey: Survey, path: Path) -> list[DepthPicks]:
    """The table's boundaries from the top down, with x and depth as in layers.csv."""
    name, datum = shown(path), survey.frame.datum
    if survey.stations.shape[1] == 3:
        raise InputError(f"depth picks serve a line, and the survey is 3-D; leave {name} out")
    depth = table["depth"] if "depth" in table else datum - table["elevation"]
    if (above := depth <= 0).any():
        raise InputError(
            f"{name} line {table.lines[above][0]}: the pick is not below the survey's datum, at an "
            f"elevation of {datum:g} m; a column depth counts down from there, and a column "
            "elevation up from sea level"
        )
    shallowest = _SHALLOWEST * host_offsets(survey)[np.asarray(survey.live)].max()
    deepest = _FASTEST * (survey.t0 + survey.dt * survey.traces.shape[-1]) / 2
    boundaries = []
    for label in dict.fromkeys(table["boundary"].tolist()):
        rows = table["boundary"] == label
        what = f"the boundary {shown(label[:40])!r} of {name}"
        if not shallowest < depth[rows].max() < deepest:
            raise InputError(
                f"{what} reaches a depth of {depth[rows].max():g} m, where the records show "
                "nothing; give depths, and state their unit in the header, as in `depth (km)`"
            )
        x = on_survey(table["x"][rows], table["y"][rows] if "y" in table else None, survey, what)[0]
        boundaries.append(_boundary(x, depth[rows], table["velocity"][rows], what))
    return _top_down(boundaries)


def write_depth_picks(path: Path, boundaries: Sequence[DepthPicks]) -> None:
    """Write the table that gives these boundaries again."""
    rows = [
        (number, x, depth, picks.velocity)
        for number, picks in enumerate(boundaries, 1)
        for x, depth in zip(picks.x, picks.depth, strict=True)
    ]
    columns = zip(*rows, strict=True)
    write_table(path, dict(zip(("boundary", "x", "depth", "velocity"), columns, strict=True)))


def _boundary(
    x: Float[np.ndarray, " pick"],
    depth: Float[np.ndarray, " pick"],
    velocity: Float[np.ndarray, " pick"],
    what: str,
) -> DepthPicks:
    """One boundary from its rows, which may come in any order but that of an outline."""
    forward = np.diff(x)[np.diff(x) != 0] > 0
    is_outline = min(forward.sum(), (~forward).sum()) >= 2 and np.diff(forward).sum() <= 2
    points = np.unique(np.column_stack([x, depth]), axis=0)
    twice = points[1:, 0][np.diff(points[:, 0]) == 0]
    if is_outline or len(twice):
        fault = f"has two depths at x = {twice[0]:.8g}" if len(twice) else "runs there and back"
        raise InputError(
            f"{what} {fault}; give one depth for each x, in order, and pick a body's top and "
            "base as two boundaries"
        )
    if len(points) < 2:
        raise InputError(f"{what} has only one pick; give two or more, and check its spelling")
    speeds = np.unique(velocity[~np.isnan(velocity)]).tolist()
    if len(speeds) > 1:
        raise InputError(
            f"{what} has velocities from {speeds[0]:g} to {speeds[-1]:g} m/s; give one for the "
            "rock below it, or none"
        )
    x_picks, depths = points.T.tolist()
    return DepthPicks(x=x_picks, depth=depths, velocity=speeds[0] if speeds else None)


def _top_down(boundaries: list[DepthPicks]) -> list[DepthPicks]:
    """Two boundaries are ordered where they overlap, and otherwise by their mean depths."""

    def lies_under(lower: DepthPicks, upper: DepthPicks) -> bool:
        left, right = max(lower.x[0], upper.x[0]), min(lower.x[-1], upper.x[-1])
        x = np.linspace(left, right, len(lower.x) + len(upper.x))
        gap = np.interp(x, lower.x, lower.depth) - np.interp(x, upper.x, upper.depth)
        return bool(left < right and gap.mean() > 0)

    rest, ordered = sorted(boundaries, key=lambda picks: float(np.mean(picks.depth))), []
    while rest:
        covering = [sum(lies_under(picks, other) for other in rest) for picks in rest]
        ordered.append(rest.pop(int(np.argmin(covering))))
    return ordered
