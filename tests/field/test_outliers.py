"""Which bent gathers the fit keeps."""

from dataclasses import replace

import numpy as np

from jaxvel.chain.fit.outliers import multiple_sense, outlier_room
from jaxvel.model import nodes


def room(view, is_bent):
    """That of the bent gathers, over the room that they have when all are flat."""
    lag = view.picks.lag + np.float32(1.5) * is_bent[:, None] * view.points.gathers.angle**2
    bent = replace(view, picks=replace(view.picks, lag=lag))
    return np.median((outlier_room(bent, view.model) / outlier_room(view, view.model))[is_bent])


def test_gathers_that_are_bent_together_in_one_part_are_no_outliers(true):
    x, z = true.points.x, true.points.z
    assert room(true, (np.abs(x - 900) < 300) & (z > 500)) > 2


def test_multiples_get_no_room_whether_they_are_scattered_or_fill_a_depth(true):
    assert room(true, np.arange(len(true.time)) % 5 == 0) < 1.3
    assert room(true, true.points.z > 600) < 1.3


def test_multiples_are_faster_than_the_primaries_only_beneath_a_fast_body(true):
    assert (multiple_sense(true) == 1).all()
    model = replace(nodes.flooded(true.model, 1, 4500.0), depth=true.model.depth)
    sense, z = multiple_sense(replace(true, model=model)), true.points.z
    assert set(sense[z > 860]) == {-1}
    assert set(sense[z < 740]) == {1}
