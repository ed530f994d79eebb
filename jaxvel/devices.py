"""Loops over separately compiled programs, whose arrays stay where they are.

Arrays on a device are cut and joined there, so that a loop makes no transfer. Those on the host
are left to NumPy, which compiles nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxvel.threads import in_threads

_Tree = TypeVar("_Tree")


def is_traced(tree: PyTree) -> bool:
    """Whether any of its arrays is under a JAX transformation, or `jit` is tracing all work."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((tree, _zero())))


def matmul(first: Any, second: Any) -> Array:
    """`first @ second` in full precision. Accelerators otherwise keep ten bits or fewer."""
    return jnp.matmul(first, second, precision="highest")


def _on_host(tree: PyTree) -> bool:
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def stacked(trees: Sequence[_Tree], count: int = 0) -> _Tree:
    """One tree with a new first axis. The last is repeated until there are `count`."""
    padded = [*trees, *[trees[-1]] * (count - len(trees))]
    return jax.tree.map(lambda *v: np.stack(v), *padded) if _on_host(padded) else _stack(padded)


def rows(tree: _Tree) -> Iterator[_Tree]:
    """The slices along the first axis."""
    numbers = range(len(jax.tree.leaves(tree)[0]))
    if _on_host(tree):
        yield from (jax.tree.map(lambda v, k=k: v[k, ...], tree) for k in numbers)
        return
    index = _zero()
    for _ in numbers:
        row, index = _row(tree, index)
        yield row


def by_blocks(function: Callable[[Any], _Tree], tree: PyTree, size: int, *, traced: bool) -> _Tree:
    """A `function` of `size` rows at a time, for any number of rows.

    The last block runs round to the first rows, and a scalar counts for every row. Say whether the
    tree, or anything else that the function uses, is `traced`.
    """
    count = len(jax.tree.leaves(tree)[0])
    starts = np.arange(0, count, size, dtype=np.int32)
    if traced:
        found = jax.lax.map(lambda start: function(_block(tree, start, size)[0]), starts)
        return jax.tree.map(lambda v: v.reshape(-1, *v.shape[2:])[:count], found)
    if _on_host(tree):
        parts = in_threads(function, (_cut(np, tree, start, size) for start in starts))
        return jax.tree.map(lambda *v: np.concatenate(v)[:count], *parts)

    def blocks() -> Iterator[PyTree]:
        start = _zero()
        for _ in starts:
            block, start = _block(tree, start, size)
            yield block

    return joined(list(in_threads(function, blocks())), count, 0)


@jax.jit(static_argnums=(1, 2))
def joined(parts: Sequence[_Tree], count: int, axis: int) -> _Tree:
    """The first `count` entries of the parts, laid end to end along an axis."""
    whole = jax.tree.map(lambda *v: jnp.concatenate(v, axis), *parts)
    return jax.tree.map(lambda v: jax.lax.slice_in_dim(v, 0, count, axis=axis), whole)


def _cut(xp: Any, tree: _Tree, start: Any, size: int) -> _Tree:
    index = (start + np.arange(size, dtype=np.int32)) % len(jax.tree.leaves(tree)[0])
    return jax.tree.map(lambda v: v[index] if v.ndim else xp.broadcast_to(v, size), tree)


@jax.jit(static_argnums=2)
def _block(tree: _Tree, start: Int[Array, ""], size: int) -> tuple[_Tree, Int[Array, ""]]:
    return _cut(jnp, tree, start, size), start + size


@jax.jit
def _row(tree: _Tree, index: Int[Array, ""]) -> tuple[_Tree, Int[Array, ""]]:
    return jax.tree.map(lambda v: v[index], tree), index + 1


@jax.jit
def _stack(trees: Sequence[_Tree]) -> _Tree:
    return jax.tree.map(lambda *v: jnp.stack(v), *trees)


@jax.jit
def _zero() -> Int[Array, ""]:
    return jnp.zeros((), jnp.int32)
