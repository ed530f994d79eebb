"""The step that finds out whether there are surface multiples, and takes them out."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from jaxvel.processing.base import AbstractStep, Finding, Processed
from jaxvel.processing.corrections import Subtraction
from jaxvel.processing.elastic.decomposition import Decomposition
from jaxvel.processing.multiples.matching import convolved, locally_matched, matching_filter
from jaxvel.processing.multiples.prediction import Predictor, Spread
from jaxvel.processing.multiples.reverberation import reverberation
from jaxvel.processing.multiples.sail_lines import along_sail_lines
from jaxvel.processing.multiples.water import WATER_SPEEDS, Water, find_water, modelled_water
from jaxvel.processing.multiples.waveguide import Waveguide, fit_waveguide, stated_shallows
from jaxvel.survey import Scales, Survey
from jaxvel.survey.blocks import (
    Shots,
    blank_traces,
    kept_like,
    map_shots,
    own_neighbourhoods,
    read_shots,
)
from jaxvel.survey.memory import memory_budget
from jaxvel.survey.processes import own_rows
from jaxvel.survey.signals import ramp
from jaxvel.threads import in_threads

_PASSES = 3  # each corrects one more order
_SAMPLED = 6  # shots to which the long filter is fitted
_THIN = 3.0  # periods
_BLOCK = 64  # shots predicted from one set of bounce points, at most
_SPARE_BYTES, _ROOMIER = 3e8, 1.3  # that a set may take; or so many times the least that it can
_FIRST, _LATER = 0.55, 0.25  # correlations of predicted and recorded multiples
_DEEP = 0.1  # the same under shallow water, where a single factor is fitted and primaries abound
_UNMODELLED = (
    "there seem to be {:.3g} m of water, but no model of it explains the first arrivals; its "
    "reverberation stays, and time zero may be late, so check the water depths in the headers, or "
    "give the signature or wavelet_delay"
)
_NO_ROOM = "surface multiples were found, but memory is too small to remove them"
_NO_ROOM_WARNING = f"{_NO_ROOM}; use fewer channels or samples"


@dataclass(frozen=True)
class Match:
    """The filter that turns predicted multiples into recorded ones.

    Attributes:
        water: The top layer.
        taps: The filter. It is −√(iω) / W(ω) for a wavelet W, up to a positive factor.
        lags: Its lags, in samples.
        first: The correlation of prediction and records on the far part of the floor's first
            multiple, with a filter that is fitted to the near part.
        later: The same on all later multiples; None if it was not measured.
    """

    water: Water
    taps: Float[np.ndarray, " lag"]
    lags: Int[np.ndarray, " lag"]
    first: float
    later: float | None

    @property
    def is_real(self) -> bool:
        """Whether the predicted multiples are in the records."""
        # With no sign of a free surface, guided and diving waves could pass for multiples.
        if not self.water.ghosted:
            is_thin = np.median(self.water.floor) < _THIN * self.water.period
            if is_thin or (self.water.delay is not None and self.first < (1 + _FIRST) / 2):
                return False
        if self.later is None:
            return self.first > (1 + _FIRST) / 2
        return self.first > _FIRST and self.later > _LATER


@dataclass(frozen=True, kw_only=True)
class Multiples(AbstractStep):
    """Surface-related multiple elimination: P₀ ← P − a ∗ (P₀ ⊛ P), with adaptive subtraction.

    It is needed if a filter that is fitted to the floor's first multiple at near offsets makes
    the prediction fit at far offsets too, and at later times. Under shallow water that multiple
    cannot be told from the guided waves. A model of those then gives the water's reverberation,
    which is subtracted first. Over an area, each towed cable counts as a line.
    """

    name = "multiples"

    def fit(self, records: Processed) -> Finding:
        survey, scales = records.survey, records.scales
        if survey.stations.shape[1] == 3:
            return along_sail_lines(self, records)
        solid = records.details(Decomposition.name)
        if solid is not None and "multiples_share" in records.findings[Decomposition.name].figures:
            return Finding("the decomposition has removed them")
        if (known := modelled_water(records)) is not None:
            water: Water | None = known.layer(survey, scales.period)
        else:
            water = find_water(survey, scales, solid) if scales.receiver_spacing else None
        is_known = solid is not None or known is not None
        match = None if water is None else _fitted(survey, scales, water, self.forced or is_known)
        # Over a soft floor, the water and the rock under it can pass for one deep layer.
        depth = None if is_known else stated_shallows(survey, scales.period)
        is_explained = is_known or (match is not None and match.is_real)
        if (depth or not is_explained) and (guide := fit_waveguide(survey, scales)) is not None:
            if guide.is_certain:
                return _in_shallow_water(survey, scales, guide)
            depth = depth or float(np.median(guide.depths))
        finding = self._by_convolution(records, water, match)
        # A floor that the convolution has found at that depth leaves no doubt.
        if depth is None or finding.figures.get("floor_time", np.inf) < 3 * depth / WATER_SPEEDS[0]:
            return finding
        return replace(finding, warning=finding.warning or _UNMODELLED.format(depth))

    def _by_convolution(
        self, records: Processed, water: Water | None, match: Match | None
    ) -> Finding:
        survey, scales = records.survey, records.scales
        solid, known = records.details(Decomposition.name), modelled_water(records)
        if water is None:
            return Finding(
                "the first arrivals show no uniform top layer, as of water", skipped=True
            )
        if match is None:
            return Finding("the records end before the first surface multiple", skipped=True)
        figures = {"first_correlation": match.first, "later_correlation": match.later}
        # A solid's free surface is known to be there, but its conversions are not predicted.
        if not (self.forced or known or (match.first > _FIRST / 2 if solid else match.is_real)):
            return Finding("the predicted surface multiples are not in the records", None, figures)

        sides = _sides(survey, scales, water)
        size = _block_size(sides)
        if size == 0:
            return Finding(_NO_ROOM, None, figures, True, _NO_ROOM_WARNING)
        noise = _multiples(survey, sides, match, size)
        figures |= {"floor_time": float(np.median(water.floor))}
        if water.delay is not None and solid is None:
            figures["water_velocity"] = water.velocity
        message = (
            f"surface multiples were subtracted, under a floor at {figures['floor_time']:.3g} s; "
            f"the first correlates with its prediction by {match.first:.2f}"
        )
        return Finding(message, Subtraction(noise), figures, details=match)


def has_multiples(records: Processed) -> bool:
    """Whether `Multiples` would find any, without the work of removing them."""
    survey, scales = records.survey, records.scales
    if not scales.receiver_spacing or survey.stations.shape[1] == 3:
        return False
    water = find_water(survey, scales)
    match = None if water is None else _fitted(survey, scales, water, False)
    return match is not None and match.is_real


def has_reverberation(records: Processed) -> bool:
    """Whether it would find shallow water."""
    is_line = records.survey.stations.shape[1] == 2
    guide = fit_waveguide(records.survey, records.scales) if is_line else None
    return guide is not None and guide.is_certain


def _bounce_step(water: Water, scales: Scales) -> float:
    """The distance between bounce points, m: whole channels, up to a quarter of a wavelength."""
    wavelength = water.velocity * water.period
    return scales.receiver_spacing * max(int(wavelength / 4 / scales.receiver_spacing), 1)


def _sides(survey: Survey, scales: Scales, water: Water) -> list[Spread]:
    """The sides of the shots on which there are traces."""
    sides = (Spread(survey, water, side, _bounce_step(water, scales), np.inf) for side in (1, -1))
    return [spread for spread in sides if spread.used.any()]


def _sampled_shots(spread: Spread) -> Shots:
    """A few full shots along the line."""
    fold = spread.used.sum(axis=1)
    shots = np.flatnonzero(fold >= 0.8 * fold.max())
    return shots[np.unique(((np.arange(_SAMPLED) + 0.4) * len(shots) / (_SAMPLED + 1)).astype(int))]


def _in_shallow_water(survey: Survey, scales: Scales, guide: Waveguide) -> Finding:
    """Subtract the water's own waves and its reverberation, and then the other multiples."""
    known, speed = guide.water(), guide.medium.velocity
    sides = _sides(survey, scales, known.layer(survey, scales.period))
    noise = reverberation(survey, guide, sides)
    depth = float(np.median(guide.depths))
    figures = {"water_depth": depth, "water_velocity": speed, "explained": guide.explained}
    figures |= {"floor_time": 2 * depth / speed, "floor_velocity": guide.medium.below}
    message = (
        f"{depth:.3g} m of water at {speed:.0f} m/s explain {guide.explained:.0%} of the first "
        "arrivals; its guided waves and reverberation were subtracted"
    )
    if not (size := _block_size(sides)):
        return Finding(message, Subtraction(noise), figures, False, _NO_ROOM_WARNING, known)
    quiet = Subtraction(noise)(survey)
    match = _deep_match(quiet, scales, guide, max(sides, key=lambda spread: spread.used.sum()))
    figures["later_correlation"] = match.first
    if match.first > _DEEP:
        parts = noise, _multiples(quiet, sides, match, size)
        noise = map_shots(survey, lambda _, shots: sum(own_rows(part, shots) for part in parts))
        message += ", and so were the other surface multiples"
    return Finding(message, Subtraction(noise), figures, details=known)


