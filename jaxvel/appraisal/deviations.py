"""Error maps of a model with an image, from models that fit its moveout just as well.

Each such model is one linearised update. It is driven by the residual moveout with its signs drawn
afresh block by block, and by roughness of the kind that the smoothing hides, in proportion to the
roughness that it let through.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from jaxvel.analysis.image.view import ImageView, without_depth
from jaxvel.chain.fit.field import PASSES, FieldFit, Outcome
from jaxvel.chain.fit.held_out import blocks, held_out
from jaxvel.chain.fit.preconditioner import Preconditioner
from jaxvel.chain.fit.prior import DAMPING, DELTA_STD
from jaxvel.model.nodes import field_of, layer_tops, level_of, node_columns
from jaxvel.redatuming.offsets.precision import single
from jaxvel.threads import in_threads

BOX = 3.3  # wavelengths over which a velocity is averaged
_DRAWS = 8
_DIRECTIONS = np.array(30, np.int32)  # of conjugate gradients in each
_DIM = 0.03  # of the median illumination, below which the ground counts as unlit
_RESTART = 0.1  # in log velocity, by which a start is clearly faster or slower
_LEAST_ROUGHNESS = 0.03  # in units of the prior, that even plain layers may hide
_NEAR, _FAR = 0.7, 0.4  # shares of a gather's weight at which its near part ends and its far begins

Pair = Float[np.ndarray, "2 x z"]


class Deviations:
    """The relative errors of an imaged model.

    Each cause is a pair of maps on the field's nodes, of velocity and of depth. It is computed when
    it is first asked for.

    Attributes:
        view: The image.
        below: The depth of each node below the ground, m.
        has_water: Whether its top layer is water.
    """

    def __init__(
        self, view: ImageView, fit: Callable[..., FieldFit], time_zero_std: float, has_water: bool
    ) -> None:
        """`fit` plans the view's fit, with any options of `FieldFit.of`."""
        self.view, self._plan, self._time_zero_std = view, fit, time_zero_std
        self.has_water = has_water
        model, grid = view.model, view.grid
        x, z = field_of(model).axes
        self._layer = (z > layer_tops(model)[1:-1, :, None]).sum(axis=0)
        self.below = z - grid.ground(x)[:, None]
        self._dz = z[1] - z[0]
        self._columns, steps = node_columns(model), (node_columns(model).spacing, self._dz)
        self._box = [2 * round(BOX * grid.wavelength / 2 / step) + 1 for step in steps]

    @cached_property
    def _fit(self) -> FieldFit:
        return self._plan()

    @cached_property
    def _index(self) -> Int[np.ndarray, "x z"]:
        """The unknown of each node."""
        return np.take_along_axis(np.asarray(self._fit.unknowns.index), self._layer[None], 0)[0]

    @cached_property
    def _slowness(self) -> Float[np.ndarray, "x z"]:
        values = np.asarray(self._fit.unknowns.values, float)[self._index]
        return np.exp(-values - level_of(self.view.model))

    @cached_property
    def lit(self) -> Bool[np.ndarray, "x z"]:
        """Where rays pass and the model has a reflection below."""
        illumination = single(eqx.filter_jit(FieldFit.illumination))(
            self._fit, self._fit.delays.weight
        )
        rays = self.smoothed(np.asarray(illumination)[self._index], 3, 3)
        bright = rays > _DIM * np.median(rays[rays >= 1e-3 * rays.mean()])
        beneath = np.maximum.accumulate(bright[:, ::-1], axis=1)[:, ::-1]
        is_covered = self.view.grid.is_covered(self._columns.x)[:, None]
        return beneath & is_covered & (self.below >= -self._dz)

    def smoothed(self, values: np.ndarray, *sizes: int) -> np.ndarray:
        """Maps on the nodes, averaged over so many columns along each axis, and so many rows."""
        return self._columns.filtered(
            ndimage.uniform_filter, values, *sizes, axis=-2, mode="nearest"
        )

    @cached_property
    def _best(self) -> Outcome:
        return jax.device_get(self._fit.at(self._fit.best_step()))

    @cached_property
    def _inverse(self) -> Preconditioner:
        return self._fit.preconditioner(self._best.weights)

    def effect(self, change: Float[np.ndarray, "x z"]) -> Pair:
        """What a change of log velocity does to its average, and to a vertical time's depth."""
        saved, depth = change * self._slowness, np.maximum(self.below, self._dz)
        mean = [self.smoothed(v, *self._box) for v in (saved, self._slowness)]
        return np.stack(
            [mean[0] / mean[1], saved.cumsum(axis=1) * self._dz / self._slowness / depth]
        )

    def _step(
        self, lag: np.ndarray, rough: np.ndarray | float = 0.0, kept: np.ndarray | bool = True
    ) -> np.ndarray:
        """The update for this moveout on the `kept` traces, and these misses of the prior."""
        fit, best = self._fit, self._best
        picks = np.asarray(fit.delays.weight) * kept
        lag = without_depth(lag, np.asarray(fit.delays.vertical), picks).astype(np.float32)
        fit = eqx.tree_at(lambda f: (f.delays.weight, f.lag), fit, (picks, lag))
        weights = replace(best.weights, traces=best.weights.traces * kept)
        # Without a cause, the prior and the wells are taken to be content with the model.
        targets = best.zeros[0], (best.before[1] + rough).astype(np.float32), *best.before[2:]
        return np.asarray(fit.solved(best.zeros[2], weights, targets, _DIRECTIONS, self._inverse))

    def drawn(self, scatter: float, roughness: float) -> Pair:
        """The rms of the random updates, with these factors on their two causes."""
        best, rng = self._best, np.random.default_rng(0)
        block = blocks(self.view, len(self._fit.lag))
        size = np.hypot(best.residuals[1][best.weights.prior > 0].std(), _LEAST_ROUGHNESS)

        def cause() -> tuple[np.ndarray, np.ndarray]:
            signs = rng.choice([-1, 1], block.max(axis=1) + 1)[*block, None]
            rough = roughness * size * rng.normal(size=len(best.weights.prior))
            return scatter * signs * best.left, rough

        steps = self._side_by_side(lambda own: self._step(*own), (cause() for _ in range(_DRAWS)))
        return np.sqrt(np.mean([self.effect(step[self._index]) ** 2 for step in steps], axis=0))

    def _side_by_side(self, solve: Callable, causes: Iterable) -> Iterator[np.ndarray]:
        jax.block_until_ready((self._fit, self._inverse))  # which the threads would each compute
        return in_threads(solve, causes)

    @cached_property
    def halves(self) -> Pair:
        """Half the difference between the updates from near and from far offsets."""
        weight = np.asarray(self._fit.delays.weight)
        order = np.cumsum(weight, axis=1) / (weight.sum(axis=1, keepdims=True) + 1e-30)
        solve = partial(self._step, np.asarray(self._best.left), 0.0)
        near, far = self._side_by_side(solve, (order < _NEAR, order > _FAR))
        return np.abs(self.effect((near - far)[self._index])) / 2

    @cached_property
    def restarted(self) -> Pair:
        """Half the difference between the fits that carry on from a faster and a slower start.

        Each start gives its weight to other events, if the image holds events that disagree.
        """
        fit, best = self._fit, self._best
        lift = np.zeros_like(best.step)
        below = np.asarray(fit.unknowns.index)[1:] if self.has_water else fit.unknowns.index
        lift[below] = _RESTART

        def carried_on(start: np.ndarray) -> np.ndarray:
            step = jax.device_put(start)
            targets = *best.zeros[:2], DAMPING**0.5 * start, best.zeros[3]
            for _ in range(PASSES):
                step = fit.solved(step, fit.at(step).weights, targets, _DIRECTIONS, self._inverse)
            return np.asarray(step)

        faster, slower = self._side_by_side(carried_on, (best.step + lift, best.step - lift))
        return np.abs(self.effect((faster - slower)[self._index])) / 2

    @cached_property
    def pending(self) -> Pair:
        """The update that the moveout still asks for."""
        return np.abs(self.effect(np.asarray(self._best.step)[self._index]))

    @cached_property
    def assumed(self) -> Pair:
        """From time zero, and from δ where no well fixes it."""
        fit, std = self._fit, self._time_zero_std
        untied = np.asarray(fit.unknowns.anisotropic)[self._layer]
        untied &= self._layer > fit.wells.deepest_layer(self.view.model)
        from_delta = np.abs(self.effect(DELTA_STD * untied))
        if not std:
            return from_delta
        late = self.effect(
            self._step(np.full(fit.lag.shape, std / self.view.grid.period))[self._index]
        )
        late[1] = np.hypot(
            late[1], std / self._slowness[:, :1] / 4 / np.maximum(self.below, self._dz)
        )
        return np.hypot(late, from_delta)

    @cached_property
    def gain(self) -> float:
        """The share of the misfit of half the points that an update from the other half removes."""
        fit, lag = self._fit, np.asarray(self._fit.lag)
        out = held_out(self.view, len(lag))[0]
        step = self._step(lag, -np.asarray(self._best.before[1]), ~out)
        left = np.asarray(fit.at(jnp.asarray(step)).left)
        after, before = ((self._best.weights.traces * out * v**2).sum() for v in (left, lag))
        return float(1 - after / (before + 1e-30))

    def anisotropy_demand(self) -> tuple[float, float]:
        """The greatest η that a layer would take if it were free, and the share of misfit saved."""
        model, left = self.view.model, self._best.left
        vars(self).pop("_fit", None)  # whose rays would take as much memory as the next fit's
        fit = self._plan(model=replace(model, thomsen=np.zeros((model.layers + 1, 2), np.float32)))  # type: ignore[arg-type]
        free = jax.device_get(fit.at(fit.best_step()))
        after, before = ((free.weights.traces * v**2).sum() for v in (free.left, left))
        epsilon, delta = free.step[fit.unknowns.thomsen_index[: model.layers]].T
        return float((epsilon - delta).max(initial=0)), float(1 - after / (before + 1e-30))
