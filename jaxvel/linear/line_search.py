"""A line search that names its objective once.

optax's zoom search names it twice, which doubles the longest compilation of a run, and its
backtracking search leaves out the curvature condition on which L-BFGS depends.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from jaxvel.devices import matmul

_DECREASE, _CURVATURE = 1e-4, 0.9  # the weak Wolfe conditions


class SearchState(NamedTuple):
    """The point that the last search ended on, under the names that optax's searches use."""

    value: Float[Array, ""]
    grad: Float[Array, " parameter"]
    num_linesearch_steps: Int[Array, ""]


def wolfe_search(most: int) -> optax.GradientTransformationExtraArgs:
    """Scale a step of a parameter vector, by doubling and bisection in at most `most` trials."""

    def init(params: Any) -> SearchState:
        return SearchState(jnp.asarray(jnp.inf, params.dtype), jnp.zeros_like(params), jnp.int32(0))

    def update(
        updates: Any,
        state: Any,
        params: Any,
        *,
        value: Array,
        grad: Array,
        value_fn: Callable,
        **_: Any,
    ) -> tuple[Array, SearchState]:
        slope = matmul(grad, updates)

        def trial(carry: tuple) -> tuple:
            length, low, high, best, _ = carry
            new_value, new_grad = jax.value_and_grad(value_fn)(params + length * updates)
            falls = new_value <= value + _DECREASE * length * slope
            low, high = jnp.where(falls, length, low), jnp.where(falls, high, length)
            best = SearchState(
                jnp.where(falls, new_value, best.value),
                jnp.where(falls, new_grad, best.grad),
                best.num_linesearch_steps + 1,
            )
            following = jnp.where(jnp.isinf(high), 3 * low, low + 0.35 * (high - low))
            done = falls & (matmul(new_grad, updates) >= _CURVATURE * slope)
            return following, low, high, best, done | (best.num_linesearch_steps >= most)

        one = jnp.ones_like(value)
        first: tuple = one, 0 * one, jnp.inf * one, SearchState(value, grad, jnp.int32(0)), False
        last = jax.lax.while_loop(lambda carry: ~carry[-1], trial, first)
        return last[1] * updates, last[3]

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
