"""Invert raw and spoilt records with no options, and score the models against their truths.

    python experiments/raw_records.py ../shared [NAME ...]

The cases are the marine line of the reference data, the flaws of its spoil.py alone and together,
lines modelled here with a free surface, the field records, and the four clean surveys. With
--no-inversion only the processing and the horizons are shown.
"""

import argparse
import importlib.util
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxvel
from jaxvel import synthetic
from jaxvel.app.runs.scoring import Truth, model_error

CACHE = Path("runs/raw-records")
CLEAN = "dome", "seabed", "compaction", "wedge"
SPOILT = "late-wavelet", "lag-word", "swell", "heavy-swell", "hum"
# Water depth, peak frequency, near offset (None for a split spread) and shot spacing.
SEAS = {"shallow": (110, 16, -75, 50), "deep": (480, 12, -200, 100), "split": (220, 14, None, 75)}

Score = Callable[[jaxvel.MacroModel, jaxvel.Problem], str]


def grid_score(shared: Path, truth: dict) -> Score:
    """The rms errors of the reference data's score_grid.py."""
    spec = importlib.util.spec_from_file_location("score_grid", shared / "tools/score_grid.py")
    tool = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(tool)

    def score(model: jaxvel.MacroModel, problem: jaxvel.Problem) -> str:
        x, elevation, frame = truth["x"], truth["elevation"], problem.frame
        grid = np.asarray(model.sample(x - frame.line_origin, frame.datum - elevation))
        velocity, depth = map(tool.rms, tool.errors(x, elevation, grid, truth))
        return f"velocity {velocity:.2f} %, depth {depth:.2f} %"

    return score


def layer_score(path: Path) -> Score:
    """The worst layer's errors."""

    def score(model: jaxvel.MacroModel, problem: jaxvel.Problem) -> str:
        error = model_error(model, Truth.read(path), problem.frame.line_origin)
        return f"worst velocity {error.worst_velocity:.2f} %, depth {error.worst_depth:.2f} %"

    return score


