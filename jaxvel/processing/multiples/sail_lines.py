"""Surface multiples of a 3-D towed survey, predicted along each cable of each sail line.

The traces of one cable along one sail line count as a 2-D line, with their true offsets. That is
an approximation. It is right where the ground is level across the lines. Under a dip across them,
a multiple bounces beside the line, and is predicted too late.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse, spatial

from jaxvel.processing.base import AbstractStep, Finding, Processed
from jaxvel.processing.corrections import Subtraction
from jaxvel.processing.multiples.water import WATER_SPEEDS
from jaxvel.processing.receiver_lines import receiver_lines
from jaxvel.survey import Survey, measure_scales
from jaxvel.survey.blocks import blank_traces, kept_like
from jaxvel.survey.records import held, stored_survey
from jaxvel.survey.storage import StoredTraces, take

_BEHIND = 0.7  # a shot's mean offset vector over its mean offset; 1 for a cable that is in line
_TOWED = 0.9  # share of the shots that must reach it; in a fixed patch only those at the edge do
_SAME_SOURCE, _SAME_CABLE = 0.5, 0.25  # wavelengths in water by which they may stray between shots
_MISSED_SHOTS = 4  # shot intervals across which a sail line goes on
_FEWEST_TRACES = 8  # of a cable, to show moveout
_UNTREATED = 0.05  # share of the traces that may keep their multiples without a warning
_CAVEAT = "a cable counts as a 2-D line, an approximation that misses dips across the sail lines"


@dataclass(frozen=True)
class Cable:
    """The traces of one cable along one sail line.

    Attributes:
        rows: Their numbers, counted through all shots' channels.
        sources: Their sources' (x, z), with x along the sail line, m.
        receivers: Their receivers', which lie at their true offsets from those, m.
    """

    rows: Int[np.ndarray, " trace"]
    sources: Float[np.ndarray, "trace 2"]
    receivers: Float[np.ndarray, "trace 2"]

    def line(self, survey: Survey) -> tuple[Survey, Int[np.ndarray, "shot channel"]]:
        """The 2-D survey, streamed if the whole one is, and the row of each of its channels."""
        good = np.ones(len(self.rows), bool)
        geometry = self.sources, self.receivers, good
        timing = survey.dt, survey.t0, survey.frame
        line = stored_survey(
            lambda k: take(survey.traces, self.rows[k]), *geometry, survey.traces.shape[-1], *timing
        )
        rows = np.zeros(line.live.shape, int)
        order = np.lexsort((*self.receivers.T[::-1], *self.sources.T[::-1]))  # as it was sorted
        rows[np.asarray(line.live)] = self.rows[order]
        return line if isinstance(survey.traces, StoredTraces) else held(line), rows


def along_sail_lines(step: AbstractStep, records: Processed) -> Finding:
    """Subtract from every cable the noise that a `step` for lines finds in it.

    The cable that runs closest behind its source decides whether there is any.
    """
    survey = records.survey
    wavelength = WATER_SPEEDS[0] * records.scales.period
    cables = sorted(_cables(survey, wavelength), key=_merit, reverse=True)
    if not cables:
        return Finding("over an area they are predicted only along towed cables", skipped=True)
    noise, first, treated = blank_traces(survey), None, 0
    for cable in cables:
        line, rows = cable.line(survey)
        own = step if first is None else replace(step, mode="on")
        finding = own.fit(Processed(line, line, measure_scales(line)))
        first = first or finding
        if first.correction is None:
            return replace(first, message=f"{first.message}; {_CAVEAT}")
        if isinstance(finding.correction, Subtraction):
            _copy(finding.correction.noise, np.asarray(line.live), rows, noise)
            treated += len(cable.rows)
    assert first is not None
    left = 1 - treated / int(np.asarray(survey.live).sum())
    doubt = (
        f"{left:.0%} of the traces keep their surface multiples, for their cables are too short or "
        "show no sea floor; remove those multiples beforehand, or leave the traces out"
    )
    return replace(
        first,
        message=f"{first.message}; {_CAVEAT}",
        correction=Subtraction(kept_like(survey, noise)),
        figures={**first.figures, "cables": len(cables), "untreated": left},
        warning=doubt if left > _UNTREATED else first.warning,
    )


def _merit(cable: Cable) -> float:
    """Greatest for many traces at near offsets, which show the sea floor best."""
    offsets = np.abs(cable.receivers - cable.sources)[:, 0]
    return len(offsets) / float(np.percentile(offsets, 10) + 1e-30)


def _copy(found: Any, live: np.ndarray, rows: np.ndarray, to: Any) -> None:
    """Put a line's traces into their `rows` of the whole survey's, one shot at a time."""
    channels = to.shape[1]
    for k, (own, kept) in enumerate(zip(rows, live, strict=True)):
        traces = take(found, k * len(own) + np.flatnonzero(kept))
        shot, channel = np.divmod(own[kept], channels)
        for number in np.unique(shot):
            record = take(to, number * channels + np.arange(channels))
            record[channel[shot == number]] = traces[shot == number]
            to[number : number + 1] = record[None]


def _cables(survey: Survey, wavelength: float) -> Iterator[Cable]:
    """Every cable of every sail line; none if the receivers are not towed behind the shots."""
    stations, live = np.asarray(survey.stations, float), np.asarray(survey.live)
    places, depth = stations[:, 0] + 1j * stations[:, 1], stations[:, 2]
    source, receiver = np.asarray(survey.source_station), np.asarray(survey.receiver_station)
    offsets = (places[receiver] - places[source, None]) * live
    tow = offsets.sum(axis=1)
    if np.mean(np.abs(tow) >= _BEHIND * np.abs(offsets).sum(axis=1)) < _TOWED:
        return
    # Squares are alike for the two directions in which the lines are sailed.
    heading, pieces, marks = np.exp(0.5j * np.angle(np.sum(tow**2))), [], []
    for shot, channels in enumerate(map(np.flatnonzero, live)):
        lines = [channels[k] for k in receiver_lines(stations[receiver[shot, channels], :2])]
        lines = [line for line in lines if len(line) >= _FEWEST_TRACES]
        for line in lines:
            # A current turns the cables, so their distance from the source is taken across them.
            ends = offsets[shot, max(lines, key=len)[[0, -1]]]
            along = (ends[1] - ends[0]) * np.sign(((ends[1] - ends[0]) / heading).real)
            aside = (offsets[shot, line].mean() * np.exp(-1j * np.angle(along))).imag
            at, side = places[source[shot]] / heading, np.sign((tow[shot] / heading).real)
            pieces.append(shot * live.shape[1] + line)
            marks.append((at.real, at.imag, aside, side))
    if not pieces:
        return
    shots = stations[source, :2]
    interval = np.median(spatial.KDTree(shots).query(shots, [2])[0])
    reach = _MISSED_SHOTS * interval, _SAME_SOURCE * wavelength, _SAME_CABLE * wavelength, 1
    pairs = spatial.KDTree(np.divide(marks, reach)).query_pairs(1, np.inf, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), 2 * (len(pieces),))
    count, number = sparse.csgraph.connected_components(links, directed=False)
    for cable in range(count):
        rows = np.concatenate([pieces[k] for k in np.flatnonzero(number == cable)])
        start, offset = source[rows // live.shape[1]], offsets.ravel()[rows]
        x = (places[start] / heading).real
        behind = x + np.copysign(np.abs(offset), (offset / heading).real)
        yield Cable(rows, np.c_[x, depth[start]], np.c_[behind, depth[receiver.ravel()[rows]]])
