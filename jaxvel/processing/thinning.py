"""A large streamer line, cut down to the shots and channels that its depth image needs.

Imaging costs in proportion to the number of traces. The band is kept whole: a lower one is cheaper
still, but the velocity of deep rock shows in a small moveout, which only short periods resolve.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxvel.processing.base import Finding, Processed
from jaxvel.processing.corrections import AbstractCorrection, Records, Shots
from jaxvel.processing.multiples.water import in_water
from jaxvel.survey import Survey
from jaxvel.survey.blocks import filled, read_shots
from jaxvel.survey.storage import StoredTraces

_LARGE = 2e8  # traces times the squared periods in their length; less is imaged in a few minutes
# Wavelengths in the water between the traces that are kept. Rock is about half as fast again, so
# the midpoints lie a quarter of its wavelength apart, and the shots about one.
_CHANNELS, _SHOTS = 0.8, 1.6
_FEWEST = 48  # shots, and channels, that are kept; fewer would cost fold and save little


class Thinning(AbstractCorrection):
    """Only these `shots` and `channels` are kept."""

    shots: Int[np.ndarray, " shot"]
    channels: Int[np.ndarray, " channel"]

    def apply(self, records: Records, shots: Shots) -> Records:
        return records[:, self.channels]

    def __call__(self, survey: Survey) -> Survey:
        kept = np.ix_(self.shots, self.channels)
        shape = len(self.shots), len(self.channels), survey.traces.shape[-1]
        unread: Any = StoredTraces(shape, survey.traces.dtype, np.zeros)
        layout = replace(
            survey,
            traces=unread,
            source_station=survey.source_station[self.shots],
            receiver_station=survey.receiver_station[kept],
            live=survey.live[kept],
        )
        if not isinstance(survey.traces, StoredTraces):
            return replace(layout, traces=survey.traces[kept])
        return filled(survey, layout, lambda k: read_shots(survey, self.shots[[k]])[0, kept[1][0]])


def thinning(records: Processed) -> Finding | None:
    """What to keep of a large line of stations in water; None for all of it.

    Land lines keep every trace, because each station needs its static.
    """
    survey, scales, live = records.survey, records.scales, np.asarray(records.survey.live)
    periods = survey.dt * survey.traces.shape[-1] / scales.period
    speed, stations = scales.direct_velocity or 0.0, np.asarray(survey.stations, float)
    wavelength = speed * scales.period
    is_marine = in_water(survey, scales.period, speed)
    if stations.shape[1] == 3 or not is_marine or live.sum() * periods**2 < _LARGE:
        return None
    sources = stations[np.asarray(survey.source_station), 0]
    interval = float(np.median(np.abs(np.diff(sources)))) if len(sources) > 1 else 0.0
    shots = _step(_SHOTS * wavelength, interval, live.shape[0])
    channels = _step(_CHANNELS * wavelength, scales.receiver_spacing, live.shape[1])
    if shots == channels == 1:
        return None
    kept = np.arange(0, len(live), shots), np.arange(0, live.shape[1], channels)
    message = (
        f"1 in {shots} shots and 1 in {channels} channels are enough for the image, and the others "
        "were left out; --all-traces keeps them"
    )
    return Finding(message, Thinning(*kept), {"shot_step": shots, "channel_step": channels})


def _step(widest: float, spacing: float, count: int) -> int:
    """Every how many of `count` positions, `spacing` apart, lie within `widest` of each other."""
    return max(min(int(widest / spacing), count // _FEWEST), 1) if spacing > 0 else 1
