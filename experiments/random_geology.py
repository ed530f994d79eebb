"""Seeded lines over geology that is not blocky, modelled by finite differences.

    python experiments/random_geology.py 0 11 [--cache FOLDER] [--models FOLDER]

fills the cache. Every line has thin beds and gradients between folded boundaries, and by its seed
one of `KINDS`. With --models, seeds from 1000 are cut from marmousi.npz, compass.npz and
overthrust.npz there, mirrored and stretched. Other experiments call `geology_case(seed)`.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import fft, ndimage

from jaxvel import Survey, synthetic
from jaxvel.app.runs.grid_scoring import TrueGrid

CACHE = Path("runs/random-geology")
KINDS = "beds", "lens", "normal fault", "reverse fault", "surface multiples", "statics"
MODELS = "marmousi", "compass", "overthrust"
PEAKS = 14.0, 18.0, 22.0  # Hz
SHOTS, CHANNELS, DURATION, DT = 44, 64, 1.6, 0.004
X, Z = np.arange(-2000.0, 2601, 10), np.arange(0.0, 1500, 4)
SCORED = (X >= 150) & (X <= 1250), Z <= 1150


@dataclass(frozen=True)
class Case:
    """A line's kind, its records and the truth where it is fully lit."""

    kind: str
    survey: Survey
    truth: TrueGrid


def geology_case(seed: int, cache: Path = CACHE, models: Path | None = None) -> Case:
    """The case for `seed`, modelled the first time and read from `cache` afterwards."""
    rng, path = np.random.default_rng(seed), cache / f"line-{seed:04d}.npy"
    kind = KINDS[seed % len(KINDS)] if seed < 1000 else MODELS[seed % 1000 % len(MODELS)]
    velocity = _layered(rng, kind) if seed < 1000 else _cut(rng, Path(models or "") / f"{kind}.npz")
    free, peak = kind == "surface multiples", rng.choice(PEAKS)
    sources = np.stack([50.0 * np.arange(SHOTS), np.full(SHOTS, 8.0 * free)], axis=1)
    receivers = synthetic.end_on_spread(sources, channels=CHANNELS, spacing=25, near_offset=100)
    if receivers[0, :, 0].max() > 0:
        receivers = receivers * [-1, 1] + sources[:, None] * [2, 0]
    ends = np.repeat(sources, CHANNELS, axis=0), np.sort(receivers, axis=1).reshape(-1, 2)
    if not path.exists():
        causal = free or rng.random() < 0.25
        wavelet = synthetic.MinimumPhase(peak) if causal else synthetic.Ricker(peak)
        options = {"wavelet": wavelet, "duration": DURATION, "dt": DT, "free_surface": free}
        survey = synthetic.model_gridded_survey(
            velocity, X, Z, sources, receivers, aperture=300.0, **options
        )
        noise = {"direct_velocity": velocity[:, 0].min(), "seed": seed, "wavelet": wavelet}
        traces = np.asarray(synthetic.add_noise(survey, rng.uniform(0.01, 0.05), **noise).traces)
        if kind == "statics":
            delay = rng.normal(0, 0.1 / peak, len(survey.stations))
            delay = delay[survey.receiver_station] + delay[survey.source_station, None]
            turn = np.exp(-2j * np.pi * delay[..., None] * fft.rfftfreq(1024, DT))
            traces = fft.irfft(fft.rfft(traces, 1024) * turn)[..., : traces.shape[-1]]
        cache.mkdir(parents=True, exist_ok=True)
        np.save(path, traces.astype(np.float32))
    survey = Survey.from_traces(np.load(path).reshape(SHOTS * CHANNELS, -1), *ends, dt=DT)
    return Case(kind, survey, TrueGrid(X[SCORED[0]], -Z[SCORED[1]], velocity[np.ix_(*SCORED)]))


def _layered(rng: np.random.Generator, kind: str) -> np.ndarray:
    x, z = np.meshgrid(X, Z, indexing="ij")
    marine = kind == "surface multiples" or (kind != "statics" and rng.random() < 0.5)
    bases = np.cumsum([rng.uniform(200, 320), *rng.uniform(300, 400, 3)])
    folds = rng.uniform(20, 60) * np.sin(2 * np.pi * (x / rng.uniform(2500, 5000) + rng.random()))
    buried = np.clip(z / bases[1] - 0.4, 0, 1)
    level = z - buried * (folds + rng.uniform(-0.05, 0.05) * (x - 700))  # the depth before folding
    if "fault" in kind:
        dip = rng.choice([-1, 1]) * rng.uniform(0.3, 0.6)
        hanging = (x - rng.uniform(500, 900) - dip * (z - 700)) * dip > 0
        level -= (1 if kind == "normal fault" else -1) * rng.uniform(50, 90) * hanging * buried
    velocity, top = np.full(x.shape, 1500.0 if marine else rng.uniform(1750, 2000)), 1650.0
    top = max(top, velocity[0, 0])
    for base in bases:
        top, gradient = top * rng.uniform(1.1, 1.22), rng.uniform(0, 0.7)
        velocity = np.where(level > base, top + gradient * (level - base), velocity)
        top += 300 * gradient
    beds = ndimage.gaussian_filter1d(rng.normal(size=1000), 1.5)
    beds *= rng.uniform(0.015, 0.04) / beds.std()
    velocity *= 1 + (level > bases[0]) * np.interp(level, 4.0 * np.arange(1000) - 500, beds)
    if kind == "lens":
        lens = ((x - rng.uniform(500, 900)) / 350) ** 2 + ((z - bases[:2].mean()) / 120) ** 2
        velocity *= 1 + rng.choice([-1, 1]) * rng.uniform(0.08, 0.14) * np.exp(-lens) * (
            level > bases[0]
        )
    return velocity


def _cut(rng: np.random.Generator, path: Path) -> np.ndarray:
    """A mirrored and stretched piece of a published model, under more water."""
    with np.load(path) as file:
        grid, spacing = file["velocity"][::-1].astype(float), np.broadcast_to(file["spacing"], 2)
    water, stretch = rng.uniform(100, 200), rng.uniform(1.0, 1.4)
    column = rng.uniform(0.25, 0.6) * len(grid) + X / spacing[0] / stretch
    at = np.meshgrid(column, (Z - water) / spacing[1], indexing="ij")
    return np.where(
        water > Z, min(grid.min(), 1500), ndimage.map_coordinates(grid, at, order=1, mode="nearest")
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("first", type=int, help="first seed")
    parser.add_argument("last", type=int, help="last seed, included")
    parser.add_argument("--cache", type=Path, default=CACHE, help="folder for the records")
    parser.add_argument("--models", type=Path, help="folder of the published models")
    given = parser.parse_args()
    for number in range(given.first, given.last + 1):
        print(number, geology_case(number, given.cache, given.models).kind, flush=True)
