"""Misalignment as a function of a vector of well-scaled parameters."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int

from jaxvel.analysis.focusing.losses import AbstractLoss, misplacement
from jaxvel.analysis.horizons.map_migration import NormalRays
from jaxvel.chain.change import Change
from jaxvel.chain.fit.knowledge import Priors
from jaxvel.chain.groups import OnBoundary, padded_records, settled
from jaxvel.chain.setup import Setup
from jaxvel.chain.view import View
from jaxvel.devices import stacked
from jaxvel.model.spline import knot_mean, knots_in_use
from jaxvel.operators import AbstractOperator
from jaxvel.redatuming.frequency.spectra import in_memory
from jaxvel.redatuming.kirchhoff.depth_points import Outline
from jaxvel.redatuming.kirchhoff.gathers import CdpTraces, Gathers
from jaxvel.solvers.base import Stage
from jaxvel.survey import Survey

_Tree = TypeVar("_Tree")
_UNIT = 1 / 8  # periods of moveout, or of delay, for a unit step
_TRUSTED = 10  # units within which a round's apertures hold
_LARGEST_STEP = 0.3  # in log velocity
_KINK = 0.02  # periods of two-way time, as a second difference between knots
_DAMPING = 0.02


class Objective(eqx.Module):
    """The loss of one round, summed over its boundaries; zero parameters give the round's model.

    The devices of a `mesh` share the depth points, and add up their parts of the gradient.
    """

    operator: AbstractOperator
    loss: AbstractLoss
    traces: CdpTraces
    outlines: Outline
    rays: NormalRays
    modes: Float[Array, "mode knot"]
    layers: Int[Array, " 2"]
    velocity_unit: Float[Array, "layer mode"]
    velocity_bounds: Float[Array, "2 layer mode"]
    frees_boundaries: Float[Array, ""]
    chain: tuple[Survey, OnBoundary] | None
    mesh: Mesh | None = eqx.field(static=True, default=None)

    @staticmethod
    def build(
        setup: Setup,
        priors: Priors,
        modes: Float[np.ndarray, "mode knot"],
        view: View,
        stage: Stage,
        free: Bool[np.ndarray, "layer mode"],
        loss: AbstractLoss,
        exact: bool,
    ) -> "Objective":
        """The objective for a stage's layers, around the model of `view`; see `GradientUpdate`."""
        model, period = view.model, setup.horizons.period
        velocity = np.asarray(model.log_velocity)[:-1]
        thickness = np.diff(np.asarray(view.rays.model.depth), axis=0, prepend=0)
        time = np.maximum((2 * thickness / np.exp(velocity)).mean(axis=1), period)
        bare = [replace(own, aperture=None) for own in view.traces]  # type: ignore[arg-type]
        traces, outlines = stacked(bare, model.layers), stacked(view.outlines, model.layers)
        angle, trust = jax.device_get((traces.gathers.angle, traces.gathers.trust))
        sine = (np.abs(angle) * (trust > 0.2)).max(axis=(1, 2))
        moveout = time * np.maximum(sine, 0.05) ** 2 / np.sqrt(1 - sine**2)
        unit = np.minimum(_UNIT * period / moveout, _LARGEST_STEP / _TRUSTED)

        bounds = np.stack([np.full(free.shape, side * np.inf) for side in (-1, 1)])
        limits = np.log(np.maximum(priors.velocity, 1e-30))
        bounds[:, :, 0] = (limits - velocity.mean(axis=1, keepdims=True)).T
        arrays = (
            modes,
            unit[:, None] * free / np.sqrt((modes**2).mean(axis=1)),
            bounds,
            stage.final,
        )
        modes, unit, bounds, final = (np.asarray(v, model.depth.dtype) for v in arrays)
        layers = np.array([stage.layers.start, stage.layers.stop], np.int32)
        survey = in_memory(setup.reflections.survey) if exact else None
        chain = None if survey is None else (survey, OnBoundary.of(view, survey))
        fields: tuple = traces, outlines, view.rays, modes, layers, unit, bounds, final, chain
        fields = settled(setup.operator, model, setup.reflections.survey), loss, *fields
        if len(setup.chunks.devices) == 1:
            return Objective(*fields)
        mesh = Mesh(np.array(setup.chunks.devices), ("point",))
        arrays, rest = eqx.partition(replace(Objective(*fields), mesh=mesh), eqx.is_array)
        return eqx.combine(jax.device_put(arrays, NamedSharding(mesh, PartitionSpec())), rest)

    @property
    def period(self) -> Float[Array, ""]:
        """The dominant period, s."""
        return self.traces.gathers.period[0]

    @property
    def start(self) -> Float[Array, " parameter"]:
        """The parameters of the round's model."""
        return jnp.zeros(self.velocity_unit.size + self.rays.time.size, self.modes.dtype)

    def size_of(self, step: Float[Array, " parameter"]) -> Float[Array, ""]:
        """The larger of a step's greatest velocity part and the rms of its boundary part."""
        velocity, delay = jnp.split(step, [self.velocity_unit.size])
        return jnp.maximum(jnp.abs(velocity).max(), jnp.linalg.norm(delay) / len(self.rays.time))

    def change(self, parameters: Float[Array, " parameter"]) -> Change:
        """What the parameters mean. They saturate where the round's apertures stop holding."""
        velocity, delay = jnp.split(parameters, [self.velocity_unit.size])
        velocity = _TRUSTED * jnp.tanh(velocity.reshape(self.velocity_unit.shape) / _TRUSTED)
        # One knot has a small share of the loss, so its unit is larger to give equal curvature.
        knots = self.rays.model.knots
        delay = delay.reshape(self.rays.time.shape) * _UNIT / 3 * knots_in_use(knots) ** 0.5
        delay = jax.vmap(knots.blur)(delay, self.outlines.resolution)
        return Change(
            jnp.clip(velocity * self.velocity_unit, *self.velocity_bounds),
            jnp.zeros(len(velocity), velocity.dtype),
            self.frees_boundaries * self.period * jnp.tanh(2 * delay) / 2,
        )

    def __call__(self, parameters: Float[Array, " parameter"]) -> Float[Array, ""]:
        change = self.change(parameters)
        model = change.apply(self.rays, self.modes)
        # Boundaries are differentiated one at a time, in a loop whose range is known only at run
        # time: one compiled program serves every stage, and holds one boundary's gathers at once.
        fields = model.depth, model.log_velocity, model.gradient
        fixed = jax.lax.stop_gradient(fields)
        value, slopes = self._misalignment(fixed)
        value += sum((s * (f - c)).sum() for s, f, c in zip(slopes, fields, fixed, strict=True))
        return value + self.frees_boundaries * self._roughness(change)

    def _misalignment(self, fields: tuple) -> tuple[Array, tuple]:
        padded = None if self.chain is None else padded_records(self.chain[0], self.operator)

        def loss(gathers: Gathers) -> Array:
            return self.loss(gathers) + self.frees_boundaries * misplacement(gathers)

        def one(fields: tuple, layer: Array) -> Array:
            depth, log_velocity, gradient = fields
            model = replace(
                self.rays.model, depth=depth, log_velocity=log_velocity, gradient=gradient
            )
            if self.chain is None or padded is None:
                traces = self._own(self.traces, layer, lambda t: (t.spectra, t.stations, t.time))
                return traces.loss_in(self.operator, model, loss)
            group = self._own(self.chain[1], layer, lambda g: (g.terms.aperture, g.terms.stations))
            return loss(group.gathers(self.operator, model, self.chain[0], padded))

        def add(layer: Array, total: tuple) -> tuple:
            return jax.tree.map(jnp.add, total, jax.value_and_grad(one)(fields, layer))

        zero = jnp.zeros((), fields[0].dtype), jax.tree.map(jnp.zeros_like, fields)
        return jax.lax.fori_loop(self.layers[0], self.layers[1], add, zero)

    def _own(self, boundaries: _Tree, layer: Array, by_point: Callable[[_Tree], tuple]) -> _Tree:
        """One of the boundaries. Its parts `by_point` are split, and XLA lets the work follow."""
        own = jax.tree.map(lambda v: v[layer], boundaries)
        if self.mesh is None:
            return own
        split = NamedSharding(self.mesh, PartitionSpec("point"))
        return eqx.tree_at(by_point, own, jax.lax.with_sharding_constraint(by_point(own), split))

    def _roughness(self, change: Change) -> Array:
        """The cost of the boundaries' bends. It ignores the velocities, lest it pull on them."""
        old, period = self.rays.model, self.period
        velocity = knot_mean(old.knots, jnp.exp(old.log_velocity[:-1]))[:, None]
        bend = old.knots.bend(2 * old.depth / velocity + change.delay) / period
        smooth = old.knots.among(self.outlines.intact > 0)
        # Beyond a gentle bend the cost grows linearly, so that a kink is not rounded off.
        cost = 2 * _KINK**2 * (jnp.sqrt(1 + (bend / _KINK) ** 2) - 1)
        cost = (self.outlines.stiffness[:, None] * smooth * cost).sum()
        cost += _DAMPING * ((change.delay / period) ** 2).sum()
        return (2 * jnp.pi) ** 2 * cost / knots_in_use(old.knots)
