"""3-D surveys of several layouts and sizes over a gradient: errors, time and memory.

    python experiments/areal_surveys.py FOLDER [NAME ...]

Six level beds lie in a vertical gradient, so their times are closed forms. `patch-large` has four
times the area of `patch`. `patch-shared` inverts `patch` in two processes on this machine, and
`patch-vti` stretches its moveout as δ = ε = 0.1 would, and gives a well. The errors are those of
the scoreboard, under the middle of the survey.
"""

import argparse
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
from timing import measured

import jaxvel
from jaxvel import synthetic
from jaxvel.app.runs.grid_scoring import TrueGrid
from jaxvel.io.tables import write_table
from jaxvel.model.horizontal import position

TOP, GRADIENT, THOMSEN = 1900.0, 0.8, 0.1  # m/s, 1/s, and δ and ε
BEDS = {280: 0.6, 420: -0.5, 560: 1.0, 700: -0.5, 850: 0.6, 1000: -0.9}  # depth in m, and size
WAVELET, DURATION, DT, NOISE = synthetic.Ricker(15.0), 1.2, 0.008, 0.1
SIDE, LINES = 1600.0, 200.0  # m: of the smaller surveys, and between lines
MEMORY = "--memory", "500MB"
NAMES = "patch", "patch-large", "streamers", "nodes", "patch-vti", "patch-shared"


def grid(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.add.outer(1j * y, x).ravel()


def layout(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The shots, and the receivers of each, as x + iy in m."""
    side = SIDE * (2 if name == "patch-large" else 1)
    if name == "streamers":  # four cables, which the current turns by up to 6 degrees
        shots = grid(np.arange(300, side + 600, 75.0), np.arange(0, side, LINES))
        feather = np.exp(0.1j * np.sin(shots.imag / 300 + shots.real / 1500))[:, None, None]
        cables = 1j * (100 * np.arange(4) - 150)[:, None] - feather * np.arange(100, 1301, 40.0)
        return shots, shots[:, None] + cables.reshape(len(shots), -1)
    if name == "nodes":  # by reciprocity, each node is a shot into a carpet of receivers
        shots = grid(*2 * [np.arange(0, side + 1, LINES)])
        return shots, shots[:, None] + grid(*2 * [np.arange(-875, 876, 70.0)])
    shots = grid(np.arange(LINES / 2, side, LINES), np.arange(50, side, 100.0))
    corner = LINES * (np.floor(shots.real / LINES) + 1j * np.floor(shots.imag / LINES))
    spread = grid(np.arange(-800, 1001, 100.0), np.arange(-800, 1001, LINES))
    return shots, corner[:, None] + spread


def one_way(distance: np.ndarray, z: np.ndarray) -> np.ndarray:
    bend = GRADIENT**2 * (distance**2 + z**2) / (2 * TOP * (TOP + GRADIENT * z))
    return np.arccosh(1 + bend) / GRADIENT


def write(name: str, path: Path) -> None:
    shots, receivers = layout(name)
    stretch = np.sqrt(1 + 2 * THOMSEN * (name == "patch-vti"))
    depth, size = np.array(list(BEDS.items())).T[..., None, None]
    times = 2 * one_way(np.abs(receivers - shots[:, None]) / 2 / stretch, depth)
    options = {"wavelet": WAVELET, "duration": DURATION, "dt": DT, "amplitudes": size + 0 * times}
    survey = synthetic.kinematic_survey(
        position(shots, 0), position(receivers, 0), times, **options
    )
    noisy = synthetic.add_noise(survey, NOISE, wavelet=WAVELET, direct_velocity=None, seed=0)
    jaxvel.write_survey(path, noisy)


def errors(run: Path, side: float) -> str:
    done, z = jaxvel.load_run(run), np.arange(2.5, 1000, 5.0)
    x = np.arange(0.2 * side, 0.8 * side, 25.0)
    truth = TrueGrid(x, -z, np.tile(TOP + GRADIENT * z, (len(x), 1)))
    sections = (done.model.sample(done.frame.to_local(x, y + 0 * x), z) for y in x[::8])
    squares = [truth.errors_of(np.asarray(section)) ** 2 for section in sections]
    real, expected = (
        100 * np.sqrt(np.nanmean(squares, axis=(0, 2, 3))),
        done.summary["expected_error"],
    )
    return (
        "{:.2f} / {:.2f} | {velocity:.2f} / {depth:.2f} | ".format(*real, **expected) + done.status
    )


def shared_run(data: Path, run: Path) -> None:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    config = run.with_suffix(".toml")
    config.write_text(
        f'[data]\npath = "{data.name}"\n[compute]\ndistributed = true\nprocesses = 2\n'
        f'coordinator = "127.0.0.1:{port}"\nmemory = "{MEMORY[1]}"\n',
        encoding="utf-8",
    )
    command = [sys.executable, "-m", "jaxvel", "run", config, "--out", run, "--overwrite"]
    each = [subprocess.Popen([*command, "--process", k], stdout=subprocess.DEVNULL) for k in "01"]
    if any([process.wait() not in (0, 3, 4) for process in each]):
        raise SystemExit("a process failed")


def row(name: str, folder: Path) -> str:
    kind, run = name.removesuffix("-shared"), folder / name
    if not (data := folder / f"{kind}.sgy").exists():
        write(kind, data)
    side, flags = SIDE * (2 if name == "patch-large" else 1), [*MEMORY]
    if name == "patch-vti":
        depth, well = np.arange(0, 1001, 100.0), folder / "well.csv"
        place = {key: SIDE / 2 + 0 * depth for key in "xy"}
        write_table(well, place | {"depth": depth, "owt": one_way(0 * depth, depth)})
        flags += ["--anisotropy", "--wells", str(well)]
    if name == "patch-shared":
        shared_run(data, run)
        work = " | "
    else:
        cost = measured("invert", data, *flags, "--out", run, "--overwrite")
        work = f"{cost.cpu:.0f} | {cost.memory:.1f}"
    traces = layout(kind)[1].size
    return f"| {name} | {traces:,} | {errors(run, side)} | {work} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=NAMES)
    given = parser.parse_args()
    if unknown := set(given.names) - set(NAMES):
        parser.error(f"no survey is called {unknown.pop()}; choose from {', '.join(NAMES)}")
    given.folder.mkdir(parents=True, exist_ok=True)
    print("| Survey | Traces | Error, % | Expected, % | Status | CPU, s | Memory, GB |")
    print("|---" * 7 + "|")
    for name in given.names:
        print(row(name, given.folder), flush=True)


if __name__ == "__main__":
    main()
