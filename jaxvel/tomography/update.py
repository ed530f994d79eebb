"""One measurement linearised: the weights of its depth points, the step and its smoothing."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from jaxvel.model import MacroModel
from jaxvel.tomography.boundaries import distances
from jaxvel.tomography.descent import Descent
from jaxvel.tomography.imaging.measurement import Measurement
from jaxvel.tomography.least_squares import Equations, Times, Vector
from jaxvel.tomography.prior import Knowledge, penalty
from jaxvel.tomography.sensitivity import Sensitivity, sensitivity
from jaxvel.tomography.unknowns import Unknowns

_ERROR, _USUAL = 0.1, 0.03  # periods: a lag's nominal error, where the median moveout is the usual
_OUTLIER = 2.0  # median moveouts at which a point keeps a quarter of its weight
_FASTER = 1.5  # times that, for an event that is faster than the model and so no multiple
_EARLY = 0.45  # of the records; before that, multiples are few, and outliers are given more room
_PASSES = 3  # of reweighting
_LARGEST_STEP = 0.25  # in log velocity
_WORTHWHILE = 0.95  # share of the held-out misfit that finer detail must undercut
_SMOOTHING = 25.0, 1600.0


@dataclass(frozen=True)
class Linearised:
    """The moveout of a model as a linear function of a step in its unknowns.

    Attributes:
        model: A model from `on_nodes`.
        found: Its measurement.
        knowledge: What is known besides.
        shift: A change of the boundaries' depths that is made as well, m.
        approach: Whether the model may still be far off. Events that are faster than it are then
            favoured, since multiples are slower than the primaries around them.
    """

    model: MacroModel
    found: Measurement
    knowledge: Knowledge
    shift: Float[np.ndarray, "boundary knot"] | None = None
    approach: bool = False

    @cached_property
    def unknowns(self) -> Unknowns:
        """The unknowns."""
        water = (np.arange(self.model.layers + 1) == 0) & (self.knowledge.water is not None)
        return Unknowns(self.model, water, ~water & self.knowledge.anisotropy)

    @cached_property
    def jacobian(self) -> Sensitivity:
        """Their effect on the moveout."""
        found = self.found
        return sensitivity(found.points, found.moveout.weight, found.tables, self.unknowns)

    @cached_property
    def delay(self) -> Times:
        """What the boundaries' `shift` adds to the times, in periods."""
        if self.shift is None:
            return np.zeros(self.jacobian.weight.shape)
        x, knots = self.unknowns.field.axes[0], np.asarray(self.model.knots.x)
        sinks = [np.zeros(self.unknowns.size), *(np.interp(x, knots, row) for row in self.shift)]
        times = self.jacobian.rays @ np.concatenate(sinks).astype(np.float32)
        return self.jacobian.moveout(times.reshape(self.jacobian.weight.shape))

    @cached_property
    def lag(self) -> Times:
        """The moveout that a step is to explain, in periods."""
        return self.jacobian.moveout(self.found.moveout.lag) - self.delay

    @cached_property
    def _slopes(self) -> np.ndarray:
        return self.found.slopes(*self.unknowns.field.axes)

    @cached_property
    def _bedded(self) -> np.ndarray:
        points, below = self.found.points, distances(self.model, self.found)
        layer = (below > 0).sum(axis=0)[np.abs(below).min(axis=0) > 1]
        count = np.bincount(layer, minlength=self.model.layers + 1)
        reached = self.unknowns.field.axes[1] < np.percentile(points.z, 90)
        return (count > len(np.unique(points.x)) / 2)[:, None] & reached

    def rms(self, times: Times) -> Float[np.ndarray, " point"]:
        """The size of each gather's moveout."""
        weight = self.jacobian.weight
        return np.sqrt((weight * times**2).sum(axis=1) / weight.sum(axis=1))

    def equations(self, smoothing: float, step: Vector) -> Equations:
        """The equations, with outliers and large changes played down as they are after `step`.

        Faint and incoherent events are bent by their neighbours, and so count for less. So do
        long gathers, trace for trace, since their errors are smooth.
        """
        found, weight = self.found, self.jacobian.weight
        quality = (
            (np.minimum(found.strength, 2) / 1.3) ** 3 * 0.25 / (1.05 - found.moveout.coherence)
        )
        quality *= (8 / weight.sum(axis=1)) ** 0.75
        residual = self.lag - self.jacobian(step)
        left = self.rms(residual)
        usual = np.median(left) + 0.0025
        room = _OUTLIER * usual * np.maximum(_EARLY * found.grid.duration / found.time, 1) ** 2
        slower = (weight * residual * found.points.gathers.angle**2).sum(axis=1) > 0
        ratio = (left / room) ** 2
        faster = 1 / (1 + ratio / 4) if self.approach else (1 + ratio / _FASTER**2) ** -2
        kept = np.where(slower, (1 + ratio) ** -2, faster)
        quality *= kept * np.sqrt(_USUAL / usual) / _ERROR**2
        shallowest = float(np.percentile(found.points.z, 3))
        options = (
            self.knowledge,
            self._slopes,
            found.grid,
            self._bedded,
            shallowest,
            smoothing,
            step,
        )
        prior = penalty(self.unknowns, *options)
        return Equations(self.jacobian, weight * quality[:, None], prior, self.unknowns.nodes)

    def step(self, smoothing: float, descent: Descent | None = None) -> tuple[Vector, int]:
        """The step by least squares or by `descent`, and how often a loss was evaluated.

        A descent sets out from the least-squares step. That chooses each trace's cycle, and takes
        the smooth, deep changes to which a few steps of descent are nearly blind.
        """
        step, evaluations = np.zeros(self.unknowns.size), 0
        for number in range(_PASSES):
            equations = self.equations(smoothing, step)
            if descent is None or number < _PASSES - 1:
                step = equations.solve(self.lag, start=step)
                continue
            left = self.lag - self.jacobian(step)
            step, count = descent.run(equations, self.found.points, self.delay, left, step)
            evaluations += count
        return step, evaluations

    def supported(self, smoothing: float) -> float:
        """Half, once or twice this smoothing: the strongest that predicts unfitted moveout well."""
        step = self.step(smoothing)[0]
        misfits = {}
        for factor in (0.5, 1, 2):
            equations = self.equations(factor * smoothing, step)
            misfits[factor] = sum(self.held_out(equations, self.fold(k), step) for k in (0, 2))
        factor = 0.5 if misfits[0.5] < _WORTHWHILE * misfits[1] else 1
        factor = 2 if factor == 1 and misfits[2] < misfits[1] else factor
        return float(np.clip(factor * smoothing, *_SMOOTHING))

    def fold(self, number: int) -> Bool[np.ndarray, " point"]:
        """One of four sets of depth points, in blocks so that neighbours go together."""
        grid, found = self.found.grid, self.found
        block = found.points.x // (4 * grid.wavelength) + 2 * (found.time // (4 * grid.period))
        return block % 4 == number

    def held_out(
        self, equations: Equations, out: Bool[np.ndarray, " point"], start: Vector
    ) -> float:
        """The misfit of some points after a step that was fitted to the others."""
        rest = replace(equations, weight=equations.weight * ~out[:, None])
        left = self.lag - self.jacobian(rest.solve(self.lag, start=start))
        return float((equations.weight * left**2)[out].sum())

    @cached_property
    def illumination(self) -> Vector:
        """How much weight of rays passes each unknown."""
        return self.jacobian.diagonal(self.jacobian.weight)

    def size_of(self, step: Vector) -> float:
        """The rms change of log velocity at the nodes, by their illumination."""
        weight = np.sqrt(self.illumination[: self.unknowns.nodes]) + 1e-30
        return float(np.sqrt(np.average(step[: len(weight)] ** 2, weights=weight)))

    def moved(self, step: Vector) -> MacroModel:
        """The model after a step, which is limited to the range of the linearisation."""
        model = self.unknowns.moved(_LARGEST_STEP * np.tanh(step / _LARGEST_STEP))
        shift = 0 if self.shift is None else self.shift.astype(np.float32)
        return replace(model, depth=model.depth + shift)
