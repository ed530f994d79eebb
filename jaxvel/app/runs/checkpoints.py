"""A solver's checkpoint as JSON values, exactly."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvel.appraisal.result import FieldProgress
from jaxvel.errors import InputError
from jaxvel.model import Field, Knots, MacroModel
from jaxvel.solvers import Checkpoint, Round, Statics

_KINDS = {
    kind.__name__: kind
    for kind in (Checkpoint, Round, Statics, FieldProgress, MacroModel, Knots, Field)
}


def encode(value: Any) -> Any:
    """Lists, dicts and numbers from which `decode` rebuilds a checkpoint."""
    if type(value) in _KINDS.values():
        fields = {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"kind": type(value).__name__, "fields": fields}
    if isinstance(value, tuple):
        return [encode(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "dtype"):
        # Arithmetic on the host and on the device may round differently, so the place is kept.
        host, values = isinstance(value, np.ndarray), np.asarray(value)
        values = np.stack([values.real, values.imag]) if np.iscomplexobj(values) else values
        return {"dtype": str(value.dtype), "host": host, "values": values.tolist()}
    return value


def decode(content: Any) -> Checkpoint:
    """The checkpoint that `encode` was given."""
    try:
        if isinstance(checkpoint := _decode(content), Checkpoint):
            return checkpoint
    except (LookupError, TypeError, ValueError, AttributeError):
        pass
    raise InputError("the checkpoint is damaged; give --overwrite alone, to start afresh")


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    if value.get("kind") == "Refinement":  # as commit 840102f stored it, with more fields
        kept = (field.name for field in dataclasses.fields(FieldProgress))
        return FieldProgress(**{key: value["fields"][key] for key in kept})
    if "kind" in value:
        return _KINDS[value["kind"]](**{key: _decode(v) for key, v in value["fields"].items()})
    array = np.array(value["values"], value["dtype"])
    array = np.asarray(array[0] + 1j * array[1], array.dtype) if np.iscomplexobj(array) else array
    return array if value["host"] else jnp.asarray(array)
