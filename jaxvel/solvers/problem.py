"""A velocity-estimation problem: the records, their horizons, a start model and the priors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, get_args

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxvel.analysis.horizons.finding import Horizons, find_horizons
from jaxvel.analysis.horizons.hints import check_geometry, layer_count, local_picks
from jaxvel.analysis.horizons.map_migration import map_migrate
from jaxvel.analysis.horizons.section import Section, stack_section
from jaxvel.analysis.horizons.start import level_model, without_weathering
from jaxvel.analysis.image.imager import Imager
from jaxvel.analysis.image.picked import in_local_frame
from jaxvel.analysis.image.view import FLAT, ImageView
from jaxvel.appraisal.result import Statics
from jaxvel.appraisal.wells import check_wells
from jaxvel.chain.fit.knowledge import Priors
from jaxvel.chain.plan import Plan, plan_in_image, plan_on_boundaries
from jaxvel.chain.setup import Setup
from jaxvel.chain.view import View, boundary_view
from jaxvel.errors import InputError
from jaxvel.model import MacroModel, WellTimes
from jaxvel.model.horizontal import corners, parts
from jaxvel.model.nodes import steepest_dip
from jaxvel.model.priors import DepthPicks, LayerPrior, WellTie
from jaxvel.operators import AbstractOperator, RayOperator
from jaxvel.operators.tables import padded_stations
from jaxvel.processing import Processed, SurfaceWaves, process
from jaxvel.processing.base import OFF
from jaxvel.processing.chain import Steps
from jaxvel.processing.multiples.step import Multiples
from jaxvel.processing.multiples.water import find_sea_floor, in_water
from jaxvel.processing.near_surface.residual import advanced
from jaxvel.processing.nodes.step import Nodes
from jaxvel.processing.thinning import thinning
from jaxvel.redatuming.kirchhoff.aperture import shots_per_gather
from jaxvel.redatuming.kirchhoff.depth_points import outline
from jaxvel.redatuming.streaming import Chunks
from jaxvel.survey import Frame, Reflections, Scales, Survey, condition
from jaxvel.survey.processes import shared

BoundaryMethod = Literal["auto", "map_migration", "tie_points", "image"]

_RAYS = RayOperator()
_WATER_RANGE = 0.01  # by which the water's mean velocity may differ from that at its surface
_WIDEST_PICKED = 50.0  # degrees; wider angles tell more of thin beds and anisotropy than of speed
_ASTRAY = 3 * FLAT  # periods of moveout beyond which an event would pull towards the wrong cycle
_HIGHEST_ORDER = 8
_HIGHEST_AREAL_ORDER = 3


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
        chunks: The conditioned records as each round reads them.
        processing: The records before conditioning, and what each step of processing found.
        given_start: The start model as it was given, if it has a field or anisotropy.
        uniform_layers: Whether the layers keep their linear laws, with no smooth field.
        anisotropy: Whether they are VTI.
        fixed_boundaries: Whether a field keeps the boundaries that were named or counted.
        sharp_boundaries: Whether further boundaries are sought in the depth image.
        all_traces: Whether every trace is imaged, even where fewer would do.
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
    chunks: Chunks
    shots: int
    processing: Processed | None = None
    given_start: MacroModel | None = None
    uniform_layers: bool = False
    anisotropy: bool = False
    fixed_boundaries: bool = False
    sharp_boundaries: bool = True
    all_traces: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "chunks", self.chunks.of(self.reflections))

    @classmethod
    def from_survey(
        cls,
        survey: Survey,
        *,
        layers: int | None = None,
        horizon_times: Sequence[float] | None = None,
        picks: Sequence[Float[ArrayLike, "pick dim"]] | None = None,
        start: float | Sequence[float] | MacroModel | None = None,
        gradients: Sequence[float] | None = None,
        priors: Sequence[LayerPrior | WellTie | WellTimes] = (),
        boundaries: BoundaryMethod = "auto",
        lateral_order: int | None = None,
        operator: AbstractOperator = _RAYS,
        max_angle: float = 60.0,
        band: tuple[float, float] | None = None,
        mute_velocity: float | None = None,
        memory: float | None = None,
        devices: int = 1,
        processing: Steps = "auto",
        uniform_layers: bool = False,
        anisotropy: bool = False,
        depth_picks: Sequence[DepthPicks] = (),
        sharp_boundaries: bool = True,
        all_traces: bool = False,
    ) -> "Problem":
        """Process and condition the records, track their horizons and make a start model.

        Args:
            survey: The raw shot records.
            layers: The number of boundaries to find. By default the data decide.
            horizon_times: A rough zero-offset time of each boundary at mid-line, s.
            picks: For each boundary, rough rows of x, in 3-D y, and time; as in `layers.csv`, m, s.
            start: One velocity, one for each layer (m/s), or a model in this survey's frame whose
                velocities and gradients are taken. One with a field may have any layers. By
                default, Dix velocities from the stack.
            gradients: Each layer's vertical velocity gradient, 1/s; by default 0.
            priors: Bounds, well ties, and times down wells.
            boundaries: How boundaries are placed (Cox 4.3): by `map_migration`, `tie_points` or
                tracking in the `image`. `auto` map-migrates, then mends breaks from the image.
            lateral_order: Degree of each layer's velocity polynomial along the line. By default
                each layer gets only the terms that the data demand.
            operator: The extrapolation operator.
            max_angle: The widest reflection angle used, degrees.
            band: Corners of the band-pass, Hz. See `condition`.
            mute_velocity: Slope of the direct-wave mute, m/s. See `condition`.
            memory: Bytes that traces may take in each process; by default half the machine's.
                Larger surveys are streamed from a temporary file.
            devices: How many of each process's devices share the shots. Under `jax.distributed`
                every process makes the same calls, and reads only its own shots.
            processing: `auto`, `none`, or steps of `jaxvel.processing`.
            uniform_layers: Keep plain layers, as in the papers. Otherwise each layer gets
                a smooth field, if the reflections call for one. `gradients`, a
                `lateral_order` and a `LayerPrior` describe plain layers, and so imply this.
            anisotropy: Give each layer Thomsen's ε and δ. Only wells can fix δ.
            depth_picks: Boundaries in depth that the model must have, from the top down.
            sharp_boundaries: Whether a field's boundaries are sought in the depth image.
            all_traces: Keep every trace. Otherwise a large streamer line is thinned, after its
                processing, to the shots and channels that the image needs, and the images of an
                area leave out channels that lie closer than they need.
        """
        is_model = isinstance(start, MacroModel)  # whose layers may include a weathering
        count = layer_count(layers, horizon_times, picks, None if is_model else start, gradients)
        _check_options(boundaries, lateral_order, max_angle)
        uniform_layers |= gradients is not None or lateral_order is not None
        uniform_layers |= any(isinstance(prior, LayerPrior) for prior in priors)
        if (anisotropy or depth_picks) and uniform_layers:
            raise InputError(
                f"{'anisotropy is' if anisotropy else 'depth picks are'} fitted with a smooth "
                "field; drop uniform_layers, gradients, lateral_order and the layers' priors"
            )
        if depth_picks and survey.stations.shape[1] == 3:
            raise InputError("depth picks run along a line; give a line, or leave them out")
        options: dict[str, Any] = {"uniform_layers": uniform_layers, "anisotropy": anisotropy}
        options |= {"sharp_boundaries": sharp_boundaries, "all_traces": all_traces}
        by_layer = [prior for prior in priors if not isinstance(prior, WellTimes)]
        options["fixed_boundaries"] = bool(by_layer) or (count is not None)
        if depth_picks and (count is not None or by_layer):
            raise InputError(
                "depth picks add boundaries, and other options fix their number; drop the layer "
                "count, horizon times, time picks, start velocities by layer, or well ties"
            )
        survey = shared(survey)
        check_geometry(survey)
        if survey.stations.shape[1] == 3 and boundaries == "image":
            raise InputError(
                "tracking in the image works along a line, and the stations cover an area; choose "
                "another method for the boundaries"
            )
        picks = None if picks is None else [local_picks(own, survey) for own in picks]
        processed = process(survey, processing)
        survey, scales = processed.survey, processed.scales
        if not all_traces and (finding := thinning(processed)) and finding.correction:
            survey = finding.correction(survey)
            spacing = scales.receiver_spacing * finding.figures["channel_step"]
            scales = replace(scales, receiver_spacing=spacing)
            processed = replace(processed, findings={**processed.findings, "thinning": finding})
        if isinstance(start, MacroModel):
            start = without_weathering(start, processed.weathering)
            count = layer_count(layers, horizon_times, picks, start, gradients)
        reflections = condition(
            survey, scales, band=band, mute_velocity=mute_velocity, memory=memory
        )
        chunks = Chunks(reflections, memory=memory, devices=devices)
        section = stack_section(reflections, scales)
        # What is left of a surface wave can pass for a slow reflection.
        slow = section.velocity < (processed.details(SurfaceWaves.name) or 0)
        section = replace(section, clarity=np.where(slow, 0, section.clarity))
        horizons = find_horizons(
            section,
            scales.period,
            layers=count,
            times=horizon_times,
            picks=picks,
            sea_floor=find_sea_floor(processed),
        )
        check_wells(priors, survey.frame, horizons)
        model = level_model(horizons, scales, start, gradients)
        if horizons.water_velocity is not None and all(prior.layer != 1 for prior in by_layer):
            low, high = (horizons.water_velocity * (1 + way * _WATER_RANGE) for way in (-1, 1))
            priors = [*priors, LayerPrior(layer=1, velocity=(low, high))]
        known = Priors.collect(priors, model, survey.frame, scales.period)
        if depth_picks:
            local = in_local_frame(depth_picks, survey.frame.line_origin, corners(section.x))
            known = replace(known, depth_picks=local)
        problem = cls(
            reflections,
            scales,
            survey.frame,
            section,
            horizons,
            model,
            operator,
            known,
            boundaries,
            lateral_order,
            max_angle,
            chunks,
            shots_per_gather(survey),
            processed,
            None,
            **options,
        )
        return replace(problem.with_start(model), given_start=_unless_blocky(start))

    def with_start(self, start: float | Sequence[float] | MacroModel) -> "Problem":
        """The same problem from other start velocities, in any form that `from_survey` takes."""
        layer_count(self.start.layers, None, None, start, None)
        layered = isinstance(start, MacroModel) and start.field is None
        gradients = None if layered else list(self.priors.gradient_mean)
        model = self.within_bounds(level_model(self.horizons, self.scales, start, gradients))
        model = self.map_migrated(model, range(model.layers))
        return replace(self, start=model, given_start=_unless_blocky(start))

    @property
    def lit(self) -> tuple[Any, Any]:
        """The local x, or corners x + iy, between which the horizons were tracked, m."""
        return corners(self.horizons.x)

    @property
    def time_zero_std(self) -> float:
        """The standard deviation of time zero, which all horizons share, s."""
        return 0.0 if self.processing is None else self.processing.time_zero_std

    @property
    def reach(self) -> float:
        """How far from a shot's midpoints it can reflect, for dips up to about 45 degrees, m."""
        return self._setup.reach

    @cached_property
    def modes(self) -> Float[np.ndarray, "mode knot"]:
        """The shapes that a layer's log velocity may take laterally: Legendre polynomials.

        Variation shorter than a spread trades off against depth (Cox 5.4), which limits the degree.
        """
        low, high = self.lit
        x = outline(self.start, np.array(0, np.int32), self.reflections.period).points.x
        axes = [
            2 * v / e - 1
            for v, e in zip(parts(np.asarray(x) - low), parts(high - low), strict=True)
        ]
        highest = _HIGHEST_ORDER if len(axes) == 1 else _HIGHEST_AREAL_ORDER
        resolvable = int(min(min(parts(high - low)) / self.scales.max_offset + 1, highest))
        degree = resolvable if self.lateral_order is None else self.lateral_order
        bases = [np.polynomial.legendre.legvander(np.clip(v, -1, 1), degree).T for v in axes]
        for basis, along in zip(bases, axes, strict=True):
            basis[1:2] = along
        if len(bases) == 1:
            return bases[0]
        return np.array(
            [bases[0][n - k] * bases[1][k] for n in range(degree + 1) for k in range(n + 1)]
        )

    @property
    def _setup(self) -> Setup:
        return Setup(self.chunks, self.horizons, self.operator, self.shots, self.max_angle)

    @cached_property
    def _imager(self) -> Imager:
        """The records, sorted for imaging."""
        angle = self.max_angle if self.anisotropy else min(self.max_angle, _WIDEST_PICKED)
        velocities, dip = self.horizons.stacking_velocity, steepest_dip(self.start, self.lit)
        findings = self.processing.findings if self.processing else {}
        has_multiples = any(findings.get(step.name, OFF).correction for step in (Multiples, Nodes))
        options = angle, self.all_traces, has_multiples
        return Imager.of(self.chunks, self.scales, velocities, dip, *options)

    @property
    def _water(self) -> float | None:
        """The velocity of any water around the stations, m/s."""
        first = float(self.horizons.stacking_velocity[0])
        direct = self.horizons.water_velocity or self.scales.direct_velocity or first
        return direct if in_water(self.reflections.survey, self.scales.period, direct) else None

    def _image(self, model: MacroModel) -> ImageView | None:
        """A model's moveout all over its image; None if the records cannot give one."""
        findings = self.processing.findings.values() if self.processing else ()
        # The reversals of S-S reflections would mislead picks by phase.
        is_shear = any(finding.figures.get("shear") for finding in findings)
        if is_shear or not self._imager.is_dense:
            return None
        model = self._imager.on_nodes(model)
        if self.anisotropy and model.thomsen is None:
            model = replace(model, thomsen=np.zeros((model.layers + 1, 2), np.float32))  # type: ignore[arg-type]
        return self._imager.observe(model)

    def map_migrated(self, model: MacroModel, layers: range) -> MacroModel:
        """The model with these boundaries (from 0) put on their time horizons, top down."""
        rays = self.operator if isinstance(self.operator, RayOperator) else _RAYS
        nodes = padded_stations(self.chunks.stations.shape[1])
        for layer in layers:
            model = map_migrate(rays, model, self.horizons, layer, nodes=nodes)
        return model

    def within_bounds(self, model: MacroModel) -> MacroModel:
        """The model clipped to the priors' bounds."""
        priors, rows = self.priors, np.minimum(np.arange(model.layers + 1), model.layers - 1)
        velocity = np.log(np.maximum(priors.velocity[rows], 1e-30))
        clipped = (
            np.clip(np.asarray(model.depth), priors.depth[:, :1], priors.depth[:, 1:]),
            np.clip(np.asarray(model.log_velocity), velocity[:, :1], velocity[:, 1:]),
            np.clip(np.asarray(model.gradient), *priors.gradient[rows].T),
        )
        depth, velocity, gradient = jax.device_put([v.astype(model.depth.dtype) for v in clipped])
        return replace(model, depth=depth, log_velocity=velocity, gradient=gradient)


