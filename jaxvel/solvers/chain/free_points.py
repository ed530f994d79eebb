"""The plan of depth points wherever a line's image has a coherent reflection."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxvel.errors import InputError
from jaxvel.model import Knots, MacroModel
from jaxvel.model.horizontal import position
from jaxvel.operators import AbstractOperator
from jaxvel.operators.tables import tabulate
from jaxvel.redatuming.kirchhoff.aperture import ray_sines, select_aperture
from jaxvel.redatuming.kirchhoff.depth_points import DepthPoints
from jaxvel.redatuming.kirchhoff.gathers import LAGS, Gathers
from jaxvel.solvers.chain.groups import Free, Terms
from jaxvel.solvers.problem import Problem
from jaxvel.solvers.refinement import FLAT, examine
from jaxvel.solvers.view import trace_weights

_BLOCK = 32  # points at a time, each with a neighbour on both sides
_ASTRAY = 3 * FLAT  # periods of moveout beyond which an event would pull towards the wrong cycle
_select = jax.jit(select_aperture, static_argnames="shots")


def free_points(problem: Problem, model: MacroModel, operator: AbstractOperator) -> Free:
    """The tomography's depth points in this model, with their apertures, as one group."""
    linear = examine(problem, model)
    kept = np.zeros(0, int) if linear is None else np.flatnonzero(linear.rms(linear.lag) < _ASTRAY)
    if linear is None or not len(kept):
        raise InputError(
            "depth points everywhere need a line whose image gathers are coherent in this model; "
            "give a better model, or plan on the boundaries"
        )
    found, real = linear.found.points, model.depth.dtype
    reflections, step = problem.reflections, np.asarray(linear.found.grid.wavelength / 4, real)
    survey, blocks = reflections.survey, np.resize(kept, (math.ceil(len(kept) / _BLOCK), _BLOCK))
    x, z, slope = (np.asarray(v, real)[blocks.ravel()] for v in (found.x, found.z, found.slope))
    # A point that lies just under a boundary is its reflection, and belongs to the layer above.
    layer = np.asarray(model.layer_at(position(x, z - step)))
    above, below = (np.asarray(model.velocity(position(x, z + way * step))) for way in (-1, 1))

    def block(own: np.ndarray) -> tuple:
        """The neighbours along its dip give the curvature of a point's two-way times."""
        three, aside = np.repeat(own, 3), np.tile(np.array([-1, 0, 1], real) * step, len(own))
        ends = x[three] + aside, z[three] + aside * slope[three], slope[three]
        points = DepthPoints(*ends, above[three], below[three])
        table = tabulate(operator, model, position(*ends[:2]), survey.stations, layer[three])
        aperture, _ = _select(
            reflections,
            points,
            Knots(jnp.asarray(step), jnp.asarray(step), len(three)),
            table,
            shots=problem.shots,
            station_trust=np.ones(len(survey.stations), real),
            earlier=np.full(survey.live.shape, -np.inf, real),
            widest=np.asarray(math.radians(problem.max_angle), real),
        )
        parts = aperture, table.time, ray_sines(points.slope, table)
        return jax.tree.map(lambda v: np.asarray(v)[1::3], parts)

    each = (block(first + np.arange(_BLOCK)) for first in range(0, blocks.size, _BLOCK))
    aperture, time, sines = jax.tree.map(lambda *v: np.concatenate(v), *each)
    rows = np.arange(len(x))[:, None]
    order = np.argsort(np.where(aperture.fold > 0, aperture.angle, 2), axis=1, kind="stable")
    aperture = jax.tree.map(lambda v: v[rows, order], aperture)

    trust, precritical = trace_weights(aperture, above, below)
    weight = (rows < len(kept)) * linear.found.moveout.coherence[blocks].reshape(-1, 1)
    lags = (survey.dt * (np.arange(LAGS) - LAGS // 2)).astype(real)
    fields: tuple = (
        lags,
        trust * weight.astype(real),
        aperture.angle,
        precritical,
        reflections.period,
    )
    terms = Terms.of(aperture, Gathers(jnp.zeros((*trust.shape, 0), complex), *fields), survey)
    normal = np.abs(sines[rows, terms.stations]).argmin(axis=1)[:, None].astype(np.int32)
    own: tuple = layer, position(x, z), slope, normal, time[rows, terms.stations[rows, normal]]
    return jax.tree.map(lambda v: np.asarray(v)[None], Free(terms, *own))
