"""The work of `jaxvel velan`: gathers from a file, then their picks and figures in a folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxvel.app.console import step, warn
from jaxvel.app.report.figures.spectrum import spectrum_figure
from jaxvel.app.report.figures.style import save_figure
from jaxvel.app.runs.folder import OutputFolder
from jaxvel.cmp import CmpGathers, nmo, pick_spectra, velocity_spectra
from jaxvel.cmp.sorting import full_fold_width
from jaxvel.cmp.spectra import TRIALS
from jaxvel.errors import InputError
from jaxvel.io import ReadOptions, read_and_describe, read_gather
from jaxvel.io.geometry.positions import map_positions
from jaxvel.io.geometry.table import with_geometry
from jaxvel.io.seismic.files import open_traces
from jaxvel.io.tables import write_table
from jaxvel.io.text import shown
from jaxvel.model.horizontal import require_line
from jaxvel.survey import Survey, condition, measure_scales

_MIDPOINTS = 7


@dataclass(frozen=True)
class Source:
    """Conditioned gathers, their midpoints as users see them (m), and doubts about the file."""

    gathers: CmpGathers
    x: Float[np.ndarray, " gather"]
    warnings: tuple[str, ...]


def result_folder(path: Path, gathers: int, *, overwrite: bool) -> OutputFolder:
    """The folder for this many gathers, checked but untouched."""
    files = ["picks.csv", *(f"gather-{k + 1}.png" for k in range(gathers))]
    return OutputFolder(path, "velan", files, overwrite=overwrite, resume=False)


def load_gathers(
    data: Path,
    reading: ReadOptions,
    *,
    x: Sequence[float] | None,
    width: float | None,
    cdp: int | None,
) -> Source:
    """Supergathers of a line; or the one gather of a file that has no line, or that `cdp` names."""
    if cdp is None:
        try:
            with step("Reading the records"):
                read = read_and_describe(data, reading)
        except InputError:
            if _has_line(data, reading):
                raise
        else:
            return _along_line(read.survey, x, width, read.description.warnings)
    if x is not None or width is not None:
        raise InputError("--x and --width cut a line, and this is one gather; leave them out")
    one = read_gather(data, reading, cdp=cdp)
    gathers = CmpGathers.from_offsets(
        one.traces, one.offsets, dt=one.dt, t0=one.t0, conditioned=True
    )
    doubts, distinct = one.warnings, len(np.unique(one.offsets))
    if len(one.offsets) > 2 * distinct:
        doubts += (
            f"{len(one.offsets)} traces with {distinct} distinct offsets are taken as one gather; "
            "if they are a line, give positions with --geometry TABLE.csv",
        )
    return Source(gathers, np.zeros(1), doubts)


def _has_line(data: Path, reading: ReadOptions) -> bool:
    """Whether the coordinates spread the midpoints out, so that they must not be ignored."""
    with np.errstate(invalid="ignore", over="ignore"):  # unused traces may hold any header
        traces = with_geometry(open_traces(data, reading, screen=False), reading)
        positions = map_positions(traces, reading)
        positions = positions.take(positions.known & (positions.distances > 0))
    if not positions.distances.size:
        return False
    return np.ptp(positions.xy.mean(axis=0), axis=0).max() > 0.05 * positions.distances.max()


def _along_line(
    survey: Survey, x: Sequence[float] | None, width: float | None, doubts: tuple[str, ...]
) -> Source:
    require_line(survey.stations, work="midpoint analysis")
    origin, live = survey.frame.line_origin, np.asarray(survey.live)
    midpoints = np.asarray(survey.midpoints, float)[live][:, 0]
    if x is None:
        shares = (np.arange(_MIDPOINTS) + 1) / (_MIDPOINTS + 1)
        chosen = np.quantile(midpoints, shares, method="nearest") + origin
        x = np.round(chosen, 5 - int(np.log10(np.asarray(survey.offsets).max()))).tolist()
    places = np.unique(x) + 0.0  # no negative zero
    local = places - origin
    width = (full_fold_width(survey) or None) if width is None else width
    gathers = CmpGathers.from_survey(
        condition(survey, measure_scales(survey)), x=local, width=width
    )
    if (empty := ~np.asarray(gathers.live).any(axis=1)).any():
        raise InputError(
            f"no trace has its midpoint near x = {places[empty][0]:.7g} m; choose between "
            f"{midpoints.min() + origin:.7g} and {midpoints.max() + origin:.7g} m, or raise --width"
        )
    return Source(gathers, places, doubts)


def analyse(
    source: Source, out: Path, *, limits: Sequence[float] | None, stretch: float, overwrite: bool
) -> None:
    """Scan, pick and correct the gathers, and write the folder."""
    gathers, folder = source.gathers, result_folder(out, len(source.x), overwrite=overwrite)
    with step("Scanning velocities"):
        trials = None if limits is None else np.geomspace(limits[0], limits[1], TRIALS)
        spectra = velocity_spectra(gathers, trials, stretch=stretch)
        picks = pick_spectra(gathers, spectra)
        corrected = nmo(gathers, picks.velocity_function(gathers.times), stretch=stretch)
    found = np.asarray(picks.found)
    doubts = source.warnings + tuple(
        f"no event stands clear of the noise at x = {x:.7g} m; see the figure, and try another "
        "--velocity-range or a larger --width"
        for x in source.x[~found.any(axis=1)]
    )
    with folder.claimed({}), folder.staging() as staged, step("Drawing") as advance:
        table = {
            "x": source.x[np.nonzero(found)[0]],
            "time": np.asarray(picks.times)[found],
            "velocity": np.asarray(picks.velocities)[found],
        }
        write_table(staged / "picks.csv", table)
        for k, name in enumerate(folder.files[1:]):
            figure = spectrum_figure(gathers, spectra, picks, corrected, k, source.x[k])
            save_figure(staged / name, figure)
            advance(k + 1, len(source.x))
        folder.publish({"x": source.x.tolist(), "stretch": stretch, "warnings": doubts})
    for doubt in doubts:
        warn(doubt)
    print(shown(f"{out / 'picks.csv'}: {found.sum()} picks on {len(source.x)} gather(s)"))
