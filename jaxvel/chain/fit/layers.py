"""The problem linearised about a model: error bars, lateral variation, and the pull of priors.

Residual lags in the gathers are regressed on the parameters of `Change`. The covariance has two
parts. One is the scatter of the lags themselves, by the sandwich formula with neighbouring gathers
taken as correlated. The other is what scatter cannot show: a smooth false moveout on each boundary,
from phase changes and interference, and an error in each horizon's time. All layers are solved
together, so each inherits the errors of those above.
"""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxvel.analysis.focusing.moveout import about_mean
from jaxvel.analysis.horizons.finding import Horizons
from jaxvel.chain.change import Change
from jaxvel.chain.fit.knowledge import Priors
from jaxvel.chain.view import View
from jaxvel.devices import rows, stacked
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import horizontal

# The next five are calibrated by experiments/calibration.py. Sizes of errors are in periods.
_VELOCITY_SCALE, _DEPTH_SCALE = 0.7, 0.85
_FALSE_MOVEOUT = 0.004
_HORIZON_ERROR = 0.02
_SCATTER_SHARE = 0.25
_BEYOND = 0.15  # depths
_CORRELATED_KNOTS = 8
_SIGNIFICANT = 4.0  # standard deviations at which a lateral mode is admitted
_LOOSE_MODE = 0.01  # a mode needs one more for each this much of its own standard deviation
_SMALLEST_MODE = 0.004  # in log velocity; less than this is not worth a parameter
_IGNORANCE = 0.5  # standard deviation of a log velocity, or of a gradient times its layer's time


@dataclass(frozen=True)
class Uncertainty:
    """Standard deviations at the model's knots.

    Attributes:
        x: Local positions, m.
        velocity_std: Of each layer's top velocity, m/s.
        depth_std: Of each boundary's depth, m.
        gradient_std: Of each layer's gradient, 1/s; 0 unless it was estimated.
    """

    x: Float[np.ndarray, " knot"]
    velocity_std: Float[np.ndarray, "layer knot"]
    depth_std: Float[np.ndarray, "layer knot"]
    gradient_std: Float[np.ndarray, " layer"]


