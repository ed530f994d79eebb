"""One gather's velocity analysis."""

import numpy as np
from matplotlib.figure import Figure

from jaxvel.app.report.figures.style import FONT, colour, greys, grid, label
from jaxvel.app.report.units import length_unit, time_unit
from jaxvel.cmp import CmpGathers, Picks, Spectra


def spectrum_figure(
    gathers: CmpGathers, spectra: Spectra, picks: Picks, corrected: CmpGathers, index: int, x: float
) -> Figure:
    """The gather with its picked hyperbolas, the spectrum with the picks, the corrected gather."""
    live, found = np.asarray(gathers.live)[index], np.asarray(picks.found)[index]
    offsets = np.asarray(gathers.offsets)[index, live]
    time, velocity, reach = (
        np.asarray(v)[index, found] for v in (picks.times, picks.velocities, picks.reach)
    )
    unit, clock = length_unit(offsets.max()), time_unit(gathers.end)
    figure, axes = grid(1, 3, 7.0, gaps=(0.5, 0))
    before, spectrum, after = axes[0]

    times = np.asarray(gathers.times) * clock.factor
    style = greys(np.asarray(gathers.traces)[index, live].real)
    for panel, shown in (before, gathers), (after, corrected):
        traces = np.asarray(shown.traces)[index, live].real
        panel.pcolormesh(offsets * unit.factor, times, traces.T, shading="nearest", **style)
    along = np.linspace(offsets.min(), reach, 40)
    arrivals = np.hypot(time, along / velocity) * clock.factor
    before.plot(along * unit.factor, arrivals, color=colour(1), linewidth=0.8)

    trials, semblance = np.asarray(spectra.velocities), np.asarray(spectra.semblance)[index]
    mesh = spectrum.pcolormesh(
        trials, np.asarray(spectra.times) * clock.factor, semblance, cmap="Blues", vmin=0
    )
    spectrum.plot(velocity, time * clock.factor, "o-", color=colour(1), fillstyle="none", lw=0.8)
    if found.any():
        spectrum.set_xlim(
            max(trials[0], 0.6 * velocity.min()), min(trials[-1], 1.5 * velocity.max())
        )
    else:
        spectrum.set_xscale("log")
    bar = figure.colorbar(mesh, cax=spectrum.inset_axes((0.84, 0.8, 0.03, 0.18)))
    bar.ax.tick_params(labelsize=FONT - 2)

    across = f"offset ({unit.symbol})"
    title = f"gather at x = {x * unit.factor:.7g} {unit.symbol}, muted and gained"
    label(before, across, f"time ({clock.symbol})", title)
    label(spectrum, "stacking velocity (m/s)", "", "semblance and picks")
    label(after, across, "", "after NMO" if found.any() else "no picks, so no NMO")
    for panel in axes[0]:
        panel.set_ylim(times[-1], times[0])
    return figure
