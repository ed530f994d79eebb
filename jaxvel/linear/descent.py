"""The one descent: any optax optimiser on any objective, inside one compiled loop."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxvel.linear.line_search import wolfe_search

LBFGS = optax.lbfgs(linesearch=wolfe_search(6))
_SETTLED = 5e-3  # steps this small, in the objective's units, end a descent
_STALLED = 1e-3  # and so does a line search that gains less than this share of the objective

Parameters = Float[Array, " parameter"]


class Descent(NamedTuple):
    """Where a descent stands.

    Attributes:
        steps: The optimiser's steps so far.
        evaluations: How often the objective was evaluated.
        parameters: The present point.
        state: The optimiser's.
        last_move: The size of the latest step; 0 if it gained nothing.
    """

    steps: Int[Array, ""]
    evaluations: Int[Array, ""]
    parameters: Parameters
    state: optax.OptState
    last_move: Float[Array, ""]


def descend(
    objective: Callable[[Parameters], Float[Array, ""]],
    start: Parameters,
    optimiser: optax.GradientTransformation,
    steps: ArrayLike,
    size_of: Callable[[Parameters], Float[Array, ""]] = jnp.linalg.norm,
    stalled: float = _STALLED,
) -> Descent:
    """Take at most so many `steps`, until their `size_of` is small or a search has `stalled`."""
    optimiser = optax.with_extra_args_support(optimiser)
    fresh = optimiser.init(start)
    # A line search keeps the value and gradient that it ends on. A first search of zero length then
    # supplies those at the start, and the objective is compiled once and not twice.
    searches = optax.tree.get(fresh, "grad") is not None

    def step(at: Descent) -> Descent:
        if searches:
            value, gradient = (optax.tree.get(at.state, key) for key in ("value", "grad"))
            value = jnp.minimum(value, 1e30)
        else:
            value, gradient = jax.value_and_grad(objective)(at.parameters)
        move, state = optimiser.update(
            gradient, at.state, at.parameters, value=value, grad=gradient, value_fn=objective
        )
        evaluations = jnp.asarray(optax.tree.get(state, "num_linesearch_steps", 1), jnp.int32)
        size = size_of(move)
        if searches:
            ending = {key: optax.tree.get(state, key) for key in ("value", "grad")}
            state = optax.tree.where(at.steps < 0, optax.tree.set(fresh, **ending), state)
            size = jnp.where(value - ending["value"] < stalled * jnp.abs(value), 0, size)
        return Descent(
            at.steps + 1, at.evaluations + evaluations, at.parameters + move, state, size
        )

    def unsettled(at: Descent) -> Array:
        # The first steps of a schedule with a warm-up, or of L-BFGS, may be small by design.
        early = at.steps < (3 if searches else jnp.floor_divide(steps, 2))
        return (at.steps < steps) & (early | (at.last_move > _SETTLED)) & jnp.isfinite(at.last_move)

    first = Descent(jnp.int32(-searches), jnp.int32(0), start, fresh, jnp.ones((), start.dtype))
    return jax.lax.while_loop(unsettled, step, first)