def _deep_match(survey: Survey, scales: Scales, guide: Waveguide, spread: Spread) -> Match:
    """The filter for multiples between reflectors below the floor; only its size is fitted."""
    taps, lags = guide.multiples_filter()
    product = np.zeros((2, 2))
    for shot in _sampled_shots(spread):
        nearby = spread.around(shots := np.array([shot]))
        record, records = (read_shots(survey, v) / scales.amplitude for v in (shots, nearby))
        model = Predictor(spread, shots, nearby, records)(spread.gridded(record[0], shot), shot)
        pair = convolved(model, taps, lags + spread.advance), record[0, spread.used[shot]]
        # Later samples, which hold more multiples, count as much as early ones.
        weight = ndimage.uniform_filter1d(pair[1] ** 2, len(taps)) + 1e-3 * np.mean(pair[1] ** 2)
        product += np.einsum("axt,bxt->ab", pair / weight, pair)
    size, correlation = product[0, 1] / (product[0, 0] + 1e-300), product[0, 1]
    correlation /= np.sqrt(product[0, 0] * product[1, 1]) + 1e-300
    return Match(spread.water, taps * size / scales.amplitude, lags, float(correlation), None)


def _fitted(survey: Survey, scales: Scales, water: Water, forced: bool) -> Match | None:
    """The long filter, from the near offsets of a few shots."""
    period, floor, step = water.period, float(np.median(water.floor)), _bounce_step(water, scales)
    both = [Spread(survey, water, side, step, np.inf) for side in (1, -1)]
    side = 1 if both[0].used.sum() >= both[1].used.sum() else -1
    whole = both[side < 0]
    if not whole.used.any():
        return None
    near = whole.offset[whole.used].min() + max(floor * water.velocity, 16 * step)
    spread = Spread(survey, water, side, step, near + (whole.margin // 2) * step)
    shots = _sampled_shots(spread)

    first, later = [], []
    for shot in shots:
        offset = spread.offset[shot, spread.used[shot], None]
        late = (spread.times - water.time(2 * water.floor[shot], offset)) / period
        gain = spread.times * (offset <= near) * (spread.times < spread.times[-1] - period)
        after = ramp(late - 1.5)
        gain = gain * ramp((spread.times - water.time(water.floor[shot], offset)) / period - 1)
        first.append(gain * ramp(late + 2) * (1 - after))
        later.append(gain * after)
    on_first, on_later = np.concatenate(first), np.concatenate(later)
    if (
        not on_first.any()
        or water.time(2 * floor, np.array(near / 2)) > spread.times[-1] - 2 * period
    ):
        return None
    amplitude, used, predictors = np.float32(scales.amplitude), spread.used[shots], []
    raw = read_shots(survey, shots) / amplitude
    for shot, record in zip(shots, raw, strict=True):
        nearby = spread.around(own := np.array([shot]))
        records = (read_shots(survey, each)[0] / amplitude for each in nearby[:, None])
        predictor = Predictor(spread, own, nearby, records)
        predictors.append(partial(predictor, spread.gridded(record, shot), shot))
    data = raw[used]

    def predicted(removed: np.ndarray | None) -> np.ndarray:
        if removed is None:
            return np.concatenate([predictor() for predictor in predictors])
        primaries = raw.copy()
        primaries[used] -= removed
        return np.concatenate([each(own) for each, own in zip(predictors, primaries, strict=True)])

    def correlation(removed: np.ndarray, weight: np.ndarray) -> float:
        a, b = (weight * data).ravel(), (weight * removed).ravel()
        return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300))

    def lags(before: float, after: float) -> np.ndarray:
        """Never as long as the floor's time, which would match one order to another."""
        room, delay = max(floor - 1.5 * period, 0.6 * period), water.delay or 0
        before += 2 * period * (water.delay is None)
        ends = -delay - min(before, room), -delay + min(after, room)
        return spread.advance + np.arange(
            round(ends[0] / survey.dt), round(ends[1] / survey.dt) + 1
        )

    short, model = lags(period, period), predicted(None)
    # A primary that lies on the first multiple at near offsets has left it at far ones.
    offsets = spread.offset[shots][used][:, None]
    far = offsets > np.median(offsets[on_first.any(axis=1)])
    removed = convolved(model, matching_filter(model, data, on_first * ~far, short), short)
    tests: list[Any] = [correlation(removed, on_first * far), None]
    long, taps = lags(1.5 * period, 6 * period), np.zeros(0)
    if forced or tests[0] > _FIRST:
        # Later orders are predicted too strong at first, which the second pass mends.
        model = predicted(convolved(model, matching_filter(model, data, on_first, short), short))
        removed = convolved(model, matching_filter(model, data, on_first, short), short)
        if np.sum((on_later * removed) ** 2) > 0.05 * np.sum((on_first * removed) ** 2):
            tests[1] = correlation(removed, on_later)
    match = Match(water, taps, long - spread.advance, *tests)
    if not (forced or match.is_real):
        return match
    for _ in range(_PASSES - 1):
        taps = matching_filter(model, data, on_first + on_later, long)
        model = predicted(convolved(model, taps, long))
    taps = matching_filter(model, data, on_first + on_later, long)
    return replace(match, taps=taps / scales.amplitude)


