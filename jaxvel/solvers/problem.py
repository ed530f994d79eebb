"""A velocity-estimation problem: the records, their horizons, a start model and the priors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxvel.analysis.horizons import Horizons, find_horizons
from jaxvel.analysis.map_migration import map_migrate
from jaxvel.analysis.section import Section, stack_section
from jaxvel.errors import InputError
from jaxvel.model import Knots, MacroModel
from jaxvel.operators import AbstractOperator, RayOperator
from jaxvel.redatuming.aperture import shots_per_gather
from jaxvel.redatuming.gathers import Redatuming
from jaxvel.solvers.priors import LayerPrior, Priors, WellTie
from jaxvel.survey import Frame, Reflections, Scales, Survey, condition, measure_scales

BoundaryMethod = Literal["auto", "map_migration", "tie_points", "image"]

_RAYS = RayOperator()
_MARGIN = 5  # knots beyond each end of the horizons
_MOST_MODES = 8


@dataclass(frozen=True)
class Problem:
    """Everything that the solvers share. Build one with `from_survey`.

    Attributes:
        reflections: The conditioned records.
        scales: Their dominant period, spacing and first arrival.
        frame: Where the local axes lie on the map.
        section: Their zero-offset stack.
        horizons: The tracked zero-offset times.
        start: The start model, with its boundaries on those horizons.
        operator: The extrapolation operator.
    """

    reflections: Reflections
    scales: Scales
    frame: Frame
    section: Section
    horizons: Horizons
    start: MacroModel
    operator: AbstractOperator
    priors: Priors
    boundaries: BoundaryMethod
    lateral_order: int | None
    max_angle: float
    redatuming: Redatuming
    shots: int

    @classmethod
    def from_survey(
        cls,
        survey: Survey,
        *,
        layers: int | None = None,
        horizon_times: Sequence[float] | None = None,
        picks: Sequence[Float[ArrayLike, "pick 2"]] | None = None,
        start: float | Sequence[float] | MacroModel | None = None,
        gradients: Sequence[float] | None = None,
        priors: Sequence[LayerPrior | WellTie] = (),
        boundaries: BoundaryMethod = "auto",
        lateral_order: int | None = None,
        operator: AbstractOperator = _RAYS,
        max_angle: float = 60.0,
        band: tuple[float, float] | None = None,
        mute_velocity: float | None = None,
    ) -> "Problem":
        """Condition the records, track their horizons and make a start model.

        Args:
            survey: The raw shot records.
            layers: The number of boundaries to find. By default the data decide.
            horizon_times: A rough zero-offset time of each boundary at mid-line, s.
            picks: For each boundary, rough positions (x as in `layers.csv`) and times, m and s.
            start: One velocity, one for each layer (m/s), or a model in this survey's frame whose
                velocities and gradients are taken. By default, Dix velocities from the stack.
            gradients: Each layer's vertical velocity gradient, 1/s; by default 0.
            priors: Bounds and well ties.
            boundaries: How boundaries are placed (Cox 4.3): by `map_migration`, `tie_points` or
                tracking in the `image`. `auto` map-migrates, then mends breaks from the image.
            lateral_order: Degree of each layer's velocity polynomial along the line. By default
                each layer gets only the terms that the data demand.
            operator: The extrapolation operator.
            max_angle: The widest reflection angle used, degrees.
            band: Corners of the band-pass, Hz. See `condition`.
            mute_velocity: Slope of the direct-wave mute, m/s. See `condition`.
        """
        count = _layer_count(layers, horizon_times, picks, start, gradients)
        _check_options(boundaries, lateral_order, max_angle)
        _check_geometry(survey)
        scales = measure_scales(survey)
        reflections = condition(survey, scales, band=band, mute_velocity=mute_velocity)
        origin = survey.frame.line_origin
        section = stack_section(reflections, scales)
        horizons = find_horizons(
            section,
            scales.period,
            layers=count,
            times=horizon_times,
            picks=None if picks is None else [np.asarray(p, float) - (origin, 0) for p in picks],
        )
        model = _flat_model(horizons, scales, start, gradients)
        problem = cls(
            reflections,
            scales,
            survey.frame,
            section,
            horizons,
            model,
            operator,
            Priors.collect(priors, model, origin),
            boundaries,
            lateral_order,
            max_angle,
            Redatuming(reflections),
            shots_per_gather(survey),
        )
        return problem.with_start(model)

    def with_start(self, start: float | Sequence[float] | MacroModel) -> "Problem":
        """The same problem from other start velocities, in any form that `from_survey` takes."""
        _layer_count(self.start.layers, None, None, start, None)
        gradients = None if isinstance(start, MacroModel) else list(self.priors.gradient_mean)
        model = self.within_bounds(_flat_model(self.horizons, self.scales, start, gradients))
        return replace(self, start=self.map_migrated(model, range(model.layers)))

    @property
    def lit(self) -> tuple[float, float]:
        """The local x between which the horizons were tracked, m."""
        return float(self.horizons.x[0]), float(self.horizons.x[-1])

    @property
    def modes(self) -> Float[np.ndarray, "mode knot"]:
        """The shapes that a layer's log velocity may take along the line: Legendre polynomials.

        Variation shorter than a spread trades off against depth (Cox 5.4), which limits the degree.
        """
        left, right = self.lit
        resolvable = int(np.clip((right - left) / self.scales.max_offset + 1, 1, _MOST_MODES))
        degree = resolvable if self.lateral_order is None else self.lateral_order
        along = 2 * (np.asarray(self.start.knots.x) - left) / (right - left) - 1
        modes = np.polynomial.legendre.legvander(np.clip(along, -1, 1), degree).T
        modes[1:2] = along
        return modes

    def map_migrated(self, model: MacroModel, layers: range) -> MacroModel:
        """The model with these boundaries (from 0) put on their time horizons, top down."""
        for layer in layers:
            stations = len(self.reflections.survey.stations)
            model = map_migrate(self.operator, model, self.horizons, layer, stations=stations)
        return model

    def within_bounds(self, model: MacroModel) -> MacroModel:
        """The model clipped to the priors' bounds."""
        priors, rows = self.priors, np.minimum(np.arange(model.layers + 1), model.layers - 1)
        velocity = np.log(np.maximum(priors.velocity[rows], 1e-30))
        clipped = (
            np.clip(model.depth, priors.depth[:, :1], priors.depth[:, 1:]),
            np.clip(np.asarray(model.log_velocity), velocity[:, :1], velocity[:, 1:]),
            np.clip(np.asarray(model.gradient), *priors.gradient[rows].T),
        )
        return MacroModel(model.knots, *(jnp.asarray(v, model.depth.dtype) for v in clipped))


