"""Seeded lines over geology that is not blocky, modelled by finite differences.

    python experiments/random_geology.py 0 11 [--cache FOLDER] [--models FOLDER]

fills the cache. Every line has thin beds and gradients between folded boundaries, and by its seed
one of `KINDS`. With --models, seeds from 1000 are cut from marmousi.npz, compass.npz and
overthrust.npz there, mirrored and stretched. Seeds from 2000 are longer and deeper lines, each with
one of `FEATURES` and one of `SPREADS`; any 20 in a row hold every pair once. Seeds from 3000 do the
same in 30 with the kinds of other_geology.py. Other experiments call `geology_case(seed)`.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import other_geology as other
from jaxtyping import Float
from random_strata import Grid, strata, wave
from scipy import fft, ndimage

from jaxvel import Survey, synthetic
from jaxvel.app.runs.grid_scoring import TrueGrid

CACHE = Path("runs/random-geology")
KINDS = "beds", "lens", "normal fault", "reverse fault", "surface multiples", "statics"
MODELS = "marmousi", "compass", "overthrust"
FEATURES = "salt", "channel", "folds", "relief", "inversion"
SPREADS = "end-on", "split", "reversed end-on", "sparse"
FIRST_MODEL, FIRST_FEATURE, FIRST_OTHER = 1000, 2000, 3000  # seeds
DT = 0.004  # s
APERTURE = 300.0  # m of ground that a shot sees beyond its spread
SALT = 4480.0  # m/s
SLOWEST_ROCK = 1600.0  # m/s


@dataclass(frozen=True)
class Extent:
    """The size of a family of lines.

    Attributes:
        x: Positions of the modelled ground, m.
        z: Its depths, m.
        lit: First and last x of the truth, and its depth, m.
        duration: Record length, s.
        peaks: The wavelet's possible peak frequencies, Hz.
    """

    x: Float[np.ndarray, " x"]
    z: Float[np.ndarray, " z"]
    lit: tuple[float, float, float]
    duration: float
    peaks: tuple[float, ...]


SMALL = Extent(
    np.arange(-2000.0, 2601, 10), np.arange(0.0, 1500, 4), (150, 1250, 1150), 1.6, (14, 18, 22)
)
LARGE = Extent(
    np.arange(-2600.0, 4601, 10), np.arange(0.0, 1850, 4), (0, 2000, 1450), 2.0, (12, 15, 18)
)


@dataclass(frozen=True)
class Case:
    """A line's kind, its records and the truth where it is fully lit."""

    kind: str
    survey: Survey
    truth: TrueGrid


