"""The midpoint methods on their papers' examples, with each paper's figures beside ours.

    python experiments/midpoint_papers.py [NAME ...] [--shared DIR]

Sources: Wapenaar and Berkhout (1985), and González-Serrano and Claerbout. The modelled gathers
hold Ricker wavelets at Fermat's times, found without jaxvel's ray tracer. Exits with 1 if a figure
misses its limit.
"""

import argparse
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy import optimize

from jaxvel import cmp, synthetic
from jaxvel.cmp.deformation import widest_stretch
from jaxvel.cmp.sorting import full_fold_width, sort_traces
from jaxvel.io import read_gather, read_survey
from jaxvel.solvers import DixUpdate, HubralUpdate, Problem, ReplacementUpdate, invert
from jaxvel.survey import Survey, condition, measure_scales

WAVELET, DT = synthetic.Ricker(20.0), 0.004


@dataclass(frozen=True)
class Figure:
    """One of our figures. It must lie within `limit` of `target`, and above `floor`, if given."""

    name: str
    paper: float | None
    ours: float
    target: float | None = None
    limit: float | None = None
    floor: float | None = None

    @property
    def met(self) -> bool:
        if self.floor is not None:
            return self.ours > self.floor
        return self.limit is None or abs(self.ours - self.target) <= self.limit

    def __str__(self) -> str:
        paper, ours, target = (
            "" if v is None else f"{v:.0f}" if abs(v) >= 100 else f"{v:.3f}"
            for v in (self.paper, self.ours, self.target)
        )
        rule = f"± {self.limit:.3g}" if self.limit else f"> {self.floor:g}" if self.floor else ""
        verdict = rule and f"{rule:<9}{'met' if self.met else 'MISSED'}"
        return f"  {self.name:<52}{paper:>8}{ours:>9}{target:>9} {verdict}".rstrip()


def series(name: str, paper, ours, targets=None, *, share=None, limit=None) -> list[Figure]:  # noqa: ANN001
    """A figure for each layer, with a limit that is absolute or a share of the target."""
    blank = [None] * len(ours)
    rows = zip(paper or blank, ours, blank if targets is None else targets, strict=True)
    return [
        Figure(f"{name} {k}", theirs, float(value), target, share * target if share else limit)
        for k, (theirs, value, target) in enumerate(rows, 1)
    ]


def plane_gathers(midpoints: list[float], offsets: np.ndarray, **layers: list) -> cmp.CmpGathers:
    """CMP gathers over plane layers; see `plane_layer_times` for `layers`."""
    sources, receivers = (
        np.stack(np.broadcast_arrays(np.add.outer(midpoints, half).ravel(), 0), axis=-1)
        for half in (-offsets / 2, offsets / 2)
    )
    times = synthetic.plane_layer_times(sources, receivers[:, None], **layers)[..., 0]
    axis = np.arange(0, times.max() + 4 * WAVELET.period, DT)
    traces = WAVELET(axis - times[..., None]).sum(axis=0)
    survey = Survey.from_traces(traces, sources, receivers, dt=DT)
    return cmp.CmpGathers.from_survey(survey, x=midpoints, width=1.0)


