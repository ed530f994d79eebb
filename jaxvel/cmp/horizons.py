"""Horizons measured on supergathers along a line, and the layers' velocities from them."""

from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxvel.analysis.horizons.finding import Horizons
from jaxvel.cmp.intervals import hubral
from jaxvel.cmp.picking import Picks, measure_events
from jaxvel.cmp.sorting import CmpGathers, full_fold_width, sort_traces
from jaxvel.errors import InputError
from jaxvel.linear.robust import fit_ties
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import corners
from jaxvel.survey import Reflections

_MIDPOINTS = 32
_WIDEST = 4  # full-fold widths in a supergather; so a long line's traces need not all be read


@dataclass(frozen=True)
class HorizonPicks:
    """Every horizon, measured on supergathers along the line.

    Attributes:
        gathers: The supergathers.
        picks: Each horizon's hyperbola on each of them.
        times: The horizons' zero-offset times there, s.
        time_dips: Their change with midpoint, as on a level datum, s/m.
    """

    gathers: CmpGathers
    picks: Picks
    times: Float[np.ndarray, "gather layer"]
    time_dips: Float[np.ndarray, "gather layer"]

    @property
    def velocities(self) -> Float[np.ndarray, "gather layer"]:
        """The stacking velocities that give the picks' moveout at the horizons' times, m/s."""
        return np.asarray(self.picks.velocities) * np.sqrt(
            np.asarray(self.picks.times) / self.times
        )


def pick_horizons(reflections: Reflections, horizons: Horizons, *, stretch: float) -> HorizonPicks:
    """Measure the horizons on 32 supergathers that cover the lit part of the line."""
    left, right = corners(horizons.x)
    width = full_fold_width(reflections.survey)
    width = min(max(width, (right - left) / _MIDPOINTS), _WIDEST * width or np.inf)
    x = left + (right - left) * (np.arange(_MIDPOINTS) + 0.5) / _MIDPOINTS
    # Without the gain, which would move the peak of a faint event beside a strong one.
    gathers = sort_traces(reflections.survey, reflections.mute, horizons.period, x, width)

    fine = np.linspace(left, right, 8 * _MIDPOINTS)
    # Stacking velocities stand in for the top layer's in these small changes of datum.
    slowness = 2 / horizons.stacking_velocity[:, None]
    level = horizons.times + slowness * horizons.z
    level = np.array([np.interp(fine, horizons.x, row) for row in level])
    smooth = ndimage.gaussian_filter1d(level, 3, axis=1, mode="nearest")
    times, dips, seen = (
        np.array([np.interp(x, along, row) for row in rows])
        for along, rows in (
            (fine, level),
            (fine, np.gradient(smooth, fine, axis=1)),
            (horizons.x, horizons.seen.astype(float)),
        )
    )
    times = np.maximum(times - slowness * np.asarray(gathers.z), horizons.period).T
    picks = measure_events(
        gathers, times, horizons.stacking_velocity, time_dips=dips.T, stretch=stretch
    )
    picks = eqx.tree_at(lambda p: p.found, picks, picks.found & (seen.T > 0.5))
    return HorizonPicks(gathers, picks, times, dips.T)


def plane_layers(measured: HorizonPicks, layer: int) -> tuple[np.ndarray, np.ndarray]:
    """A layer's squared velocity at each midpoint by Hubral's method, and where it is known."""
    layers = hubral(measured.times, measured.velocities, measured.time_dips)
    squared = np.where(layers.possible, np.asarray(layers.velocities, float) ** 2, 0)
    found = np.asarray(measured.picks.found)
    # Above a pinched-out layer, the horizon that bounds it lies at the same time.
    same = np.abs(measured.times - measured.times[:, [max(layer - 1, 0)]]) < measured.gathers.period
    return squared[:, layer], found[:, layer] & (found & same).any(axis=1)


def along_the_line(
    measured: HorizonPicks,
    layer: int,
    squared: np.ndarray,
    known: np.ndarray,
    knots: np.ndarray,
    shapes: Float[np.ndarray, "mode knot"] | None,
) -> Float[np.ndarray, " knot"]:
    """The layer's rms velocity at the knots, from its squares at the midpoints.

    It is their weighted median, or a robust fit of some lateral `shapes`.
    """
    own = np.diff(measured.times, prepend=0)[:, layer]
    picks = measured.picks
    weight = known * own * np.asarray(picks.semblance * picks.reach**2)[:, layer]
    weight = np.where(own > measured.gathers.period, weight, 0)
    if not weight.any():
        raise InputError(
            f"layer {layer + 1} is too thin, or its reflection has too few offsets, to give a "
            "stacking velocity; lower --layers, or choose the horizons with --horizon-times"
        )
    order = np.argsort(squared)
    share = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
    median = np.interp(0.5, share[weight[order] > 0], squared[order][weight[order] > 0])
    if not median > 0:
        raise InputError(
            f"no real velocity in layer {layer + 1} fits the stacking velocities at "
            f"{((squared <= 0) & (weight > 0)).sum()} of {(weight > 0).sum()} midpoints; its base "
            "may be a multiple, so choose the horizons with --horizon-times, or use another solver"
        )
    if shapes is None:
        return np.full(len(knots), np.sqrt(median))
    modes = np.array([np.interp(measured.gathers.x, knots, mode) for mode in shapes])
    ties = np.log(np.clip(squared / median, 0.25, 4)) / 2
    return np.sqrt(median) * np.exp(fit_ties(modes, ties, weight / weight.max()) @ shapes)


def with_velocity(
    model: MacroModel, measured: HorizonPicks, layer: int, rms: Float[np.ndarray, " knot"]
) -> MacroModel:
    """The model with the top velocity that gives this rms velocity through the layer's gradient."""
    growth = float(model.gradient[layer]) * np.diff(measured.times, prepend=0)[:, layer].mean()
    top = rms * (np.sqrt(growth / np.expm1(growth)) if growth else 1)
    log_velocity = np.array(model.log_velocity)
    log_velocity[layer] = np.log(top)
    return eqx.tree_at(lambda m: m.log_velocity, model, jnp.asarray(log_velocity))
