"""The unknowns of a field as one vector, and the model that they make."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxvel.model import MacroModel
from jaxvel.model.nodes import field_of, layer_rows, with_field

_LEAST_ETA = 0.02  # by which ε may fall short of δ; thin beds and shales never do
_THOMSEN_RANGE = -0.2, 0.6  # of ε and δ in sedimentary rock
_SHARED = 32  # rows that the layers of a column usually share, at most; room keeps one size
_LARGEST_STEP = 0.25  # in log velocity, over which fixed rays hold


class Unknowns(eqx.Module):
    """The log velocity of each layer at the nodes in and around it, and any ε and δ.

    Each column of the field has the same number of `slots`, which its layers fill from the top.
    A last column holds each layer's ε and δ. So neighbouring nodes stay close in the vector.

    Attributes:
        start: The model for a step of zero, on nodes. It has ε and δ, which may be 0.
        index: The unknown of every node. Those outside a layer take the nearest in their column.
        values: The unknowns' values in the start.
        anisotropic: Which layers' ε and δ may change.
        slots: Unknowns in each column.
    """

    start: MacroModel
    index: Int[Array, "layer x z"]
    values: Float[Array, " unknown"]
    anisotropic: Bool[Array, " layer"]
    slots: int = eqx.field(static=True)

    @staticmethod
    def of(model: MacroModel, anisotropic: Bool[np.ndarray, " layer"], layers: int) -> "Unknowns":
        """Those of a model on nodes, of which only the first `layers` are no spare ones."""
        (first, last), field = layer_rows(model), field_of(model)
        nodes, counts = np.asarray(field.values), last - first + 1
        counts[layers:] = 0
        slots = 16 * -(-max(int(counts.sum(axis=0).max()), nodes.shape[2] + _SHARED) // 16)
        offset = np.cumsum(counts, axis=0) - counts + slots * np.arange(nodes.shape[1])
        row = np.clip(np.arange(nodes.shape[2]), first[..., None], last[..., None])
        index = ((offset - first)[..., None] + row).astype(np.int32)
        index[layers:], row[layers:] = index[layers - 1], row[layers - 1]
        values = np.zeros(slots * (nodes.shape[1] + 1), np.float32)
        values[index] = np.take_along_axis(nodes, row, axis=2)
        thomsen = np.zeros((len(nodes), 2), np.float32) if model.thomsen is None else model.thomsen
        start = replace(model, field=replace(field, values=values[index]), thomsen=thomsen)  # type: ignore[arg-type]
        fields: tuple = start, index, values, anisotropic, slots
        unknowns = Unknowns(*fields)
        values[unknowns.thomsen_index] = thomsen
        return unknowns

    @property
    def thomsen_index(self) -> Int[np.ndarray, "layer 2"]:
        """The unknowns of each layer's ε and δ."""
        layers, columns, _ = self.index.shape
        return columns * self.slots + np.arange(2 * layers, dtype=np.int32).reshape(-1, 2)

    @property
    def is_used(self) -> Bool[np.ndarray, " layer"]:
        """Which layers are no spare ones; on the host."""
        first = np.asarray(self.index)[:, 0, 0]
        return np.diff(first, prepend=-1) > 0

    def __call__(self, step: Float[Array, " unknown"]) -> MacroModel:
        """The model after a step, whose boundaries keep their vertical times."""
        model = with_field(self.start, (self.values + step)[self.index])
        change = self.anisotropic[:, None] * step[self.thomsen_index]
        return replace(model, thomsen=model.thomsen + change)  # type: ignore[operator]

    def physical(self, step: Float[Array, " unknown"]) -> MacroModel:
        """The same, with ε and δ kept to those of real rock."""
        model = self(step)
        epsilon, delta = jnp.clip(model.thomsen, *_THOMSEN_RANGE).T
        epsilon = jnp.maximum(epsilon, delta - _LEAST_ETA)
        return replace(model, thomsen=jnp.stack([epsilon, delta], axis=1))

    def gathered(self, by_term: Float[Array, " term"]) -> Float[Array, " unknown"]:
        """The sum for each unknown of values that belong to the terms of `Delays`."""
        total = jnp.zeros_like(self.values).at[self.index.ravel()].add(by_term[: self.index.size])
        return total.at[self.thomsen_index.ravel()].set(by_term[-self.thomsen_index.size :])


def limited(step: Float[Array, " unknown"]) -> Float[Array, " unknown"]:
    """The step, saturated smoothly where the round's rays stop holding."""
    return _LARGEST_STEP * jnp.tanh(step / _LARGEST_STEP)
