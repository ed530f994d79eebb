"""The gradient update: descent on the misalignment of the gathers of all depth points."""

import math
from dataclasses import dataclass, replace

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, ArrayLike

from jaxvel.analysis.focusing.losses import AbstractLoss
from jaxvel.redatuming.kirchhoff.gathers import Gathers, shifted_loss
from jaxvel.survey.signals import ramp
from jaxvel.tomography.imaging.gathers import BLOCK, PointGathers
from jaxvel.tomography.least_squares import Equations, Times, Vector

_CYCLE = 0.45  # periods of moveout beyond which a trace would pull towards the wrong cycle
_CURVATURE = 1.2 * (2 * math.pi) ** 2  # of a loss of order 1, against a mean squared lag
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
    """

    optimiser: optax.GradientTransformation
    loss: AbstractLoss
    steps: int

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
        rows = np.arange(BLOCK * math.ceil(count / BLOCK)).reshape(-1, BLOCK)
        blocks = [points.take(own % count) for own in rows]
        blocks = [
            eqx.tree_at(lambda b: b.gathers.trust, b, b.gathers.trust * (own < count)[:, None])
            for b, own in zip(blocks, rows, strict=True)
        ]
        shares = [usual * b.gathers.trust.sum() / _CURVATURE for b in blocks]
        blocks, evaluations = jax.device_put(blocks), 0

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal evaluations
            step, evaluations = (
                start + equations.unscale(scaled[:size].astype(float)),
                evaluations + 1,
            )
            times = (delay + equations.jacobian(step)).astype(np.float32)
            parts = [
                _misalignment(self.loss, b.spectra, b.gathers, times[own % count])
                for b, own in zip(blocks, rows, strict=True)
            ]
            slopes = np.concatenate(
                [s * np.asarray(p[1]) for s, p in zip(shares, parts, strict=True)]
            )
            value, gradient = equations.penalty(step)
            gradient = equations.scale_gradient(
                gradient + equations.jacobian.adjoint(slopes[:count])
            )
            value += sum(s * float(p[0]) for s, p in zip(shares, parts, strict=True))
            return value, np.pad(gradient, (0, len(scaled) - size)).astype(np.float32)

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
