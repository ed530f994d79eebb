"""The gradient update: descent on the misalignment of the gathers of all depth points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, ArrayLike

from jaxvel.analysis.focusing.losses import AbstractLoss
from jaxvel.redatuming.kirchhoff.gathers import Gathers, shifted_loss
from jaxvel.survey.signals import ramp
from jaxvel.tomography.imaging.gathers import PointGathers, in_blocks
from jaxvel.tomography.imaging.precision import single
from jaxvel.tomography.least_squares import Equations, Times, Vector

_CYCLE = 0.45  # periods of moveout beyond which a trace would pull towards the wrong cycle
_PROBE = 0.3  # periods at grazing incidence, of the moveout by which the loss is gauged
_PADDING = 4096  # unknowns, so that the optimiser is seldom compiled again
_STALLED = 1e-3
_LBFGS = optax.chain(optax.scale_by_lbfgs(), optax.scale(-1.0))


@dataclass(frozen=True)
class Descent:
    """How to descend. The rays' sums are sparse and stay on the host, and so does the loop.

    Attributes:
        optimiser: Any optax optimiser. L-BFGS with backtracking stands in for one with a line
            search, which would have to trace the objective.
        loss: The measure of misalignment.
        steps: The most steps.
        devices: Those that share the depth points, block by block.
    """

    optimiser: optax.GradientTransformation
    loss: AbstractLoss
    steps: int
    devices: Sequence[jax.Device]

    @single
    def run(
        self, equations: Equations, points: PointGathers, delay: Times, left: Times, start: Vector
    ) -> tuple[Vector, int]:
        """The step that is reached from `start`, and how often the loss was evaluated.

        The traces already have a `delay`. Those whose moveout that is `left` would skip a cycle
        are tapered away. Both are in periods.
        """
        first = (equations.weight > 0).argmax(axis=1)[:, None]
        inside = ramp((_CYCLE - np.abs(left - np.take_along_axis(left, first, 1))) / 0.2)
        weight = equations.weight * np.minimum.accumulate(
            np.where(equations.weight > 0, inside, 1), axis=1
        )
        usual, count, size = np.percentile(weight, 99) + 1e-30, len(weight), len(start)
        trust = np.minimum(weight / usual, 1).astype(np.float32)
        points = replace(
            points, gathers=replace(points.gathers, trust=trust, precritical=1 + 0 * trust)
        )
        rows = in_blocks(count)
        blocks = [points.take(own % count) for own in rows]
        blocks = [
            eqx.tree_at(lambda b: b.gathers.trust, b, b.gathers.trust * (own < count)[:, None])
            for b, own in zip(blocks, rows, strict=True)
        ]
        shares = np.array([block.gathers.trust.sum() for block in blocks])
        blocks, evaluations = list(map(jax.device_put, blocks, cycle(self.devices))), 0

        def misalignment(times: Times) -> tuple[float, Times]:
            nonlocal evaluations
            evaluations += 1
            each = zip(blocks, times.astype(np.float32)[rows % count], strict=True)
            parts = [_misalignment(self.loss, b.spectra, b.gathers, own) for b, own in each]
            values, slopes = (np.array(v) for v in zip(*parts, strict=True))
            return shares @ values, np.concatenate(shares[:, None, None] * slopes)[:count]

        # The loss is scaled to curve as the squared lags do, which sets it against the prior.
        aligned = delay + equations.jacobian(start) + left
        probe = equations.jacobian.moveout(_PROBE * np.asarray(points.gathers.angle) ** 2)
        bend = (misalignment(aligned + probe)[1] - misalignment(aligned - probe)[1]) * probe
        scale = 4 * (weight * probe**2).sum() / max(bend.sum(), 1e-30) * (bend.sum() > 0)

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            step = start + equations.unscale(scaled[:size].astype(float))
            loss, slopes = misalignment(delay + equations.jacobian(step))
            value, gradient = equations.penalty(step)
            gradient += equations.jacobian.adjoint(scale * slopes)
            gradient = np.pad(equations.scale_gradient(gradient), (0, len(scaled) - size))
            return value + scale * loss, gradient.astype(np.float32)

        scaled = np.zeros(_PADDING * math.ceil(size / _PADDING), np.float32)
        searches = optax.tree.get(self.optimiser.init(scaled), "grad") is not None
        optimiser = _LBFGS if searches else self.optimiser
        state, (value, gradient) = optimiser.init(scaled), objective(scaled)
        best = value, scaled
        for number in range(self.steps):
            move, state = _update(optimiser, gradient, state, scaled, np.float32(value))
            for length in (1, 0.3, 0.05, 0.005) if searches else (1,):
                trial = scaled + np.float32(length) * np.asarray(move)
                new, gradient = objective(trial)
                if new < value:
                    break
            if searches and (
                new >= value
                or (number > 4 and value - new < _STALLED * abs(best[0] - value) + 1e-2)
            ):
                break
            scaled, value = trial, new
        scaled = scaled if value < best[0] else best[1]
        return start + equations.unscale(scaled[:size].astype(float)), evaluations


@eqx.filter_jit
def _misalignment(
    loss: AbstractLoss, spectra: Array, gathers: Gathers, times: Array
) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda t: shifted_loss(spectra, gathers, t * gathers.period, loss))(
        times
    )


@eqx.filter_jit
def _update(
    optimiser: optax.GradientTransformation,
    gradient: ArrayLike,
    state: optax.OptState,
    parameters: ArrayLike,
    value: ArrayLike,
) -> tuple:
    return optax.with_extra_args_support(optimiser).update(gradient, state, parameters, value=value)
