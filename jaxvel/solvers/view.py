"""The CDP gathers that one model gives: what each round of a solver starts from."""

import math
from dataclasses import replace
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvel.analysis.focusing.losses import AbstractLoss, Alignment
from jaxvel.analysis.focusing.moveout import Residuals, coherent_angles, measure_residuals
from jaxvel.analysis.horizons.map_migration import NormalRays
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import horizontal, position
from jaxvel.operators import AbstractOperator
from jaxvel.redatuming.kirchhoff.aperture import Aperture
from jaxvel.redatuming.kirchhoff.depth_points import Outline, outline
from jaxvel.redatuming.kirchhoff.gathers import (
    LAGS,
    CdpTraces,
    Gathers,
    in_time,
    kinematic,
    unit_scale,
)
from jaxvel.redatuming.kirchhoff.panel import FocusPanel, along_normals, boundary_panels
from jaxvel.redatuming.kirchhoff.specular import ShotSums, specular_sums
from jaxvel.solvers.problem import Problem
from jaxvel.survey.signals import ramp

_Module = TypeVar("_Module")
_ALIGNMENT = Alignment()
_PANEL_DEPTHS, _PANEL_LAGS = 41, 81
_BEYOND = 0.5  # depths beyond the horizons' ends over which a station's trust falls to 1/e


