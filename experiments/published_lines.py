"""Lines over published velocity models, modelled by finite differences.

    python experiments/published_lines.py MODELS [NAME ...] [--out FOLDER]

MODELS holds bp1997.npz, seam-arid.npz and overthrust.npz, which are not distributed with jaxvel.
Each line is written as NAME.sgy, and the truth where it is fully lit as NAME.truth.npz.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from random_geology import Case, geology_case
from scipy import ndimage

from jaxvel import synthetic
from jaxvel.app.runs.grid_scoring import TrueGrid
from jaxvel.io import write_survey

FOLDER = Path("runs/published-lines")
CHANNELS, DT = 96, 0.004
NOISE = 0.03  # of the reflections' amplitude
APERTURE = 500.0  # m of ground that a shot sees beyond its spread
OVERTHRUST_SEED = 1005  # of random_geology.py


@dataclass(frozen=True)
class Line:
    """An end-on line. Lengths are in m, in the published model's own coordinates.

    Attributes:
        shots: Position of the first and of the last shot.
        group: Distance between channels. Shots are two groups apart; the nearest offset is four.
        peak: The wavelet's peak frequency, Hz.
        duration: Record length, s.
        modelled: Depth of the modelled ground.
        scored: Depth of the truth, which lies above a strong reflector.
    """

    shots: tuple[float, float]
    group: float
    peak: float
    duration: float
    modelled: float
    scored: float


LINES = {
    "bp1997": Line((15000, 19500), 25, 15, 2.4, 2700, 2000),  # the channel is at 16,700 m
    "seam-arid": Line((600, 4200), 30, 18, 2.2, 2800, 2400),  # carbonates on top, left of the karst
}
NAMES = *LINES, "overthrust"


def published_line(name: str, models: Path, folder: Path = FOLDER) -> Path:
    """The line's SEG-Y file, which is modelled if `folder` lacks it."""
    path = folder / f"{name}.sgy"
    if not path.exists():
        if name in LINES:
            case = _modelled(LINES[name], models / f"{name}.npz")
        else:
            case = geology_case(OVERTHRUST_SEED, folder / "random", models)
        folder.mkdir(parents=True, exist_ok=True)
        np.savez_compressed(path.with_suffix(".truth.npz"), **vars(case.truth))
        write_survey(path, case.survey)
    return path


def _modelled(line: Line, path: Path) -> Case:
    with np.load(path) as file:
        grid, spacing = file["velocity"].astype(float), np.broadcast_to(file["spacing"], 2)

    def velocity(x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Squared slowness is linear between samples, as the modelling takes it."""
        at = np.meshgrid(x / spacing[0], z / spacing[1], indexing="ij")
        return ndimage.map_coordinates(grid**-2, at, order=1, mode="nearest") ** -0.5

    (first, last), near = line.shots, 4 * line.group
    far = near + (CHANNELS - 1) * line.group
    along = np.arange(first, last + 1, 2 * line.group)
    sources = np.stack([along, np.zeros_like(along)], axis=1)
    receivers = sources[:, None] - np.outer(np.linspace(near, far, CHANNELS), [1, 0])
    x = spacing[0] * np.arange(
        (first - far - APERTURE) // spacing[0], (last + APERTURE) / spacing[0]
    )
    z, wavelet = np.arange(0, line.modelled, spacing[1]), synthetic.Ricker(line.peak)
    options = {"wavelet": wavelet, "duration": line.duration, "dt": DT, "aperture": APERTURE}
    ground = velocity(x, z)
    survey = synthetic.model_gridded_survey(ground, x, z, sources, receivers, **options)
    direct = ground[:, 0].min()
    survey = synthetic.add_noise(survey, NOISE, wavelet=wavelet, direct_velocity=direct, seed=0)
    x, z = np.arange(first, last - far / 2, 25.0), np.arange(2.5, line.scored, 5)  # of full fold
    return Case(path.stem, survey, TrueGrid(x, -z, velocity(x, z)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", type=Path, help="folder of the published models")
    parser.add_argument("names", nargs="*", help=f"of {', '.join(NAMES)}; by default all")
    parser.add_argument("--out", type=Path, default=FOLDER, help="folder for the lines")
    given = parser.parse_args()
    if unknown := set(given.names) - set(NAMES):
        parser.error(f"no line is called {unknown.pop()}; choose from {', '.join(NAMES)}")
    for chosen in given.names or NAMES:
        print(published_line(chosen, given.models, given.out), flush=True)