def geology_case(seed: int, cache: Path = CACHE, models: Path | None = None) -> Case:
    """The case for `seed`, modelled the first time and read from `cache` afterwards."""
    rng, path = np.random.default_rng(seed), cache / f"line-{seed:04d}.npy"
    if seed >= FIRST_OTHER:
        size, surface = LARGE, np.zeros_like(LARGE.x)
        feature, spread = (kinds[seed % len(kinds)] for kinds in (other.GROUNDS, other.LAYOUTS))
        velocity = other.ground(rng, feature, *np.meshgrid(size.x, size.z, indexing="ij"))
        kind, (shots, offsets) = f"{feature}, {spread}", other.layout(rng, spread)
    elif seed >= FIRST_FEATURE:
        size, feature, spread = LARGE, FEATURES[seed % len(FEATURES)], SPREADS[seed % len(SPREADS)]
        kind, (velocity, surface) = f"{feature}, {spread}", _featured(rng, feature)
        shots, offsets = _acquisition(rng, spread)
    else:
        size, surface = SMALL, np.zeros_like(SMALL.x)
        shots, offsets = 50.0 * np.arange(44), np.linspace(-1675, -100, 64)
        if seed >= FIRST_MODEL:
            kind = MODELS[(seed - FIRST_MODEL) % len(MODELS)]
            velocity = _cut(rng, Path(models or "") / f"{kind}.npz")
        else:
            kind = KINDS[seed % len(KINDS)]
            velocity = _layered(rng, kind)
    free, peak = kind == "surface multiples", float(rng.choice(size.peaks))
    sources, receivers = (
        np.stack([at, np.interp(at, size.x, surface) + 8.0 * free], axis=-1)
        for at in (shots, shots[:, None] + offsets)
    )
    if not path.exists():
        causal = free or rng.random() < 0.25
        wavelet = synthetic.MinimumPhase(peak) if causal else synthetic.Ricker(peak)
        options = {"wavelet": wavelet, "duration": size.duration, "dt": DT, "free_surface": free}
        survey = synthetic.model_gridded_survey(
            velocity, size.x, size.z, sources, receivers, aperture=APERTURE, **options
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
    ends = np.repeat(sources, offsets.shape[-1], axis=0), receivers.reshape(-1, 2)
    survey = Survey.from_traces(np.load(path).reshape(len(ends[0]), -1), *ends, dt=DT)
    left, right, bottom = size.lit
    along, down = (size.x >= left) & (size.x <= right), size.z <= bottom
    ground = (velocity * (size.z >= surface[:, None]))[np.ix_(along, down)]
    return Case(kind, survey, TrueGrid(size.x[along], -size.z[down], ground))


def _acquisition(
    rng: np.random.Generator, spread: str
) -> tuple[Float[np.ndarray, " shot"], Float[np.ndarray, " channel"]]:
    """Rising shot positions and offsets, m, that give every offset all over the `LARGE` truth."""
    step = 2  # groups between shots
    if spread == "sparse":
        spread, step = rng.choice(["end-on", "split"]), rng.choice([6, 8])
    if spread == "split":
        return np.arange(-450.0, 2461, 30 * step), 30 * (np.arange(120) - 59.5)
    shots, offsets = np.arange(0.0, 3051, 25 * step), np.linspace(-2075, -100, 80)
    return (shots, offsets) if spread == "end-on" else (2000 - shots[::-1], -offsets[::-1])


def _layered(rng: np.random.Generator, kind: str) -> Grid:
    x, z = np.meshgrid(SMALL.x, SMALL.z, indexing="ij")
    marine = kind == "surface multiples" or (kind != "statics" and rng.random() < 0.5)
    bases = np.cumsum([rng.uniform(200, 320), *rng.uniform(300, 400, 3)])
    folds = rng.uniform(20, 60) * wave(rng, x, 2500, 5000)
    buried = np.clip(z / bases[1] - 0.4, 0, 1)
    level = z - buried * (folds + rng.uniform(-0.05, 0.05) * (x - 700))
    if "fault" in kind:
        dip = rng.choice([-1, 1]) * rng.uniform(0.3, 0.6)
        hanging = (x - rng.uniform(500, 900) - dip * (z - 700)) * dip > 0
        level -= (1 if kind == "normal fault" else -1) * rng.uniform(50, 90) * hanging * buried
    velocity = strata(rng, level, bases, marine)
    if kind == "lens":
        lens = ((x - rng.uniform(500, 900)) / 350) ** 2 + ((z - bases[:2].mean()) / 120) ** 2
        velocity *= 1 + rng.choice([-1, 1]) * rng.uniform(0.08, 0.14) * np.exp(-lens) * (
            level > bases[0]
        )
    return velocity


def _featured(rng: np.random.Generator, feature: str) -> tuple[Grid, Float[np.ndarray, " x"]]:
    """Velocities, and the depth of the ground's surface. A boundary lies beneath the feature."""
    x, z = np.meshgrid(LARGE.x, LARGE.z, indexing="ij")
    marine, surface = feature != "relief" and rng.random() < 0.5, np.zeros_like(x)
    bases = np.array([280, 700, 1130, 1580]) + rng.uniform(-50, 50, 4)
    across = x - rng.uniform(700, 1300)  # from the feature's centre
    buried = np.clip(z / bases[1] - 0.4, 0, 1)
    gentle = rng.uniform(15, 45) * wave(rng, x, 3000, 6000) + rng.uniform(-0.03, 0.03) * across
    level = z - buried * gentle
    if feature == "salt":  # a pillow or a lens that pinches out, and has lifted the beds above it
        half_width, thickness = rng.uniform(700, 1200), rng.uniform(250, 450)
        body = thickness * np.clip(1 - (across / half_width) ** 2, 0, 1) ** rng.uniform(1, 1.5)
        centre, sunk = rng.uniform(900, 1050) + rng.uniform(-0.08, 0.08) * across, rng.random() / 2
        top = centre - (1 - sunk) * body * (1 + 0.08 * wave(rng, x, 500, 900))
        salt = (z > top) & (z < centre + sunk * body)
        lift = 0.5 * (1 - sunk) * thickness * np.exp(-2 * (across / half_width) ** 2)
        level += lift * buried * np.clip((bases[3] - z) / (bases[3] - centre), 0, 1)
    elif feature == "folds":  # leaning, and cut off by the base of the top layer
        height, leaning = rng.uniform(100, 170), x + rng.uniform(-0.4, 0.4) * z
        folds = wave(rng, leaning, 1800, 2800) + 0.15 * wave(rng, leaning, 900, 1400)
        level = z + (z > bases[0]) * height * (folds + 1.15)
        bases[1:] += 1.15 * height
    elif feature == "relief":  # the shallow beds partly follow the surface
        hills = wave(rng, x, 2200, 4000) + 0.2 * wave(rng, x, 700, 1200)
        surface = rng.uniform(120, 260) * (hills - hills.min()) / np.ptp(hills)
        level -= 0.75 * surface * np.clip(1 - z / bases[3], 0, 1)
    velocity = strata(rng, level, bases, marine)
    if feature == "salt":
        velocity[salt] = SALT
    elif feature == "channel":  # it cuts through a boundary, and is filled with slow or fast rock
        rim, floor = bases[0] + rng.uniform(0, 200), bases[1] + rng.uniform(50, 250)
        bank = np.clip(across / ((floor - rim) * rng.uniform(1.0, 1.6)), -1, 1)
        fill = (level > rim) & (level < rim + (floor - rim) * np.cos(np.pi / 2 * bank) ** 2)
        contrast = rng.uniform(0.78, 0.88) if rng.random() < 0.6 else rng.uniform(1.2, 1.35)
        fill_top = max(contrast * velocity[fill].mean(), SLOWEST_ROCK)
        velocity[fill] = fill_top + rng.uniform(0, 0.4) * (level[fill] - rim)
    elif feature == "inversion" and rng.random() < 0.5:  # a sheet of carbonate or basalt
        top = bases[0] + rng.uniform(0, 350)
        thickness = rng.uniform(160, 280) * (1 + 0.25 * wave(rng, x, 2500, 4000))
        velocity[(level > top) & (level < top + thickness)] = rng.uniform(3300, 4400)
    elif feature == "inversion":  # an overpressured layer, slower than the one above
        layer = np.digitize(level, bases) - rng.choice([2, 3])
        slow = max(rng.uniform(0.75, 0.88) * velocity[layer == -1].mean(), 1.1 * SLOWEST_ROCK)
        velocity[layer == 0] *= slow / velocity[layer == 0].mean()
    return velocity, surface[:, 0]


def _cut(rng: np.random.Generator, path: Path) -> Grid:
    """A mirrored and stretched piece of a published model, under more water."""
    with np.load(path) as file:
        grid, spacing = file["velocity"][::-1].astype(float), np.broadcast_to(file["spacing"], 2)
    x, z = SMALL.x, SMALL.z
    water, stretch = rng.uniform(100, 200), rng.uniform(1.0, 1.4)
    column = rng.uniform(0.25, 0.6) * len(grid) + x / spacing[0] / stretch
    at = np.meshgrid(column, (z - water) / spacing[1], indexing="ij")
    return np.where(
        water > z, min(grid.min(), 1500), ndimage.map_coordinates(grid, at, order=1, mode="nearest")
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
