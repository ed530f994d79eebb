"""The stored form of a macro model, model.json."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from jaxvel.errors import InputError
from jaxvel.io.atomic import atomic_write
from jaxvel.io.text import read_text, shown
from jaxvel.model import Field as VelocityField
from jaxvel.model import Knots, MacroModel
from jaxvel.survey import Frame

FORMAT, VERSION = "jaxvel-model", 3
_FIELD_ARRAYS = "start", "spacing", "values"
_LARGEST = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class SavedModel:
    """A model, its place on the map, and its layers' names (empty if they have none)."""

    model: MacroModel
    frame: Frame
    names: tuple[str, ...]

    def frame_in(self, survey: Frame) -> Frame:
        """Its frame, when it is used with a survey that has this one."""
        return self.frame


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)


class _FrameRecord(_Record):
    origin: tuple[float, float]
    direction: tuple[float, float]
    datum: float


class _KnotsRecord(_Record):
    start: float
    start_y: float | None = None
    spacing: float = Field(gt=0)
    count: int = Field(ge=4)
    rows: int = Field(default=1, ge=1)

    @model_validator(mode="after")
    def _check_grid(self) -> Self:
        if (self.start_y is None) != (self.rows == 1):
            raise ValueError("knots over an area need both start_y and rows")
        if self.rows > 1 and (self.count % self.rows or not 4 <= self.rows <= self.count // 4):
            raise ValueError(f"{self.count} knots in {self.rows} rows are no grid of 4 x 4 or more")
        return self


class _FieldRecord(_Record):
    start: tuple[float, float] | tuple[float, float, float]
    spacing: tuple[float, float]
    values: list[list[list[float]]]
    rows: int = Field(default=1, ge=1)

    @model_validator(mode="after")
    def _check_grid(self) -> Self:
        columns = {len(layer) for layer in self.values}
        rows = {len(column) for layer in self.values for column in layer}
        if len(columns) != 1 or len(rows) != 1 or min(columns | rows) < 2:
            raise ValueError("every layer needs the same grid, of 2 x 2 nodes or more")
        if (len(self.start) == 3) != (self.rows > 1):
            raise ValueError("a field over an area needs both a start of x, y and z, and rows")
        if (count := min(columns)) % self.rows or count < 2 * self.rows:
            raise ValueError(f"{count} columns in {self.rows} rows are no grid")
        if (
            not min(self.spacing) > 1 / _LARGEST
            or np.abs([*self.start, *self.spacing]).max() > _LARGEST
        ):
            raise ValueError("its start or spacing is no length")
        if np.abs(self.values).max() > math.log(_LARGEST) / 2:
            raise ValueError("some values are too large for the logarithm of a factor")
        return self


class _ModelRecord(_Record):
    format: Literal["jaxvel-model"]
    version: Literal[1, 2, 3]
    frame: _FrameRecord
    names: list[str]
    knots: _KnotsRecord
    depth: list[list[float]] = Field(min_length=1)
    log_velocity: list[list[float]]
    gradient: list[float]
    field: _FieldRecord | None = None
    thomsen: list[tuple[float, float]] | None = None

    @model_validator(mode="after")
    def _check_extras(self) -> Self:
        values = None if self.field is None else self.field.values
        extras: list = [v for v in (values, self.thomsen) if v is not None]
        if extras and self.version < (needed := 3 if self.knots.rows > 1 else 2):
            raise ValueError(f"its field or Thomsen's parameters need version {needed}")
        if self.field is not None and (self.field.rows > 1) != (self.knots.rows > 1):
            raise ValueError("of its field and its knots, only one covers an area")
        if any(len(rows) != len(self.depth) + 1 for rows in extras):
            raise ValueError("a field and Thomsen's parameters cover each layer and the half-space")
        if self.thomsen and not -0.5 < np.min(self.thomsen) <= np.max(self.thomsen) < _LARGEST:
            raise ValueError("Thomsen's parameters must exceed -0.5")
        return self

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        layers = len(self.depth)
        if not len(self.log_velocity) == len(self.gradient) == layers + 1:
            raise ValueError(f"{layers} boundaries need {layers + 1} velocities and gradients")
        if any(len(row) != self.knots.count for row in self.depth + self.log_velocity):
            raise ValueError(f"every spline needs {self.knots.count} coefficients")
        if len(self.names) not in (0, layers, layers + 1):
            raise ValueError(f"{len(self.names)} names do not fit {layers} layers")
        if abs(math.hypot(*self.frame.direction) - 1) > 1e-6:
            raise ValueError("the frame's direction is not a unit vector")
        plain = [self.knots.start, self.knots.start_y or 0, self.knots.spacing]
        plain += [*self.gradient, *np.ravel(self.depth)]
        if np.abs(plain).max() > _LARGEST or np.abs(self.log_velocity).max() > math.log(_LARGEST):
            raise ValueError("some numbers are too large for a depth, gradient or log velocity")
        return self


def save_model(
    path: str | Path, model: MacroModel, frame: Frame, names: Sequence[str] | None = None
) -> None:
    """Write a model as JSON, atomically, so that `load_model` gives back every bit.

    `names` has one entry for each layer, and optionally one more for the half-space.
    """
    knots, start = model.knots, complex(model.knots.start)
    area = {"start_y": start.imag, "rows": int(knots.rows)} if knots.rows > 1 else {}
    content = {
        "format": FORMAT,
        "version": 1 if model.blocky else 3 if area else 2,  # the oldest that holds it
        "frame": {
            "origin": _plain(frame.origin),
            "direction": _plain(frame.direction),
            "datum": float(frame.datum),
        },
        "names": list(names or ()),
        "knots": {
            "start": start.real,
            "spacing": float(knots.spacing),
            "count": int(knots.count),
            **area,
        },
        "depth": _plain(model.depth),
        "log_velocity": _plain(model.log_velocity),
        "gradient": _plain(model.gradient),
    }
    if model.field is not None:
        arrays = {k: _plain(getattr(model.field, k)) for k in _FIELD_ARRAYS}
        content["field"] = arrays | ({"rows": model.field.rows} if model.field.rows > 1 else {})
    if model.thomsen is not None:
        content["thomsen"] = _plain(model.thomsen)
    text = json.dumps(content, indent=1) + "\n"
    _validate(text, f"the model for {shown(path)} is not valid", "nothing was written")
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def load_model(path: str | Path) -> SavedModel:
    """Read what `save_model` wrote. Arrays take JAX's current float type."""
    name, text = shown(path), read_text(path)
    cure = "restore it from a copy, or run the inversion again"
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is damaged or is not JSON ({error}); {cure}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{name} is not a jaxvel model; give the model.json of a run")
    if isinstance(version := content.get("version"), int) and version > VERSION:
        raise InputError(
            f"{name} has format version {version}, and this jaxvel reads up to {VERSION}; "
            "upgrade jaxvel"
        )
    record = _validate(text, f"{name} is damaged", cure)
    knots, field = record.knots, record.field
    start = knots.start if knots.start_y is None else complex(knots.start, knots.start_y)
    model = MacroModel(
        Knots(
            jnp.asarray(start, type(start)),
            jnp.asarray(knots.spacing, float),
            knots.count,
            knots.rows,
        ),
        jnp.asarray(record.depth, float),
        jnp.asarray(record.log_velocity, float),
        jnp.asarray(record.gradient, float),
        None if field is None else _field(field),
        None if record.thomsen is None else jnp.asarray(record.thomsen, float),
    )
    return SavedModel(model, Frame(**record.frame.model_dump()), tuple(record.names))


def _field(record: _FieldRecord) -> VelocityField:
    arrays = {key: jnp.asarray(getattr(record, key), float) for key in _FIELD_ARRAYS}
    return VelocityField(**arrays, rows=record.rows)


def _plain(values: Any) -> list:
    return np.asarray(values, np.float64).tolist()


def _validate(text: str, verdict: str, cure: str) -> _ModelRecord:
    try:
        return _ModelRecord.model_validate_json(text)
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ")
        if first["loc"]:
            cause = f"{'.'.join(map(str, first['loc']))}: {cause}"
        raise InputError(f"{verdict} ({shown(cause)}); {cure}") from None