def curved_times(sources: np.ndarray, receivers: np.ndarray, boundaries: list, velocities: list):  # noqa: ANN201
    """Times of the reflection from the last of `boundaries`, each a function z(x), s."""
    path = [*boundaries, *boundaries[-2::-1]]
    slowness = 1 / np.array([*velocities, *velocities[::-1]])[:, None]
    start, end = (v.ravel() for v in np.broadcast_arrays(sources, receivers))

    def times(crossings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Points are x + iz; a complex step gives each boundary's slope.
        x = crossings.reshape(len(path), -1)
        z = np.array([boundary(row + 1e-9j) for boundary, row in zip(path, x, strict=True)])
        legs = np.diff(np.vstack([start, x + 1j * z.real, end]), axis=0)
        jump = -np.diff(slowness * legs / np.abs(legs), axis=0)
        return (slowness * np.abs(legs)).sum(axis=0), (
            jump.real + jump.imag * z.imag / 1e-9
        ).ravel()

    def total(kilometres: np.ndarray) -> tuple[float, np.ndarray]:
        time, gradient = times(1e3 * kilometres)
        return time.sum(), 1e3 * gradient

    guess = np.linspace(start, end, len(path) + 2)[1:-1].ravel() / 1e3
    best = optimize.minimize(total, guess, jac=True, method="L-BFGS-B", tol=1e-14)
    return times(1e3 * best.x)[0].reshape(np.shape(receivers))


def table_1() -> list[Figure]:
    """Wapenaar and Berkhout, table 1: dipping planes, offsets to 1500 m."""
    velocities, dips, thickness = (
        [2500, 3000, 2000, 3000],
        [4.8, -14, 4.8, 9.5],
        [750, 1500, 1500, 750],
    )
    gathers = plane_gathers(
        [-100.0, 0.0, 100.0],
        np.linspace(0, 1500, 31),
        depths=np.cumsum(thickness),
        velocities=velocities,
        dips=dips,
    )
    picks = cmp.pick_spectra(gathers, cmp.velocity_spectra(gathers))
    time, stacking = picks.times[1], picks.velocities[1]
    dix = cmp.dix(time, stacking)
    hubral = cmp.hubral(time, stacking, (picks.times[2] - picks.times[0]) / 200)
    printed = [2508, 3119, 2126, 3331]
    return [
        *series("Dix, m/s, layer", printed, dix.velocities, printed, share=0.02),
        *series(
            "Hubral, m/s, layer",
            [2499, 3004, 2018, 3048],
            hubral.velocities,
            velocities,
            share=0.01,
        ),
        *series("Hubral, dip, boundary", [4.8, -14.1, 4.9, 9.7], hubral.dips, dips, limit=0.3),
        *series(
            "Hubral, thickness, m, layer",
            [750, 1502, 1514, 762],
            np.diff(hubral.depths, prepend=0),
            thickness,
        ),
    ]


CURVED = [
    lambda x: 900 - 300 * np.cos(x / 1700),
    lambda x: 1900 - 350 * np.cos((x - 300) / 1800),
    lambda x: 3000 + 0 * x,
]


def table_2() -> list[Figure]:
    """Wapenaar and Berkhout, table 2: two anticlines over a plane; three steps for each layer."""
    velocities = [2000, 3500, 5000]
    sources = np.stack([np.linspace(-2400, 2400, 49), np.zeros(49)], axis=-1)
    receivers = synthetic.split_spread(sources, channels=64, spacing=50.0)
    times = [
        curved_times(sources[:, :1], receivers[..., 0], CURVED[:n], velocities[:n])
        for n in (1, 2, 3)
    ]
    survey = synthetic.kinematic_survey(
        sources, receivers, times, wavelet=WAVELET, duration=2.4, dt=DT
    )
    problem = Problem.from_survey(survey, layers=3, mute_velocity=np.inf)
    first = invert(problem, HubralUpdate())
    second = invert(problem.with_start(first.model), ReplacementUpdate(max_rounds=3))
    before, after = (np.array(result.history[-1].velocities) for result in (first, second))
    worst = 100 * np.abs(before / velocities - 1).max()
    return [
        *series("Hubral before, m/s, layer", [2000, 3335, 3726], before, velocities),
        Figure("Hubral before, worst error, %", 25, worst, floor=10),
        *series("after replacement, m/s, layer", [2000, 3507, 4895], after, velocities, share=0.02),
    ]


def tables_3_and_4(shared: Path) -> list[Figure]:
    """Wapenaar and Berkhout, tables 3 and 4: seabed.sgy under the trough, and along the line."""
    survey = read_survey(shared / "surveys/seabed.sgy")
    truth = np.genfromtxt(shared / "surveys/seabed.truth.csv", delimiter=",", names=True)
    true = [truth["velocity_top"][truth["layer"] == k].mean() for k in (1, 2, 3, 4)]
    problem, line = Problem.from_survey(survey, layers=4), []
    for solver in DixUpdate(), HubralUpdate(), ReplacementUpdate():
        model = invert(problem, solver).model
        found = np.asarray(model.top_velocities(np.unique(truth["x"]) - survey.frame.line_origin))
        error = 100 * np.sqrt(((found[:4].T / true - 1) ** 2).mean(axis=0)).max()
        limit = 5 if solver.name == "replacement" else None
        line.append(Figure(f"along the line, {solver.name}, worst layer, %", None, error, 0, limit))

    # From here on `model` is the replacement solver's estimate; the truth only scores.
    along = np.linspace(*problem.lit, 200)
    x = along[[np.argmax(model.depths(along)[0])]]
    depth, velocity = np.asarray(model.depths(x))[:, 0], np.asarray(model.top_velocities(x))[:4, 0]
    before = _under_the_trough(survey, x, np.diff(depth, prepend=0), velocity)
    replaced = cmp.replace_top_layer(survey, model)
    datum = survey.frame.datum - replaced.frame.datum
    after = _under_the_trough(replaced, x, np.diff(depth, prepend=datum), velocity[[1, 1, 2, 3]])
    near, far = "stacking velocity to 1020 m, event", "stacking velocity, all offsets, event"
    return [
        *series(f"before: {near}", [1536, 3788, 5444, np.inf], before[0]),
        *series(f"before: {far}", [1532, 2532, 2664, 2700], before[1]),
        *series("before: coherence, event", [0.595, 0.082, 0.070, 0.056], before[2]),
        *series("before: Dix, m/s, layer", [1532, 3367, 2998, 2926], before[3], true),
        *series(f"after: {near}", [3020, 3024, 2808, 2952], after[0]),
        *series(f"after: {far}", [3016, 3016, 2800, 2932], after[1]),
        *series("after: coherence, event", [0.865, 0.993, 0.992, 0.986], after[2]),
        *series("after: Dix, m/s, layer", [3016, 3016, 2091, 3684], after[3], [true[1], *true[1:]]),
        *line,
    ]


def _under_the_trough(
    survey: Survey, x: np.ndarray, thickness: np.ndarray, velocity: np.ndarray
) -> tuple:
    """Near and full stacking velocities, coherence and Dix velocities of these layers' events."""
    scales = measure_scales(survey)
    records = condition(survey, scales)
    gathers = sort_traces(records.survey, records.mute, scales.period, x, full_fold_width(survey))
    time = np.cumsum(2 * thickness / velocity)
    rms = np.sqrt(np.cumsum(2 * thickness * velocity) / time)
    near = replace(gathers, mute=jnp.where(gathers.offsets <= 1020, gathers.mute, jnp.inf))
    short, full = (cmp.measure_events(g, time, rms) for g in (near, gathers))
    layers = cmp.dix(full.times, full.velocities)
    return short.velocities[0], full.velocities[0], full.semblance[0], layers.velocities[0]


def figure_7() -> list[Figure]:
    """Wapenaar and Berkhout, figure 7: a gather undersampled threefold, interpolated."""
    layers = {"depths": [750, 1200, 1800, 2400], "velocities": [2000, 2400, 2800, 3200]}
    # The finest spacing is the widest that leaves the steepest event unaliased at 50 Hz.
    fine = np.arange(0, 1513, 28.0)
    whole, sparse = (plane_gathers([0.0], offsets, **layers) for offsets in (fine, fine[::3]))
    picks = cmp.pick_spectra(sparse, cmp.velocity_spectra(sparse))
    # The average hyperbola has the mean of the largest and the smallest far-offset moveout.
    time, velocity = np.asarray(picks.times[0]), np.asarray(picks.velocities[0])
    moveout = (np.hypot(time, fine[-1] / velocity) - time)[[0, -1]].mean()
    average = fine[-1] / np.sqrt(moveout * (2 * time[0] + moveout))
    wanted = np.asarray(whole.traces[0, : len(fine)])
    errors = [
        100 * np.linalg.norm(found.traces[0] - wanted) / np.linalg.norm(wanted)
        for found in (
            cmp.interpolate_traces(sparse, fine, time=time[0], velocity=v)
            for v in (np.inf, average)
        )
    ]
    return [
        Figure("rms error without the average NMO, %", None, errors[0]),
        Figure("rms error with it, %", None, errors[1], 0, 5),
    ]


def deformation() -> list[Figure]:
    """González-Serrano and Claerbout: events at 0.8, 1.0 and 1.776 s; offsets to 2350 m."""
    time, velocity = np.array([0.8, 1.0, 1.776]), np.array([1500.0, 2500.0, 3000.0])
    own = np.diff(time, prepend=0)
    depth, rms = np.cumsum(velocity * own / 2), np.sqrt(np.cumsum(velocity**2 * own) / time)
    gathers = plane_gathers([0.0], 50.0 * np.arange(48), depths=depth, velocities=velocity)
    plain = cmp.measure_events(gathers, time, rms, stretch=np.inf)
    figures = series("undeformed, stacking velocity, event", None, plain.velocities[0], rms)
    for mapping in 1500.0, 2500.0, 3000.0:
        deformed = cmp.deform(gathers, time, velocity, mapping_velocity=mapping)
        spectra = cmp.velocity_spectra(deformed, mapping * np.geomspace(0.7, 1.4, 281))
        rows = np.abs(np.asarray(spectra.times) - 2 * depth[:, None] / mapping).argmin(axis=1)
        peaks = np.asarray(spectra.velocities)[np.asarray(spectra.power)[0, rows].argmax(axis=1)]
        # The spectrum's times are half a period apart, so its peaks are refined between them.
        rough = np.asarray(spectra.times)[rows]
        limits = (widest_stretch(mapping / highest) for highest in velocity)
        picks = (cmp.measure_events(deformed, rough, peaks, stretch=limit) for limit in limits)
        peaks = np.array([own.velocities[0, k] for k, own in enumerate(picks)])
        name = f"mapped at {mapping:.0f} m/s, peak of event"
        figures += series(name, [mapping] * 3, peaks, [mapping] * 3, share=0.01)
    for error in -0.166, 0.166:
        wrong = velocity * [1, 1, 1 + error]
        start = np.sqrt((wrong**2 * own).sum() / time[-1])
        once, thrice = (cmp.correct_profile(gathers, time, wrong, rounds=n) for n in (1, 3))
        name = f"layer 3 off by {error:+.1%}:"
        figures += [
            Figure(f"{name} rms velocity at the start", None, start, rms[2]),
            Figure(
                f"{name} after one correction",
                None,
                float(once.rms_velocities[0, 2]),
                rms[2],
                0.05 * rms[2],
            ),
            Figure(f"{name} after three", None, float(thrice.rms_velocities[0, 2]), rms[2]),
        ]
    return figures


def field_gather(shared: Path) -> list[Figure]:
    """cdp700.su: the automatic picks nearest to three model-labelled semblance maxima."""
    gather = read_gather(shared / "field/cdp700.su")
    gathers = cmp.CmpGathers.from_offsets(
        gather.traces, gather.offsets, dt=gather.dt, t0=gather.t0, conditioned=True
    )
    picks = cmp.pick_spectra(gathers, cmp.velocity_spectra(gathers))
    times, velocities = [0.94, 1.09, 1.45], [3200, 3425, 4075]
    nearest = np.abs(np.subtract.outer(times, picks.times[0])).argmin(axis=1)
    return [
        *series("time, s, pick", None, picks.times[0, nearest], times, share=0.04),
        *series("velocity, m/s, pick", None, picks.velocities[0, nearest], velocities, share=0.04),
    ]


MODELLED = table_1, table_2, figure_7, deformation
RECORDED = tables_3_and_4, field_gather


def main() -> int:
    studies = {study.__name__: study for study in (*MODELLED, *RECORDED)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(studies)}")
    parser.add_argument(
        "--shared", type=Path, default=Path(__file__).resolve().parents[2] / "shared"
    )
    arguments, met = parser.parse_args(), True
    if unknown := set(arguments.names) - set(studies):
        parser.error(f"no study is named {', '.join(unknown)}; choose from {', '.join(studies)}")
    for study in (studies[name] for name in arguments.names or studies):
        print(f"\n{study.__doc__}\n{'paper':>62}{'ours':>9}{'target':>9}", flush=True)
        if study in RECORDED and not arguments.shared.is_dir():
            print("  skipped: it needs the reference data; give their folder with --shared")
            continue
        figures = study(arguments.shared) if study in RECORDED else study()
        print(*figures, sep="\n", flush=True)
        met &= all(figure.met for figure in figures)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
