"""Reflections whose polarity reverses with angle (Cox 5.2.2): stacks against envelopes.

python experiments/polarity.py
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import signal

import jaxvel
from jaxvel import synthetic
from jaxvel.app.report.figures.style import grid, label, save_figure, show
from jaxvel.app.runs.scoring import Truth, model_error
from jaxvel.redatuming import FocusPanel, cdp_gathers, datum_line, focus_panel

DEPTHS, VELOCITIES, DIPS = [400.0, 700.0], [2000.0, 2500.0], [0.0, 3.0]
REVERSING = [20.0, 14.0]  # degrees; each near the middle of its boundary's range of angles
STEADY = [90.0, 90.0]
MIDDLE, START = 920.0, 1.1
SOLVERS = {
    "gradient, alignment": jaxvel.GradientUpdate(),
    "analytic": jaxvel.FocusingUpdate(),
    "gradient, envelope-stack": jaxvel.GradientUpdate(loss=jaxvel.EnvelopeStack()),
    "analytic, envelopes_only": jaxvel.FocusingUpdate(envelopes_only=True),
}


def true_model() -> jaxvel.MacroModel:
    x = np.array([-800.0, 2600.0])
    planes = [z + x * np.tan(np.radians(dip)) for z, dip in zip(DEPTHS, DIPS, strict=True)]
    return jaxvel.MacroModel.from_layers(x, planes, VELOCITIES)


def survey(reversals: list[float], *, channels: int = 32, fineness: int = 1) -> jaxvel.Survey:
    """A plane reflector for each of `reversals`, whose amplitude changes sign at that angle.

    `fineness` raises the frequency, and divides every spacing to match.
    """
    sources = np.arange(0, 1920, 80 / fineness)[:, None] * [1, 0]
    receivers = synthetic.split_spread(sources, channels=channels, spacing=40 / fineness)
    times = synthetic.plane_layer_times(
        sources, receivers, depths=DEPTHS, velocities=VELOCITIES, dips=DIPS
    )[: len(reversals)]
    half_offset = np.abs(receivers[..., :1] - sources[:, None, :1]) / 2
    angles = np.degrees(np.arctan(half_offset / DEPTHS[: len(reversals)]))  # of straight rays
    amplitudes = np.moveaxis(np.tanh((reversals - angles) / 4), -1, 0)
    wavelet, dt = synthetic.Ricker(20.0 * fineness), 0.004 / fineness
    records = synthetic.kinematic_survey(
        sources, receivers, times, wavelet=wavelet, duration=1.0, dt=dt, amplitudes=amplitudes
    )
    return synthetic.add_noise(records, 0.05, wavelet=wavelet, direct_velocity=None, seed=0)


def wide_survey(*, reverses: bool) -> jaxvel.Survey:
    """The first reflector alone, with the offsets and frequencies that give a sharp focus."""
    return survey([25.0] if reverses else STEADY[:1], channels=96, fineness=2)


def panel(records: jaxvel.Survey, *, envelopes_first: bool) -> FocusPanel:
    """The first reflector's focus panel at mid-line, with the true velocity."""
    model = jaxvel.MacroModel.from_layers([-800, 2600], [2 * DEPTHS[0]], VELOCITIES[:1])
    line = datum_line(model, MIDDLE, DEPTHS[0] + np.arange(-90, 91, 2))
    return focus_panel(records, model, line, max_lag=0.1, envelopes_first=envelopes_first)


def foci(found: FocusPanel) -> np.ndarray:
    """How far below the reflector the panel has maxima of over half its greatest, m."""
    ridge = np.asarray(found.envelope).max(axis=1)
    peaks = signal.find_peaks(ridge / ridge.max(), height=0.5, prominence=0.05)[0]
    return np.asarray(found.points)[peaks, 1] - DEPTHS[0]


def problem(records: jaxvel.Survey) -> jaxvel.Problem:
    # Trace editing would take the channels at the reversal, which hold only noise, for bad ones.
    start = [START * v for v in VELOCITIES]
    return jaxvel.Problem.from_survey(records, start=start, processing="none")


def errors(result: jaxvel.Result) -> tuple[float, float]:
    """The worst layer's errors in velocity and in depth, percent."""
    truth = Truth.from_model(true_model(), np.linspace(400, 1440, 27))
    error = model_error(result.model, truth)
    return error.worst_velocity, error.worst_depth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--figure", type=Path, default=Path("runs/polarity.png"))
    path = parser.parse_args().figure
    steady, reversing = wide_survey(reverses=False), wide_survey(reverses=True)

    figure, (axes,) = grid(1, 4, 3.0)
    gather = cdp_gathers(reversing, true_model(), [[MIDDLE, DEPTHS[0]]], max_lag=0.04)
    traces = np.asarray(gather.traces[0])
    show(axes[0], traces, np.asarray(gather.sources)[:, 0], np.asarray(gather.lags), cmap="gray_r")
    label(axes[0], "Source x (m)", "Time (s)", "Reversing: CDP gather", ticks=4)
    panels = {
        "Steady: stack": panel(steady, envelopes_first=False),
        "Reversing: stack": panel(reversing, envelopes_first=False),
        "Reversing: envelopes": panel(reversing, envelopes_first=True),
    }
    for where, (title, found) in zip(axes[1:], panels.items(), strict=True):
        print(f"{title} has foci {foci(found).round()} m below the reflector")
        depths = np.asarray(found.points)[:, 1]
        show(where, np.asarray(found.envelope).T, np.asarray(found.lags), depths, cmap="magma_r")
        where.plot(0, DEPTHS[0], "c+")
        label(where, "Time (s)", "Depth (m)", title, ticks=4)
    path.parent.mkdir(parents=True, exist_ok=True)
    save_figure(path, figure)

    print("\nWorst errors in velocity / depth, %\n")
    print("| Solver | Steady | Reversing |\n|---|---|---|")
    problems = problem(survey(STEADY)), problem(survey(REVERSING))
    for name, solver in SOLVERS.items():
        results = [jaxvel.invert(each, solver) for each in problems]
        cells = ["{:.2f} / {:.2f}, {}".format(*errors(r), r.status) for r in results]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
