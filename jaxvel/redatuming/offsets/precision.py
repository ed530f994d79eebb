"""Images and fields are computed in single precision, also where JAX is set to double."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def single(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """The function with JAX's 64-bit types turned off."""

    @wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with jax.enable_x64(False):
            return function(*args, **kwargs)

    return wrapped


def cast(tree: _Result, real: Any = np.float32) -> _Result:
    """The tree with all its real floating-point arrays of one type."""
    return jax.tree.map(
        lambda v: v.astype(real) if eqx.is_array(v) and v.dtype.kind == "f" else v, tree
    )
