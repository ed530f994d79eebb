"""A model as the rows of layers.csv, and as one line for each layer."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Inexact
from scipy import ndimage

from jaxvel.model import MacroModel
from jaxvel.model.horizontal import join, parts, within
from jaxvel.model.laws import linear_laws
from jaxvel.solvers import Result
from jaxvel.survey import Frame

COLUMNS = "layer", "x", "z_top", "z_base", "velocity_top", "gradient", "velocity_std", "z_base_std"
THOMSEN = "epsilon", "delta"
Columns = dict[str, Float[np.ndarray, "layer x"]]
_ROWS_PER_KNOT = 4  # along a line; half as many along each axis of an area


def user_origin(model: MacroModel, frame: Frame) -> Any:
    """What to add to a local position for x, or x + iy, as in the table."""
    return frame.line_origin if model.knots.rows == 1 else complex(*frame.origin)


def table_positions(model: MacroModel) -> Inexact[np.ndarray, " x"]:
    """The local positions of the table's rows, m. Over an area, x changes fastest."""
    knots = jax.device_get(model.knots)
    return knots.start.item() + float(knots.spacing) * join(*_knot_steps(model)[::-1])


def _knot_steps(model: MacroModel) -> list[np.ndarray]:
    shape = model.knots.shape[::-1]
    axes = (np.linspace(1, n - 2, _ROWS_PER_KNOT // len(shape) * (n - 3) + 1) for n in shape)
    return [steps.ravel() for steps in np.meshgrid(*axes, indexing="ij")]


def sample_layers(model: MacroModel, x: Inexact[ArrayLike, " x"]) -> Columns:
    """Each layer's z_top, z_base, velocity_top and gradient at local `x`."""
    base = np.asarray(model.depths(np.asarray(x, model.knots.start.dtype)))
    top, gradient = linear_laws(model, x)
    return {
        "z_top": np.pad(base[:-1], ((1, 0), (0, 0))),
        "z_base": base,
        "velocity_top": top,
        "gradient": gradient,
    }


def carried_names(names: Sequence[str], start: MacroModel, model: MacroModel) -> tuple[str, ...]:
    """The start model's names, each on the layer whose base is nearest in vertical time."""
    if not names or (model.blocky and model.layers == start.layers):
        return tuple(names)
    x = table_positions(start)
    old, new = (
        vertical_time(sample_layers(m, x)).cumsum(axis=0).mean(axis=1) for m in (start, model)
    )
    apart = np.abs(new[:, None] - old)
    mutual = apart.argmin(axis=0)[apart.argmin(axis=1)] == np.arange(model.layers)
    return tuple(
        names[k] * bool(kept) for k, kept in zip(apart.argmin(axis=1), mutual, strict=True)
    )


def layer_columns(result: Result, frame: Frame) -> Columns:
    """The columns of layers.csv."""
    model, spread, x = result.model, result.uncertainty, table_positions(result.model)
    columns = {
        "layer": np.arange(1, model.layers + 1)[:, None],
        **dict(zip("xy", parts((x + user_origin(model, frame)).round(9)), strict=False)),
        **sample_layers(model, x),
    }
    for name, std in ("velocity_std", spread.velocity_std), ("z_base_std", spread.depth_std):
        grids = std.astype(np.float32).reshape(-1, *model.knots.shape[::-1])
        columns[name] = np.array(
            [ndimage.map_coordinates(g, _knot_steps(model), order=1) for g in grids]
        )
    if model.thomsen is not None:
        columns |= dict(zip(THOMSEN, np.asarray(model.thomsen)[:-1].T[..., None], strict=True))
    if not frame.along_x:
        columns["easting"], columns["northing"] = frame.to_map(x).T.round(6)
    return {name: np.broadcast_to(v, (model.layers, len(x))) for name, v in columns.items()}


def vertical_time(columns: Any) -> np.ndarray:
    """The one-way time across the layer in each row of a table, s."""
    height, top = (
        np.subtract(columns["z_base"], columns["z_top"], dtype=float),
        columns["velocity_top"],
    )
    slope = np.where(columns["gradient"] == 0, 1e-12, np.asarray(columns["gradient"], float))
    return np.log1p(slope * height / top) / slope


def layer_rows(
    result: Result, columns: Columns, lit: tuple[Any, Any], names: Sequence[str]
) -> list[dict[str, Any]]:
    """Each layer's averages between the positions `lit`, which are given as in the table."""
    inside = within(join(*(columns[axis][0] for axis in "xy" if axis in columns)), lit)
    own = {name: values[:, inside].astype(float) for name, values in columns.items()}
    height, time = own["z_base"] - own["z_top"], vertical_time(own)
    moment = 2 * height * (own["velocity_top"] + own["gradient"] * height / 2)
    with np.errstate(invalid="ignore", divide="ignore"):  # a layer may be absent everywhere
        values = {
            "time": 2 * time.cumsum(axis=0).mean(axis=1),
            "depth": own["z_base"].mean(axis=1),
            "depth_std": np.median(own["z_base_std"], axis=1),
            "velocity_top": own["velocity_top"].mean(axis=1),
            "gradient": (own["gradient"] * (height + 1e-30)).sum(axis=1)
            / (height + 1e-30).sum(axis=1),
            "interval_velocity": height.sum(axis=1) / time.sum(axis=1),
            "velocity_std": np.median(own["velocity_std"], axis=1),
            "rms_velocity": np.sqrt(moment.cumsum(axis=0) / (2 * time.cumsum(axis=0))).mean(axis=1),
            "coherence": result.coherence,
        } | {key: own[key][:, 0] for key in THOMSEN if key in own}
    return [
        {"layer": k + 1, "name": names[k] if names else "", "flagged": k + 1 in result.flagged}
        | {key: float(f"{column[k]:.7g}") for key, column in values.items()}
        for k in range(result.model.layers)
    ]
