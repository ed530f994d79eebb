"""The CDP gathers that one model gives: what each round of a solver starts from."""

import math
from dataclasses import replace
from itertools import islice

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvel.analysis.focusing.losses import AbstractLoss, Alignment
from jaxvel.analysis.focusing.moveout import Residuals, coherent_angles, measure_residuals
from jaxvel.analysis.horizons.map_migration import NormalRays
from jaxvel.chain.setup import Setup
from jaxvel.devices import rows, stacked
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import horizontal, position
from jaxvel.operators import AbstractOperator, RayOperator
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
from jaxvel.survey.signals import ramp
from jaxvel.threads import in_threads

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


def boundary_view(
    setup: Setup,
    model: MacroModel,
    *,
    narrow: bool = False,
    phase_blind: bool = False,
    boundaries: int | None = None,
) -> View:
    """The gathers on a model's boundaries; see `jaxvel.solvers.observe`."""
    survey, horizons = setup.reflections.survey, setup.horizons
    stations, period = np.asarray(survey.stations), np.asarray(setup.reflections.period)
    count, operator = boundaries or model.layers, kinematic(setup.operator)
    if isinstance(operator, RayOperator):
        operator = operator.for_stations(model, stations[setup.chunks.stations])
    lags = np.asarray(survey.dt * (np.arange(LAGS) - LAGS // 2), period.dtype)
    common = stations, lags, period, np.array([narrow, phase_blind])
    placed, common, layers = jax.device_put(
        (model, common, np.arange(model.layers, dtype=np.int32))
    )
    layers = list(islice(rows(layers), count))
    shapes = [outline(placed, layer, common[2]) for layer in layers]
    outlines = jax.device_get(stacked(shapes, model.layers))

    # A ray that starts beyond the tracked horizons crosses an overburden that is only a guess.
    outside = horizons.coverage(horizontal(stations))[1]
    scales = np.r_[np.inf, _BEYOND * outlines.points.z[1:].mean(axis=1)]
    has_field = kinematic(setup.operator) is not setup.operator and not narrow
    found = specular_sums(
        setup.chunks,
        setup.operator if has_field else operator,
        placed,
        outlines.points,
        count,
        shots=setup.shots,
        reach=setup.reach,
        station_trust=np.exp(-((outside / np.abs(scales)[:, None]) ** 2)),
        widest=math.radians(setup.max_angle),
    )
    sums, normals = zip(*found, strict=True)
    emergence = np.asarray(stacked([own.emergence for own in normals], model.layers))
    tracked = [horizons.coverage(horizontal(own))[0][k] for k, own in enumerate(emergence)]
    seen = rows(jax.device_put(np.array(tracked) & model.knots.inner(2)))

    def gathered(own: tuple[Array, ShotSums, Outline, Array]) -> tuple[CdpTraces, Residuals]:
        layer, (points, ends, spectra, gathers, residuals) = own[0], _assemble(*own[1:], *common)
        aperture, guide = own[1].aperture, operator.guide(placed, points, ends, layer)
        traces = CdpTraces(layer, aperture, spectra, ends, guide, aperture.fold, gathers)
        return replace(traces, time=traces.times(setup.operator, placed)), residuals

    each = zip(layers, sums, shapes, seen, strict=False)
    all_traces, all_residuals = zip(*in_threads(gathered, each), strict=True)
    on_host = jax.device_get(stacked(all_residuals, model.layers)), outlines
    residuals, outlines = (tuple(islice(rows(own), count)) for own in on_host)
    rays = NormalRays.through(placed, emergence)
    return View(model, all_traces, residuals, outlines, rays, setup.operator)


def trace_weights(
    aperture: Aperture, above: Float[ArrayLike, " point"], below: Float[ArrayLike, " point"]
) -> tuple[Float[Array, "point shot"], Float[Array, "point shot"]]:
    """`Gathers.trust` by fold, and `precritical` by the velocities above and below the points."""
    trust = jnp.minimum(aperture.fold / (0.7 * aperture.fold.max(axis=1, keepdims=True) + 0.5), 1)
    limit = jnp.minimum(0.65, 0.8 * above / below)[:, None]
    return trust, ramp((limit - jnp.abs(aperture.angle)) / (0.3 * limit))


@jax.jit
def _assemble(
    sums: ShotSums,
    shape: Outline,
    seen: Array,
    stations: Array,
    lags: Array,
    period: Array,
    modes: Array,
) -> tuple[Array, Array, Array, Gathers, Residuals]:
    """The depth points, the stations of their traces, the scaled spectra, and what those show."""
    ends = stations[sums.aperture.stations.reshape(len(seen), -1)]
    trust, precritical = trace_weights(sums.aperture, shape.points.above, shape.points.below)
    trust *= jnp.where(seen, shape.intact, 0)[:, None]
    gathers = Gathers(in_time(sums.spectra), lags, trust, sums.aperture.angle, precritical, period)
    scale = unit_scale(gathers)
    gathers = eqx.tree_at(lambda g: g.traces, gathers, gathers.traces * scale)
    (narrow, phase_blind), coherent = modes, coherent_angles(gathers)
    trust *= jnp.where(narrow & ~phase_blind, coherent, 1)
    precritical *= jnp.where(phase_blind, coherent, 1)
    gathers = replace(gathers, trust=trust, precritical=precritical)
    points = position(shape.points.x, shape.points.z)
    return points, ends, sums.spectra * scale, gathers, measure_residuals(gathers)
