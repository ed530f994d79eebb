"""Real against expected errors, and the coverage of the error maps, on random lines.

    python experiments/expected_errors.py --seeds 330 339 [--seeds 2100 2119] [--table CSV]
        [--cache FOLDER] [--models FOLDER]

The lines are those of random_geology.py, and each is inverted with no options. Each result is added
to the table at once, and a seed that is there already is not run again. So a run can be resumed,
and several processes with the same table share the seeds. Use a new table for new code.
"""

import argparse
import csv
import fcntl
import time
import traceback
from pathlib import Path
from typing import NamedTuple, get_type_hints

import numpy as np
from random_geology import CACHE, Case, geology_case
from scipy.interpolate import RegularGridInterpolator

import jaxvel

HEAD = "Line", "Status", "Real", "Expected", "Forecast", "Within two deviations", "CPU, s"


class Row(NamedTuple):
    """One line's result. Errors and shares are in percent, and the CPU time in s."""

    seed: int
    kind: str
    status: str
    cpu: float
    velocity: float = np.inf
    depth: float = np.inf
    expected_velocity: float = np.nan
    expected_depth: float = np.nan
    velocity_covered: float = np.nan
    depth_covered: float = np.nan
    warnings: str = ""

    @property
    def forecast(self) -> str:
        """Fair, as docs/accuracy.md defines it, or in which way it is not."""
        real = np.array([self.velocity, self.depth])
        expected = np.array([self.expected_velocity, self.expected_depth])
        if np.isnan(expected).any():
            return "none"
        if self.status == "converged" and (real > 3 * expected + 0.5).any():
            return "misleading"
        if (real > 2 * expected + 0.2).any():
            return "low"
        return "high" if (expected > 3 * real + 0.5).any() else "fair"

    def __str__(self) -> str:
        cells = (
            f"{self.seed}, {self.kind}",
            self.status,
            f"{self.velocity:.2f} / {self.depth:.2f}",
            f"{self.expected_velocity:.2f} / {self.expected_depth:.2f}",
            self.forecast,
            f"{self.velocity_covered:.0f} / {self.depth_covered:.0f}",
            f"{self.cpu:.0f}",
        )
        return f"| {' | '.join(cells)} |"


def coverage(case: Case, result: jaxvel.Result) -> list[float]:
    """The share of the illuminated points at which velocity and depth lie within two deviations."""
    frame, truth, maps = case.survey.frame, case.truth, result.appraisal
    x, z = truth.x - frame.line_origin, frame.datum - truth.elevation
    below = (truth.velocity > 0).cumsum(axis=1) * (z[1] - z[0])
    at, shares = tuple(np.meshgrid(x, z, indexing="ij")), []
    errors = truth.errors(result.model, frame) * [np.asarray(result.model.sample(x, z)), below]
    for error, std in zip(errors, (maps.velocity_std, maps.depth_std), strict=True):
        score = np.abs(error) / RegularGridInterpolator((maps.x, maps.z), std, bounds_error=False)(
            at
        )
        shares.append(100 * np.mean(score[np.isfinite(score)] < 2))
    return shares


def inverted(seed: int, case: Case) -> Row:
    """A run that fails has infinite errors, so that it counts in the medians."""
    began = time.process_time()
    try:
        result = jaxvel.invert(jaxvel.Problem.from_survey(case.survey))
    except Exception as error:
        traceback.print_exc()
        return Row(seed, case.kind, "failed", time.process_time() - began, warnings=repr(error))
    cpu, real = time.process_time() - began, case.truth.score(result.model, case.survey.frame)
    expected = result.appraisal.velocity_error, result.appraisal.depth_error
    figures = map(float, (*real, *expected, *coverage(case, result)))
    return Row(seed, case.kind, result.status, cpu, *figures, " ".join(result.warnings))


def read_rows(table: Path) -> dict[int, Row]:
    """The results so far, by seed."""
    kinds = get_type_hints(Row)
    with table.open(encoding="utf-8", newline="") as file:
        fcntl.flock(file, fcntl.LOCK_SH)
        rows = [Row(**{k: kinds[k](v) for k, v in row.items()}) for row in csv.DictReader(file)]
    return {row.seed: row for row in rows}


def append_row(table: Path, row: Row) -> None:
    """Add a result, and above the first one the header."""
    with table.open("a", encoding="utf-8", newline="") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        csv.writer(file).writerows([row] if table.stat().st_size else [Row._fields, row])


def summary(rows: list[Row]) -> str:
    """Counts of fair and misleading forecasts, the median errors and the mean coverage."""
    forecasts, figures = [row.forecast for row in rows], np.array([row[4:10] for row in rows])
    return (
        f"{forecasts.count('fair')} of {len(rows)} fair, {forecasts.count('misleading')} misleading"
        + "; median real {:.2f} / {:.2f}, expected {:.2f} / {:.2f}".format(
            *np.nanmedian(figures[:, :4], axis=0)
        )
        + "; within two deviations {:.0f} / {:.0f} %".format(*np.nanmean(figures[:, 4:], axis=0))
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--seeds", type=int, nargs=2, action="append", required=True, help="first and last seed"
    )
    parser.add_argument("--table", type=Path, default=Path("runs/expected-errors.csv"))
    parser.add_argument("--cache", type=Path, default=CACHE, help="folder for the records")
    parser.add_argument("--models", type=Path, help="folder of the published models")
    given = parser.parse_args()
    ranges = {f"{first} to {last}": range(first, last + 1) for first, last in given.seeds}
    seeds, locks = sorted(set().union(*ranges.values())), given.table.with_suffix(".locks")
    locks.mkdir(parents=True, exist_ok=True)
    given.table.touch()
    for seed in seeds:
        with (locks / str(seed)).open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:  # another process is at this seed
                continue
            if seed in read_rows(given.table):
                continue
            row = inverted(seed, geology_case(seed, given.cache, given.models))
            append_row(given.table, row)
        print(row, row.warnings, flush=True)

    done = read_rows(given.table)
    print(f"\n| {' | '.join(HEAD)} |", "|---" * len(HEAD) + "|", sep="\n")
    print(*(done[seed] for seed in seeds if seed in done), sep="\n", end="\n\n")
    for name, chosen in (ranges | ({"all": seeds} if len(ranges) > 1 else {})).items():
        if rows := [done[seed] for seed in chosen if seed in done]:
            print(f"{name}: {summary(rows)}")
    if waiting := [str(seed) for seed in seeds if seed not in done]:
        print(f"Not counted, since another process is at them: {', '.join(waiting)}")


if __name__ == "__main__":
    main()
