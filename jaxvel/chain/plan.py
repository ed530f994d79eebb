"""The discrete choices of the chain, made once on the host."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvel.analysis.horizons.map_migration import NormalRays
from jaxvel.analysis.image.view import ImageView
from jaxvel.chain.free_points import free_points
from jaxvel.chain.groups import AbstractGroup, OnBoundary, settled
from jaxvel.chain.setup import Setup
from jaxvel.chain.view import boundary_view
from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import position
from jaxvel.operators import AbstractOperator
from jaxvel.redatuming.kirchhoff.gathers import (
    kinematic,
)


class Plan(eqx.Module):
    """The depth points, apertures and weights of a survey's gathers. See `plan_gathers`."""

    _operator: AbstractOperator
    _rays: NormalRays | None
    _groups: AbstractGroup
    _shape: tuple[int, ...] = eqx.field(static=True)
    _bare: MacroModel | None = None  # the model of a plan that has no boundaries' rays

    @property
    def _model(self) -> MacroModel:
        return cast(MacroModel, self._bare) if self._rays is None else self._rays.model

    @property
    def velocities(self) -> Float[Array, " layer"]:
        """The mean top velocity of each layer in the model that the plan was made for, m/s."""
        return jnp.exp(self._model.log_velocity[:-1].mean(axis=1))

    def model(
        self,
        velocities: Float[ArrayLike, " layer"] | Float[ArrayLike, "layer knot"] | Sequence[float],
    ) -> MacroModel:
        """The model with these top velocities, m/s, and its boundaries on their reflections.

        Give one for each layer, which keeps the lateral variation of the plan's model, or one for
        each layer and knot. Gradients are kept.
        """
        old = self._model
        velocities = jnp.asarray(velocities, old.depth.dtype)
        if velocities.shape not in (old.depth.shape[:1], old.depth.shape):
            raise InputError(
                f"the velocities have shape {velocities.shape}; give one for each of the "
                f"{old.layers} layers, or one for each layer and each of {old.knots.count} knots"
            )
        return _follow(old, self._rays, velocities)

    def __hash__(self) -> int:
        return id(self)  # so that `jax.jit` takes a bound method


def plan_on_boundaries(setup: Setup, model: MacroModel) -> Plan:
    """The plan of the depth points at the knots of a model's boundaries."""
    survey = setup.reflections.survey
    view = boundary_view(replace(setup, operator=kinematic(setup.operator)), model)
    rays, groups = jax.device_put((view.rays, OnBoundary.of(view, survey)))
    return Plan(settled(setup.operator, model, survey), rays, groups, survey.live.shape)


def plan_in_image(
    setup: Setup, model: MacroModel, view: ImageView, weight: Float[np.ndarray, " point"]
) -> Plan:
    """The plan of those depth points of a model's image that have a `weight`, from 0 to 1."""
    survey = setup.reflections.survey
    operator = settled(setup.operator, model, survey)
    # The chain's gathers hold all azimuths, so each point is taken once, with its best weight.
    order = np.argsort(-weight, kind="stable")
    places = position(view.points.x, view.points.z)[order]
    first = order[np.unique(places, axis=0, return_index=True)[1]]
    kept = np.isin(np.arange(len(weight)), first) & (weight > 0)
    points = free_points(setup, model, kinematic(operator), view.only(kept), weight[kept])
    return Plan(operator, None, jax.device_put(points), survey.live.shape, model)


@jax.jit
def _follow(model: MacroModel, rays: NormalRays | None, velocities: Array) -> MacroModel:
    old, wanted = model.log_velocity[:-1], jnp.log(velocities)
    if wanted.ndim == 1:
        wanted = old + (wanted - old.mean(axis=1))[:, None]
    log_velocity = jnp.concatenate([wanted, wanted[-1:]])
    if rays is None:  # the boundaries keep their vertical times
        thickness = jnp.diff(model.top_coefficients, axis=0) * jnp.exp(wanted - old)
        return replace(model, depth=thickness.cumsum(axis=0), log_velocity=log_velocity).continued()
    return rays.follow(log_velocity, model.gradient, jnp.zeros_like(old)).continued()
