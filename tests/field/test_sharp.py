"""Boundaries from the image, the scan beneath them, the user's picks, and sparse shots."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import jaxvel
from jaxvel import synthetic
from jaxvel.analysis.image.boundaries import misplacement
from jaxvel.analysis.image.candidates import candidates, has_hidden_boundary
from jaxvel.analysis.image.picked import beside_picks, fixed_velocities, held_to_picks, with_picks
from jaxvel.analysis.image.reflectivity import LOUD
from jaxvel.analysis.image.revision import keeps_flat_events
from jaxvel.analysis.image.scan import best_flood
from jaxvel.appraisal.result import FieldProgress
from jaxvel.chain.fit.held_out import idle_boundaries
from jaxvel.model import nodes
from jaxvel.redatuming.offsets.reflectors import dips
from jaxvel.solvers.loop import _field_rounds

X, Z = np.linspace(500, 1300, 5), np.linspace(200, 750, 12)


def drawn(view, *reflectors):
    """The view with only its top boundary, and an image of these (depth by column, size)."""
    length = view.grid.wavelength / 2
    stack = 0.02 * np.random.default_rng(0).normal(size=view.stack.shape) + 0j
    for depth, size in reflectors:
        cosine = 1 / np.hypot(1, np.gradient(depth, view.grid.dx))
        lag = (view.depths - depth[:, None]) * cosine[:, None] / length
        stack += np.reshape(size, (-1, 1)) * np.exp(2j * np.pi * lag - (lag / 0.55) ** 2)
    local = dips(stack, view.grid, np.asarray(view.tables.z))
    return replace(view, stack=stack, dips=local, model=nodes.without_boundary(view.model, 1))


def with_candidates(view):
    model = view.model
    for depth in candidates(view, model, 5):
        model = nodes.with_boundary(model, depth)
    return model


def test_a_body_gets_a_top_and_a_base_that_pinch_out(true):
    x = true.grid.x
    half = 130 * np.clip(1 - ((x - 900) / 500) ** 2, 0, 1)
    inside = np.minimum(half / 30, 1)
    view = drawn(true, (300 + 0 * x, 1), (650 - half, inside), (650 + half, -inside))
    model = with_candidates(view)
    depths = nodes.boundaries_at(model, np.array([250.0, 900, 1550]))
    assert model.layers == 3
    np.testing.assert_allclose(depths[1:, 1], [520, 780], atol=12)
    assert (depths[2, ::2] - depths[1, ::2] < 15).all()
    assert view.along(model)[1:, len(model.field.axes[0]) // 2] @ [1, -1] > 4


@pytest.mark.parametrize(("sign", "layers"), [(-1, 3), (1, 2)])
def test_a_trough_closely_below_a_loud_top_is_a_base_and_a_peak_is_not(true, sign, layers):
    level, gap = 0 * true.grid.x, 0.75 * true.grid.wavelength  # 1.5 periods
    view = drawn(true, (300 + level, 1), (600 + level, 1.5), (600 + gap + level, 0.7 * sign))
    model = with_candidates(view)
    expected = [600, 600 + gap][: layers - 1]
    np.testing.assert_allclose(nodes.boundaries_at(model, X[2:3])[1:, 0], expected, atol=12)


def test_layers_that_hide_a_loud_reflection_lack_a_boundary_but_one_below_them_is_ignored(true):
    level, last = 0 * true.grid.x, nodes.boundaries_at(true.model, true.grid.x)

    def with_extra(depth):
        view = drawn(true, (last[0], 1), (last[1], 1), (depth + level, 1))
        return replace(view, model=true.model)

    assert has_hidden_boundary(with_extra(last.mean()))
    assert not has_hidden_boundary(with_extra(last.max() + 2 * true.grid.wavelength))


def test_a_channel_with_steep_banks_cuts_down_from_a_boundary(true):
    x = true.grid.x
    floor = 300 + np.clip(420 - 1.2 * np.abs(x - 900), 0, 330)
    model = with_candidates(drawn(true, (300 + 0 * x, 1), (floor, 1.0 * (floor > 310))))
    at = np.array([300.0, 700, 900, 1100, 1500])
    np.testing.assert_allclose(nodes.boundaries_at(model, at)[-1], np.interp(at, x, floor), atol=35)


@pytest.mark.parametrize(("slope", "layers"), [(0.0, 1), (0.6, 2)])
def test_a_faint_reflection_is_a_candidate_only_if_it_crosses_the_beds(true, slope, layers):
    x = true.grid.x
    view = drawn(true, (300 + 0 * x, 1), (800 + slope * (x - 900), 0.3 * (np.abs(x - 900) < 450)))
    below = view.depths > 450
    loudest = np.abs(view.reflectivity[np.abs(x - 900) < 300][:, below]).max() * np.hypot(1, slope)
    vars(view)["reflectivity"] = view.reflectivity * np.where(below, 0.88 * LOUD / loudest, 1)
    assert with_candidates(view).layers == layers


@pytest.mark.parametrize(("delay", "is_peg_leg"), [(1.0, True), (1.6, False)])
def test_what_is_left_of_a_surface_multiple_is_no_candidate(beds, true, delay, is_peg_leg):
    depths = np.arange(300.0, 1500)
    depth = np.interp((1 + delay) * beds.time(0, 300.0), beds.time(0, depths), depths)
    view = drawn(true, (300 + 0 * true.grid.x, 1), (depth + 0 * true.grid.x, -1))
    assert with_candidates(view).layers == 2
    assert with_candidates(replace(view, has_multiples=True)).layers == 2 - is_peg_leg


def test_a_boundary_stays_as_loud_where_its_stack_fades_towards_the_ends(true):
    x = true.grid.x
    coverage = np.clip(2.5 - np.abs(x - 900) / 300, 0, 1)
    view = drawn(true, (300 + 0 * x, coverage**4))
    view = replace(view, coverage=coverage[:, None] + 0 * view.coverage)
    loud = view.along(view.model)[0]
    assert loud.min() > 0.7 * loud.max() > 2


def test_the_field_is_tied_less_firmly_where_its_beds_end(bedded, true):
    x, z = true.model.field.axes
    quiet = np.outer(true.grid.x > 900, (true.depths > 350) & (true.depths < 720))
    roughness = []
    for view in true, replace(true, stack=true.stack * np.where(quiet, 0.02, 1)):
        fit = _field_rounds(bedded).fit(view, FieldProgress(None, 0, False))
        terms = []
        for edge in 900, 500:  # a change of velocity where the beds end, and one elsewhere
            step = np.zeros(len(fit.zero), "f4")
            step[fit.unknowns.index[1]] = 0.1 * np.outer(x > edge, (z > 450) & (z < 620))
            costs = np.square(fit.prior.weight * fit.prior.sums(jnp.asarray(step)))
            terms.append(costs[np.isinf(fit.prior.gentle)].sum())  # those along the dip
        roughness.append(terms)
    at_the_end, elsewhere = np.divide(*roughness[::-1])
    assert at_the_end < 0.6
    assert elsewhere > 0.8


def test_a_boundary_above_all_depth_points_is_not_drawn_to_the_first_event(true):
    depth = np.asarray(true.model.depth)
    raised = replace(true.model, depth=depth - np.float32(0.5 * true.grid.wavelength))
    deep = true.only(true.below(true.model)[0] > -0.5)  # as if the mute hid all above the first
    shift = np.median(misplacement(raised, deep), axis=1) / true.grid.wavelength
    assert shift[0] == 0
    assert shift[1] == pytest.approx(0.5, abs=0.1)


def test_noise_gives_no_boundary(true):
    assert with_candidates(drawn(true, (300 + 0 * true.grid.x, 1))).layers == 1


@pytest.mark.parametrize("seed", range(3))
def test_a_boundary_that_crosses_others_changes_no_velocity(true, seed):
    rng, knots = np.random.default_rng(seed), np.asarray(true.model.knots.x)
    model = nodes.flooded(true.model, 1, 3500.0)
    depth = 600 + 450 * np.sin(knots / rng.uniform(400, 800) + rng.uniform(0, 6))
    new = nodes.with_boundary(model, depth)
    x, z = model.field.axes[0][3:-3], rng.uniform(0, 1200, 60)
    np.testing.assert_allclose(nodes.boundaries_at(new, x), new.depths(x), atol=0.01)
    np.testing.assert_allclose(nodes.velocities_at(new, x, z), new.sample(x, z), rtol=1e-4)
    ratio = nodes.velocities_at(new, x, z) / nodes.velocities_at(model, x, z)
    assert np.mean(np.abs(ratio - 1) < 1e-4) > 0.98  # all but the slivers at the crossings


@pytest.mark.slow
def test_a_scan_finds_a_velocity_that_is_far_off_and_leaves_a_right_one(beds, bedded, true):
    assert best_flood(bedded._imager, true, true.model, 0) is None
    found = best_flood(bedded._imager, true, nodes.flooded(true.model, 1, 4500.0), 0)
    mean = np.mean(beds.model.sample(X, np.linspace(300, 780, 9)))
    np.testing.assert_allclose(found.sample(X, np.array([450.0])), mean, rtol=0.075)  # half a trial


@pytest.mark.parametrize(("speed", "is_kept"), [(1200.0, False), (4500.0, True)])
def test_only_a_faster_flood_may_bend_some_of_the_flat_events(true, speed, is_kept):
    flood = nodes.flooded(true.model, 1, speed)
    flood = replace(flood, depth=true.model.depth)
    fewer = true.only(np.arange(len(true.time)) % 4 > 0)
    assert keeps_flat_events((true, true.model), (fewer, flood), 0) == is_kept
    assert keeps_flat_events((fewer, true.model), (true, flood), 0)


def test_a_flood_that_flattens_only_a_few_more_events_is_taken_for_chance(true):
    flood = replace(nodes.flooded(true.model, 1, 4500.0), depth=true.model.depth)
    below = true.below(true.model)[0]
    beneath = np.flatnonzero((below > 1.5) & (below < 10) & (true.moveout < 0.1))

    def with_events(count):
        return true.only((below < 1) | np.isin(np.arange(len(below)), beneath[:count]))

    before = with_events(2), true.model
    assert not keeps_flat_events(before, (with_events(3), flood), 0)
    assert keeps_flat_events(before, (with_events(5), flood), 0)


@pytest.mark.slow
def test_held_out_gathers_do_not_need_a_boundary_with_no_step(bedded, true):
    view = replace(true, model=nodes.with_boundary(true.model, 470 + 0 * true.model.depth[0]))
    fit = _field_rounds(bedded).fit(view, FieldProgress(None, 0, False))
    assert idle_boundaries(fit, view, {0, 2}) == [1]


@pytest.mark.slow
def test_a_boundary_stays_if_its_large_step_is_spread_over_the_rock_beneath(bedded, true):
    model = nodes.with_boundary(true.model, 470 + 0 * true.model.depth[0])
    values = np.array(model.field.values)
    values[2] += 0.3 * np.clip((model.field.axes[1] - 490) / 60, 0, 1)
    view = replace(true, model=replace(model, field=replace(model.field, values=values)))
    fit = _field_rounds(bedded).fit(view, FieldProgress(None, 0, False))
    assert idle_boundaries(fit, view, {0, 2}) == []


TOP = jaxvel.DepthPicks(x=[500, 900, 1300], depth=[600, 450, 600], velocity=4480)
BASE = jaxvel.DepthPicks(x=[500, 900, 1300], depth=[610, 680, 610])


def test_picks_make_a_body_of_their_velocity_and_leave_the_rock_around_it(beds, true):
    model = with_picks(true.model, [TOP, BASE], true.grid.wavelength)
    x, z = np.array([200.0, 900, 1600]), np.array([380.0, 600, 730])
    expected = np.array(beds.model.sample(x, z))
    expected[1, 1] = 4480
    np.testing.assert_allclose(model.sample(x, z), expected, rtol=0.01)
    fixed = np.isfinite(fixed_velocities(model, [TOP, BASE]))
    assert fixed.any(axis=1).sum() == 1
    assert np.abs(model.field.axes[0][fixed.any(axis=0)] - 900).max() < 400


def test_picks_leave_no_flood_above_their_top_or_beneath_their_base(beds, true):
    flood = nodes.flooded(true.model, slice(1, None), 4480.0)  # from 300 m down
    top, base = replace(TOP, depth=[350, 350, 350]), replace(BASE, depth=[560, 560, 560])
    model = with_picks(flood, [top, base], true.grid.wavelength)
    above, inside, below = model.sample(X[2:3], np.array([330.0, 450, 640]))[0]
    assert above == pytest.approx(2130, rel=0.02)
    assert inside == pytest.approx(4480, rel=1e-3)
    assert below == pytest.approx(2100, rel=0.03)


def test_a_candidate_beside_picks_or_inside_their_body_is_not_a_new_boundary(true):
    picks = [replace(TOP, depth=[400, 400, 400]), replace(BASE, depth=[720, 720, 720])]
    model = with_picks(true.model, picks, true.grid.wavelength)
    is_inside = np.abs(np.asarray(model.knots.x) - 900) < 300
    for depth, expected in (430, True), (560, True), (950, False), (150, False):
        candidate = np.where(is_inside, depth, model.depth[0])
        assert (beside_picks(candidate, model, picks, true.grid.wavelength) is None) == expected


def test_a_boundary_that_leaves_a_picked_base_opens_no_sliver_along_it(true):
    wavelength, x = true.grid.wavelength, np.asarray(true.model.knots.x)
    picks = [replace(TOP, depth=[400, 400, 400]), replace(BASE, depth=[720, 720, 720])]
    model = with_picks(true.model, picks, wavelength)
    is_along = (x > 550) & (x < 750)
    course = beside_picks(np.where(is_along, 750.0, 1100), model, picks, wavelength)
    np.testing.assert_allclose(course, np.where(is_along, 720, 1100), atol=1)

    model = nodes.with_boundary(model, course)
    model = replace(model, depth=model.depth + 20)  # as if the rock above had become faster
    was_along = np.abs(model.depth - 740) < 1
    assert (was_along[:, is_along].sum(axis=0) == 2).all()
    shift = held_to_picks(model, picks, np.full(model.depth.shape, 15.0), wavelength, exactly=True)
    np.testing.assert_allclose(shift[:, is_along][was_along[:, is_along]], -20, atol=1)
    np.testing.assert_allclose(shift[model.depth > 1000], 15)

    for asked, allowed in (15.0, 15), (500.0, wavelength - 20):
        shift = np.full(model.depth.shape, asked)
        shift = held_to_picks(model, picks, shift, wavelength, exactly=False)
        np.testing.assert_allclose(shift[:, is_along][was_along[:, is_along]], allowed, atol=1)


def test_picks_that_end_in_a_thick_body_leave_it_open(true):
    wavelength, beyond = true.grid.wavelength, np.array([200.0, 1600])
    base = replace(BASE, depth=[400 + wavelength / 2, 720, 400 + 1.5 * wavelength])
    model = with_picks(true.model, [replace(TOP, depth=[400, 400, 400]), base], wavelength)
    depths = nodes.boundaries_at(model, beyond)
    assert (np.abs(depths[:, 0] - 400) < 1).sum() == 2
    assert np.abs(depths[:, 1] - base.depth[-1]).min() < 1


def test_bad_picks_are_refused_with_their_cause(beds, true):
    with pytest.raises(jaxvel.InputError, match="below all that the records can reach"):
        with_picks(true.model, [replace(TOP, depth=[6000, 4500, 6000])], 100)
    with pytest.raises(jaxvel.InputError, match="two share an x"):
        replace(TOP, x=[500, 900, 900])
    for options, words in (
        ({"uniform_layers": True}, "drop uniform_layers"),
        ({"layers": 2}, "other options fix their number"),
        ({"depth_picks": [replace(TOP, x=[5e4, 6e4, 7e4])]}, "outside the line"),
    ):
        with pytest.raises(jaxvel.InputError, match=words):
            jaxvel.Problem.from_survey(
                beds.survey, **{"depth_picks": [TOP], "processing": "none"} | options
            )


@pytest.mark.slow
def test_a_run_carries_on_from_a_result_and_holds_a_picked_velocity(beds, true):
    picks = [jaxvel.DepthPicks(x=[100, 1700], depth=[660, 660], velocity=2520)]
    start = nodes.with_laws(true.model, (0, 1800))
    options = {"start": start, "depth_picks": picks, "processing": "none"}
    problem = jaxvel.Problem.from_survey(beds.survey, **options)
    result = jaxvel.invert(problem, jaxvel.GaussNewtonUpdate())
    assert len(result.history) <= 7  # and so none of the approach
    np.testing.assert_allclose(result.model.sample(X, np.array([720.0])), 2520, rtol=2e-3)
    assert np.abs(np.asarray(result.model.depths(X)) - 650).min(axis=0).max() < 15
    above = Z[Z < 600]
    np.testing.assert_allclose(
        result.model.sample(X, above), beds.model.sample(X, above), rtol=0.03
    )


@pytest.mark.slow
def test_sparse_shots_give_flat_gathers_without_false_dips(beds, true):
    sources, wavelet = np.c_[200.0 * np.arange(10), np.zeros(10)], synthetic.Ricker(20.0)
    receivers = synthetic.split_spread(sources, channels=96, spacing=30.0)
    depths = np.array([300.0, 410, 530, 650, 780, 900])[:, None, None]
    times = 2 * beds.time(np.abs(receivers[..., 0] - sources[:, :1]) / 2, depths)
    options = {"wavelet": wavelet, "duration": 1.2, "dt": 0.004}
    survey = synthetic.kinematic_survey(sources, receivers, times, **options)
    problem = jaxvel.Problem.from_survey(survey, layers=2, processing="none")
    view = problem._image(true.model)
    middle = (view.points.x > 500) & (view.points.x < 1300) & (view.strength > 0.8)
    assert problem._imager.classes.blend is not None
    assert view.is_usable
    assert np.median(view.moveout[middle]) < 0.02
    assert np.percentile(np.abs(view.points.slope[middle]), 90) < 0.05
