"""Land records with and without the near-surface steps.

    python experiments/land_records.py ../shared [NAME ...] [--gradients]

The names are land, own-1, own-2, levee, loma-blanca, east-texas and the clean surveys dome, seabed,
compaction and wedge. The two own lines are modelled here, and kept in runs/ for the next time.
"""

import argparse
import importlib.util
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import fft, ndimage

import jaxvel
from jaxvel import synthetic
from jaxvel.io import ReadOptions, read_survey, write_survey
from jaxvel.processing import default_steps
from jaxvel.survey import Frame

NEAR_SURFACE = "weathering", "surface_waves", "residual_statics"
CLEAN = "dome", "seabed", "compaction", "wedge"
# The weathering's velocity, its mean thickness, the depth of the shots, and the rms static.
OWN = {"own-1": (800.0, 30.0, 0.0, 0.003), "own-2": (700.0, 14.0, 28.0, 0.005)}
# Times and rms velocities from the README of the shared material.
REFERENCE = {
    "levee": {0.20: 143, 0.42: 195, 0.50: 221},
    "loma-blanca": {0.142: 246, 0.203: 272},
    "east-texas": {0.67: 1880, 0.94: 2090, 1.33: 2390, 1.72: 2490, 2.07: 2730},
}


def ground(x: np.ndarray) -> np.ndarray:
    """The local z of the own lines' surface, m."""
    return 15 + 15 * np.sin(x / 420)


def own_model(name: str) -> jaxvel.MacroModel:
    """Three layers under a weathering whose thickness changes by half."""
    velocity, thickness, _, _ = OWN[name]
    x = np.linspace(-800, 2800, 145)
    base = ground(x) + thickness * (1 + 0.35 * np.sin(x / 260 + 1) + 0.15 * np.sin(x / 70))
    depths = [base, 400 + 0.02 * x, 720 - 60 * np.exp(-(((x - 1000) / 600) ** 2)), 1050 + 0 * x]
    return jaxvel.MacroModel.from_layers(x, depths, [velocity, 1900, 2400, 2800, 3300])


def with_land_noise(
    survey: jaxvel.Survey, velocity: float, static: float, rng: np.random.Generator
) -> jaxvel.Survey:
    """With the ground roll of a weathering of this velocity, statics of this rms, and noise."""
    frequency, offset = fft.rfftfreq(1024, survey.dt), np.asarray(survey.offsets)[..., None]
    phase_velocity = velocity * (0.5 + 0.7 * np.exp(-((frequency / 12) ** 2)))
    roll = synthetic.Ricker(10.0).spectrum(frequency) / np.sqrt(1 + offset / 50) / survey.dt
    roll = roll * np.exp(-2j * np.pi * frequency * (offset / phase_velocity + 0.08))
    level = np.abs(np.asarray(survey.traces)[..., 125:]).max(axis=-1)[offset[..., 0] < 200].mean()
    delay = rng.normal(0, static, len(survey.stations))
    delay = delay[survey.receiver_station] + delay[survey.source_station, None]
    spectra = fft.rfft(np.asarray(survey.traces), 1024) + 15 * level * roll
    traces = fft.irfft(spectra * np.exp(-2j * np.pi * frequency * delay[..., None]))
    traces = traces[..., : survey.traces.shape[-1]]
    traces += 0.1 * level * ndimage.gaussian_filter1d(rng.normal(size=traces.shape), 1)
    return replace(survey, traces=traces.astype(np.float32))


def own_line(name: str) -> jaxvel.Survey:
    """Acoustic records with a causal wavelet, to which ground roll, statics and noise are added."""
    path = Path("runs") / f"{name}.npz"
    if path.exists():
        return read_survey(path)
    (velocity, _, depth, static), rng = OWN[name], np.random.default_rng(1)
    shots, wavelet = np.arange(10, 2000, 50.0), synthetic.MinimumPhase(16.0)
    x = 25 * np.round(shots / 25)[:, None] + 25 * np.arange(-32, 32)
    sources, receivers = np.c_[shots, ground(shots) + depth], np.stack([x, ground(x)], axis=-1)
    grid = np.linspace(-800, 2800, 1801), np.linspace(-20, 1150, 1171)
    survey = synthetic.model_gridded_survey(
        own_model(name).sample(*grid),
        *grid,
        sources,
        receivers,
        wavelet=wavelet,
        duration=1.3,
        dt=0.004,
        aperture=100.0,
    )
    path.parent.mkdir(exist_ok=True)
    write_survey(path, with_land_noise(survey, velocity, static, rng))
    return read_survey(path)


