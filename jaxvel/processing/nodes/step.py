"""The step that turns records from the sea floor into records from the sea's surface."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from jaxvel.errors import InputError
from jaxvel.processing.base import AbstractStep, Finding, Processed
from jaxvel.processing.corrections import AbstractCorrection, Records, Shots
from jaxvel.processing.editing.bursts import Bursts
from jaxvel.processing.editing.channels import Channels
from jaxvel.processing.editing.steady import Hum, Swell
from jaxvel.processing.multiples.offsets import moved
from jaxvel.processing.multiples.water import WATER_SPEEDS, ModelledWater, SeaFloor, Water
from jaxvel.processing.nodes.datum import Raising
from jaxvel.processing.nodes.gathers import DirectWave, direct_wave, receiver_gathers
from jaxvel.processing.nodes.separation import Gather, Separation
from jaxvel.survey import Survey, measure_scales
from jaxvel.survey.blocks import filled, host_offsets, read_shots
from jaxvel.survey.processes import shared
from jaxvel.survey.records import stored_survey
from jaxvel.survey.signals import ramp

_SUBMERGED = 0.5  # wavelengths below the shots; a shallower receiver merges with its ghost
_FEWEST_NODES, _FEWEST_SHOTS = 3, 16
_SOFTEST = 0.03  # reflection coefficient of a floor whose bounce shows a free surface
_SHOT_INTERVAL = 0.75  # wavelengths in the water, at most, between the new shots
_SPARSE = 0.75  # wavelengths between the real shots, beyond which the reflections are aliased


class Resurveyed(AbstractCorrection):
    """Other records, with other stations, `after`, take the place of those `before`."""

    before: Survey
    after: Survey

    def apply(self, records: Records, shots: Shots) -> Records:
        raise InputError(
            "records from the sea floor were moved to the surface, which cannot be replayed on "
            "other traces; process those anew, or turn the nodes step off"
        )

    def __call__(self, survey: Survey) -> Survey:
        return self.after if survey.traces is self.before.traces else super().__call__(survey)


@dataclass(frozen=True, kw_only=True)
class Nodes(AbstractStep):
    """Turns the records of nodes or cables on the sea floor into those of a surface survey.

    It keeps the upgoing waves of each receiver gather, and carries them up through the water. The
    surface multiples that remain are those of towed records, which `Multiples` removes.

    Attributes:
        geophones: The vertical geophones of the survey's hydrophones, in any unit and polarity; or
            a function that reads them if they are needed.
        editing: The steps that edit each component's receiver gathers first.
    """

    geophones: Survey | Callable[[], Survey | None] | None = None
    editing: Sequence[AbstractStep] = (Hum(), Bursts(), Swell(), Channels())
    name = "nodes"
    areal = False

    def fit(self, records: Processed) -> Finding:
        survey, period = records.survey, records.scales.period
        surface = _surface(survey, period)
        if surface is None:
            return self._declined(
                "the receivers do not lie deep below a level line of shots", False
            )
        gathers = self._edited(survey)
        if not _are_nodes(gathers):
            return self._declined(
                f"the receivers lie deep, but it takes {_FEWEST_NODES} that stay in place for "
                f"{_FEWEST_SHOTS} shots"
            )
        direct = direct_wave(gathers, surface, period)
        if direct is None or direct.reflection < _SOFTEST:
            return self._declined(
                "the receivers lie deep, but show no direct wave and bounce through water"
            )

        x, z = np.asarray(gathers.sources, float).T
        shots = np.unique(np.asarray(survey.sources, float)[:, 0])
        step, wavelength = float(np.median(np.diff(shots))), direct.velocity * period
        reach = int(host_offsets(gathers)[np.asarray(gathers.live)].max() / step)
        offsets = step * np.arange(-reach, reach + 1)
        times = survey.t0 + survey.dt * np.arange(survey.traces.shape[-1])
        separation = Separation(offsets, times, direct, period)
        geophones = self._geophone_gathers(survey)
        results = {}

        def upgoing(node: int) -> Gather:
            station = int(gathers.source_station[node])
            pressure = _gridded(gathers, station, offsets, direct, period)
            motion = (
                None if geophones is None else _gridded(geophones, station, offsets, direct, period)
            )
            separated = separation(pressure, motion, z[node] - surface)
            results[node] = separated[1:]
            return separated.upgoing

        nodes = np.array([x, z - surface])
        samples = len(times) + int(nodes[1].min() / direct.velocity / survey.dt)
        raising = Raising(
            lru_cache(2)(upgoing), nodes, offsets, samples, survey.dt, direct.velocity, period
        )
        every = max(int(_SHOT_INTERVAL * wavelength / step), 1)
        points = np.arange(round(x[0] / step), round(x[-1] / step) + 1, every)
        layout = _layout(gathers, step * points, offsets, surface, samples)
        # Nothing arrives before the floor's reflection, and a gain would raise the noise there.
        earliest = 2 * np.interp(step * points, *nodes) / direct.velocity + direct.delay
        quiet = ramp(
            (survey.t0 + survey.dt * np.arange(samples) - earliest[:, None]) / period + 2.5
        )
        raised = filled(survey, layout, lambda shot: raising(points[shot]) * quiet[shot])

        wavelets, has_geophone = map(np.array, zip(*results.values(), strict=True))
        floor = SeaFloor(x, 2 * nodes[1] / direct.velocity, direct.velocity, is_modelled=True)
        lags = direct.delay + separation.wavelet_lags
        water = ModelledWater(floor, np.median(wavelets, axis=0), lags, direct.std)
        figures = {
            "nodes": len(x),
            "geophones": int(has_geophone.sum()),
            "water_velocity": direct.velocity,
            "water_depth": float(np.median(nodes[1])),
            "floor_reflection": direct.reflection,
        }
        message = (
            "the upgoing waves at {nodes} receivers, {geophones} with a geophone, were carried up "
            "through {water_depth:.4g} m of water at {water_velocity:.0f} m/s"
        ).format(**figures)
        doubts = []
        if has_geophone.mean() < 0.5:
            doubts.append(
                "without working geophones the downgoing waves were only predicted, and some "
                "remain; give the vertical geophones too, with trace code 12"
            )
        if step > _SPARSE * wavelength:
            doubts.append(
                f"the shots lie {step:.3g} m apart, so wide angles at the nodes are aliased"
            )
        warning = "; ".join(doubts) or None
        return Finding(message, Resurveyed(survey, raised), figures, False, warning, water)

    def _declined(self, reason: str, skipped: bool = True) -> Finding:
        if self.forced:
            raise InputError(
                f"the nodes step is on, but {reason}; check their depths, or set it to auto"
            )
        return Finding(reason, skipped=skipped)

    def _geophone_gathers(self, survey: Survey) -> Survey | None:
        geophones = self.geophones() if callable(self.geophones) else self.geophones
        if geophones is None:
            return None
        layouts = {
            (s.traces.shape, s.dt, s.t0, np.asarray(s.stations).tobytes())
            for s in (survey, geophones)
        }
        if len(layouts) > 1:
            raise InputError(
                "the geophones differ from the hydrophones in their stations or samples; give both "
                "components of the same traces"
            )
        return self._edited(shared(geophones))

    def _edited(self, survey: Survey) -> Survey:
        """The receiver gathers. In a shot record the nodes lie too far apart to be compared."""
        gathers = receiver_gathers(survey)
        records = Processed(gathers, gathers, measure_scales(gathers))
        for step in self.editing:
            if step.mode != "off" and (correction := step.fit(records).correction) is not None:
                records = replace(records, survey=correction(records.survey))
        edited = records.survey
        if not np.asarray(edited.live).any(axis=1).all():
            return receiver_gathers(receiver_gathers(edited))  # which has no empty gathers
        return edited


def is_on_sea_floor(records: Processed) -> bool:
    """Whether `Nodes` would take the receivers to lie there, without the work of moving them."""
    survey, period = records.survey, records.scales.period
    if (surface := _surface(survey, period)) is None:
        return False
    gathers = receiver_gathers(survey)
    direct = direct_wave(gathers, surface, period) if _are_nodes(gathers) else None
    return direct is not None and direct.reflection >= _SOFTEST


def _are_nodes(gathers: Survey) -> bool:
    """Whether enough receivers stay in place for enough shots."""
    return len(gathers.live) >= _FEWEST_NODES and gathers.live.shape[1] >= _FEWEST_SHOTS


def _lies_deep(survey: Survey, period: float) -> bool:
    """Whether a line's receivers lie well below its shots, and those on one level."""
    z, wavelength = np.asarray(survey.stations, float)[:, -1], np.mean(WATER_SPEEDS) * period
    sources = z[np.asarray(survey.source_station)]
    receivers = z[np.asarray(survey.receiver_station)[np.asarray(survey.live)]]
    is_level = survey.stations.shape[1] == 2 and np.ptp(sources) < wavelength / 4
    return bool(is_level and receivers.min() > sources.max() + _SUBMERGED * wavelength)