class View(eqx.Module):
    """A model's gathers on its boundaries, shallowest first.

    Attributes:
        model: The model.
        traces: The CDP traces at the model's knots, which give the gathers of nearby models too.
        residuals: The gathers' moveout, timing and coherence.
        outlines: The boundaries' shapes.
        rays: Its normal rays, which keep boundaries on their reflections as velocities change.
        operator: The problem's operator.
    """

    model: MacroModel
    traces: tuple[CdpTraces, ...]
    residuals: tuple[Residuals, ...]
    outlines: tuple[Outline, ...]
    rays: NormalRays
    operator: AbstractOperator

    @property
    def gathers(self) -> tuple[Gathers, ...]:
        """The CDP gathers at the model's knots."""
        return tuple(traces.gathers for traces in self.traces)

    def misalignment(self, model: MacroModel, loss: AbstractLoss = _ALIGNMENT) -> Float[Array, ""]:
        """`jaxvel.misalignment` of a nearby model, by phase shifts and without the records.

        It holds while reflection times change by less than about three periods, and rises steeply
        beyond.
        """
        model = replace(model, knots=jax.lax.stop_gradient(model.knots))
        return jnp.stack([each.loss_in(self.operator, model, loss) for each in self.traces]).mean()

    def focus_panel(self, layer: int, knot: int) -> FocusPanel:
        """The panel that the analytic solver picks on and the report shows, at one depth point.

        It runs along the normal of boundary `layer` (from 0), which it crosses at mid-length.
        """
        traces, points = self.traces[layer], self.outlines[layer].points
        lags = np.diff(traces.gathers.lags)[0] * (np.arange(_PANEL_LAGS) - _PANEL_LAGS // 2)
        reach = min(points.above[knot] * lags[-1] / 2, 0.8 * abs(points.z[knot]))
        steps = np.linspace(-reach, reach, _PANEL_DEPTHS)[:, None] + 0 * points.z
        distance = jnp.asarray(steps, points.z.dtype)
        panels = boundary_panels(
            traces, points, self.operator, self.model, distance, 0 * distance, lags=_PANEL_LAGS
        )
        line = along_normals(points, distance)[:, knot]
        return FocusPanel(jnp.sqrt(panels[knot]), line, jnp.asarray(lags))

    def __hash__(self) -> int:
        return id(self)  # so that `jax.jit` takes a bound method


def observe(
    problem: Problem,
    model: MacroModel,
    *,
    narrow: bool = False,
    phase_blind: bool = False,
    boundaries: int | None = None,
) -> View:
    """Redatum to every boundary, or to the first few, in one pass over the records.

    With `narrow`, leave out the angles that skip cycles. With `phase_blind`, keep those for
    envelopes and leave them out of measures of phase, as a reversal of polarity requires. A wave
    operator's field enters only without `narrow`, since rays are enough for an approach.
    """
    survey, horizons, period = (
        problem.reflections.survey,
        problem.horizons,
        problem.reflections.period,
    )
    layers = range(boundaries or model.layers)
    outlines = jax.device_get([outline(model, np.int32(layer), period) for layer in layers])
    # A ray that starts beyond the tracked horizons crosses an overburden that is only a guess.
    outside = horizons.coverage(horizontal(np.asarray(survey.stations)))[1]
    scales = [_BEYOND * shape.points.z.mean() if k else np.inf for k, shape in enumerate(outlines)]
    found = specular_sums(
        problem.chunks,
        kinematic(problem.operator) if narrow else problem.operator,
        model,
        [shape.points for shape in outlines],
        shots=problem.shots,
        reach=problem.reach,
        station_trust=np.exp(-((outside / np.abs(scales)[:, None]) ** 2)),
        widest=math.radians(problem.max_angle),
    )
    lags = np.asarray(survey.dt * (np.arange(LAGS) - LAGS // 2), period.dtype)
    parts = []
    for layer, shape, (sums, normals) in zip(layers, outlines, found, strict=True):
        seen = horizons.coverage(horizontal(normals.emergence))[0][layer] & model.knots.inner(2)
        stations = np.asarray(survey.stations)[sums.aperture.stations.reshape(len(seen), -1)]
        points = position(shape.points.x, shape.points.z)
        guide = kinematic(problem.operator).guide(model, points, stations, layer)
        spectra, gathers, residuals = _assemble(
            sums, shape, lags, period, np.array([narrow, phase_blind]), seen
        )
        traces = CdpTraces(
            np.array(layer, np.int32), sums.aperture, spectra, stations, guide, sums.fold, gathers
        )
        parts.append((replace(traces, time=traces.times(problem.operator, model)), residuals))
    all_traces, all_residuals = zip(*parts, strict=True)
    emergence = [normals.emergence for _, normals in found]
    emergence += emergence[-1:] * (model.layers - len(layers))
    rays = NormalRays.through(model, np.stack(emergence))
    return View(
        model, all_traces, jax.device_get(all_residuals), tuple(outlines), rays, problem.operator
    )


def trace_weights(
    aperture: Aperture, above: Float[ArrayLike, " point"], below: Float[ArrayLike, " point"]
) -> tuple[Float[Array, "point shot"], Float[Array, "point shot"]]:
    """`Gathers.trust` by fold, and `precritical` by the velocities above and below the points."""
    trust = jnp.minimum(aperture.fold / (0.7 * aperture.fold.max(axis=1, keepdims=True) + 0.5), 1)
    limit = jnp.minimum(0.65, 0.8 * above / below)[:, None]
    return trust, ramp((limit - jnp.abs(aperture.angle)) / (0.3 * limit))


@jax.jit
def _assemble(
    sums: ShotSums, shape: Outline, lags: Array, period: Array, modes: Array, seen: Array
) -> tuple[Array, Gathers, Residuals]:
    trust, precritical = trace_weights(sums.aperture, shape.points.above, shape.points.below)
    trust *= jnp.where(seen, shape.intact, 0)[:, None]
    gathers = Gathers(in_time(sums.spectra), lags, trust, sums.aperture.angle, precritical, period)
    scale = unit_scale(gathers)
    gathers = eqx.tree_at(lambda g: g.traces, gathers, gathers.traces * scale)
    (narrow, phase_blind), coherent = modes, coherent_angles(gathers)
    trust *= jnp.where(narrow & ~phase_blind, coherent, 1)
    precritical *= jnp.where(phase_blind, coherent, 1)
    gathers = replace(gathers, trust=trust, precritical=precritical)
    return sums.spectra * scale, gathers, measure_residuals(gathers)


def stacked(modules: tuple[_Module, ...], count: int) -> _Module:
    """One module for each boundary as a single one, padded to a leading axis of `count`."""
    modules += modules[-1:] * (count - len(modules))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *modules)