def grid_errors(shared: Path, name: str, model: jaxvel.MacroModel, frame: Frame) -> list:
    """The rms errors of score_grid.py, in percent."""
    spec = importlib.util.spec_from_file_location("score_grid", shared / "tools/score_grid.py")
    spec.loader.exec_module(score := importlib.util.module_from_spec(spec))
    if name in OWN:
        x, z = np.arange(500, 1501, 25.0), np.arange(1, 1050, 2.0)
        velocity = np.asarray(own_model(name).sample(x, z)) * (z > ground(x)[:, None])
        truth = {"x": x, "elevation": -z, "velocity": velocity}
    else:
        truth = np.load(shared / f"surveys/{name}.truth.npz")
    x, elevation = truth["x"], truth["elevation"]
    velocity = np.asarray(model.sample(x - frame.line_origin, frame.datum - elevation))
    return [score.rms(error) for error in score.errors(x, elevation, velocity, truth)]


def rms_velocities(model: jaxvel.MacroModel, lit: tuple, times: np.ndarray) -> np.ndarray:
    """The model's rms velocities at these two-way times, averaged along the line, m/s."""
    z = np.linspace(0, 2 * float(model.depth.max()), 4000)
    found = []
    for velocity in np.asarray(model.sample(np.linspace(*lit, 9)[1:-1], z)):
        time = np.cumsum(2 * z[1] / velocity)
        found.append(np.interp(times, time, np.sqrt(np.cumsum(2 * z[1] * velocity) / time)))
    return np.mean(found, axis=0)


def study(shared: Path, name: str, without: tuple[str, ...], gradients: bool) -> None:
    """Invert one survey, leaving out some steps, and print what came of it."""
    options = {}
    if name in OWN:
        survey = own_line(name)
    elif name == "east-texas":
        survey = read_survey(shared / "field/east-texas.sgy", ReadOptions(coordinate_scalar=1))
        options["horizon_times"] = list(REFERENCE[name])
    else:
        survey = read_survey(
            shared / (f"field/{name}.npz" if name in REFERENCE else f"surveys/{name}.sgy")
        )
    steps = [step for step in default_steps() if step.name not in without]
    problem = jaxvel.Problem.from_survey(survey, processing=steps, **options)
    if gradients:
        priors = [
            jaxvel.LayerPrior(layer=k + 1, gradient_std=0.5) for k in range(problem.start.layers)
        ]
        problem = jaxvel.Problem.from_survey(survey, processing=steps, priors=priors, **options)
    result = jaxvel.invert(problem)

    print(f"\n{name}, without {', '.join(without) or 'nothing'}: {result.status}")
    for step, finding in problem.processing.findings.items():
        if finding.status == "applied" or step in NEAR_SURFACE[:2]:
            print(f"  {step}: {finding.message}")
    if statics := result.statics:
        print(
            f"  statics: {1e3 * statics.delay[statics.used].std():.2f} ms rms, coherence "
            f"{statics.coherence_before:.3f} to {statics.coherence_after:.3f}, held-out gain "
            f"{statics.held_out_gain:.3f}"
        )
    print("  horizons", problem.horizons.times.mean(axis=1).round(3), "s")
    print("  velocities", np.exp(np.median(result.model.log_velocity[:-1], axis=1)).round(), "m/s")
    print("  coherence", np.round(result.coherence, 2))
    if name in REFERENCE:
        times, known = zip(*REFERENCE[name].items(), strict=True)
        # The reference counts time as it was recorded, with the wavelet's delay.
        times = np.add(times, -problem.processing.findings["wavelet"].figures.get("delay", 0))
        error = rms_velocities(result.model, problem.lit, times) / known - 1
        print("  rms velocities against the reference", (100 * error).round(1), "%")
    elif name not in CLEAN:
        velocity, depth = grid_errors(shared, name, result.model, problem.frame)
        print(f"  velocity {velocity:.2f} %, depth {depth:.2f} %")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("shared", type=Path)
    parser.add_argument("names", nargs="*", default=["land", *OWN, *REFERENCE, *CLEAN])
    parser.add_argument("--gradients", action="store_true", help="estimate each layer's gradient")
    arguments = parser.parse_args()
    for name in arguments.names:
        for without in [()] if name in CLEAN else [NEAR_SURFACE, ()]:
            study(arguments.shared, name, without, arguments.gradients)


if __name__ == "__main__":
    main()
