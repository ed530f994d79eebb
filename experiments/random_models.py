"""Seeded random three-boundary models, with noisy finite-difference surveys over them.

    python experiments/random_models.py 0 44 [--cache FOLDER] [--figures]

fills the cache for seeds 0 to 44. Other experiments call `random_case(seed)`.
"""

import argparse
import os
import time
from dataclasses import dataclass
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from jaxvel.errors import InputError
from jaxvel.model import Knots, MacroModel
from jaxvel.survey import Survey
from jaxvel.synthetic import Ricker, add_noise, end_on_spread, model_survey, split_spread

VERSION = 1  # of the cache files; raise it whenever a seed would give another case
CACHE = Path("runs/random-models")
PEAK_FREQUENCY, DURATION, DT = 18.0, 1.6, 0.004
STEEPEST_DIP = 12.0


@dataclass(frozen=True)
class Template:
    """An acquisition. Every case that uses it has the same positions and array shapes."""

    name: str
    sources: np.ndarray
    receivers: np.ndarray

    @property
    def offsets(self) -> np.ndarray:
        """Signed offsets of the spread, m."""
        return self.receivers[0, :, 0] - self.sources[0, 0]

    @property
    def full_fold(self) -> tuple[float, float]:
        """The range of midpoints that have every offset, m."""
        first, last = self.sources[[0, -1], 0]
        return first + self.offsets.max() / 2, last + self.offsets.min() / 2


def _shots(count: int, spacing: float) -> np.ndarray:
    return np.stack([spacing * np.arange(count), np.zeros(count)], axis=1)


TEMPLATES = (
    Template("split", s := _shots(41, 75), split_spread(s, channels=116, spacing=25)),
    Template(
        "end-on", s := _shots(48, 50), end_on_spread(s, channels=60, spacing=25, near_offset=50)
    ),
    Template("sparse-split", s := _shots(27, 120), split_spread(s, channels=72, spacing=40)),
)


@dataclass(frozen=True)
class Case:
    """A true model and the survey shot over it.

    Attributes:
        seed: The seed of the model, the wavelet's phase and the noise.
        template: The acquisition's name.
        model: The truth, for scoring only.
        survey: The noisy records, with the direct wave and internal multiples.
        wavelet: The recorded wavelet.
        noise: The noise's rms over the strongest reflection's amplitude; see `add_noise`.
        lit: The range of x in which every boundary is fully lit, m.
    """

    seed: int
    template: str
    model: MacroModel
    survey: Survey
    wavelet: Ricker
    noise: float
    lit: tuple[float, float]


def random_case(seed: int, cache: Path | str = CACHE) -> Case:
    """The case for `seed`, modelled the first time and read from `cache` afterwards."""
    path = Path(cache) / f"case-{seed:04d}.npz"
    template = TEMPLATES[seed % len(TEMPLATES)]
    if not path.exists():
        arrays = _model_case(seed, template)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.partial")
        with partial.open("wb") as file:
            np.savez(file, version=VERSION, **arrays)
        partial.replace(path)  # so that a reader never sees half a file
    with np.load(path) as saved:
        if saved["version"] != VERSION:
            raise InputError(f"{path} is from another version of the random models; delete it")
        start, spacing, depth, log_velocity, gradient = (
            jnp.asarray(saved[key], float)
            for key in ("knot_start", "knot_spacing", "depth", "log_velocity", "gradient")
        )
        sources = np.repeat(template.sources, len(template.offsets), axis=0)
        traces = saved["traces"].reshape(len(sources), -1)
        return Case(
            seed=seed,
            template=template.name,
            model=MacroModel(Knots(start, spacing, depth.shape[1]), depth, log_velocity, gradient),
            survey=Survey.from_traces(traces, sources, template.receivers.reshape(-1, 2), dt=DT),
            wavelet=Ricker(PEAK_FREQUENCY, phase=float(saved["phase"])),
            noise=float(saved["noise"]),
            lit=(float(saved["lit"][0]), float(saved["lit"][1])),
        )


def _model_case(seed: int, template: Template) -> dict:
    rng = np.random.default_rng(seed)
    phase, noise = rng.uniform(-180, 180), np.exp(rng.uniform(np.log(0.02), np.log(0.2)))
    model = random_model(rng, template)
    wavelet = Ricker(PEAK_FREQUENCY, phase=phase)
    survey = model_survey(
        model, template.sources, template.receivers, wavelet=wavelet, duration=DURATION, dt=DT
    )
    slowest = float(np.exp(model.log_velocity[0]).min())
    survey = add_noise(
        survey, noise, wavelet=wavelet, direct_velocity=slowest, seed=int(rng.integers(2**32))
    )
    return {
        "traces": np.asarray(survey.traces, np.float32),
        "knot_start": model.knots.start,
        "knot_spacing": model.knots.spacing,
        "depth": model.depth,
        "log_velocity": model.log_velocity,
        "gradient": model.gradient,
        "phase": phase,
        "noise": noise,
        "lit": _lit(model, template),
    }