def _block_size(sides: list[Spread]) -> int:
    """How many shots are predicted from one set of bounce points; 0 if not even one fits.

    Each set is laid out afresh, which takes as long as predicting several shots.
    """

    def needed(size: int) -> float:
        spans = (
            np.ptp(s.x[k : k + size]) / s.step for s in sides for k in range(0, len(s.x), size)
        )
        nodes = max(spans) + max(s.count + s.margin for s in sides)
        return 16 * nodes * max(s.count * len(s.frequency) for s in sides)

    size, room = _BLOCK, min(memory_budget(None), max(_SPARE_BYTES, _ROOMIER * needed(1)))
    while size and needed(size) > room:
        size //= 2
    return size


def _multiples(survey: Survey, sides: list[Spread], match: Match, size: int) -> Any:
    """The matched multiples of every shot, kept as the survey's traces are."""

    def around(shots: np.ndarray) -> np.ndarray:
        return np.unique(np.concatenate([shots, *(spread.around(shots) for spread in sides)]))

    noise, water = blank_traces(survey), match.water
    scale = np.float32(np.abs(match.taps).max() + 1e-300)  # keeps products within single precision
    taps = match.taps / scale

    def matched(predictor: Predictor, shot_and_record: tuple[int, np.ndarray]) -> np.ndarray:
        (shot, record), spread = shot_and_record, predictor.spread
        primaries, removed, used = None, np.zeros(record.shape, np.float32), spread.used[shot]
        if not used.any():
            return removed
        recorded, lags = spread.gridded(record, shot), match.lags + spread.advance
        for _ in range(_PASSES):
            model = convolved(predictor(recorded, shot, primaries), taps, lags)
            removed[used] = locally_matched(model, record[used], water.period / survey.dt)
            primaries = record - removed
        return removed

    for shots, block in own_neighbourhoods(survey, size, around):
        found = np.zeros((len(shots), *survey.traces.shape[1:]), np.float32)
        for spread in sides:
            needed = spread.around(shots)
            predictor = Predictor(spread, shots, needed, (block[k] * scale for k in needed))
            records = ((shot, block[shot] * scale) for shot in shots)
            for k, removed in enumerate(in_threads(partial(matched, predictor), records)):
                found[k] += removed
            del predictor
        noise[shots[0] : shots[-1] + 1] = found / scale
    return kept_like(survey, noise)
