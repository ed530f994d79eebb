"""The CDP gathers that one model gives: what each round of a solver starts from."""

import math
from dataclasses import dataclass
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvel.analysis.map_migration import NormalRays, emergence_points
from jaxvel.analysis.moveout import Residuals, coherent_trust, measure_residuals
from jaxvel.model import MacroModel
from jaxvel.operators import Arrivals
from jaxvel.operators.tables import tabulate
from jaxvel.redatuming.aperture import Aperture, select_aperture
from jaxvel.redatuming.gathers import Gathers, Redatuming
from jaxvel.redatuming.outline import Outline, outline
from jaxvel.solvers.problem import Problem
from jaxvel.survey import Reflections

_Module = TypeVar("_Module")
_BEYOND = 0.5  # depths beyond the horizons' ends over which a station's trust falls to 1/e


@dataclass(frozen=True)
class View:
    """A model's gathers on every boundary, shallowest first.

    Attributes:
        model: The model.
        gathers: The CDP gathers at the model's knots.
        residuals: Their moveout, timing and coherence.
        apertures: The traces that make them up.
        outlines: The boundaries' shapes.
        rays: Its normal rays, which keep boundaries on their reflections as velocities change.
    """

    model: MacroModel
    gathers: tuple[Gathers, ...]
    residuals: tuple[Residuals, ...]
    apertures: tuple[Aperture, ...]
    outlines: tuple[Outline, ...]
    rays: NormalRays


def observe(problem: Problem, model: MacroModel, *, narrow: bool = False) -> View:
    """Redatum to every boundary. With `narrow`, leave out the angles that skip cycles."""
    survey, horizons = problem.reflections.survey, problem.horizons
    x, tops = np.asarray(model.knots.x), np.asarray(_tops(model))
    earlier = jnp.zeros(survey.live.shape, model.depth.dtype) + survey.t0 - problem.scales.period
    found = []
    for layer in range(model.layers):
        points = np.stack([x, tops[layer + 1]], axis=-1)
        table = tabulate(problem.operator, model, points, survey.stations, layer)
        *parts, earlier = _one_boundary(
            problem.reflections,
            problem.redatuming,
            model,
            np.int32(layer),
            table,
            (horizons.x, horizons.seen[layer].astype(float)),
            earlier,
            math.sin(math.radians(problem.max_angle)),
            narrow,
            shots=problem.shots,
        )
        found.append(parts)
    gathers, residuals, apertures, outlines, emergence = zip(*found, strict=True)
    rays = NormalRays.through(model, np.stack(emergence))
    return View(model, gathers, residuals, apertures, outlines, rays)


@jax.jit
def _tops(model: MacroModel) -> Float[Array, "boundary+1 knot"]:
    return jnp.pad(model.depths(model.knots.x), ((1, 0), (0, 0)))


@jax.jit(static_argnames="shots")
def _one_boundary(
    reflections: Reflections,
    redatuming: Redatuming,
    model: MacroModel,
    layer: Array,
    table: Arrivals,
    seen: tuple[Array, Array],
    earlier: Array,
    max_sine: Array,
    narrow: Array,
    *,
    shots: int,
) -> tuple[Gathers, Residuals, Aperture, Outline, Array, Array]:
    stations = reflections.survey.stations
    shape = outline(model, layer, reflections.period)
    emergence = emergence_points(shape, table, stations)
    index = jnp.arange(model.knots.count)
    inner = (index >= 2) & (index < model.knots.count - 2)
    # A ray that starts beyond the tracked horizons crosses an overburden that is only a guess.
    outside = jnp.maximum(jnp.maximum(seen[0][0] - stations[:, 0], stations[:, 0] - seen[0][-1]), 0)
    depth = model.top_coefficients[layer + 1].mean()
    aperture = select_aperture(
        reflections,
        model,
        layer,
        table,
        shape,
        shots=shots,
        point_trust=inner * jnp.interp(emergence[:, 0], *seen, left=0, right=0),
        station_trust=jnp.where(layer > 0, jnp.exp(-((outside / (_BEYOND * depth)) ** 2)), 1),
        earlier=earlier,
        max_sine=max_sine,
    )
    aperture, gathers = redatuming.normalised(aperture, table.time)
    trust = jnp.where(narrow, coherent_trust(gathers), gathers.trust)
    aperture, gathers = (eqx.tree_at(lambda v: v.trust, v, trust) for v in (aperture, gathers))
    latest = jnp.maximum(earlier, aperture.reflection_time)
    return gathers, measure_residuals(gathers), aperture, shape, emergence, latest


@jax.jit
def stacked(modules: tuple[_Module, ...]) -> _Module:
    """One module for each boundary as a single one, with a leading axis of boundaries."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *modules)
