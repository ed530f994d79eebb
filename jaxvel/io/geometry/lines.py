"""Several 2-D lines in one file or folder."""

import contextlib

import numpy as np
from jaxtyping import Float, Int
from pydantic import BaseModel, ConfigDict
from scipy.sparse import csgraph, csr_array
from scipy.spatial import KDTree

from jaxvel.errors import InputError
from jaxvel.io.geometry.positions import Positions
from jaxvel.io.geometry.projection import best_axis, localise
from jaxvel.io.seismic.traces import STRAY_SHARE
from jaxvel.survey.records import distinct_rows

_APART = 0.25  # of the rms offset; nearer lines see the same ground, and are one survey
_TURN = 15.0  # degrees between the spreads of neighbouring shots on one line
_THIN = 0.15  # width over length of a shot that lies along a line, both as rms
_ONE_CABLE = 0.2  # the same for its receivers about their own middle; several cables are wider
_SWATH = 3  # so many parallel lines, or more, are the sail lines of an areal survey
_FEWEST_SHOTS = 3  # that an inversion needs
_MOST_COMPARED = 2000  # shots; the others join the line of the most similar one


class Line(BaseModel):
    """One of several 2-D lines.

    Attributes:
        number: From 1, in the order of the traces.
        shots: Its records.
        traces: Its live traces.
        start: Easting and northing of its first source, m.
        end: Those of its last source.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    number: int
    shots: int
    traces: int
    start: tuple[float, float]
    end: tuple[float, float]


def find_lines(
    positions: Positions, records: Float[np.ndarray, " trace"]
) -> tuple[Int[np.ndarray, " trace"], tuple[Line, ...]]:
    """Each trace's line, from 1, and the lines; none if this is one line or an areal survey.

    The stations must fit no single line, although each record's own stations do. Two records are
    on one line if their spreads point the same way and lie on each other's axes.
    """
    single = np.ones(len(records), int), ()
    points = positions.xy - positions.xy.mean(axis=(0, 1))
    apart = _APART * float(np.sqrt(np.mean(positions.distances**2)))
    east, north = best_axis(points.reshape(-1, 2))
    if np.ptp(points @ (-north, east)) <= apart:
        return single
    shot = distinct_rows(np.c_[records, points[0]])[1]
    centre, heading, thin = _spreads(points @ (1, 1j), shot)
    if thin.mean() < 1 - STRAY_SHARE:
        return single
    with contextlib.suppress(InputError):  # too crooked
        if localise(positions, None, "", lambda _: None).ends.shape[-1] == 2:
            return single

    some = np.flatnonzero(thin)[:: thin.sum() // _MOST_COMPARED + 1]
    aside = np.abs(((centre[some] - centre[some, None]) / heading[some, None]).imag)
    parallel = np.abs((heading[some] / heading[some, None]).imag) < np.sin(np.radians(_TURN))
    linked = parallel & (np.maximum(aside, aside.T) <= apart)
    group = csgraph.connected_components(csr_array(linked), directed=False)[1]
    large = np.bincount(group)[group] >= _FEWEST_SHOTS
    if len(np.unique(group[large])) < 2 or large.mean() < 1 - STRAY_SHARE:
        return single
    if len(np.unique(group[large])) >= _SWATH and parallel[np.ix_(large, large)].all():
        return single
    axis = heading**2 * apart / np.radians(_TURN)  # the same for either end of a spread
    places = np.c_[centre.real, centre.imag, axis.real, axis.imag]
    group = group[large][KDTree(places[some[large]]).query(places)[1]][shot]

    number, lines = np.zeros_like(group), []
    for k, first in enumerate(np.sort(np.unique(group, return_index=True)[1]), 1):
        rows = np.flatnonzero(group == group[first])
        number[rows] = k
        start, end = positions.xy[0, rows[[0, -1]]].tolist()
        shots = len(np.unique(shot[rows]))
        lines.append(Line(number=k, shots=shots, traces=len(rows), start=start, end=end))
    return number, tuple(lines)


def _spreads(ends: np.ndarray, shot: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each shot's centre and unit direction, as x + iy, and whether its stations form a line."""

    def mean(values: np.ndarray) -> np.ndarray:
        total = np.bincount(shot, values.real) + 1j * np.bincount(shot, values.imag)
        return total / np.bincount(shot)

    def shape(vectors: np.ndarray, widest: float) -> tuple[np.ndarray, np.ndarray]:
        moment, size = mean(vectors**2), mean(np.abs(vectors) ** 2).real
        length, width = size + np.abs(moment), size - np.abs(moment)  # squared, along and across
        return np.exp(0.5j * np.angle(moment)), width <= widest**2 * length

    centre, (heading, is_thin) = mean(ends[1]), shape(ends[1] - ends[0], _THIN)
    return centre, heading, is_thin & shape(ends[1] - centre[shot], _ONE_CABLE)[1]
