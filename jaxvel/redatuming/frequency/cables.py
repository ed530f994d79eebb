"""Straight, parallel and evenly sampled cables, recognised in a 3-D survey."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxvel.errors import InputError
from jaxvel.model.horizontal import horizontal, position
from jaxvel.survey import Survey

_OFF_GRID = 0.1  # of the receiver spacing: how far a receiver may lie from its ideal place
_CURE = "give straight, level, parallel cables with one receiver spacing"


class Cables(NamedTuple):
    """Each cable of each shot, with positions as (x, y, z) in axes that follow the cables.

    Attributes:
        rows: The trace at each step along the cable, counted through all shots; -1 for none.
        first: Position of the first step, m.
        source: Position of the source, m.
    """

    rows: np.ndarray
    first: np.ndarray
    source: np.ndarray


def find_cables(survey: Survey) -> tuple[Cables, complex, float]:
    """The cables, their direction as a unit complex number, and the receiver spacing, m."""
    live, stations = np.asarray(survey.live), np.asarray(survey.stations, float)
    if live.sum(axis=1).max() < 3:
        raise InputError(f"no shot has three live receivers; {_CURE}")
    (shot, _), rows = np.nonzero(live), np.flatnonzero(live)
    receivers = stations[np.asarray(survey.receiver_station)[live]]
    place = horizontal(receivers)

    # Nearest neighbours in the fullest shot give a first direction and spacing.
    fullest = np.unique(place[shot == live.sum(axis=1).argmax()])
    if len(fullest) < 3:
        raise InputError(f"the receivers of a shot lie above one another; {_CURE}")
    plan = np.c_[fullest.real, fullest.imag]
    nearest = fullest[KDTree(plan).query(plan, k=2)[1][:, 1]] - fullest
    spacing = float(np.median(np.abs(nearest)))
    turned = place / _axis(nearest[np.abs(nearest) < 1.25 * spacing])

    order = np.lexsort((turned.imag, shot))
    new = (np.diff(shot[order]) != 0) | (np.diff(turned.imag[order]) > spacing / 2)
    cable = np.empty(len(rows), int)
    cable[order] = np.r_[0, np.cumsum(new)]
    order = np.lexsort((turned.real, cable))
    starts, fold = np.flatnonzero(np.r_[True, new]), np.bincount(cable)
    if len(fold) > len(rows) / 3:
        raise InputError(f"the receivers of a shot do not lie in rows; {_CURE}")
    cable, rows, place, z = cable[order], rows[order], place[order], receivers[order, 2]
    step = np.r_[0, np.cumsum(np.round(np.diff(turned.real[order]) / spacing))].astype(int)
    step -= step[starts][cable]

    def mean(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts) / fold

    centred = step - mean(step)[cable]
    stride = (centred @ place) / max(centred @ centred, 1)  # least squares, over all cables
    first, level = mean(place - stride * step), mean(z)
    error = np.hypot(np.abs(place - first[cable] - stride * step), z - level[cable])
    if error.max() > _OFF_GRID * spacing or ((np.diff(step) == 0) & (np.diff(cable) == 0)).any():
        raise InputError(
            f"receivers {spacing:.3g} m apart lie up to {error.max():.3g} m from an even row, or "
            f"share a place in it, in shot {rows[error.argmax()] // live.shape[1] + 1}; {_CURE}"
        )
    heading = complex(stride / abs(stride))
    table = np.full((len(fold), step.max() + 1), -1)
    table[cable, step] = rows
    sources = stations[np.asarray(survey.source_station)[rows[starts] // live.shape[1]]]
    source = position(horizontal(sources) / heading, sources[:, 2])
    return Cables(table, position(first / heading, level), source), heading, float(abs(stride))


def _axis(vectors: np.ndarray) -> complex:
    """The mean direction of vectors, whatever their signs: towards greater x, or else greater y."""
    angle = np.angle((vectors**2).sum()) / 2
    return complex(np.exp(1j * (angle + np.pi * (angle < 1e-3 - np.pi / 2))))