def all_flaws(survey: jaxvel.Survey, scale: float = 1.0) -> jaxvel.Survey:
    """A late wavelet, swell, hum, spikes, uneven gains, reversed and noisy channels and a misfire.

    Times and lengths are multiplied by `scale`, which leaves the velocities as they are.
    """
    rng, traces = np.random.default_rng(0), np.asarray(survey.traces, float)
    shots, channels, count = traces.shape
    frequency, times = np.fft.rfftfreq(4 * count, survey.dt), np.asarray(survey.times)
    size = np.median(np.abs(traces[..., 3 * count // 5 :]).max(axis=-1))

    def filtered(values: np.ndarray, response: np.ndarray) -> np.ndarray:
        return np.fft.irfft(np.fft.rfft(values, 4 * count) * response)[..., :count]

    traces = filtered(traces, np.exp(-2j * np.pi * frequency * 0.045))
    traces[shots // 3] = 0
    traces[:, channels // 4] = size * rng.normal(size=(shots, count))
    traces *= np.exp(0.3 * rng.normal(size=(shots, 1, 1)))
    traces[:, [channels // 7, 5 * channels // 6]] *= -1
    swell = filtered(rng.normal(size=traces.shape), np.exp(-(((frequency - 2.5) / 1.2) ** 2)))
    traces += 2 * size * swell / swell.std() + 0.05 * size * rng.normal(size=traces.shape)
    traces += size * np.sin(2 * np.pi * (33.3 * times + rng.random((shots, channels, 1))))
    traces[rng.random(traces.shape) < 1e-4] += 100 * size
    return replace(
        survey,
        traces=jnp.asarray(traces, survey.traces.dtype),
        stations=survey.stations * scale,
        dt=survey.dt * scale,
    )


def sea_line(name: str) -> tuple[jaxvel.Survey, dict]:
    """Finite differences with a free surface, density and a bubble; and the truth as a grid."""
    water, frequency, near, spacing = SEAS[name]
    x = np.linspace(-1500, 4000, 23)
    depths = [
        water + 0.015 * (x - 1000),
        water + 430 - 50 * np.sin(x / 700),
        water + 950 + 0.02 * x,
    ]
    model = jaxvel.MacroModel.from_layers(x, depths, [1500, 1900, 2450, 3000])
    if not (path := CACHE / f"{name}.npz").exists():
        shots = np.arange(300.0, 2301, spacing)
        sources = np.column_stack([shots, np.full(len(shots), 8.0)])
        if near is None:
            receivers = synthetic.split_spread(sources, channels=96, spacing=25)
        else:
            receivers = synthetic.end_on_spread(sources, channels=64, spacing=25, near_offset=near)
        wavelet = synthetic.MinimumPhase(frequency, bubble=0.3)
        survey = synthetic.model_survey(
            model, sources, receivers, wavelet=wavelet, duration=1.4 + water / 600, dt=0.004,
            densities=[1.0, 1.8, 2.1, 2.3], free_surface=True,
        )  # fmt: skip
        survey = synthetic.add_noise(survey, 0.003, wavelet=wavelet, direct_velocity=1500, seed=0)
        jaxvel.write_survey(path, survey)
    lit, z = np.arange(500, 1500, 25.0), np.arange(2.5, water + 950, 5)
    truth = {"x": lit, "elevation": -z, "velocity": np.asarray(model.sample(lit, z))}
    return jaxvel.read_survey(path), truth


def case(name: str, shared: Path) -> tuple[jaxvel.Survey, Score | None]:
    """The records of a case, and what scores its model."""
    surveys, spoilt = shared / "surveys", CACHE / "spoilt"
    if name in CLEAN:
        return jaxvel.read_survey(surveys / f"{name}.sgy"), layer_score(
            surveys / f"{name}.truth.csv"
        )
    if name == "multiples":
        truth = dict(np.load(surveys / "multiples.truth.npz"))
        return jaxvel.read_survey(surveys / "multiples.sgy"), grid_score(shared, truth)
    if name.removesuffix("-flawed") in SEAS:
        survey, truth = sea_line(name.removesuffix("-flawed"))
        return all_flaws(survey) if name.endswith("flawed") else survey, grid_score(shared, truth)
    if name in ("viking-graben", "steel-block"):
        return jaxvel.read_survey(next((shared / "field").glob(f"{name}.*"))), None
    if not spoilt.exists():
        tool = [sys.executable, shared / "tools/spoil.py", surveys / "dome.sgy", spoilt]
        subprocess.run(tool, check=True)
    truth = dict(np.load(spoilt / "truth.npz"))
    survey = jaxvel.read_survey(spoilt / (f"same/{name}.sgy" if name in SPOILT else "clean.sgy"))
    if name == "all-flaws-small":
        score = grid_score(shared, truth)
        return all_flaws(survey, 0.01), lambda model, problem: score(enlarged(model, 100), problem)
    return all_flaws(survey) if name == "all-flaws" else survey, grid_score(shared, truth)


def enlarged(model: jaxvel.MacroModel, scale: float) -> jaxvel.MacroModel:
    """The model with all its lengths multiplied by `scale`."""
    x = np.asarray(model.knots.x)[1:-1]
    depths, velocities = (np.asarray(f(x)) for f in (model.depths, model.top_velocities))
    return jaxvel.MacroModel.from_layers(scale * x, scale * depths, velocities)


def main() -> None:
    names = [
        *("multiples", "clean", *SPOILT, "all-flaws", "all-flaws-small", *SEAS, "deep-flawed"),
        *("viking-graben", "steel-block", *CLEAN),
    ]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("shared", type=Path)
    parser.add_argument("names", nargs="*", default=names)
    parser.add_argument("--processing", default="auto", choices=["auto", "none"])
    parser.add_argument("--no-inversion", action="store_true")
    arguments = parser.parse_args()
    CACHE.mkdir(parents=True, exist_ok=True)
    for name in arguments.names:
        survey, score = case(name, arguments.shared)
        problem = jaxvel.Problem.from_survey(survey, processing=arguments.processing)
        times = ", ".join(f"{t:.3g}" for t in problem.horizons.times.mean(axis=1))
        print(f"{name}: horizons at {times} s")
        for finding in problem.processing.findings.values():
            if finding.status == "applied" or finding.warning:
                print(f"    {finding.message}")
        if not arguments.no_inversion:
            result = jaxvel.invert(problem)
            speeds = np.exp(np.asarray(result.model.log_velocity)[:-1].mean(axis=1))
            found = score(result.model, problem) if score else f"{speeds.round()} m/s"
            print(f"    {result.status}: {found}", flush=True)


if __name__ == "__main__":
    main()