class Linearisation:
    """The normal equations of a view, in each layer's lateral modes, gradient and horizon time."""

    def __init__(
        self,
        view: View,
        modes: Float[np.ndarray, "mode knot"],
        priors: Priors,
        horizons: Horizons,
        time_zero_std: float,
    ) -> None:
        self.view, self.modes, self.priors = view, modes, priors
        self.period, self.time_zero_std = horizons.period, time_zero_std
        layers, period = view.model.layers, horizons.period
        self.shape = layers, len(self.modes) + 2
        stations, angle, trust = jax.device_get(
            stacked([(t.stations, t.gathers.angle, t.gathers.trust) for t in view.traces])
        )
        inside = (_inside(horizons, view, k, own) for k, own in enumerate(stations))
        weight = np.stack([r.weight * own for r, own in zip(view.residuals, inside, strict=True)])
        time = np.maximum(np.diff(np.asarray(view.rays.time).mean(axis=1), prepend=0) * 2, period)
        self.spread = np.full(self.shape, _IGNORANCE)
        self.spread[:, -2] /= time
        self.spread[:, -1] = _HORIZON_ERROR * period
        steps = self.spread * np.r_[np.full(len(self.modes), 0.01), 0.1, 4]
        slopes, self.log_velocity, self.depth, self.prior_slopes = _sensitivities(
            view, modes, priors, steps
        )
        slopes = about_mean(slopes[:, :, None], weight)
        self.x = np.asarray(view.outlines[0].points.x)
        self.apart = np.abs(self.x[:, None] - self.x) / float(view.model.knots.spacing)
        # Axes: parameter, boundary, measure, point, shot. Times are in periods from here on.
        self.slopes, self.weight = slopes.astype(float) / period, weight.astype(float)
        self.lag = about_mean(np.stack([r.lag for r in view.residuals]), weight) / period
        weighted = self.slopes * self.weight
        self.normal = weighted.reshape(len(slopes), -1) @ self.slopes.reshape(len(slopes), -1).T
        self.pull = np.einsum("nbmps,bmps->n", weighted, self.lag)
        self.weighted = weighted

        sine, used = np.abs(angle), trust > 0.2
        shape = (sine / np.maximum((sine * used).max(axis=(1, 2), keepdims=True), 1e-3)) ** 2
        false_pull = np.einsum("nbmps,bps,jp->nbj", weighted, shape, self.modes, optimize=True)
        # Statics and interference that scatter the lags also bend them, in every gather alike.
        scatter = (weight * self.lag**2).sum(axis=(1, 2, 3)) / (weight.sum(axis=(1, 2, 3)) + 1e-9)
        size = np.sqrt(_FALSE_MOVEOUT**2 + _SCATTER_SHARE**2 * scatter)
        self.false_pull = (size[:, None] * false_pull).reshape(len(slopes), -1)

    def admitted(self, free: Bool[np.ndarray, "layer mode"]) -> Bool[np.ndarray, "layer mode"]:
        """`free` with the lateral modes added that the lags demand, the clearest first."""
        free = free.copy()
        while True:
            scores = np.zeros(free.shape)
            for layer, mode in zip(*np.nonzero(~free & free[:, :1]), strict=True):
                trial = free.copy()
                trial[layer, mode] = True
                step, covariance = self._solve(trial)
                k = np.ravel_multi_index((layer, mode), self.shape)
                if abs(step[k]) > _SMALLEST_MODE:
                    std = np.sqrt(covariance[k, k])
                    scores[layer, mode] = abs(step[k]) / std - std / _LOOSE_MODE
            if scores.max() < _SIGNIFICANT:
                return free
            # A layer's variation shows in every boundary below it, so look from the top.
            layer = int(np.argmax(scores.max(axis=1) >= _SIGNIFICANT))
            free[layer, scores[layer].argmax()] = True

    def towards_priors(self, model: MacroModel, free: Bool[np.ndarray, "layer mode"]) -> Change:
        """The change that takes the data's best `model` to the best compromise with the priors.

        It also moves the free gradients, to which the solvers' own updates are nearly blind.
        """
        step, covariance = self._solve(free)
        step = step - self._solve(free, gradients=False)[0]
        slopes, gain = self._gain(covariance)
        step -= gain @ (np.asarray(self.priors.misfit(model)) + slopes @ step)
        return _change(step.reshape(self.shape), self.modes.shape[1])

    def uncertainty(self, free: Bool[np.ndarray, "layer mode"]) -> Uncertainty:
        """Standard deviations for a model whose `free` modes were estimated."""
        step, covariance = self._solve(free)
        covariance = covariance + np.outer(step, step) * (not self.priors.has_observations)
        slopes, gain = self._gain(covariance)
        covariance = covariance - gain @ slopes @ covariance
        # Variation too faint to be admitted is still an error, as far as it exceeds the noise.
        all_step, all_covariance = self._solve(np.broadcast_to(free[:, :1], free.shape))
        left_out = np.pad(~free, ((0, 0), (0, 2))).ravel()
        covariance += np.diag(left_out * np.maximum(all_step**2 - 2 * np.diag(all_covariance), 0))

        def variance(slopes: np.ndarray) -> np.ndarray:
            return np.maximum(
                np.einsum("nlk,nm,mlk->lk", slopes, covariance, slopes, optimize=True), 0
            )

        model = self.view.model
        x, velocity = self.x, np.exp(np.asarray(model.log_velocity)[:-1])
        timing = np.stack([self._timing_error(layer) for layer in range(model.layers)])
        return Uncertainty(
            x,
            _VELOCITY_SCALE * velocity * np.sqrt(variance(self.log_velocity)),
            np.sqrt(_DEPTH_SCALE**2 * variance(self.depth) + (timing * velocity / 2) ** 2),
            np.sqrt(np.maximum(np.diag(covariance), 0)).reshape(self.shape)[:, -2],
        )

    def _timing_error(self, layer: int) -> np.ndarray:
        """Local error of a boundary's time, s: its event's lag, and more where there is none."""
        residuals, period = self.view.residuals[layer], self.period
        weight, delay = np.asarray(residuals.delay_weight), np.asarray(residuals.delay)
        near = np.exp(-0.5 * (self.apart / 1.5) ** 2)
        cover = near @ weight / near.sum(axis=1)
        scatter = near @ (weight * delay**2) / (near @ weight + 1e-9)
        return np.sqrt(scatter + (period / 2 * np.clip(1 - 4 * cover, 0, 1)) ** 2)

    def _solve(self, free: np.ndarray, *, gradients: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The least-squares step and its covariance; both are zero for what is held fixed."""
        active = np.zeros(self.shape, bool)
        active[:, :-2], active[:, -2] = free, gradients & self.priors.free_gradient
        k, spread = np.flatnonzero(active), self.spread.ravel()
        # A vague prior keeps a layer that the offsets cannot see finite, and visibly uncertain.
        vague = 1e-2 / spread[k] ** 2
        inverse = np.linalg.inv(self.normal[np.ix_(k, k)] + np.diag(vague))
        step = np.zeros(len(spread))
        step[k] = inverse @ self.pull[k]

        left = self.lag - np.tensordot(step[k], self.slopes[k], 1)
        scores = np.einsum("nbmps,bmps->nbp", self.weighted[k], left)
        correlated = scores @ np.maximum(1 - self.apart / _CORRELATED_KNOTS, 0)
        middle = np.tensordot(correlated, scores, ((1, 2), (1, 2)))
        middle += self.false_pull[k] @ self.false_pull[k].T + np.diag((vague * spread[k]) ** 2)

        # An error in a horizon's time is one in the thickness, and so leaks into the velocities.
        times = np.ravel_multi_index((np.arange(self.shape[0]), self.shape[1] - 1), self.shape)
        leak = np.zeros((len(spread), len(times)))
        leak[k] = -inverse @ self.normal[np.ix_(k, times)]
        leak[times] = np.eye(len(times))
        covariance = (leak * spread[times] ** 2) @ leak.T
        common = leak.sum(axis=1) * self.time_zero_std  # it moves all horizons alike
        covariance += np.outer(common, common)
        covariance[np.ix_(k, k)] += inverse @ middle @ inverse
        return step, covariance

    def _gain(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The priors' sensitivities, and the Kalman gain that weighs them against the data."""
        slopes = self.prior_slopes
        innovation = slopes @ covariance @ slopes.T + np.eye(len(slopes))
        return slopes, np.linalg.solve(innovation, slopes @ covariance).T


def _inside(
    horizons: Horizons, view: View, layer: int, stations: np.ndarray
) -> Float[np.ndarray, "point shot"]:
    """1 for the traces whose rays stay under the tracked horizons, falling quickly to 0 beyond.

    The guessed overburden there would pass for lateral variation.
    """
    depth = view.outlines[layer].points.z.mean()
    outside = horizons.coverage(horizontal(stations).ravel())[1]
    outside = outside.reshape(len(stations), -1, 2).max(axis=-1) * (layer > 0)
    return np.exp(-((outside / (_BEYOND * depth)) ** 2)).astype(stations.dtype)


def _change(parameters: Float[np.ndarray, "layer mode+2"], knots: int) -> Change:
    return Change(parameters[:, :-2], parameters[:, -2], parameters[:, -1:].repeat(knots, axis=1))


def _sensitivities(
    view: View, modes: np.ndarray, priors: Priors, steps: Float[np.ndarray, "layer mode+2"]
) -> tuple[np.ndarray, ...]:
    """Derivatives of the two-way times, log velocities, depths and the priors' misfits.

    They are differences between models: the programs for those are compiled already, and autodiff
    would add a third to a run's compilation for digits that an error bar does not need.
    """
    moves = (
        np.eye(steps.size + 1, steps.size, -1).reshape(-1, *steps.shape) * steps
    )  # the first is none
    changes = stacked([_change(own, modes.shape[1]) for own in moves])
    changes, shapes = jax.device_put((changes, modes))
    base: list[jax.Array] = []
    found = []
    for number, change in enumerate(rows(changes)):
        model = change.apply(view.rays, shapes)
        first = max(number - 1, 0) // steps.shape[1]  # shallower boundaries do not move
        times = base[:first] + [own.times(view.operator, model) for own in view.traces[first:]]
        base = base or times
        found.append((stacked(times), model.depth, model.log_velocity, model.gradient))
    knots, (times, *fields) = jax.device_get((view.model.knots, stacked(found)))
    misfit = np.stack([priors.misfit(MacroModel(knots, *own)) for own in rows(fields)])
    times, log_velocity, depth, misfit = (
        ((v[1:] - v[0]).T / steps.ravel().astype(v.dtype)).T
        for v in (times, fields[1][:, :-1], fields[0], misfit)
    )
    return times, log_velocity.astype(float), depth.astype(float), misfit.T
