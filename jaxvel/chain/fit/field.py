"""One round's fit of a field: the weights of its depth points, and its cost for any step.

A step in the unknowns costs

    Σ w (lag - delays(model))² + roughness + the misfit of the wells,

summed over all traces, with times in periods. A trace's weight w is the product of

    its pick's     ρ⁴, for its correlation ρ with the gather's stack
    amplitude      s³ / (1 + (s / LOUD)⁶)^½, for the envelope s over the rms nearby
    coherence      1 / (1 + NOISE_FLOOR - c), for the gather's mean correlation c
    fold           n^(-¾), for n traces, since the errors along one gather are smooth
    azimuths       a^(-½), for a gathers at its depth point, which share the reflector's bias
    consistency    (1 + (m / (OUTLIER · typical m))²)⁻², for the moveout m that the step leaves.

Faint events are bent by their neighbours, and 1 - c is the share of noise in a gather. The first
three fall smoothly to zero at the limits at which a depth point is dropped.

What is left of subtracted surface multiples is slower than the primaries, and grows with time. Some
of it is nearly flat, and so passes for slow rock. The consistency of a slower event is therefore
multiplied by (1 - r)^SUSPICION, where slower outliers lose the share r of all weight at its time.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxvel.analysis.image.view import COHERENT, LEAST_FOLD, ImageView, gather_rms
from jaxvel.chain.delays import Delays, ray_paths
from jaxvel.chain.fit.knowledge import Priors, TopLayer
from jaxvel.chain.fit.outliers import multiple_sense, outlier_room
from jaxvel.chain.fit.preconditioner import ByColumns, Preconditioner, along_a_line
from jaxvel.chain.fit.prior import DAMPING, Prior, field_prior
from jaxvel.chain.fit.unknowns import Unknowns
from jaxvel.devices import matmul
from jaxvel.linear.conjugate import Vector, least_squares
from jaxvel.linear.sparse import standard_size
from jaxvel.model import MacroModel
from jaxvel.model.nodes import field_of, with_room
from jaxvel.redatuming.offsets.precision import single
from jaxvel.redatuming.offsets.reflectors import FAINT
from jaxvel.survey.signals import ramp

Times = Float[Array, "point trace"]
_PRECISION = 54.0  # 1 / periods², which sets the data against the prior
_LOUD = 2.0  # envelope over the rms nearby, beyond which a reflection is no better
_NOISE_FLOOR = 0.03  # share of a gather's energy that even clean records do not stack
_FOLD_POWER, _AZIMUTH_POWER = 0.75, 0.5
_USUAL = 0.03  # periods of typical moveout, at which `_PRECISION` holds
LEAST_MOVEOUT = 0.0025  # periods that no pick resolves
OUTLIER = 2.0  # typical moveouts at which a point keeps a quarter of its weight
_PRIMARY = 1.5  # times that, for an event that is bent the other way than multiples
_KEPT = 0.02  # share of the rays' own sensitivity that is left when the points follow their events
_POINTS = 1024  # room for so many, so that all rounds share their compiled programs
_MOST_DIRECTIONS = 40
_BANDS = 12  # of time, in which outliers are counted
_SUSPICION = 3.0  # the power, for records that had surface multiples
_LATE = 0.25, 0.55  # shares of the record over which that power grows from 0
PASSES = 3  # of reweighting
DIRECTIONS = 20  # of conjugate gradients in each


class Weights(eqx.Module):
    """Those of the traces' lags, 1/periods², and those of the prior's terms."""

    traces: Times
    prior: Float[Array, " term"]


class FieldFit(eqx.Module):
    """Everything that an update of a field needs, as arrays.

    Spare points have no weight, and spare layers lie below all rays.

    Attributes:
        unknowns: From a step to a model.
        delays: From a model to the traces' moveout.
        prior: The roughness.
        wells: The user's wells.
        lag: The picked moveout of the imaged model, periods.
        quality: Each point's weight for amplitude, coherence and fold.
        presence: From 0 to 1, how fully each point takes part in this round.
        leniency: The factor on each point's limit for outliers.
        sense: 1 where multiples are slower than the primaries around them, and -1 where faster.
        angle: The sine of each trace's reflection angle.
        bands: The share that each point has in each band of time.
        suspicion: The power with which it is suspected of being a multiple.
        approach: Whether the model may still be far off. Events that are bent the other way
            than multiples then lose less weight.
        share: How much of the least-squares step the round is to take.
    """

    unknowns: Unknowns
    delays: Delays
    prior: Prior
    wells: Priors
    lag: Times
    quality: Float[Array, " point"]
    presence: Float[Array, " point"]
    leniency: Float[Array, " point"]
    sense: Float[Array, " point"]
    angle: Times
    bands: Float[Array, "point band"]
    suspicion: Float[Array, " point"]
    approach: Bool[Array, ""]
    share: Float[Array, ""]

    @staticmethod
    @single
    def of(
        view: ImageView,
        top: TopLayer,
        priors: Priors,
        *,
        model: MacroModel | None = None,
        shift: Float[np.ndarray, "boundary knot"] | float = 0.0,
        latest: float = np.inf,
        share: float = 1.0,
    ) -> "FieldFit":
        """Plan the fit; on the host.

        Args:
            view: The image and its picks.
            top: What the first arrival says.
            priors: The wells.
            model: The view's velocities between revised boundaries; by default its own model.
            shift: A change of those boundaries' depths that is made as well, m.
            latest: The two-way time, s, down to which points take part, while approaching.
            share: That of the least-squares step which is to be taken.
        """
        imaged, picks, grid = model or view.model, view.picks, view.grid
        anisotropy, count = imaged.thomsen is not None, imaged.layers + 1
        start = replace(imaged, depth=(imaged.depth + shift).astype(np.float32))
        start, imaged = with_room(start), with_room(imaged)
        layer = np.arange(start.layers + 1)
        is_rock = (layer < count) & ((layer > 0) | (top.water is None))
        unknowns = Unknowns.of(start, is_rock & anisotropy, count)
        imaged = replace(unknowns.start, depth=imaged.depth)
        spare = standard_size(max(len(view.time), view.room), _POINTS) - len(view.time)

        def padded(values: Array | np.ndarray) -> np.ndarray:
            widths = [(0, spare), (0, 0)][: values.ndim]
            return np.pad(np.asarray(values, np.float32), widths)

        fold = picks.weight.sum(axis=1)
        presence = ramp((latest - view.time) / (4 * grid.period) + 0.5)
        presence *= ramp((view.strength / FAINT - 1) * 3) * ramp(
            (picks.coherence / COHERENT - 1) * 5
        )
        presence *= ramp(fold - LEAST_FOLD)
        amplitude_weight = view.strength**3 / np.sqrt(1 + (view.strength / _LOUD) ** 6)
        coherence_weight = 1 / (1 + _NOISE_FLOOR - picks.coherence)
        quality = _PRECISION * amplitude_weight * coherence_weight * fold**-_FOLD_POWER
        quality *= grid.coarseness  # each point stands for so many columns
        quality *= view.azimuths**-_AZIMUTH_POWER
        leniency, sense = outlier_room(view, imaged), multiple_sense(view)
        lateness = view.time / grid.duration
        bands = np.maximum(1 - np.abs(lateness[:, None] * _BANDS - np.arange(_BANDS + 1)), 0)
        suspicion = top.has_multiples * _SUSPICION * ramp((lateness - _LATE[0]) / np.diff(_LATE))
        weight, angle = padded(picks.weight), view.points.gathers.angle
        paths = ray_paths(view, imaged, weight * (padded(presence) > 0)[:, None], anisotropy)
        arrays = map(
            padded, (view.lag, quality, presence, leniency, sense, angle, bands, suspicion)
        )
        fields: tuple = (
            unknowns,
            Delays(imaged, paths, padded(view.points.vertical), weight),  # type: ignore[arg-type]
            field_prior(unknowns, view, top, priors, latest),
            priors,
            *arrays,
            np.array(np.isfinite(latest)),
            np.array(share, np.float32),
        )
        arrays, rest = eqx.partition(FieldFit(*fields), eqx.is_array)
        return eqx.combine(jax.device_put(arrays), rest)

    @property
    def zero(self) -> Vector:
        """The step that changes nothing."""
        return jnp.zeros_like(self.unknowns.values)

    def left(self, step: Vector) -> Times:
        """The moveout that is left after a step, periods."""
        return self.lag - self.delays(self.unknowns(step))

    def typical(self, moveout: Float[Array, " point"]) -> Float[Array, ""]:
        """The median of the points that take part, periods."""
        order = jnp.argsort(moveout)
        share = jnp.cumsum(self.presence[order])
        return jnp.interp(share[-1] / 2, share, moveout[order]) + LEAST_MOVEOUT

    def weights(self, step: Vector) -> Weights:
        """The weights, with outliers and large changes played down as they are after a step."""
        left, weight = self.left(step), self.delays.weight
        moveout = gather_rms(left, weight)
        typical = self.typical(moveout)
        ratio = (moveout / (OUTLIER * typical * self.leniency + 1e-30)).clip(0, 1e4) ** 2
        bend = (weight * left * self.angle**2).sum(axis=1)
        primary = jnp.where(self.approach, 1 / (1 + ratio), (1 + ratio / _PRIMARY**2) ** -2)
        consistency = jnp.where(self.sense * bend > 0, (1 + ratio) ** -2, primary)
        is_slower = bend > 0
        full = self.presence * self.quality
        lost = matmul(full * is_slower * (1 - consistency), self.bands)
        lost = matmul(self.bands, lost / (matmul(full, self.bands) + 1e-30))
        consistency *= jnp.maximum(1 - lost, 0) ** (self.suspicion * is_slower)
        point = full * consistency * jnp.sqrt(_USUAL / typical)
        prior = self.prior.weights(self.unknowns.values + step)
        return Weights(weight * point[:, None], prior)

    def penalties(self, step: Vector, model: MacroModel, weights: Weights) -> tuple[Array, ...]:
        """The residuals of the prior and of the wells, for a step and its model."""
        terms = self.prior.residuals(self.unknowns.values, step, weights.prior)
        return *terms, self.wells.well_misfit(model)

    def residuals(self, step: Vector, weights: Weights) -> tuple[Array, ...]:
        """The terms whose squares add up to the cost; the first are the traces'."""
        model = self.unknowns(step)
        misses = jnp.sqrt(weights.traces) * (self.delays(model) - self.lag)
        return misses, *self.penalties(step, model, weights)

    def illumination(self, weight: Times) -> Vector:
        """The weight of the rays that pass each unknown."""
        return self.unknowns.gathered(self.delays.paths.normal_diagonal(weight.ravel()))

    @single
    @eqx.filter_jit
    def preconditioner(self, weights: Weights) -> Preconditioner:
        """An approximate inverse of the normal equations, from the prior and the fold."""
        diagonal = _KEPT * self.illumination(weights.traces)
        inverse = ByColumns if field_of(self.unknowns.start).rows > 1 else along_a_line
        return inverse(self.prior, weights.prior, diagonal + DAMPING, self.unknowns.slots)

    @single
    @eqx.filter_jit
    def solved(
        self,
        start: Vector,
        weights: Weights,
        targets: tuple,
        count: ArrayLike,
        inverse: Preconditioner,
    ) -> Vector:
        """The step at which the `residuals` come closest to `targets`, in `count` directions."""

        def misses(step: Vector) -> tuple:
            return jax.tree.map(jnp.subtract, self.residuals(step, weights), targets)

        return least_squares(misses, inverse, start, jnp.asarray(count), _MOST_DIRECTIONS)

    @single
    @eqx.filter_jit
    def at(self, step: Vector) -> "Outcome":
        """What a step would leave."""
        weights = self.weights(step)
        residuals = self.residuals(step, weights)
        misses = jnp.sqrt(weights.traces) * (self.delays(self.unknowns.start) - self.lag)
        before = misses, *self.penalties(self.zero, self.unknowns.start, weights)
        zeros = jax.tree.map(jnp.zeros_like, residuals)
        return Outcome(step, weights, self.left(step), residuals, before, zeros)

    @single
    def best_step(self) -> Vector:
        """The step of least cost, by iteratively reweighted least squares."""
        step, inverse, count = self.zero, None, np.array(DIRECTIONS, np.int32)
        for _ in range(PASSES):
            outcome = self.at(step)
            inverse = inverse or self.preconditioner(outcome.weights)
            step = self.solved(step, outcome.weights, outcome.zeros, count, inverse)
        return step


class Outcome(eqx.Module):
    """A step in a `FieldFit`.

    Attributes:
        step: The step.
        weights: The weights after it.
        left: The moveout that it leaves, periods.
        residuals: The fit's residuals after it.
        before: Those before it, with the same weights.
        zeros: Arrays of their shapes.
    """

    step: Vector
    weights: Weights
    left: Times
    residuals: tuple[Array, ...]
    before: tuple[Array, ...]
    zeros: tuple[Array, ...]
