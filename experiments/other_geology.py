"""Kinds of ground and of acquisition on which no rule or factor of jaxvel was chosen.

They are the seeds from 3000 of random_geology.py, and serve to test the verdict. Once a change has
been made for one of them, that kind no longer belongs here.
"""

import numpy as np
from jaxtyping import Float
from random_strata import Grid, strata, wave

GROUNDS = "unconformity", "gas cloud", "reef", "tilted blocks", "clinoforms", "permafrost"
LAYOUTS = "short cable", "shot gap", "irregular shots", "fixed spread", "no near offsets"


def ground(rng: np.random.Generator, kind: str, x: Grid, z: Grid) -> Grid:
    """The velocities at these positions and depths, m; the middle of the line is at 1000 m."""
    bases = np.array([280, 700, 1130, 1580]) + rng.uniform(-50, 50, 4)
    marine = kind == "clinoforms" or (kind != "permafrost" and rng.random() < 0.5)
    across = rng.choice([-1, 1]) * (x - rng.uniform(700, 1300))
    buried = np.clip(z / bases[1] - 0.4, 0, 1)
    level = z - buried * rng.uniform(15, 40) * wave(rng, x, 3000, 6000)
    if kind == "unconformity":  # tilted beds, cut off under level ones
        tilt = np.tan(np.radians(rng.uniform(8, 16))) * np.clip(across, -1600, 1600)
        cut = bases[0] + rng.uniform(200, 350)
        level = np.where(level > cut, np.maximum(level + tilt + 250, bases[0] + 1), level)
    elif kind == "tilted blocks":  # between parallel normal faults, under a level cover
        width, throw = rng.uniform(800, 1200), rng.uniform(100, 180)
        place = (across + z / np.tan(np.radians(rng.uniform(50, 65)))) / width % 1
        level -= throw * (place - 0.5) * np.clip((z - bases[0] - 150) / 300, 0, 1)
    elif kind == "clinoforms":  # a shelf edge, which lay further back in each older bed
        edge = np.tanh((across + rng.uniform(1, 2) * (z - bases[0])) / rng.uniform(700, 1000))
        level -= rng.uniform(90, 140) * edge * np.clip(1.1 - z / bases[3], 0, 1)
    elif kind == "reef":  # the beds above it are draped
        mound = rng.uniform(180, 300) * np.exp(-((across / rng.uniform(350, 600)) ** 4))
        reef = (level < bases[2]) & (level > bases[2] - mound)
        level += 0.25 * mound * buried * (level < bases[2] - mound)
    velocity = strata(rng, level, bases, marine)
    if kind == "reef":
        velocity[reef] = rng.uniform(1.25, 1.5) * velocity[reef].mean()
    elif kind == "gas cloud":
        sizes = rng.uniform(250, 450), rng.uniform(120, 220)
        cloud = np.exp(-((across / sizes[0]) ** 2) - ((z - rng.uniform(500, 800)) / sizes[1]) ** 2)
        velocity *= 1 - rng.uniform(0.15, 0.25) * cloud * (level > bases[0])
    elif kind == "permafrost":  # frozen at the surface, and thawing with depth and to one side
        base = rng.uniform(300, 450) * (1 + 0.35 * np.tanh(across / 900))
        frozen = np.clip((base - z) / rng.uniform(100, 200), 0, 1)
        velocity *= 1 + rng.uniform(0.25, 0.5) * frozen
    return velocity


def layout(
    rng: np.random.Generator, kind: str
) -> tuple[Float[np.ndarray, " shot"], Float[np.ndarray, "#shot channel"]]:
    """Rising shot positions and their offsets, m."""
    shots, offsets = np.arange(0.0, 3051, 50), np.linspace(-2075, -100, 80)
    if kind == "short cable":
        shots, offsets = shots[:54], offsets[-48:]
    elif kind == "shot gap":  # as around a platform or a village
        shots = shots[np.abs(shots - rng.uniform(1100, 1900)) > 225]
    elif kind == "irregular shots":
        shots = np.sort(rng.choice(np.arange(0.0, 3051, 25), 50, replace=False))
    elif kind == "fixed spread":
        shots = np.arange(-480.0, 2500, 60)
        offsets = np.arange(-495.0, 2500, 30) - shots[:, None]
    elif kind == "no near offsets":
        shots, offsets = shots + 150, offsets - 300
    return shots, np.atleast_2d(offsets)
