"""Error maps of a line's model, from models that fit its moveout just as well.

Each such model is one linearised update. It is driven by the residual moveout with its signs drawn
afresh block by block, by a false curvature that an event keeps all along the line, and by
roughness of the kind that the smoothing hides, in proportion to the roughness that it let through.
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxvel.tomography.least_squares import Equations, Vector
from jaxvel.tomography.prior import DELTA_STD
from jaxvel.tomography.update import Linearised

BOX = 3.3  # wavelengths over which a velocity is averaged
_DRAWS = 8
_DIM = 0.03  # of the median illumination, below which the ground counts as unlit
_LEAST_ROUGHNESS = 0.03  # in units of the prior, that even plain layers may hide

Map = Float[np.ndarray, "x z"]


@dataclass(frozen=True)
class Errors:
    """Relative errors on the field's nodes, by cause. Each is a pair: of velocity and of depth.

    Attributes:
        lit: Where rays pass and the model has a reflection below.
        noise: From the moveout's errors and from smoothing.
        halves: Half the difference between the updates from near and from far offsets.
        pending: The update that the moveout still asks for.
        assumed: From time zero, and from δ where no well fixes it.
        gain: The share of the held-out misfit which that update removes.
    """

    lit: Bool[np.ndarray, "x z"]
    noise: Float[np.ndarray, "2 x z"]
    halves: Float[np.ndarray, "2 x z"]
    pending: Float[np.ndarray, "2 x z"]
    assumed: Float[np.ndarray, "2 x z"]
    gain: float


def estimate_errors(linear: Linearised, smoothing: float, time_zero_std: float) -> Errors:
    """The errors of a measured model, which was or would be fitted with this `smoothing`."""
    found, jacobian, rng = linear.found, linear.jacobian, np.random.default_rng(0)
    grid, step = found.grid, linear.step(smoothing)[0]
    equations, left = linear.equations(smoothing, step), linear.lag - jacobian(step)
    still, effect = 0 * equations.prior.target, _Effect(linear)

    shape = jacobian.moveout(np.asarray(found.points.gathers.angle) ** 2)
    shape *= (np.median(linear.rms(left)) / (linear.rms(shape) + 1e-9))[:, None]
    band = (found.time // (2 * grid.period)).astype(int)
    block = band + (band.max() + 1) * (
        (found.points.x - grid.start) // (4 * grid.wavelength)
    ).astype(int)
    miss = equations.prior.matrix @ step - equations.prior.target
    draws = []
    for _ in range(_DRAWS):
        lag = left * rng.choice([-1, 1], block.max() + 1)[block, None]
        lag += shape * rng.normal(size=band.max() + 1)[band, None]
        rough = np.hypot(miss.std(), _LEAST_ROUGHNESS) * rng.normal(size=len(still))
        draws.append(effect(equations.solve(lag, rough)))

    order = np.cumsum(jacobian.weight, axis=1) / jacobian.weight.sum(axis=1, keepdims=True)
    near, far = (_part(equations, own).solve(left, still) for own in (order < 0.7, order > 0.4))
    late = np.full(left.shape, time_zero_std / grid.period)
    assumed = effect(equations.solve(late, still)) if time_zero_std else 0 * draws[0]
    assumed[1] = np.hypot(assumed[1], time_zero_std * effect.velocity[:, :1] / 4 / effect.depth)
    untied = linear.unknowns.anisotropic & (
        np.arange(linear.model.layers + 1)
        > max((w.layer for w in linear.knowledge.wells), default=-1)
    )
    delta = np.zeros(len(step))
    delta[linear.unknowns.index[untied]] = DELTA_STD
    out = linear.fold(0) | linear.fold(2)
    before = (equations.weight * linear.lag**2)[out].sum()
    return Errors(
        effect.lit,
        np.sqrt(np.mean(np.square(draws), axis=0)),
        np.abs(effect(near - far)) / 2,
        np.abs(effect(step)),
        np.hypot(assumed, effect(delta)),
        float(1 - linear.held_out(equations, out, step) / (before + 1e-30)),
    )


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


def anisotropy_demand(linear: Linearised, smoothing: float) -> tuple[float, float]:
    """The greatest η that a layer would take if it were free, and the share of misfit saved."""
    thomsen = jnp.zeros((linear.model.layers + 1, 2), np.float32)
    free = replace(
        linear,
        model=replace(linear.model, thomsen=thomsen),
        knowledge=replace(linear.knowledge, anisotropy=True, wells=()),
    )
    step = free.step(smoothing)[0]
    weight, own = free.equations(smoothing, step).weight, linear.step(smoothing)[0]
    after, before = (
        (weight * (v.lag - v.jacobian(s)) ** 2).sum() for v, s in ((free, step), (linear, own))
    )
    at = free.unknowns.thomsen_index[:-1][free.unknowns.anisotropic[:-1]]
    return float(step[at].max(initial=0)), float(1 - after / (before + 1e-30))
