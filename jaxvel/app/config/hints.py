"""What users bring besides the records: picks, wells and a start model."""

import dataclasses
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxvel.app.console import warn
from jaxvel.errors import InputError
from jaxvel.io.results.grids import GRID_SUFFIXES, read_velocity_grid
from jaxvel.io.results.models import SavedModel, load_model
from jaxvel.io.tables import Table, read_table
from jaxvel.io.text import shown
from jaxvel.model import Field, Knots, MacroModel
from jaxvel.solvers import WellTie
from jaxvel.survey import Survey

_LAYER = {"horizon": "layer", "boundary": "layer"}
_WIDEST_TURN = 10.0  # degrees between a start model's line and the survey's
_LEAST_COVER = 0.4  # of the stations; an end-on spread leaves many beyond the midpoints


def read_picks(path: Path) -> list[Float[np.ndarray, "pick dim"]]:
    """Each boundary's picks of (x, in 3-D y, zero-offset time), in order of x."""
    aliases = _LAYER | {"t": "time", "twt": "time"}
    table = read_table(path, required=("layer", "x", "time"), optional=("y",), aliases=aliases)
    layer = layer_numbers(table, path, complete=True)
    for line, time in zip(table.lines, table["time"], strict=True):
        if time <= 0:
            raise InputError(f"{shown(path)} line {line}: time is {time:g}; give seconds above 0")
    keys = [key for key in ("x", "y", "time") if key in table and not np.isnan(table[key]).all()]
    rows, picks = np.stack([table[key] for key in keys], axis=-1), []
    for number in range(1, layer.max() + 1):
        picks.append(own := np.unique(rows[layer == number], axis=0))
        if len(twice := own[1:, 0][(np.diff(own[:, :-1], axis=0) == 0).all(axis=1)]):
            raise InputError(
                f"{shown(path)} gives layer {number} two times at x = {twice[0]:g}; keep one"
            )
    return picks


def read_wells(path: Path) -> list[WellTie]:
    """Well ties from a table of x, layer, and depth or velocity."""
    optional = "y", "depth", "velocity", "relative_std"
    table = read_table(path, required=("x", "layer"), optional=optional, aliases=_LAYER)
    wells = []
    for row, layer in enumerate(layer_numbers(table, path, complete=False)):
        cells = {key: float(table[key][row]) for key in ("x", *optional) if key in table}
        try:
            wells.append(WellTie(layer=int(layer), **{k: v for k, v in cells.items() if v == v}))
        except InputError as error:
            raise InputError(f"{shown(path)} line {table.lines[row]}: {error}") from None
    return wells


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


def open_model(path: Path) -> SavedModel:
    """The model of a run folder, a model.json or a velocity grid."""
    if path.is_dir() or path.suffix.lower() not in GRID_SUFFIXES:
        return load_model(path / "model.json" if path.is_dir() else path)
    grid = read_velocity_grid(path)
    for doubt in grid.warnings:
        warn(doubt)
    return grid


def model_for_survey(saved: SavedModel, survey: Survey) -> MacroModel:
    """A stored model in the survey's frame. Refuses one that lies along another line."""
    model, old, new = saved.model, saved.frame_in(survey.frame), survey.frame
    if old.datum != saved.frame.datum:
        warn(f"the grid states no datum, so its depths count from the survey's, {old.datum:g} m")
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
    if (share := np.mean((x >= along.min()) & (x <= along.max()))) < _LEAST_COVER:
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
    if (field := model.field) is not None:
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
