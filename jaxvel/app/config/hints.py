"""What users bring besides the records: picks, wells and a start model."""

import dataclasses
import functools
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxvel.app.config.places import on_survey
from jaxvel.app.config.schema import DataConfig, WellFileConfig
from jaxvel.app.config.wells import open_wells, well_priors
from jaxvel.app.console import warn
from jaxvel.errors import InputError
from jaxvel.io.geometry.cdps import place_cdps
from jaxvel.io.results.grids import GridModel, is_model_json, read_velocities
from jaxvel.io.results.models import SavedModel, load_model
from jaxvel.io.tables import Table, read_table
from jaxvel.io.text import shown
from jaxvel.io.velocities.options import GridOptions, refuse_options
from jaxvel.model import Field, Knots, MacroModel, WellTimes
from jaxvel.model.horizontal import position
from jaxvel.solvers import WellTie
from jaxvel.survey import Survey

_ALIASES = {
    **dict.fromkeys(("horizon", "boundary", "surface"), "layer"),
    **{"t": "time", "twt": "time", "two_way_time": "time", "easting": "x", "northing": "y"},
}
_WIDEST_TURN = 10.0  # degrees between a start model's line and the survey's
_LEAST_COVER = 0.4  # of the stations; an end-on spread leaves many beyond the midpoints


def read_picks(path: Path) -> list[Float[np.ndarray, "pick dim"]]:
    """Each boundary's picks of (x, y if there is one, zero-offset time), in order of x."""
    return list(read_horizons(path).values())


def read_horizons(path: Path) -> dict[str, Float[np.ndarray, "pick dim"]]:
    """`read_picks` by the horizons' numbers, or by their names in order of time."""
    table = read_table(
        path,
        required=("layer", "x", "time"),
        optional=("y",),
        text=["layer"],
        aliases=_ALIASES,
        quantities={"x": "length", "y": "length", "time": "time"},
        sparse=["time"],
    )
    for line, time in zip(table.lines, table["time"], strict=True):
        if time <= 0:
            raise InputError(f"{shown(path)} line {line}: time is {time:g}; give seconds above 0")
    keys = [key for key in ("x", "y", "time") if key in table and not np.isnan(table[key]).all()]
    rows, labels = np.stack([table[key] for key in keys], axis=-1), table["layer"]
    if np.isnan(rows).any():
        line = table.lines[np.isnan(rows).any(axis=1).argmax()]
        raise InputError(f"{shown(path)} line {line}: y is empty; fill it in on every row or none")
    try:
        numbers = {"layer": np.char.replace(labels, ",", ".").astype(float)}
    except ValueError:
        _check_names(table, path)
        names = _in_order_of_time(
            {name: rows[labels == name] for name in dict.fromkeys(labels.tolist())}
        )
    else:
        layers = layer_numbers(Table(numbers, table.lines), path, complete=True)
        labels, names = layers.astype(str), [str(k + 1) for k in range(layers.max())]
    picks = {name: np.unique(rows[labels == name], axis=0) for name in names}
    for name, points in picks.items():
        if len(twice := points[1:, 0][(np.diff(points[:, :-1], axis=0) == 0).all(axis=1)]):
            raise InputError(
                f"{shown(path)} gives layer {shown(name)} two times at x = {twice[0]:g}; keep one"
            )
    return picks


def _check_names(table: Table, path: Path) -> None:
    """Refuse a name that is likely a slip, since it would become a horizon of its own."""
    _, index, counts = np.unique(table["layer"], return_inverse=True, return_counts=True)
    numbered = np.char.isdigit(table["layer"])
    odd = ~numbered if numbered.mean() >= 0.5 else (counts[index] == 1) & (np.median(counts) > 2)
    if odd.any():
        raise InputError(
            f"{shown(path)} line {table.lines[odd.argmax()]}: the horizon "
            f"{shown(table['layer'][odd.argmax()][:40])!r} is unlike the rest; correct it, and "
            "give every horizon a number, or every one a name and two or more picks"
        )


def _in_order_of_time(picks: dict[str, Float[np.ndarray, "pick dim"]]) -> list[str]:
    """Two horizons are compared where they come closest, since each may cover part of the line."""

    def later(first: str, second: str) -> int:
        gap, nearest = KDTree(picks[second][:, :-1]).query(picks[first][:, :-1])
        delay = picks[first][:, -1] - picks[second][nearest, -1]
        return int(np.sign(delay[gap <= 2 * gap.min()].mean()))

    return sorted(picks, key=functools.cmp_to_key(later))


def picks_on_survey(
    picks: dict[str, Float[np.ndarray, "pick dim"]], survey: Survey, path: Path
) -> list[Float[np.ndarray, "pick dim"]]:
    """The picks with positions as in layers.csv. Refuses a horizon that lies elsewhere."""
    placed = []
    for name, rows in picks.items():
        y, what = (
            rows[:, 1] if rows.shape[1] == 3 else None,
            f"horizon {shown(name)} of {shown(path)}",
        )
        x, y, _ = on_survey(rows[:, 0], y, survey, what)
        placed.append(
            np.unique(np.c_[x, rows[:, -1]] if y is None else np.c_[x, y, rows[:, -1]], axis=0)
        )
    return placed