def random_model(rng: np.random.Generator, template: Template) -> MacroModel:
    """Draw layers until each is two wavelengths thick and every reflection fits in the record."""
    x = np.linspace(template.receivers[..., 0].min() - 100, template.receivers[..., 0].max(), 41)
    along, reach = (x - x.mean()) / np.ptp(x), np.abs(template.offsets).max()
    inverted = rng.integers(2, 4) if rng.random() < 0.35 else None
    trend = np.zeros(4)
    if rng.random() < 0.25:
        trend[rng.integers(3)] = rng.choice([-1, 1]) * rng.uniform(0.02, 0.04)
    steepest = np.tan(np.radians(rng.uniform(4, STEEPEST_DIP)))
    while True:
        steps = np.r_[rng.uniform(1800, 2300), rng.uniform(1.12, 1.3, 3)]
        if inverted is not None:
            steps[inverted] = 1 / rng.uniform(1.12, 1.2)
        velocities = np.cumprod(steps)[:, None] * (1 + trend[:, None] * along)
        # Deeper boundaries inherit part of the shape above them, as folded strata do.
        shapes = [_relief(rng, x)]
        for _ in range(2):
            shapes.append(rng.uniform(0.3, 1) * shapes[-1] + rng.uniform(0.4, 1) * _relief(rng, x))
        relief = np.array(shapes) * steepest / np.abs(np.diff(shapes) / np.diff(x)).max()
        shares = np.cumsum(velocities[:3].mean(axis=1) * rng.uniform(1, 1.6, 3))
        deepest = reach / rng.uniform(1, 1.5)
        depths = (deepest - relief[-1].max()) * shares[:, None] / shares[-1] + relief

        one_way = np.diff(depths, axis=0, prepend=0) / velocities[:3]
        contrast = np.abs(np.diff(np.log(velocities), axis=0)).min()
        if one_way.min() * PEAK_FREQUENCY < 2 or contrast < -np.log(0.9):
            continue
        # The time of a straight path bounds each reflection's time at the largest offset.
        latest = 2 * one_way.cumsum(axis=0) * np.hypot(1, reach / (2 * depths))
        if latest.max() < DURATION - 3 / PEAK_FREQUENCY:
            return MacroModel.from_layers(x, list(depths), list(velocities), knots=24)


def _relief(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """A tilt and two folds, with slopes of order 1 and zero mean."""
    wavenumbers = 2 * np.pi / rng.uniform([3500, 2000], [7000, 3500])
    folds = np.sin(x[:, None] * wavenumbers + rng.uniform(0, 2 * np.pi, 2)) / wavenumbers
    relief = rng.uniform(-0.4, 0.4) * x + folds @ rng.uniform([0.4, 0.1], [1, 0.6])
    return relief - relief.mean()


def _lit(model: MacroModel, template: Template) -> tuple[float, float]:
    """Where the normal of every boundary reaches the surface at a midpoint of full fold."""
    left, right = template.full_fold
    x = np.linspace(left, right, 201)
    depth, slope, _ = model.boundary(np.arange(model.layers)[:, None], x)
    emergence = x + np.asarray(depth * slope)
    inside = x[((emergence >= left) & (emergence <= right)).all(axis=0)]
    return inside[0], inside[-1]


def draw(case: Case, path: Path) -> None:
    """Save a figure of the true model and the middle shot."""
    figure = Figure(figsize=(12, 4), layout="constrained")
    ground, record = figure.subplots(1, 2, width_ratios=(3, 2))
    x, z = np.linspace(*case.model.knots.x[np.array([1, -2])], 600), np.linspace(0, 1700, 300)
    image = ground.pcolormesh(x, z, case.model.sample(x, z).T, vmin=1800, vmax=4500)
    figure.colorbar(image, label="Velocity (m/s)")
    ground.vlines(case.lit, z[0], z[-1], colors="white", linestyles="dashed")
    ground.set(xlabel="x (m)", ylabel="Depth (m)", ylim=(z[-1], 0))
    ground.set_title(f"Seed {case.seed}, fully lit between the dashes")
    survey, shot = case.survey, len(case.survey.traces) // 2
    traces = np.asarray(survey.traces[shot])
    clip = np.percentile(np.abs(traces), 92)
    along = survey.receivers[shot, :, 0]
    record.pcolormesh(along, survey.times, traces.T, cmap="gray_r", vmin=-clip, vmax=clip)
    record.set(xlabel="x (m)", ylabel="Time (s)", ylim=(DURATION, 0))
    record.set_title(f"{case.template}, phase {case.wavelet.phase:.0f}°, noise {case.noise:.2f}")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description="Fill the cache of random cases.")
    parser.add_argument("first", type=int, help="first seed")
    parser.add_argument("last", type=int, help="last seed, included")
    parser.add_argument("--cache", type=Path, default=CACHE, help="folder for the cases")
    parser.add_argument("--figures", action="store_true", help="also draw each case")
    arguments = parser.parse_args()
    if not 0 <= arguments.first <= arguments.last:
        parser.error("the seeds are negative or out of order; give 0 <= first <= last")
    for seed in range(arguments.first, arguments.last + 1):
        wall, processor = time.perf_counter(), time.process_time()
        case = random_case(seed, arguments.cache)
        print(
            f"seed {seed}: {case.template}, lit from {case.lit[0]:.0f} to {case.lit[1]:.0f} m, "
            f"{time.perf_counter() - wall:.1f} s ({time.process_time() - processor:.1f} s of CPU)",
            flush=True,
        )
        if arguments.figures:
            draw(case, arguments.cache / f"case-{seed:04d}.png")


if __name__ == "__main__":
    main()
