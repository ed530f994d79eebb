"""The lines on which a shot's receivers lie, found from their positions."""

import numpy as np
from jaxtyping import Float, Int
from scipy import spatial

_NEAREST = 9  # stations among which the next one on a line is sought, the station itself included
_AHEAD = 0.8  # cosine of the angle by which a receiver line may turn from the usual direction
_WIDEST_GAP = 3.5  # station intervals, across which a receiver line goes on: two dead channels


def receiver_lines(places: Float[np.ndarray, "trace dim"]) -> list[Int[np.ndarray, " member"]]:
    """The traces of each receiver line, in their order along it.

    Over an area, channels that follow one another may lie on different lines. A line runs from each
    station to the nearest one ahead, in the direction in which stations usually lie closest.
    """
    if places.shape[1] == 1 or len(places) <= _NEAREST:
        return [np.arange(len(places))]
    distance, nearest = spatial.KDTree(places).query(places, np.arange(2, _NEAREST + 1))
    steps = (places[nearest] - places[:, None]) @ np.array([1, 1j])
    votes, angles = np.histogram(np.angle(steps[:, 0]) % np.pi, 18, (0, np.pi))
    along = (steps * np.exp(-1j * angles[votes.argmax() :][:2].mean())).real
    is_ahead = (along > _AHEAD * distance) & (distance < _WIDEST_GAP * np.median(distance[:, 0]))
    following = nearest[np.arange(len(places)), is_ahead.argmax(axis=1)]
    following[~is_ahead.any(axis=1)] = -1
    lines, is_free = [], np.ones(len(places), bool)
    for trace in np.setdiff1d(np.arange(len(places)), following):
        line = []
        while trace >= 0 and is_free[trace]:
            line.append(trace)
            is_free[trace], trace = False, following[trace]
        lines.append(np.array(line))
    return lines