def read_wells(path: Path) -> list[WellTie | WellTimes]:
    """The priors of a file whose positions and depths are as in layers.csv."""
    wells = open_wells(WellFileConfig(path=path), None, warn)
    if any(well.reference is not None for well in wells):
        raise InputError(f"{shown(path)} has a reference, which needs a survey; use place_wells")
    return [prior for well in wells for prior in well_priors(well)]


def layer_numbers(table: Table, path: Path, *, complete: bool) -> np.ndarray:
    """The layer column, checked to count from 1; with `complete`, also to skip no layer."""
    for line, layer in zip(table.lines, table["layer"], strict=True):
        if not 1 <= layer < 2**31 or layer % 1:
            raise InputError(
                f"{shown(path)} line {line}: layer is {layer:g}; count layers 1, 2, 3 from the top"
            )
    layers = table["layer"].astype(int)
    for expected, layer in enumerate(np.unique(layers) if complete else (), 1):
        if layer != expected:
            raise InputError(f"{shown(path)} has no row for layer {expected}; give every layer")
    return layers


def open_model(
    path: Path, options: GridOptions | None = None, records: DataConfig | None = None
) -> SavedModel:
    """The model of a run folder, a model.json, or a grid or table of velocities.

    The headers of the `records` place velocities that are given by CDP number.
    """
    options = options or GridOptions()
    if path.is_dir() or is_model_json(path):
        refuse_options(options, " ".join(GridOptions.model_fields), f"{shown(path)} is no grid")
        return load_model(path / "model.json" if path.is_dir() else path)
    place = None if records is None else functools.partial(place_cdps, records.path, records)
    grid = read_velocities(path, options, place)
    for doubt in grid.warnings:
        warn(doubt)
    return grid


def model_for_survey(saved: SavedModel, survey: Survey) -> MacroModel:
    """A stored model in the survey's frame. Refuses one that lies along another line."""
    model, old, new = saved.model, saved.frame_in(survey.frame), survey.frame
    if old.datum != saved.frame.datum:
        warn(f"the model states no datum, so it counts from the survey's, {old.datum:g} m")
    if (model.knots.rows > 1) != (survey.stations.shape[1] == 3):
        raise InputError(
            "of the model and the survey, only one is 3-D; give a model of this survey"
        )
    if model.knots.rows > 1:
        start = new.to_local(*old.to_map(np.asarray(model.knots.start)))
        if old.direction != new.direction or abs(start) > 10 * np.ptp(np.asarray(survey.stations)):
            raise InputError(
                "the model lies elsewhere than the survey; check the coordinates of both"
            )
        knots = dataclasses.replace(model.knots, start=jnp.asarray(start))
        return _rebased(model, old.datum, new.datum, knots, 1)
    cosine = float(np.dot(old.direction, new.direction))
    if (turn := np.degrees(np.arccos(min(abs(cosine), 1)))) > _WIDEST_TURN:
        raise InputError(
            f"the model's line runs at {turn:.0f} degrees to the survey's; give one of this line"
        )
    ends = old.to_map(np.asarray(model.knots.x, float)[[0, -1]]) - new.origin
    along, across = ends @ new.direction, ends @ (-new.direction[1], new.direction[0])
    x = np.asarray(survey.stations, float)[:, 0]
    gap = max(along.min() - x.max(), x.min() - along.max(), 0)
    if gap > 0 or np.abs(across).min() > np.ptp(x):
        raise InputError(
            f"the model lies {np.hypot(gap, np.abs(across).min()):.4g} m from the survey's "
            "stations; give a model of this line, and check the coordinates of both"
        )
    share = np.mean((x >= along.min()) & (x <= along.max()))
    if share < _LEAST_COVER and not (isinstance(saved, GridModel) and saved.sparse):
        warn(f"the model spans only {share:.0%} of the survey's stations, and is level beyond")
    if old == new:
        return model
    count = model.knots.count
    knots = Knots(jnp.asarray(along.min(), float), jnp.asarray(np.ptp(along) / (count - 1)), count)
    return _rebased(model, old.datum, new.datum, knots, 1 if cosine > 0 else -1)


def _rebased(model: MacroModel, old: float, datum: float, knots: Knots, sense: int) -> MacroModel:
    """The model under another datum and on other knots, reversed if `sense` is -1."""
    lowered, order = datum - old, slice(None, None, sense)
    velocity = np.exp(np.asarray(model.log_velocity, float))
    velocity[0] -= float(model.gradient[0]) * lowered  # the top layer's law is tied to z = 0
    depth = np.asarray(model.depth, float) + lowered
    if depth[0].max() <= 0 or velocity.min() <= 0:
        raise InputError(
            f"the model's datum is at {old:g} m and the survey's at {datum:g} m, "
            "outside its top layer; check the elevations of both"
        )
    if (field := model.field) is not None and field.rows > 1:
        moved = position(knots.start - model.knots.start, lowered)
        field = dataclasses.replace(field, start=field.start + moved)
    elif field is not None:
        (x, z), ends = field.axes, np.asarray(model.knots.x, float)[order]
        scale = float(knots.spacing / model.knots.spacing)
        start = float(knots.start) + sense * scale * (x[order][0] - ends[0]), z[0] + lowered
        spacing = field.spacing * jnp.asarray([scale, 1], float)
        field = Field(jnp.asarray(start, float), spacing, jnp.asarray(field.values)[:, order])
    return dataclasses.replace(
        model,
        knots=knots,
        depth=jnp.asarray(depth[:, order]),
        log_velocity=jnp.asarray(np.log(velocity[:, order])),
        field=field,
    )
