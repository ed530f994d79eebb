"""The fault of wedge.sgy, imaged below a datum with an estimated overburden.

python experiments/wedge_target.py ../shared/surveys/wedge.sgy [--model RUN] [--out FOLDER]

Without --model the survey is inverted first. The faulted boundary and those below it are taken out
of the model, so the fault in the image comes from the records alone. The truth only scores it.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxvel.app.cli import main as jaxvel
from jaxvel.app.runs.scoring import Truth
from jaxvel.io import load_model, save_model
from jaxvel.model import MacroModel

FAULTED, DATUM = 2, 1100.0  # the boundary, from 0, and a depth just above it


def run(*words: object) -> None:
    if code := jaxvel([str(word) for word in words]):
        print(f"jaxvel {words[0]} ended with code {code}")
        if code < 3:
            sys.exit(code)


def crossing(x: np.ndarray, depth: np.ndarray, level: float) -> float:
    """Where a rising boundary passes `level`."""
    k = int((depth > level).sum())
    return float(np.interp(level, depth[[k, k - 1]], x[[k, k - 1]]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("records", type=Path)
    parser.add_argument("--model", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/wedge-target"))
    args = parser.parse_args()
    truth, out = Truth.read(args.records.with_suffix(".truth.csv")), args.out

    folder = args.model or out / "run"
    if args.model is None:
        run("invert", args.records, "--layers", len(truth.depth), "--out", folder, "--resume")
    saved = load_model(folder / "model.json")
    whole, kept = saved.model, slice(FAULTED + 1)
    overburden = MacroModel(
        whole.knots, whole.depth[:FAULTED], whole.log_velocity[kept], whole.gradient[kept]
    )
    save_model(out / "overburden.json", overburden, saved.frame)
    common = "--model", out / "overburden.json", "--overwrite", "--out"
    run("redatum", args.records, "--depth", DATUM, *common, out / "datum.sgy")
    grid = "--x-range", f"{truth.x[0]},{truth.x[-1]}", "--z-range", f"{DATUM},1700", "--dx", 10
    run("migrate", out / "datum.sgy", "--zero-offset", *grid, "--dz", 4, *common, out / "image.nc")

    image = xr.load_dataarray(out / "image.nc")
    x, z, found = image.x.values, image.z.values, image.idxmax("z").values
    true = np.interp(x, truth.x, truth.depth[FAULTED])
    level = (true.min() + true.max()) / 2
    fault, true_fault = crossing(x, found, level), crossing(x, true, level)
    sides = x < true_fault - 100, x > true_fault + 100
    throw = np.median(found[sides[0]]) - np.median(found[sides[1]])
    print(
        f"the fault lies at x = {fault:.0f} m (truly {true_fault:.0f}), with a throw of "
        f"{throw:.0f} m (truly {np.ptp(true):.0f}); over 100 m from it the reflector is within "
        f"{np.abs(found - true)[sides[0] | sides[1]].max():.0f} m"
    )
    figure, clip = Figure(figsize=(11, 4), layout="constrained"), np.abs(image.values).max()
    axes = figure.subplots()
    axes.pcolormesh(x, z, image.values.T, cmap="gray", vmin=-clip, vmax=clip)
    axes.plot(x, true, "r:", label="true boundary")
    axes.set(xlabel="x, m", ylabel="z, m", ylim=(z[-1], z[0]))
    axes.legend()
    figure.savefig(out / "wedge-target.png", dpi=100)


if __name__ == "__main__":
    main()