def _layer_count(
    layers: int | None,
    times: Sequence[float] | None,
    picks: Sequence | None,
    start: float | Sequence[float] | MacroModel | None,
    gradients: Sequence[float] | None,
) -> int | None:
    """The number of layers on which all hints agree, if any implies one."""
    counts = {"layers": layers}
    for name, hint in (
        ("horizon times", times),
        ("picked horizons", picks),
        ("gradients", gradients),
    ):
        counts[name] = None if hint is None else len(hint)
    if isinstance(start, MacroModel):
        counts["layers in the start model"] = start.layers
    elif start is not None:
        if not (np.isfinite(start) & (np.asarray(start) > 0)).all():
            raise InputError(f"the start velocity is {start}; give positive numbers in m/s")
        counts["start velocities"] = np.size(start) if np.size(start) != 1 else None
    given = {name: count for name, count in counts.items() if count is not None}
    if times is not None and picks is not None:
        raise InputError("both horizon times and picks are given; keep one of them")
    if len(set(given.values())) > 1 or min(given.values(), default=1) < 1:
        listed = ", ".join(f"{count} {name}" for name, count in given.items())
        raise InputError(
            f"the hints give {listed}; give one of each per layer, for 1 layer or more"
        )
    if gradients is not None and not np.isfinite(gradients).all():
        raise InputError(f"the gradients are {gradients}; give finite numbers in 1/s")
    return next(iter(given.values()), None)


def _check_options(boundaries: str, lateral_order: int | None, max_angle: float) -> None:
    if boundaries not in get_args(BoundaryMethod):
        choices = ", ".join(get_args(BoundaryMethod))
        raise InputError(f"boundaries is {boundaries!r}; choose one of {choices}")
    if lateral_order is not None and not 0 <= lateral_order <= _MOST_MODES:
        raise InputError(f"lateral_order is {lateral_order}; give 0 to {_MOST_MODES}")
    if not 0 < max_angle < 90:
        raise InputError(f"max_angle is {max_angle}; give degrees between 0 and 90")


def _check_geometry(survey: Survey) -> None:
    live = np.asarray(survey.live)
    if survey.stations.shape[1] != 2:
        raise InputError("the stations cover an area, and inversion needs a line; give one line")
    offsets = np.asarray(survey.offsets)[live]
    if len(offsets) and np.ptp(offsets) <= 1e-3 * offsets.max():
        raise InputError(
            f"every trace has the offset {offsets.max():g} m, so there is no moveout to give a "
            "velocity; give shot records with a range of offsets"
        )
    shots = int(live.any(axis=1).sum())
    if shots < 3:
        raise InputError(
            f"{shots} live shot(s) cannot make a CDP gather, which has one trace for each shot; give "
            "at least 3 overlapping shots"
        )


def _flat_model(
    horizons: Horizons,
    scales: Scales,
    start: float | Sequence[float] | MacroModel | None,
    gradients: Sequence[float] | None,
) -> MacroModel:
    """The start velocities on knots about half a wavelength apart, with level boundaries."""
    left, right = horizons.x[[0, -1]]
    wavelength = scales.period * float(np.mean(horizons.stacking_velocity))
    cells = (right - left) / max(wavelength / 2, (right - left) / len(horizons.x))
    count = max(16 * round((cells + 2 * _MARGIN + 1) / 16), 32)
    spacing = (right - left) / (count - 2 * _MARGIN - 1)
    knots = Knots(jnp.asarray(left - _MARGIN * spacing, float), jnp.asarray(spacing, float), count)

    time = np.maximum(np.diff(horizons.times.mean(axis=1), prepend=0), scales.period)
    slopes = np.zeros(len(time)) if gradients is None else np.asarray(gradients, float)
    if isinstance(start, MacroModel):
        velocity = np.asarray(start.top_velocities(knots.x))[:-1]
        slopes = np.asarray(start.gradient[:-1]) if gradients is None else slopes
    elif start is None:
        growth = slopes * time + 1e-9
        velocity = (horizons.interval_velocities() * np.sqrt(growth / np.expm1(growth)))[:, None]
    else:
        velocity = np.broadcast_to(np.asarray(start, float), time.shape)[:, None]
    velocity = np.broadcast_to(velocity, (len(time), count))
    depth = np.cumsum(velocity * time[:, None] / 2, axis=0)
    rows = np.minimum(np.arange(len(time) + 1), len(time) - 1)
    return MacroModel(
        knots, *(jnp.asarray(v, float) for v in (depth, np.log(velocity[rows]), slopes[rows]))
    )
