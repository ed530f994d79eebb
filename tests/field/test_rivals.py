"""The checks of a model that do not rest on its own fit."""

from dataclasses import replace

import numpy as np
import pytest

from jaxvel.appraisal.agreement import bent_ground, blurred_bases, silent_steps, smooth_reflections
from jaxvel.appraisal.explained import explain
from jaxvel.appraisal.rivals import Rivals, _distances, find_rivals, with_floods
from jaxvel.model import nodes


def in_the_middle(model, values, top, base):
    x, z = model.field.axes
    return values[np.ix_(np.abs(x - 900) < 400, (z > top) & (z < base))]


@pytest.fixture(scope="module")
def slow(true):
    """A model that is as slow as multiples below its first boundary."""
    values = np.array(true.model.field.values)
    values[1:] += np.log(0.8)
    return nodes.with_values(true.model, values)


def test_a_faster_rival_denies_a_slow_model_and_none_the_true_one(bedded, true, slow):
    right, wrong = (find_rivals(bedded._imager, model, False) for model in (true.model, slow))
    assert in_the_middle(slow, right.distance, 100, 700).max() < 0.03
    assert in_the_middle(slow, wrong.distance, 400, 650).mean() > 0.1
    assert in_the_middle(slow, right.recorded, 0, 750).all()
    assert in_the_middle(slow, wrong.recorded, 0, 550).all()


def test_a_weak_faster_focus_counts_only_if_it_cannot_be_a_skipped_cycle():
    focus = np.array([0.7, 0, 0, 0.05, 0.4])  # of the model, and of its rivals from slow to fast
    sums = np.stack([focus, np.ones(5)], axis=1)[..., None, None]
    assert _distances(sums, 2.0).item() == 0
    assert _distances(sums, 3.0).item() == pytest.approx(np.log(1.5))
    assert _distances(sums, np.inf).item() == pytest.approx(np.log(1.5))


def test_water_has_no_rival_since_no_rival_changes_it(bedded, true):
    distance = find_rivals(bedded._imager, true.model, True).distance
    assert in_the_middle(true.model, distance, -1, 280).max() == 0


@pytest.mark.slow
def test_a_flood_denies_a_layer_that_is_far_too_fast_and_leaves_the_true_one(bedded, true):
    shape = true.model.field.values.shape[1:]
    none = Rivals(np.zeros(shape), np.ones(shape, bool))
    fast = bedded._imager.observe(nodes.flooded(true.model, 1, 4000.0))
    right, wrong = (with_floods(none, bedded._imager, view, (), False) for view in (true, fast))
    assert in_the_middle(true.model, right.distance, 100, 700).max() < 0.05
    assert in_the_middle(true.model, wrong.distance, 400, 650).mean() > 0.3


def test_the_true_model_explains_the_reflections_and_a_slow_one_does_not(bedded, true, slow):
    right, wrong = (explain(bedded._imager, model) for model in (true.model, slow))
    assert right.share > 0.6
    assert wrong.share < right.share - 0.15
    assert np.nanmax(right.shares) > 0.8


def test_a_step_needs_a_reflection_and_a_towering_reflection_a_step(true):
    assert silent_steps(true).max() < 0.01
    split = nodes.with_boundary(true.model, 1150 + 0 * true.model.depth[0])
    stepped = replace(true, model=nodes.flooded(split, 3, 5000.0))
    assert in_the_middle(split, silent_steps(stepped), 1200, 1300).mean() > 0.1
    lone = replace(true, stack=true.stack * np.exp(-(((true.depths - 780) / 60) ** 2)))
    assert in_the_middle(split, smooth_reflections(lone), 750, 810).min() > 0.05
    fast = replace(lone, model=nodes.flooded(true.model, 2, 3500.0))
    assert in_the_middle(split, smooth_reflections(fast), 750, 810).max() < 0.01


@pytest.mark.parametrize(
    ("top", "base", "expected"), [(3300, 2700, 0.15), (3300, 3300, 0), (2150, 1750, 0)]
)
def test_a_fall_under_a_large_rise_may_be_a_sheet_whose_base_was_missed(true, top, base, expected):
    model = nodes.without_boundary(true.model, 1)
    values = np.array(model.field.values)
    values[1] = np.log(np.interp(model.field.axes[1], [300, 800], [top, base]))
    values[1] -= nodes.level_of(model)
    deviation = blurred_bases(replace(true, model=nodes.with_values(model, values)))
    assert in_the_middle(model, deviation, 350, 750).mean() == pytest.approx(expected, rel=0.4)
    assert not in_the_middle(model, deviation, 0, 280).any()


def test_ground_whose_gathers_all_stay_bent_is_doubted_but_not_a_few_multiples(true):
    def deviation(is_bent):
        lag = true.picks.lag + np.float32(1.5) * is_bent[:, None] * true.points.gathers.angle**2
        return bent_ground(replace(true, picks=replace(true.picks, lag=lag)))

    part = deviation((np.abs(true.points.x - 900) < 450) & (true.points.z > 600))
    assert np.median(in_the_middle(true.model, part, 780, 900)) > 0.06  # as their moveout is
    assert in_the_middle(true.model, part, 200, 450).max() < 0.01
    multiples = deviation(np.arange(len(true.time)) % 5 == 0)
    assert in_the_middle(true.model, multiples, 200, 900).max() < 0.01
