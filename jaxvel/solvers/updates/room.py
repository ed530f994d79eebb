"""A round's objective in arrays of standard sizes, so that lines share the compiled descent.

The descent takes a hundred times longer to compile than to run. Its spare knots repeat the last
one, its spare traces have no trust and its spare modes no unit, so none of them has a gradient.
"""

from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxvel.analysis.horizons.map_migration import NormalRays
from jaxvel.model.layers import with_spare_knots
from jaxvel.solvers.updates.objective import Objective

_Tree = TypeVar("_Tree")
_KNOTS, _SHOTS, _MODES = 128, 32, 9  # each axis grows to a multiple of these


@eqx.filter_jit
def with_room(objective: Objective) -> Objective:
    """The same loss of more parameters, for rays along a line and a loss that heeds `trust`."""
    traces, rays, outlines = objective.traces, objective.rays, objective.outlines
    knots, shots = -rays.model.knots.count % _KNOTS, -traces.time.shape[-1] % _SHOTS
    modes = -len(objective.modes) % _MODES

    empty = {k: getattr(traces.gathers, k) for k in ("traces", "trust", "angle", "precritical")}
    spectra, time, empty = _padded((traces.spectra, traces.time, empty), 0, knots, shots)
    traces = replace(
        traces,
        spectra=spectra,
        time=time,
        gathers=replace(traces.gathers, **empty),
        stations=_padded(traces.stations, 0, knots, 2 * shots, mode="edge"),
        guide=_padded(traces.guide, 0, 0, knots, 2 * shots, mode="edge"),
    )
    emergence, time, cosine = _padded(
        (rays.emergence, rays.time, rays.cosine), 0, knots, mode="edge"
    )
    crossings = _padded(rays.crossings, 0, 0, knots, mode="edge")
    points, intact = _padded((outlines.points, outlines.intact), 0, knots)
    return replace(
        objective,
        traces=traces,
        rays=NormalRays(with_spare_knots(rays.model, _KNOTS), emergence, crossings, time, cosine),
        outlines=replace(outlines, points=points, intact=intact),
        modes=_padded(objective.modes, modes, knots, mode="edge"),
        velocity_unit=_padded(objective.velocity_unit, 0, modes),
        velocity_bounds=_padded(objective.velocity_bounds, 0, 0, modes),
    )


def _padded(tree: _Tree, *spare: int, **how: Any) -> _Tree:
    """Each array with so many more entries along its leading axes."""
    widths = [(0, count) for count in spare]
    return jax.tree.map(
        lambda v: jnp.pad(v, widths + [(0, 0)] * (v.ndim - len(spare)), **how), tree
    )
