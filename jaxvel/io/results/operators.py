"""The stored form of an operator table: an .npz of its arrays, with their layout as JSON."""

import dataclasses
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxvel.errors import InputError
from jaxvel.io.atomic import atomic_write
from jaxvel.io.seismic.segy.encoding import suffix_of
from jaxvel.io.text import shown
from jaxvel.model import Field, Knots, MacroModel
from jaxvel.operators import (
    Arrivals,
    EigenOperator,
    LocalOperator,
    OperatorTable,
    PhaseShiftOperator,
)
from jaxvel.operators.waves.beams import Beams
from jaxvel.operators.waves.rayleigh import Rayleigh
from jaxvel.operators.waves.recursive import Recursion
from jaxvel.operators.waves.stepping import Slabs
from jaxvel.survey.memory import require_memory

FORMAT, VERSION = "jaxvel-operator-table", 2
# Only these are ever built from a file. Their names and those of their fields are the format.
_KINDS = {
    kind.__name__: kind
    for kind in (
        *(OperatorTable, MacroModel, Knots, Arrivals, Beams, Recursion, Rayleigh, Slabs),
        *(Field, PhaseShiftOperator, EigenOperator, LocalOperator),
    )
}


def save_operator_table(path: str | Path, table: OperatorTable) -> None:
    """Write a table from `develop` as .npz, atomically and to the last bit."""
    suffix_of(path, (".npz",))
    arrays: dict[str, Any] = {}
    layout = {"format": FORMAT, "version": VERSION, "table": _encoded(table, "table", arrays)}
    with atomic_write(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, layout=json.dumps(layout), **arrays)


def load_operator_table(path: str | Path) -> OperatorTable:
    """Read what `save_operator_table` wrote. Arrays take JAX's current precision."""
    name = shown(path)
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        require_memory(2 * size, what=f"the table in {name}", cure="use fewer points")
        with np.load(path, allow_pickle=False) as arrays:
            layout = json.loads(str(arrays["layout"])) if "layout" in arrays else {}
            if layout.get("format") != FORMAT:
                raise InputError(f"{name} is not an operator table; give one that jaxvel stored")
            if layout["version"] > VERSION:
                raise InputError(
                    f"{name} has format version {layout['version']}, and this jaxvel reads up to "
                    f"{VERSION}; upgrade jaxvel"
                )
            table = _decoded(layout["table"], arrays)
        shapes = jax.eval_shape(table.green, 1.0).dipole.shape, table.arrivals.time.shape
        if set(shapes) != {(len(table.points), len(table.stations))}:
            raise ValueError("its arrays do not fit its points and stations")
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}; check the path") from None
    except Exception as error:  # zip, npy, JSON and shape checks each fail in their own ways
        cause = shown(error)[:80]
        raise InputError(f"{name} is damaged ({cause}); develop the table again") from None
    return table


def _encoded(value: Any, place: str, arrays: dict[str, Any]) -> Any:
    """The layout of `value`. Its arrays go into `arrays`."""
    if eqx.is_array(value):
        arrays[place] = np.asarray(value)
        return {"array": place}
    if not isinstance(value, eqx.Module):
        return value
    kind = type(value).__name__
    if _KINDS.get(kind) is not type(value):
        raise InputError(f"a table that holds a {kind} has no stored form; develop it in each run")
    names = (field.name for field in dataclasses.fields(value))
    fields = {key: _encoded(getattr(value, key), f"{place}.{key}", arrays) for key in names}
    return {"kind": kind, "fields": fields}


def _decoded(layout: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if not isinstance(layout, dict):
        return tuple(layout) if isinstance(layout, list) else layout
    if "array" in layout:
        if not np.isfinite(values := arrays[layout["array"]]).all():
            raise ValueError(f"{layout['array']} is not finite")
        return jnp.asarray(values, {"f": float, "c": complex, "i": jnp.int32}[values.dtype.kind])
    fields = {key: _decoded(value, arrays) for key, value in layout["fields"].items()}
    return _KINDS[layout["kind"]](**fields)
