"""A model's errors against the truth."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike, Float, Inexact
from scipy import spatial

from jaxvel.app.config.hints import layer_numbers
from jaxvel.app.runs.layer_table import sample_layers, vertical_time
from jaxvel.errors import InputError
from jaxvel.io.tables import read_table
from jaxvel.io.text import shown
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import join

_THIN, _THIN_SHARE = 100.0, 0.1  # m, or this share of the greatest depth if that is less


@dataclass(frozen=True)
class Truth:
    """A model at the positions where errors count.

    Attributes:
        x: Positions as in layers.csv, m; x + iy in 3-D.
        depth: Of each boundary, m.
        time: One-way vertical time to each boundary, s.
    """

    x: Inexact[np.ndarray, " x"]
    depth: Float[np.ndarray, "boundary x"]
    time: Float[np.ndarray, "boundary x"]

    @classmethod
    def from_model(
        cls, model: MacroModel, x: Inexact[ArrayLike, " x"], origin: complex = 0.0
    ) -> "Truth":
        """Sample a model at `x`, which is its local x plus `origin`."""
        along = np.asarray(x) + 0.0
        layers = sample_layers(model, along - origin)
        return cls(along, layers["z_base"].astype(float), vertical_time(layers).cumsum(axis=0))

    @classmethod
    def read(cls, path: Path) -> "Truth":
        """Read a table with the columns of layers.csv. The first layer's rows give `x`."""
        columns = "layer", "x", "z_top", "z_base", "velocity_top", "gradient"
        table = read_table(path, required=columns, optional=["y"])
        layer, height = layer_numbers(table, path, complete=True), table["z_base"] - table["z_top"]
        lowest = np.minimum(table["gradient"] * height, 0) + table["velocity_top"]
        if len(bad := table.lines[(height < 0) | (lowest <= 0) | (table["z_base"] <= 0)]):
            raise InputError(
                f"{shown(path)} line {bad[0]} is no layer; give a positive velocity, and a base "
                "below its top"
            )
        time = vertical_time(table)
        order = np.argsort(table["x"])
        rows = [order[layer[order] == k] for k in range(1, layer.max() + 1)]
        places = np.column_stack([table[axis] for axis in "xy" if axis in table])
        x = join(*places[rows[0]].T)

        def resampled(values: np.ndarray, own: np.ndarray) -> np.ndarray:
            if "y" in table:
                return values[own][spatial.KDTree(places[own]).query(places[rows[0]])[1]]
            return np.interp(x, table["x"][own], values[own])

        depths, times = (
            np.array([resampled(v, own) for own in rows]) for v in (table["z_base"], time)
        )
        return cls(x, depths, times.cumsum(axis=0))

    @property
    def velocity(self) -> Float[np.ndarray, "layer x"]:
        """Each layer's thickness over its vertical time, m/s; NaN where it has pinched out."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return _intervals(self.depth) / _intervals(self.time)


@dataclass(frozen=True)
class ModelError:
    """Rms errors of each true layer, in percent.

    Attributes:
        velocity: Of its interval velocity; NaN for a layer that is thin everywhere.
        depth: Of the depth of its base.
        missing: How many true boundaries have no estimated one of their own.
        extra: How many estimated boundaries match no true one.
    """

    velocity: tuple[float, ...]
    depth: tuple[float, ...]
    missing: int
    extra: int

    @property
    def worst_velocity(self) -> float:
        """The largest velocity error."""
        return float(np.fmax.reduce(self.velocity))

    @property
    def worst_depth(self) -> float:
        """The largest depth error."""
        return max(self.depth)


def model_error(model: MacroModel, truth: Truth, origin: complex = 0.0) -> ModelError:
    """Match each true boundary with the nearest estimated one, and compare the layers between.

    Velocity is not compared where the true layer is thinner than both 100 m and a tenth of the
    greatest depth. Where an estimated layer is absent, its velocity counts as 100 % wrong.
    """
    found = Truth.from_model(model, truth.x, origin)
    nearest = np.abs(truth.depth[:, None] - found.depth).mean(axis=-1).argmin(axis=1)
    matched = Truth(truth.x, found.depth[nearest], found.time[nearest])
    thick = _intervals(truth.depth) > min(_THIN, _THIN_SHARE * truth.depth.max())
    squares = np.nan_to_num(matched.velocity / truth.velocity - 1, nan=1) ** 2
    with np.errstate(invalid="ignore"):
        velocity = 100 * np.sqrt(squares.sum(axis=1, where=thick) / thick.sum(axis=1))
    depth = 100 * np.sqrt(np.mean((matched.depth / truth.depth - 1) ** 2, axis=1))
    used = len(set(nearest))
    return ModelError(
        tuple(velocity.tolist()), tuple(depth.tolist()), len(nearest) - used, model.layers - used
    )


def _intervals(values: np.ndarray) -> np.ndarray:
    return np.diff(values, axis=0, prepend=0)
