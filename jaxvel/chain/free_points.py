"""The plan of depth points wherever the image has a coherent reflection."""

import math
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxvel.analysis.image.view import ImageView
from jaxvel.chain.groups import Free, Terms
from jaxvel.chain.setup import Setup
from jaxvel.chain.view import trace_weights
from jaxvel.model import Knots, MacroModel
from jaxvel.model.horizontal import dot, position
from jaxvel.operators import AbstractOperator
from jaxvel.operators.tables import tabulate
from jaxvel.redatuming.kirchhoff.aperture import Aperture, ray_sines, select_aperture
from jaxvel.redatuming.kirchhoff.depth_points import DepthPoints
from jaxvel.redatuming.kirchhoff.gathers import LAGS, Gathers
from jaxvel.survey import Reflections
from jaxvel.survey.storage import take

_BLOCK = 32  # points at a time, each with a neighbour on both sides
_ROOM = 8  # blocks by which a plan grows, so that successive plans share a compiled chain
_select = jax.jit(select_aperture, static_argnames="shots")


def free_points(
    setup: Setup,
    model: MacroModel,
    operator: AbstractOperator,
    view: ImageView,
    weight: Float[np.ndarray, " point"],
) -> Free:
    """The depth points of a model's image, with their apertures and a `weight`, as one group."""
    found, real, count = view.points, model.depth.dtype, len(weight)
    reflections, step = setup.reflections, np.asarray(view.grid.wavelength / 4, real)
    survey, needed = reflections.survey, math.ceil(count / _BLOCK)
    numbers = np.minimum(np.arange(_ROOM * math.ceil(needed / _ROOM)), needed - 1)
    blocks = (_BLOCK * numbers[:, None] + np.arange(_BLOCK)) % count
    sideways, rows = model.knots.start.dtype, 3 if model.knots.rows > 1 else 1
    x, slope = (np.asarray(v, sideways)[blocks.ravel()] for v in (found.x, found.slope))
    z, around = np.asarray(found.z, real)[blocks.ravel()], np.array([-1, 0, 1])
    # The points of a block lie side by side on a grid, each in the middle of its neighbours.
    aside = np.tile(around + 1j * around[:, None] if rows > 1 else around, _BLOCK).ravel() * step
    aside, centres = aside.astype(sideways), 3 * (_BLOCK * (rows // 2) + np.arange(_BLOCK)) + 1
    # A point that lies just under a boundary is its reflection, and belongs to the layer above.
    layer = np.asarray(model.layer_at(position(x, z - step)))
    above, below = (np.asarray(model.velocity(position(x, z + way * step))) for way in (-1, 1))
    # The records may lie on disk, so the apertures are chosen from their geometry alone.
    none = np.zeros((0, 0, survey.traces.shape[-1]), real), np.ones((*survey.live.shape, 1), real)
    geometry = eqx.tree_at(lambda r: (r.survey.traces, r.gain), reflections, none)

    def block(own: np.ndarray) -> tuple:
        """The neighbours along its dip give the curvature of a point's two-way times."""
        three = np.tile(np.repeat(own, 3), rows)
        ends = x[three] + aside, z[three] + dot(aside, slope[three]), slope[three]
        points = DepthPoints(*ends, above[three], below[three])
        table = tabulate(operator, model, position(*ends[:2]), survey.stations, layer[three])
        aperture, times = _select(
            geometry,
            points,
            Knots(jnp.asarray(step, sideways), jnp.asarray(step), len(three), rows),
            table,
            shots=setup.shots,
            station_trust=np.ones(len(survey.stations), real),
            earlier=np.full(survey.live.shape, -np.inf, real),
            widest=np.asarray(math.radians(setup.max_angle), real),
        )
        parts = aperture, times, table.time, ray_sines(points.slope, table)
        aperture, times, *rays = jax.tree.map(lambda v: np.asarray(v)[centres], parts)
        return _gained(aperture, times, reflections), *rays

    # Spare blocks have no weight, and repeat the last one.
    each = [block(first + np.arange(_BLOCK)) for first in range(0, count, _BLOCK)]
    each += each[-1:] * (len(blocks) - len(each))
    aperture, time, sines = jax.tree.map(lambda *v: np.concatenate(v), *each)
    each_point = np.arange(len(x))[:, None]
    order = np.argsort(np.where(aperture.fold > 0, aperture.angle, 2), axis=1, kind="stable")
    aperture = jax.tree.map(lambda v: v[each_point, order], aperture)

    trust, precritical = trace_weights(aperture, above, below)
    weight = (each_point < count) * weight[blocks].reshape(-1, 1)
    lags = (survey.dt * (np.arange(LAGS) - LAGS // 2)).astype(real)
    fields: tuple = (
        lags,
        trust * weight.astype(real),
        aperture.angle,
        precritical,
        reflections.period,
    )
    terms = Terms.of(aperture, Gathers(jnp.zeros((*trust.shape, 0), complex), *fields), survey)
    normal = np.abs(sines[each_point, terms.stations]).argmin(axis=1)[:, None].astype(np.int32)
    own: tuple = (
        layer,
        position(x, z),
        slope,
        normal,
        time[each_point, terms.stations[each_point, normal]],
    )
    return jax.tree.map(lambda v: np.asarray(v)[None], Free(terms, *own))


def _gained(aperture: Aperture, times: np.ndarray, reflections: Reflections) -> Aperture:
    """The aperture with each trace's gain at its reflection time, s; on the host."""
    survey, weight = reflections.survey, np.array(aperture.weight)
    is_used = weight > 0
    rows, place = np.unique(np.asarray(aperture.rows)[is_used], return_inverse=True)
    sample = np.clip((times[is_used] - survey.t0) / survey.dt, 0, survey.traces.shape[-1] - 1)
    if len(rows):
        weight[is_used] *= take(reflections.gain, rows)[place, sample.astype(int)]
    return replace(aperture, weight=weight)  # type: ignore[arg-type]