def _surface(survey: Survey, period: float) -> float | None:
    """The local z of the sea's surface: elevation 0, if the shots lie just under it."""
    if not _lies_deep(survey, period):
        return None
    shots = float(np.median(np.asarray(survey.sources)[:, 1]))
    is_towed = 0 <= shots - survey.frame.datum < np.mean(WATER_SPEEDS) * period / 2
    return float(survey.frame.datum) if is_towed else shots


def _gridded(
    gathers: Survey, station: int, offsets: np.ndarray, direct: DirectWave, period: float
) -> Gather:
    """The traces of the node at this station, on even offsets and tapered at their ends."""
    rows = np.flatnonzero(np.asarray(gathers.source_station) == station)
    live, x = np.asarray(gathers.live)[rows].ravel(), np.asarray(gathers.stations, float)[:, 0]
    times = gathers.t0 + gathers.dt * np.arange(gathers.traces.shape[-1])
    if not live.any():
        return np.zeros((len(offsets), len(times)))
    known = x[np.asarray(gathers.receiver_station)[rows[0], live]] - x[station]
    water = Water(direct.velocity, direct.delay, np.zeros(0), period)
    traces = moved(read_shots(gathers, rows)[0, live], known, offsets, times, gathers.dt, water)
    inside = np.minimum(offsets - known.min(), known.max() - offsets)
    return traces * ramp(inside / (2 * direct.velocity * period) + 0.1)[:, None]


