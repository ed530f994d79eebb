"""Where the CDP numbers in the headers of shot records lie on the map."""

from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float

from jaxvel.errors import InputError
from jaxvel.io.geometry.table import with_geometry
from jaxvel.io.seismic.files import open_traces
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.seismic.reading import locate_line
from jaxvel.io.seismic.sampling import at_one_rate
from jaxvel.io.seismic.screening import screen
from jaxvel.io.seismic.timing import sample_interval, stray_intervals

_SCATTER = 0.1  # of the largest offset, by which the midpoints of one CDP may differ, as rms


def cdp_positions(
    path: Path, options: ReadOptions
) -> tuple[Float[np.ndarray, " cdp"], Complex[np.ndarray, " cdp"]]:
    """The increasing CDP numbers, and the mean easting + i northing of each one's midpoints."""

    def quiet(_: str) -> None:
        """Reading the survey gives the same warnings."""

    traces = at_one_rate(open_traces(path, options, screen=False), options, quiet)
    with np.errstate(invalid="ignore", over="ignore"):  # unused traces may hold any header
        live = screen(traces, options, by_samples=False).live
        live &= ~stray_intervals(traces, live, options)
        dt, traces = sample_interval(traces, live, options), with_geometry(traces, options)
        _, positions, use = locate_line(traces, live, dt, options, {}, quiet)
    midpoints = positions.xy[:, use].mean(axis=0) @ (1, 1j)
    numbers, index, fold = np.unique(
        traces.word("cdp")[use], return_inverse=True, return_counts=True
    )
    places = (np.bincount(index, midpoints.real) + 1j * np.bincount(index, midpoints.imag)) / fold
    scatter = np.sqrt(np.mean(np.abs(midpoints - places[index]) ** 2))
    if len(numbers) < 2 or scatter > _SCATTER * positions.distances[use].max():
        raise InputError(f"the CDP numbers of {traces.name} do not tell its midpoints apart")
    return numbers, places


def place_cdps(
    path: Path, options: ReadOptions, wanted: Float[np.ndarray, " cdp"]
) -> Complex[np.ndarray, " cdp"]:
    """The positions of any CDP numbers. Beyond those of the records the line goes straight on."""
    try:
        numbers, places = cdp_positions(path, options)
    except InputError as error:
        raise InputError(f"{error}; place the velocities with --grid dx=M,x0=M") from None
    step = (places[-1] - places[0]) / (numbers[-1] - numbers[0])
    return np.interp(wanted, numbers, places) + step * (wanted - np.clip(wanted, *numbers[[0, -1]]))
