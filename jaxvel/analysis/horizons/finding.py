"""Finding the zero-offset time horizons of the macro boundaries."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from jaxtyping import Bool, Float, Inexact
from scipy import ndimage, spatial

from jaxvel.analysis.horizons.section import Section
from jaxvel.analysis.horizons.tracking import Track, follow
from jaxvel.errors import InputError
from jaxvel.model.horizontal import corners, horizontal, parts
from jaxvel.processing.multiples.water import SeaFloor

_CANDIDATES = 12
_MACRO_SHARE = 0.45  # of the clearest event's clarity, or of the strongest one's amplitude
_ABOVE_NOISE = 2.0  # times the section's median clarity
_LEAST_CLARITY = 1.5  # likewise; in a section full of reflections, that median is no noise
_LEAST_LEVERAGE = 0.2  # clarity times periods of moveout for a tenth of the interval velocity
_LAST_LEVERAGE = _LEAST_LEVERAGE / 2  # the same for the last layer
_POINTED = 0.8  # z / (z + r) for a crest of radius r at depth z; only a point's is 1
_THINNEST = 3.0  # periods; a thinner layer has too little moveout of its own
_THINNEST_LAST = 2.5  # periods, within which an event may be the tail of the last one's wavelet


@dataclass(frozen=True)
class Horizons:
    """Zero-offset times of the boundaries, shallowest first.

    Attributes:
        x: Midpoints, m.
        z: Depth of the datum from which the times count, m.
        times: Two-way times, s. Those of a pinched-out layer coincide with the ones above.
        seen: Where each horizon was found in the data, and not bridged.
        stacking_velocity: The median along each horizon, m/s.
        clarity: Each horizon's mean stack envelope over the section's background.
        period: Dominant period, s.
        water_velocity: The direct wave's, m/s, if the first horizon is a sea floor that is too
            faint in the stack to fix it.
    """

    x: Inexact[np.ndarray, " bin"]
    z: Float[np.ndarray, " bin"]
    times: Float[np.ndarray, "boundary bin"]
    seen: Bool[np.ndarray, "boundary bin"]
    stacking_velocity: Float[np.ndarray, " boundary"]
    clarity: Float[np.ndarray, " boundary"]
    period: float
    water_velocity: float | None = None

    @cached_property
    def _tree(self) -> spatial.KDTree:
        return spatial.KDTree(np.column_stack(parts(self.x)))

    @cached_property
    def widths(self) -> Float[np.ndarray, " bin"]:
        """The distance between neighbouring midpoints, m."""
        if np.iscomplexobj(self.x):
            return self._tree.query(self._tree.data, [2, 3, 4])[0].mean(axis=1)
        return np.gradient(self.x)

    def broken(self, layer: int) -> bool:
        """Whether a horizon on a line has a gap, a jump or a kink, as at a fault."""
        times, seen = self.times[layer], np.flatnonzero(self.seen[layer])
        if len(seen) < 5 or np.ptp(seen) >= len(seen):
            return True
        return bool(np.abs(times[4:] - 2 * times[2:-2] + times[:-4]).max() > self.period / 3)

    def coverage(
        self, x: Inexact[np.ndarray, " point"]
    ) -> tuple[Bool[np.ndarray, "boundary point"], Float[np.ndarray, " point"]]:
        """Whether each horizon was seen at surface positions, and how far outside those lie, m."""
        distance, nearest = self._tree.query(np.nan_to_num(np.column_stack(parts(x))))
        outside = np.maximum(distance - self.widths[nearest], 0)
        return self.seen[:, nearest] & (outside == 0), outside

    def interval_velocities(self) -> Float[np.ndarray, " boundary"]:
        """Rough Dix velocities, kept within a factor of two of the stacking velocities, m/s."""
        time, velocity = self.times.mean(axis=1), self.stacking_velocity
        squared = np.diff(velocity**2 * time, prepend=0) / np.maximum(
            np.diff(time, prepend=0), 1e-3 * time
        )
        return np.sqrt(np.clip(squared, (0.6 * velocity) ** 2, (2 * velocity) ** 2))


@dataclass(frozen=True)
class _Event:
    times: np.ndarray
    seen: np.ndarray
    clarity: float
    amplitude: float
    velocity: float

    @property
    def time(self) -> float:
        return float(self.times[self.seen].mean())


class _Tracker:
    """Follows events one after another, erasing each from its copy of the section."""

    def __init__(self, section: Section, period: float) -> None:
        self.section, self.dt = section, section.times[1] - section.times[0]
        self.period = period / self.dt
        self.remaining = section.clarity * np.exp(1j * np.angle(section.stack))
        clearest = section.clarity >= np.percentile(section.clarity, 97)
        velocity = np.median(section.velocity[clearest])
        self.steepest = 2 * np.abs(np.diff(section.x)) / velocity / self.dt
        lit = section.clarity[section.clarity > 0]
        self.noise = max(float(np.median(lit)), 1.0) if lit.size else 1.0

    def next(self, guide: np.ndarray | None = None, *, everywhere: bool = False) -> _Event:
        """The clearest remaining event; near the `guide` times at mid-line or everywhere."""
        section, samples = self.section, np.arange(len(self.section.times))
        remaining, through = self.remaining, None
        if guide is not None:
            at = (guide - section.times[0]) / self.dt
            slack = np.maximum(self.period, 0.02 * guide / self.dt)
            middle = int(np.abs(section.x - sum(corners(section.x)) / 2).argmin())
            through = middle, at[middle], slack[middle]
            if everywhere:
                remaining = remaining * (np.abs(samples - at[:, None]) <= 1.5 * slack[:, None])
        track = follow(remaining, period=self.period, steepest=self.steepest, through=through)
        lag = samples - track.position[:, None]
        erased = (lag > -track.extent[0]) & (lag < track.extent[1]) & track.seen[:, None]
        self.remaining = np.where(erased, 0, self.remaining)
        return self._event(track)

    def _event(self, track: Track) -> _Event:
        section, seen = self.section, track.seen
        times = section.times[0] + self.dt * track.position
        sample = np.clip(track.position.round().astype(int), 0, len(section.times) - 1)
        at = np.flatnonzero(seen), sample[seen]
        # A short stretch, such as a diffraction's flank, counts for less than a whole horizon.
        clarity = track.strength[seen].mean() * min(seen.mean() / 0.5, 1) / self.noise
        amplitude = np.mean(section.amplitude[at] * np.sqrt(np.abs(times[seen])))
        return _Event(times, seen, clarity, amplitude, float(np.median(section.velocity[at])))


def find_horizons(
    section: Section,
    period: float,
    *,
    layers: int | None = None,
    times: Sequence[float] | None = None,
    picks: Sequence[Float[np.ndarray, "pick dim"]] | None = None,
    sea_floor: SeaFloor | None = None,
) -> Horizons:
    """Track the macro boundaries in a stack.

    With no hint, these are the clear events that are neither multiples nor close to a clearer one.

    Args:
        section: The stack.
        period: Dominant period, s.
        layers: How many boundaries to find.
        times: A rough time for each at mid-line, s.
        picks: Rough local positions and times on each, m and s.
        sea_floor: If it is known, it is the first boundary however faint it is in the stack.
    """
    tracker = _Tracker(section, period)
    if picks is not None:
        guides = [_through(own, section) for own in picks]
    else:
        guides = [np.full(len(section.x), float(t)) for t in sorted(times or ())]
    for guide in guides:
        if not section.times[0] < guide.min() <= guide.max() < section.times[-1]:
            raise InputError(
                f"a horizon at {guide.max():g} s lies outside the records, which span "
                f"{section.times[0]:g} to {section.times[-1]:g} s; give times in seconds"
            )
    water = None
    if guides:
        events = [tracker.next(guide, everywhere=picks is not None) for guide in guides]
    else:
        candidates = [tracker.next() for _ in range(max(_CANDIDATES, 2 * (layers or 0)))]
        floor = None if sea_floor is None else _floor(sea_floor, candidates, section, period)
        events = _choose(candidates, floor, section, period, layers)
        if sea_floor is not None and floor is not None and all(e is not floor for e in candidates):
            # Over a shallower floor the reflection disturbs the direct wave.
            water = floor.velocity if sea_floor.is_modelled or floor.time > 4 * period else None
    events.sort(key=lambda event: event.time)

    along = np.cumsum(np.abs(np.diff(section.x, prepend=section.x[0])))
    bridged = np.array([_bridge(event, events, along, period) for event in events])
    order = np.argsort(bridged, axis=0, kind="stable")
    ordered = np.take_along_axis(bridged, order, axis=0)
    seen = np.take_along_axis(np.array([event.seen for event in events]), order, axis=0)
    # Where horizons merge, the event seen there belongs to the upper one.
    for k in range(len(events) - 1, 0, -1):
        merged = ordered[k] == ordered[k - 1]
        seen[k - 1] |= merged & seen[k]
        seen[k] &= ~merged
    velocity, clarity = np.array([(event.velocity, event.clarity) for event in events]).T
    return Horizons(section.x, section.z, ordered, seen, velocity, clarity, period, water)


def _through(picks: Float[np.ndarray, "pick dim"], section: Section) -> Float[np.ndarray, " bin"]:
    """The picks' times at the section's midpoints.

    On a line they are joined straight. Over an area they give a plane, and what that leaves is
    spread by inverse distance.
    """
    x, time = horizontal(picks), picks[:, -1]
    if not np.iscomplexobj(x):
        return np.interp(section.x, np.sort(x), time[np.argsort(x)])
    known, wanted = (np.column_stack(parts(v - x.mean())) for v in (x, section.x))
    slope = np.linalg.lstsq(known, time - time.mean(), rcond=0.05)[0]
    weight = (np.abs(section.x[:, None] - x) + 1e-6 * np.abs(wanted).max()) ** -4
    return wanted @ slope + weight @ (time - known @ slope) / weight.sum(axis=1)


def _floor(known: SeaFloor, candidates: list[_Event], section: Section, period: float) -> _Event:
    """The candidate that follows the sea floor, or else an event on its picks."""
    times = np.interp(section.x, known.x, known.times)
    for event in candidates:
        apart = np.abs(event.times - times)[event.seen] / period
        if event.seen.mean() > 0.7 and apart.max() < 1 and np.median(apart) < 0.25:
            return event
    at = np.arange(len(times)), np.searchsorted(section.times[:-1], times)
    seen = section.clarity[at] > 0.35 * section.clarity[at].max()
    seen |= (section.x >= known.x[0]) & (section.x <= known.x[-1])
    amplitude = float(np.mean((section.amplitude[at] * np.sqrt(times))[seen]))
    smooth = ndimage.gaussian_filter1d(times, 2, mode="nearest")
    return _Event(smooth, seen | ~seen.any(), _ABOVE_NOISE, amplitude, known.velocity)


def _choose(
    candidates: list[_Event],
    floor: _Event | None,
    section: Section,
    period: float,
    layers: int | None,
) -> list[_Event]:
    offset = section.max_offset
    least = max(_LEAST_CLARITY, 1 + 4 / np.sqrt(len(section.x)))  # noise lines up in a few bins
    candidates = sorted(candidates, key=lambda event: -event.clarity)
    clearest = candidates[0].clarity
    strongest = max(e.amplitude for e in candidates if e.clarity >= _MACRO_SHARE * clearest)

    def rank(event: _Event) -> float:
        loud = min(event.amplitude / strongest, 1) * min(event.clarity / (2 * _ABOVE_NOISE), 1)
        clear = event.clarity / clearest
        return max(clear, 0.7 * loud, (clear + loud) / 2)

    chosen: list[_Event] = [] if floor is None else [floor]
    passed_over: list[_Event] = []
    spare: list[_Event] = []  # clear primaries, whose layers are thin or have little moveout
    for event in sorted(candidates, key=rank, reverse=True):
        if any(_gap(event, other) < 1.5 * period for other in chosen) or event.time < 2 * period:
            continue
        if floor is not None and event.time < floor.time:
            continue
        macro = rank(event) >= _MACRO_SHARE and event.clarity >= least
        if event.clarity < 2 * _ABOVE_NOISE:
            macro &= event.clarity * _leverage(event, chosen, offset) > _LEAST_LEVERAGE * period
        thin = any(_gap(event, other) < _THINNEST * period for other in chosen)
        doubtful = _is_multiple(event, candidates, period) or not _fits(event, chosen, floor)
        doubtful |= _is_echo(event, candidates, period, offset)
        doubtful |= _is_diffraction(event, section, period)
        doubtful |= floor is not None and _is_peg_leg(event, floor, section, period)
        if not (thin or doubtful) and (macro or layers is not None or not chosen):
            chosen.append(event)
        else:
            passed_over.append(event)
            if rank(event) >= _MACRO_SHARE and event.clarity >= _ABOVE_NOISE and not doubtful:
                spare.append(event)
    if layers is None and chosen:
        return chosen + _last_base(spare, chosen, period, offset)
    # A clear event that was passed over is a better guess than a faint one that was not.
    ranked = sorted(
        chosen + passed_over,
        key=lambda e: (e is not floor, -rank(e) * (1 if any(e is c for c in chosen) else 0.4)),
    )
    if len(ranked) < (layers or 1):
        raise InputError(
            f"only {len(ranked)} separate reflections were found, not {layers or 1}; lower "
            "--layers, or name the horizons with --horizon-times"
        )
    return ranked[: layers or 1]


def _last_base(
    spare: list[_Event], chosen: list[_Event], period: float, offset: float
) -> list[_Event]:
    """The first `spare` event below the chosen ones that meets looser limits, if there is any.

    Another poor layer is merged with its neighbour, which keeps their mean velocity. Without the
    last one, nothing would measure the rock above a clear reflection.
    """
    last = max(chosen, key=lambda event: event.time)
    return [
        event
        for event in spare
        if event.time > last.time and _gap(event, last) > _THINNEST_LAST * period
        if event.clarity * _leverage(event, chosen, offset) > _LAST_LEVERAGE * period
    ][:1]


def _leverage(event: _Event, chosen: list[_Event], offset: float) -> float:
    """The moveout at `offset` from a tenth of the velocity of the layer above the event, s."""
    top = max((other.time for other in chosen if other.time < event.time), default=0)
    return 0.1 * (offset / (event.velocity * event.time)) ** 2 * (event.time - top)


def _gap(event: _Event, other: _Event) -> float:
    """The separation that two events reach along a good part of the line, s."""
    return float(np.percentile(np.abs(event.times - other.times)[event.seen], 75))


def _is_multiple(event: _Event, candidates: list[_Event], period: float) -> bool:
    """Whether two stronger events and a downward bounce above them predict its time and moveout."""
    parents = [
        e
        for e in candidates
        if e.time < event.time - period and e.amplitude > 1.5 * event.amplitude
        if e.clarity >= _ABOVE_NOISE
    ]
    surface = _Event(np.zeros_like(event.times), event.seen, 0, 0, 0)
    for first, second in combinations_with_replacement(parents, 2):
        for bounce in (surface, *parents):
            if bounce.time > min(first.time, second.time) - period:
                continue
            times = first.times + second.times - bounce.times
            moment = sum(
                s * e.velocity**2 * e.time for s, e in ((1, first), (1, second), (-1, bounce))
            )
            on_time = np.median(np.abs(times - event.times)[event.seen]) < period / 3
            if on_time and abs(moment / (event.velocity**2 * event.time) - 1) < 0.1:
                return True
    return False


def _is_peg_leg(event: _Event, floor: _Event, section: Section, period: float) -> bool:
    """Whether the stack has a stronger parent one round trip through the water earlier."""
    times, dt = (event.times - floor.times)[event.seen], section.times[1] - section.times[0]
    if np.median(times - floor.times[event.seen]) < -period / 3:
        return False
    lags = np.arange(-round(period / dt / 4), round(period / dt / 4) + 1)
    samples = np.rint((times - section.times[0]) / dt).astype(int)[:, None] + lags
    at = np.flatnonzero(event.seen)[:, None], samples.clip(0, len(section.times) - 1)
    amplitude = np.mean(section.amplitude[at].max(axis=1) * np.sqrt(np.abs(times)))
    moment = np.median(section.velocity[at]) ** 2 * times.mean() + floor.velocity**2 * floor.time
    return amplitude > 1.2 * event.amplitude and event.velocity**2 * event.time < 1.08 * moment


def _is_diffraction(event: _Event, section: Section, period: float) -> bool:
    """Whether it bends along a line as a point's echo does: t² = t₀² + 4 (x − x₀)² / v².

    Velocity does not change across a point, so such an event is no boundary.
    """
    x, times = section.x[event.seen], event.times[event.seen]
    if np.iscomplexobj(x) or len(x) < 5 or np.ptp(times) < period / 3:
        return False
    curve = np.polynomial.Polynomial.fit(x, times**2, 2)
    is_smooth = np.std((curve(x) - times**2) / (2 * event.time)) < period / 8
    return bool(is_smooth and curve.deriv(2)(0) * event.velocity**2 / 8 > _POINTED)


def _is_echo(event: _Event, candidates: list[_Event], period: float, offset: float) -> bool:
    """Whether it rings on behind the back wall of a uniform plate or block.

    Such an echo has the wall's velocity, and either twice its time or far less than its strength.
    If the wall's own repeat is nearly as strong as the wall, nothing passes it at all.
    """
    clear = [e for e in candidates if e.clarity >= _ABOVE_NOISE and e.time > 2 * period]
    wall = max(clear, key=lambda e: e.amplitude, default=event)

    def is_alike(other: _Event, slack: float) -> bool:
        contrast = abs((wall.velocity / other.velocity) ** 2 - 1)
        moveout = np.hypot(other.time, offset / wall.velocity) - other.time
        return contrast < 0.06 or (contrast < 0.25 and moveout * contrast < slack)

    above = [e for e in clear if e.time < wall.time and e.amplitude > wall.amplitude / 5]
    if event.time <= wall.time or not all(is_alike(e, period / 2) for e in above):
        return False
    repeats = [e for e in clear if abs(e.time / wall.time - 2) < 0.06 and is_alike(e, 0)]
    if any(e is event or e.amplitude > 0.55 * wall.amplitude for e in repeats):
        return True
    return wall.amplitude > 4 * event.amplitude and is_alike(event, period / 3)


def _fits(event: _Event, chosen: list[_Event], floor: _Event | None) -> bool:
    """Whether the stacking velocities leave a real interval velocity between it and the others.

    Well below a sea floor that must also exceed the water's.
    """
    return all(
        (event.velocity**2 * event.time - other.velocity**2 * other.time)
        / (event.time - other.time + 1e-30)
        > (0 if floor is None or other is floor else floor.velocity**2)
        for other in chosen
    )


def _bridge(event: _Event, events: list[_Event], x: np.ndarray, period: float) -> np.ndarray:
    """Times across the gaps: along a horizon that the event runs into, or else straight."""
    times = np.interp(x, x[event.seen], event.times[event.seen])
    edges = np.flatnonzero(np.diff(np.concatenate([[True], event.seen, [True]])))
    for start, stop in edges.reshape(-1, 2):
        ends = [k for k in (start - 1, stop) if 0 <= k < len(x)]
        for other in events:
            meets = all(abs(other.times[k] - times[k]) < 1.5 * period for k in ends)
            if other is not event and meets and other.seen[start:stop].mean() > 0.5:
                times[start:stop] = other.times[start:stop]
    return times