def with_statics(problem: Problem, statics: Statics | None) -> Problem:
    """The problem with each trace moved up by the delays of its source and its receiver."""
    if statics is None or not statics.delay.any():
        return problem
    survey = advanced(problem.reflections.survey, statics.delay)
    return replace(problem, reflections=replace(problem.reflections, survey=survey))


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
    return boundary_view(
        problem._setup, model, narrow=narrow, phase_blind=phase_blind, boundaries=boundaries
    )


def plan_gathers(
    problem: Problem, model: MacroModel | None = None, *, everywhere: bool = False
) -> Plan:
    """Choose the depth points, the traces of their gathers and all weights; once, on the host.

    The plan is made for `model`, by default the problem's start, whose boundaries should lie on
    their reflections. It then serves velocities up to a quarter faster or slower.

    With `everywhere`, the depth points lie wherever the image in `model` has a coherent
    reflection. The model may then have any layers and a field, and the plan serves velocities
    within several percent.
    """
    model = problem.start if model is None else model
    if everywhere:
        view = problem._image(model)
        if view is None or not view.is_usable or not (view.moveout < _ASTRAY).any():
            raise InputError(
                "depth points everywhere need image gathers that are coherent in this "
                "model; give a better model, or plan on the boundaries"
            )
        weight = view.picks.coherence * (view.moveout < _ASTRAY)
        return plan_in_image(problem._setup, model, view, weight)
    if model.layers != problem.start.layers:
        raise InputError(
            f"the model has {model.layers} layers and the problem {problem.start.layers} horizons; "
            "give a model of this problem, such as `problem.with_start(velocities).start`"
        )
    return plan_on_boundaries(problem._setup, model)


def _unless_blocky(start: object) -> MacroModel | None:
    return start if isinstance(start, MacroModel) and not start.blocky else None


def _check_options(boundaries: str, lateral_order: int | None, max_angle: float) -> None:
    if boundaries not in get_args(BoundaryMethod):
        choices = ", ".join(get_args(BoundaryMethod))
        raise InputError(f"boundaries is {boundaries!r}; choose one of {choices}")
    if lateral_order is not None and not 0 <= lateral_order <= _HIGHEST_ORDER:
        raise InputError(f"lateral_order is {lateral_order}; give 0 to {_HIGHEST_ORDER}")
    if not 0 < max_angle < 90:
        raise InputError(f"max_angle is {max_angle}; give degrees between 0 and 90")
