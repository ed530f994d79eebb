"""Do wave operators give better gathers under rough salt than the first arrivals of rays?

    python experiments/subsalt_gathers.py SURVEY.sgy [--model RUN] [--operators NAME ...]
        [--every N]

The near and the far half of the offsets are migrated separately, in the true velocities beside the
survey or in the model of a run. Moveout can be picked only where the two images show the same
events. The table gives their correlation under the salt and beside it, in small windows and at the
best lag of each, so that a wrong velocity costs little.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.figure import Figure
from scipy import ndimage

import jaxvel
from jaxvel.app.runs.grid_scoring import TrueGrid
from jaxvel.operators import LocalOperator, PhaseShiftOperator
from jaxvel.redatuming import migrate_shots

STEPPING = {"phase-shift": PhaseShiftOperator, "local": LocalOperator}
SALT = 4000.0  # m/s, above which rock is salt
WINDOW, LAG = 2.0, 0.5  # wavelengths: the side of a window, and the greatest lag
COLUMNS, ROWS = 4, 10  # to a wavelength


def agreement(images: Float[np.ndarray, "2 x z"]) -> Float[np.ndarray, "x z"]:
    """The correlation of two images in a window around each point, at its best vertical lag."""

    def mean(values: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(values, (round(WINDOW * COLUMNS), round(WINDOW * ROWS)))

    (near, far), most = images, round(LAG * ROWS)
    shifted = [np.roll(far, lag, axis=1) for lag in range(-most, most + 1)]
    floor = 1e-12 * np.mean(near**2) * np.mean(far**2)
    return np.max(
        [mean(near * v) / np.sqrt(mean(near**2) * mean(v**2) + floor) for v in shifted], 0
    )


def zones(is_salt: Bool[np.ndarray, "x z"]) -> list[Bool[np.ndarray, "x z"]]:
    """The ground under the salt, and that at the same depths beside it."""
    near_salt = ndimage.maximum_filter1d(is_salt, round(WINDOW * ROWS), axis=1)
    under = is_salt.cumsum(axis=1).astype(bool) & ~near_salt
    return [under, ~is_salt.any(axis=1)[:, None] & under.any(axis=0)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("survey", type=Path)
    parser.add_argument("--model", type=Path, help="a run folder; by default the true velocities")
    parser.add_argument("--operators", nargs="+", choices=STEPPING, default=list(STEPPING))
    parser.add_argument("--every", type=int, default=1, help="use only every Nth shot")
    parser.add_argument("--out", type=Path, default=Path("runs/subsalt.png"))
    given = parser.parse_args()
    survey = jaxvel.read_survey(given.survey)
    by_shot = "traces", "source_station", "receiver_station", "live"
    survey = replace(survey, **{key: getattr(survey, key)[:: given.every] for key in by_shot})
    truth = TrueGrid.read(given.survey.with_suffix(".truth.npz"))
    places = truth.x - survey.frame.line_origin, survey.frame.datum - truth.elevation
    true = jaxvel.MacroModel.from_grid(truth.velocity, *places)
    model = jaxvel.load_run(given.model).model if given.model else true
    problem = jaxvel.Problem.from_survey(survey)
    line, records, period = problem._imager, problem.reflections.gained(), problem.scales.period
    step = line.grid.wavelength / ROWS
    x = line.grid.x[(line.grid.x >= places[0][0]) & (line.grid.x <= places[0][-1])]
    z, middle = np.arange(step, places[1][-1], step), problem.scales.max_offset / 2

    def by_rays() -> np.ndarray:
        """The images from which an inversion takes its gathers."""
        rows, images = line.images(line.on_nodes(model))
        is_near, images = line.classes.offset < middle, images[:, np.isin(line.grid.x, x)]
        at = np.meshgrid(np.arange(len(x)), np.interp(z, rows, np.arange(len(rows))), indexing="ij")
        return np.array(
            [ndimage.map_coordinates(images[k].sum(0), at) for k in (is_near, ~is_near)]
        )

    def by_waves(name: str) -> np.ndarray:
        operator = STEPPING[name].for_survey(records, problem.scales, model, depth=z[-1])
        options = {"band": (0.3 / period, 2 / period), "operator": operator}
        is_near = np.abs(np.asarray(records.offsets))[..., None] < middle
        halves = (replace(records, traces=records.traces * k) for k in (is_near, ~is_near))
        return np.array([migrate_shots(half, model, x, z, **options) for half in halves])

    under, beside = zones(np.asarray(true.sample(x, z)) > SALT)
    names = ["rays", *given.operators]
    figure = Figure(figsize=(10, 3.3 * len(names)), layout="constrained")
    print("| Operator | Under the salt | Beside it | CPU, s |", "|---" * 4 + "|", sep="\n")
    for name, axes in zip(names, figure.subplots(len(names)), strict=True):
        began = time.process_time()
        images = by_rays() if name == "rays" else by_waves(name)
        cost, alike, stack = time.process_time() - began, agreement(images), images.sum(axis=0)
        print(
            f"| {name} | {alike[under].mean():.2f} | {alike[beside].mean():.2f} | {cost:.0f} |",
            flush=True,
        )
        stack /= np.sqrt(ndimage.uniform_filter1d((stack**2).mean(axis=0), 3 * ROWS))
        axes.pcolormesh(x, z, stack.T, cmap="gray", vmin=-3, vmax=3)
        axes.set(title=name, xlabel="x, m", ylabel="Depth, m", ylim=(z[-1], 0))
    given.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(given.out, dpi=90)


if __name__ == "__main__":
    main()