def _layout(
    gathers: Survey, shots: np.ndarray, offsets: np.ndarray, surface: float, samples: int
) -> Survey:
    """The new stations. A trace is live if real shots and nodes hold the waves that make it."""
    x, z = np.asarray(gathers.sources, float).T
    real = np.where(np.asarray(gathers.live), np.asarray(gathers.receivers)[..., 0], np.nan)
    shot = np.repeat(shots, len(offsets))
    offset = np.tile(offsets, len(shots))
    # The node that a reflection passes: at 45 degrees, or under the midpoint if that is nearer.
    depth = np.interp(shot, x, z) - surface
    passed = shot + np.clip(offset / 2, -depth, depth)
    gap = np.median(np.diff(x))
    first, last = (np.interp(passed, x, end(real, axis=1)) for end in (np.nanmin, np.nanmax))
    live = (
        (passed > x[0] - gap)
        & (passed < x[-1] + gap)
        & (shot + offset >= first)
        & (shot + offset <= last)
    )
    step = offsets[1] - offsets[0]
    sources, receivers = (
        np.column_stack([step * np.rint(v / step), np.full(len(v), surface)])
        for v in (shot, shot + offset)
    )
    return stored_survey(
        np.zeros, sources, receivers, live, samples, gathers.dt, gathers.t0, gathers.frame
    )
