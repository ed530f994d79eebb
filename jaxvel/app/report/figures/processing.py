"""One shot and its spectrum, before and after processing."""

import numpy as np
from matplotlib.figure import Figure
from scipy import fft, ndimage

from jaxvel.app.report.figures.style import FONT, colour, grid, label, show
from jaxvel.app.report.units import time_unit
from jaxvel.processing import Processed
from jaxvel.survey.blocks import read_shots, spread_shots


def processing_figure(processed: Processed) -> Figure:
    """The middle shot as it was, as it is, and the noise taken out, all under one gain."""
    raw, done = processed.raw, processed.survey
    if done.live.shape != raw.live.shape:  # from the sea floor, where no trace is as it was
        raw = next(f.correction for f in processed.findings.values() if f.correction)(raw)
    shot = spread_shots(raw, 1)
    count = np.flatnonzero(np.asarray(raw.live)[shot[0]])[-1] + 1
    before, after = (read_shots(survey, shot)[0] for survey in (raw, done))
    removed = np.zeros_like(before) if processed.removed is None else processed.removed
    records = [np.asarray(v[:count].real, float) for v in (before, after, removed)]
    times = raw.t0 + raw.dt * np.arange(before.shape[-1])
    gain, clock = np.maximum(times, processed.scales.period), time_unit(times[-1])
    clip = float(np.percentile(np.abs(records[1] * gain), 97)) or 1
    style = {"cmap": "gray_r", "vmin": -clip, "vmax": clip, "interpolation": "antialiased"}

    frequency = fft.rfftfreq(len(times), raw.dt)
    shown = frequency < 5 / processed.scales.period
    unit, factor = ("MHz", 1e-6) if frequency[shown][-1] > 1e6 else ("Hz", 1)
    powers = [np.mean(np.abs(fft.rfft(record * gain)) ** 2, axis=0) + 1e-300 for record in records]
    figure, axes = grid(1, 4, 5.0, gaps=(0.6, 0))
    for k, name in enumerate((f"shot {shot[0] + 1}, before", "after", "taken out")):
        show(axes[0, k], records[k] * gain, np.arange(count) + 1, times * clock.factor, **style)
        label(axes[0, k], "channel", "" if k else f"time ({clock.symbol})", name)
        level = 10 * np.log10(ndimage.uniform_filter1d(powers[k], 3).clip(1e-300) / powers[1].max())
        words = name.split(", ")[-1]
        axes[0, 3].plot(frequency[shown] * factor, level[shown], color=colour(k), lw=1, label=words)
    axes[0, 3].set_ylim(-50, max(5, 10 * np.log10(powers[0].max() / powers[1].max()) + 2))
    axes[0, 3].legend(fontsize=FONT - 1, loc="upper right")
    label(axes[0, 3], f"frequency ({unit})", "", "power (dB)")
    return figure
