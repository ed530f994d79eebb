"""The guard against second derivatives that would be wrong."""

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from jaxvel.errors import InputError


@jax.custom_jvp
def differentiable_once(values: PyTree) -> PyTree:
    """The same floating-point values, in which a second derivative raises an error."""
    return values


@differentiable_once.defjvp
def _first_derivative(primals: tuple, tangents: tuple) -> tuple:
    return jax.tree.map(_REFUSAL.bind, primals[0]), tangents[0]


def _refuse(*_: object) -> None:
    raise InputError(
        "second derivatives through the redatuming would be wrong, since traces are interpolated "
        "linearly along fixed rays; use differences of gradients, or Gauss-Newton products of "
        "`jvp` and `vjp` of the gathers"
    )


# The identity. A primitive keeps its rule where a loop's partial evaluation drops a custom one.
_REFUSAL = Primitive("differentiated_once")
_REFUSAL.def_impl(lambda value: value)
_REFUSAL.def_abstract_eval(lambda value: value)
mlir.register_lowering(_REFUSAL, lambda _, value: [value])
batching.defvectorized(_REFUSAL)
ad.primitive_jvps[_REFUSAL] = _refuse
