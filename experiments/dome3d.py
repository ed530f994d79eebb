"""A small 3-D survey by finite differences, over a dome, a gradient and a lens; and its score.

    python experiments/dome3d.py model dome3d.sgy [--ground second]
    jaxvel invert dome3d.sgy --out runs/dome3d
    python experiments/dome3d.py score runs/dome3d dome3d.truth.npz

The records share no assumption with the inversion: no rays, no splines and no `MacroModel`. A few
shots are recorded by a dense carpet of receivers, which by reciprocity is a grid of nodes under
dense shots. The ground is its own mirror image in x and in y, though unlike along the two, so only
a quarter of the shots are modelled. Each copy gets its own noise.
"""

import argparse
import dataclasses
import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

import jaxvel
from jaxvel import synthetic
from jaxvel.app.runs.grid_scoring import TrueGrid
from jaxvel.survey import Frame

WAVELET, DURATION, DT, NOISE = synthetic.Ricker(10.0), 1.4, 0.008, 0.05
HALF_WIDTH, BOTTOM, SCORED = 1000.0, 1240.0, 500.0  # m; the last is half the scored square's side
SHOT_SPACING, RECEIVER_SPACING = 240.0, 50.0  # m
CENTRE = 3000.0, 5000.0  # on the map


class Ground(NamedTuple):
    """A dome under a gradient with a lens. Lengths are in m, and velocities in m/s.

    Attributes:
        beds: Depths on the dome's flank, and steps of log density. They leave the velocity smooth.
        flank: The depth of the dome's boundary there.
        dome: Its height, and its half-widths along x and y.
        velocities: That at the surface, its gradient, and that inside the dome.
        lens: Its relative change of velocity, its depth, and its half-widths along x, y and z.
    """

    beds: dict[int, float]
    flank: float
    dome: tuple[float, float, float]
    velocities: tuple[float, float, float]
    lens: tuple[float, float, float, float, float]


GROUNDS = {
    "first": Ground(
        {260: 0.2, 450: -0.16, 630: 0.18, 1020: -0.2, 1190: 0.26},
        830,
        (160, 650, 850),
        (2000, 0.5, 2900),
        (-0.1, 400, 420, 300, 150),
    ),
    "second": Ground(
        {300: -0.18, 500: 0.2, 690: -0.15, 1130: 0.24},
        900,
        (130, 800, 600),
        (1900, 0.65, 3000),
        (0.08, 480, 350, 480, 160),
    ),
}


def uplift(kind: Ground, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The dome's height, m. The first one's steepest dip is 12° along x, and 9° along y."""
    return kind.dome[0] * np.exp(-((x / kind.dome[1]) ** 2) - (y / kind.dome[2]) ** 2)


def ground(
    kind: Ground, x: np.ndarray, y: np.ndarray, z: np.ndarray
) -> Float[np.ndarray, "2 x y z"]:
    """Velocity, m/s, and density, on a grid around the centre with even `z`."""
    x, y, dz = x[:, None, None], y[:, None], z[1] - z[0]

    def below(flank: float) -> np.ndarray:
        """The share of each cell under a bed. Beds above the dome's boundary are folded less."""
        depth = flank - uplift(kind, x, y) * min(flank / kind.flank, 1)
        return np.clip((z - depth) / dz + 0.5, 0, 1)

    (top, gradient, inside), (change, middle, *widths) = kind.velocities, kind.lens
    lens = np.exp(-sum((v / w) ** 2 for v, w in zip((x, y, z - middle), widths, strict=True)))
    cover, share = (top + gradient * z) * (1 + change * lens), below(kind.flank)
    velocity = 1 / ((1 - share) / cover + share / inside)
    density = np.exp(sum(step * below(flank) for flank, step in kind.beds.items()))
    return np.stack([velocity, density])


def on_surface(along: np.ndarray) -> Float[np.ndarray, "station 3"]:
    return np.array([(x, y, 0) for x in along for y in along])


def centred(half_width: float, step: float) -> np.ndarray:
    return np.arange(-half_width, half_width + step / 2, step)


def modelled(kind: Ground) -> jaxvel.Survey:
    sources = on_surface(np.arange(SHOT_SPACING / 2, HALF_WIDTH, SHOT_SPACING))
    receivers = on_surface(centred(HALF_WIDTH, RECEIVER_SPACING))
    x, z = centred(HALF_WIDTH, 20.0), np.arange(0, BOTTOM + 1, 4.0)
    velocity, density = ground(kind, x, x, z)
    options = {"wavelet": WAVELET, "duration": DURATION, "dt": DT, "y": x, "density": density}
    quarter = synthetic.model_gridded_survey(
        velocity, x, z, sources, receivers, progress=lambda *n: print(*n, sep=" of "), **options
    )
    traces = np.tile(np.reshape(quarter.traces, (-1, len(quarter.times))), (4, 1))
    mirrors = np.array(list(itertools.product((1, -1), (1, -1), (1,))))[:, None, None]
    pairs = np.broadcast_arrays(np.asarray(quarter.sources)[:, None], quarter.receivers)
    ends = ((mirrors * end).reshape(-1, 3) + 0.0 for end in pairs)
    whole = jaxvel.Survey.from_traces(traces, *ends, dt=DT)
    direct = kind.velocities[0]
    noisy = synthetic.add_noise(whole, NOISE, wavelet=WAVELET, direct_velocity=direct, seed=0)
    return dataclasses.replace(noisy, frame=Frame(CENTRE))


def write_truth(kind: Ground, path: Path) -> None:
    """`velocity[x, y, elevation]` and the dome's `depth[x, y]`, under the middle of the survey."""
    x, y, z = centred(SCORED, 25.0), centred(SCORED, 100.0), np.arange(2.5, 1050, 5.0)
    velocity = ground(kind, x, y, z)[0].astype(np.float32)
    depth = kind.flank - uplift(kind, x[:, None], y)
    axes = {"x": x + CENTRE[0], "y": y + CENTRE[1], "elevation": -z}
    np.savez_compressed(path, velocity=velocity, depth=depth, **axes)


def score(model: jaxvel.MacroModel, frame: Frame, path: Path) -> Float[np.ndarray, " 2"]:
    """The rms errors of velocity and depth, %, as on a line, over the truth's sections along x."""
    with np.load(path) as truth:
        x, ys, elevation, velocity = (truth[key] for key in ("x", "y", "elevation", "velocity"))
    errors = [
        TrueGrid(x, elevation, true).errors_of(
            np.asarray(model.sample(frame.to_local(x, y + 0 * x), frame.datum - elevation))
        )
        for y, true in zip(ys, velocity.swapaxes(0, 1), strict=True)
    ]
    return 100 * np.sqrt(np.nanmean(np.square(errors), axis=(0, 2, 3)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(dest="command", required=True)
    modelling = commands.add_parser("model")
    modelling.add_argument("records", type=Path, help="the file to write")
    modelling.add_argument("--ground", choices=GROUNDS, default="first")
    scoring = commands.add_parser("score")
    scoring.add_argument("run", type=Path)
    scoring.add_argument("truth", type=Path)
    given = parser.parse_args()
    if given.command == "model":
        write_truth(GROUNDS[given.ground], given.records.with_suffix(".truth.npz"))
        jaxvel.write_survey(given.records, modelled(GROUNDS[given.ground]))
    else:
        run = jaxvel.load_run(given.run)
        print("velocity {:.2f} %, depth {:.2f} %".format(*score(run.model, run.frame, given.truth)))


if __name__ == "__main__":
    main()
