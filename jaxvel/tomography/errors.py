"""Error maps of a line's model, from models that fit its moveout just as well.

Each such model is one linearised update. It is driven by the residual moveout with its signs drawn
afresh block by block, and by roughness of the kind that the smoothing hides, in proportion to the
roughness that it let through.
"""

from dataclasses import replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxvel.tomography.least_squares import Equations, Times, Vector
from jaxvel.tomography.prior import DELTA_STD
from jaxvel.tomography.update import Linearised

BOX = 3.3  # wavelengths over which a velocity is averaged
_DRAWS = 8
_DIM = 0.03  # of the median illumination, below which the ground counts as unlit
_LEAST_ROUGHNESS = 0.03  # in units of the prior, that even plain layers may hide

Pair = Float[np.ndarray, "2 x z"]


class Errors:
    """The relative errors of a measured model, which was or would be fitted with this `smoothing`.

    Each cause is a pair of maps on the field's nodes, of velocity and of depth. It is computed when
    it is first asked for.

    Attributes:
        lit: Where rays pass and the model has a reflection below.
    """

    def __init__(self, linear: Linearised, smoothing: float, time_zero_std: float) -> None:
        self.linear, self.smoothing, self._time_zero_std = linear, smoothing, time_zero_std
        self._effect = _Effect(linear)
        self.lit: Bool[np.ndarray, "x z"] = self._effect.lit

    @cached_property
    def _step(self) -> Vector:
        return self.linear.step(self.smoothing)[0]

    @cached_property
    def _equations(self) -> Equations:
        return self.linear.equations(self.smoothing, self._step)

    @cached_property
    def _left(self) -> Times:
        return self.linear.lag - self.linear.jacobian(self._step)

    def _response(self, lag: Times, equations: Equations | None = None) -> Pair:
        """To this moveout alone."""
        still = 0 * self._equations.prior.target
        return self._effect((equations or self._equations).solve(lag, still))

    def drawn(self, scatter: float, roughness: float) -> Pair:
        """The rms of the random updates, with these factors on their two causes."""
        found, left, prior = self.linear.found, self._left, self._equations.prior
        grid, rng = found.grid, np.random.default_rng(0)
        band = (found.time // (2 * grid.period)).astype(int)
        column = ((found.points.x - grid.start) // (4 * grid.wavelength)).astype(int)
        block = band + (band.max() + 1) * column
        size = np.hypot((prior.matrix @ self._step - prior.target).std(), _LEAST_ROUGHNESS)
        draws = []
        for _ in range(_DRAWS):
            lag = scatter * left * rng.choice([-1, 1], block.max() + 1)[block, None]
            rough = roughness * size * rng.normal(size=len(prior.target))
            draws.append(self._effect(self._equations.solve(lag, rough)))
        return np.sqrt(np.mean(np.square(draws), axis=0))

    @cached_property
    def halves(self) -> Pair:
        """Half the difference between the updates from near and from far offsets."""
        weight = self.linear.jacobian.weight
        order = np.cumsum(weight, axis=1) / weight.sum(axis=1, keepdims=True)
        halves = order < 0.7, order > 0.4
        near, far = (self._response(self._left, _part(self._equations, own)) for own in halves)
        return np.abs(near - far) / 2

    @cached_property
    def pending(self) -> Pair:
        """The update that the moveout still asks for."""
        return np.abs(self._effect(self._step))

    @cached_property
    def assumed(self) -> Pair:
        """From time zero, and from δ where no well fixes it."""
        linear, effect, std = self.linear, self._effect, self._time_zero_std
        deepest = max((well.layer for well in linear.knowledge.wells), default=-1)
        untied = linear.unknowns.anisotropic & (np.arange(linear.model.layers + 1) > deepest)
        delta = np.zeros(linear.unknowns.size)
        delta[linear.unknowns.index[untied]] = DELTA_STD
        if not std:
            return np.abs(effect(delta))
        late = self._response(np.full(self._left.shape, std / linear.found.grid.period))
        late[1] = np.hypot(late[1], std * effect.velocity[:, :1] / 4 / effect.depth)
        return np.hypot(late, effect(delta))

    @cached_property
    def gain(self) -> float:
        """The share of the held-out misfit that the pending update removes."""
        linear, out = self.linear, self.linear.fold(0) | self.linear.fold(2)
        before = (self._equations.weight * linear.lag**2)[out].sum()
        return float(1 - linear.held_out(self._equations, out, self._step) / (before + 1e-30))

    def anisotropy_demand(self) -> tuple[float, float]:
        """The greatest η that a layer would take if it were free, and the share of misfit saved."""
        linear = self.linear
        thomsen = jax.device_put(np.zeros((linear.model.layers + 1, 2), np.float32))
        free = replace(
            linear,
            model=replace(linear.model, thomsen=thomsen),
            knowledge=replace(linear.knowledge, anisotropy=True, wells=()),
        )
        step = free.step(self.smoothing)[0]
        weight = free.equations(self.smoothing, step).weight
        after, before = (
            (weight * v**2).sum() for v in (free.lag - free.jacobian(step), self._left)
        )
        at = free.unknowns.thomsen_index[:-1][free.unknowns.anisotropic[:-1]]
        return float(step[at].max(initial=0)), float(1 - after / (before + 1e-30))


def _part(equations: Equations, kept: np.ndarray) -> Equations:
    jacobian = replace(equations.jacobian, weight=equations.jacobian.weight * kept)
    return replace(equations, jacobian=jacobian, weight=equations.weight * kept)


class _Effect:
    """What a step does to the averaged velocity, and to the depth of a given vertical time."""

    def __init__(self, linear: Linearised) -> None:
        unknowns, grid = linear.unknowns, linear.found.grid
        x, z = unknowns.field.axes
        layer = (z > unknowns.tops[1:-1, :, None]).sum(axis=0)
        self.index = np.take_along_axis(unknowns.index, layer[None], 0)[0]
        self.velocity = np.exp(unknowns.values[self.index] + float(linear.model.log_velocity[0, 0]))
        self.dz = z[1] - z[0]
        self.depth = np.maximum(z - np.interp(x, grid.origins, grid.surface)[:, None], self.dz)
        self.box = [2 * round(BOX * grid.wavelength / 2 / (v[1] - v[0])) + 1 for v in (x, z)]

        rays = ndimage.uniform_filter(
            linear.illumination[self.index] * (self.index < unknowns.nodes), 3
        )
        bright = rays > _DIM * np.median(rays[rays > 1e-3 * rays.mean()])
        beneath = np.maximum.accumulate(bright[:, ::-1], axis=1)[:, ::-1]
        covered = (x >= grid.covered[0]) & (x <= grid.covered[1])
        self.lit = (
            beneath
            & covered[:, None]
            & (z >= np.interp(x, grid.origins, grid.surface)[:, None] - self.dz)
        )

    def __call__(self, step: Vector) -> Float[np.ndarray, "2 x z"]:
        slowness = 1 / self.velocity
        saved = step[self.index] * slowness
        mean = [ndimage.uniform_filter(v, self.box, mode="nearest") for v in (saved, slowness)]
        return np.stack(
            [mean[0] / mean[1], np.cumsum(saved, axis=1) * self.dz / slowness / self.depth]
        )
