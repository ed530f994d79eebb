"""One shot beside the model's primaries, and the share of the records that those explain."""

import numpy as np
from matplotlib.figure import Figure

from jaxvel.app.report.figures.style import FONT, greys, grid, label, show
from jaxvel.app.report.units import length_unit, time_unit
from jaxvel.appraisal.result import Explained


def explained_figure(explained: Explained) -> Figure:
    """The records, the primaries and what is left, on one scale; and the shares."""
    clock, length = time_unit(explained.time[-1]), length_unit(explained.offset)
    time, records = explained.time * clock.factor, explained.records
    panels = {
        f"shot {explained.shot + 1}, processed": records,
        "the model's primaries": explained.primaries,
        "what is left": records - explained.primaries,
    }
    figure, axes = grid(1, 4, 5.0, gaps=(0.6, 0), right=0.94)
    for k, (title, values) in enumerate(panels.items()):
        show(axes[0, k], values, explained.channels + 1, time, **greys(records))
        label(axes[0, k], "channel", "" if k else f"time ({clock.symbol})", title)
    offsets, times = ((np.arange(n) + 0.5) / n for n in explained.shares.shape)
    at = offsets * explained.offset * length.factor, time[0] + times * np.ptp(time)
    style = {"cmap": "viridis", "vmin": 0, "vmax": 100, "interpolation": "nearest"}
    image = show(axes[0, 3], 100 * explained.shares, at[0], at[1], **style)
    label(axes[0, 3], f"offset ({length.symbol})", "", "energy explained (%)", ticks=4)
    bar = figure.colorbar(image, cax=axes[0, 3].inset_axes((1.04, 0, 0.07, 1)))
    bar.ax.tick_params(labelsize=FONT - 1)
    return figure
