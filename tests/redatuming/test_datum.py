import equinox as eqx
import jax
import jax.numpy as jnp
import mirror
import numpy as np
import pytest

from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.operators import PhaseShiftOperator, RayOperator, develop
from jaxvel.redatuming import redatum, residual_moveout
from jaxvel.redatuming.frequency import datum
from jaxvel.survey import Survey, condition, measure_scales
from jaxvel.synthetic import Ricker, model_survey

X = np.arange(-200, 201, 25.0)
FLAT, CURVED = mirror.at_depth(X, 200), mirror.at_depth(X, 190 + 40 * np.sin(X / 100))
OPTIONS = {"band": mirror.BAND, "duration": 0.4, "max_angle": 90}
TIMES = mirror.DT * np.arange(101)


@pytest.fixture(scope="module")
def survey():
    return mirror.records()


def table_for(survey, points, velocity=mirror.VELOCITY):
    return develop(RayOperator(), mirror.model(velocity), points, survey.stations, max_frequency=50)


def misfit(found, true):
    return np.abs(found - true).max() / np.abs(true).max()


@pytest.mark.parametrize("points", [FLAT, CURVED], ids=["flat", "curved"])
def test_the_output_is_what_the_datum_would_have_recorded(survey, points):
    table = table_for(survey, points)
    whole = redatum(survey, table, prestack=True, **OPTIONS)
    true = mirror.response(points[:, None], points, TIMES)
    # The ends of the line leave a false event well before the true one.
    after = mirror.reflection_time(points[:, None], points)[..., None] - 0.06 < TIMES
    assert misfit(np.asarray(whole.traces) * after, true * after) < 0.12
    assert misfit(whole.zero_offset[8] * after[8, 8], true[8, 8] * after[8, 8]) < 0.05
    assert misfit(redatum(survey, table, **OPTIONS).traces, whole.zero_offset) < 1e-5


@pytest.mark.parametrize("prestack", [False, True])
def test_stacked_shot_records_equal_full_redatuming(survey, prestack):
    table = table_for(survey, CURVED)
    shots, whole = (
        redatum(survey, table, prestack=prestack, by_shot=by_shot, **OPTIONS).traces
        for by_shot in (True, None)
    )
    assert 0 < misfit(shots, whole) < 1e-5


def test_chunks_of_frequencies_change_nothing(survey, monkeypatch):
    table = table_for(survey, FLAT)
    whole = redatum(survey, table, **OPTIONS).traces
    monkeypatch.setattr(datum, "_CHUNK_BYTES", 300_000)
    assert 0 < misfit(redatum(survey, table, **OPTIONS).traces, whole) < 1e-5


@pytest.mark.slow
def test_redatuming_passes_the_dot_and_taylor_tests(float64, unoptimised):
    survey, model = mirror.records([-200, 0, 200]), mirror.model()
    operator = PhaseShiftOperator(frequency=15.0, velocity=1900.0, extent=(-1e3, 1e3), depth=200.0)
    table = develop(operator, model, FLAT[::4], survey.stations, max_frequency=16.0)
    random = np.random.default_rng(0)
    weights = random.normal(size=(5, 101))

    def value(traces, change):
        records = eqx.tree_at(lambda s: s.traces, survey, traces)
        moved = eqx.tree_at(
            lambda t: t.waves.model.log_velocity, table, model.log_velocity + change
        )
        return (weights * redatum(records, moved, band=(12.0, 16.0), duration=0.4).traces).sum()

    traces = jnp.asarray(random.normal(size=survey.traces.shape))
    both = jax.jit(jax.value_and_grad(value, (0, 1)))
    forward, (adjoint, slope) = jax.device_get(both(traces, 0.0))
    assert np.vdot(adjoint, traces) == pytest.approx(forward, rel=1e-10)
    far, near = (abs(both(traces, h)[0] - forward - h * slope) for h in (4e-4, 1e-4))
    assert far / near > 4**1.8


@pytest.mark.slow
def test_residual_moveout_restores_the_stack_after_a_velocity_error(survey):
    reflections = condition(survey, measure_scales(survey), mute_velocity=np.inf)
    traces, options = [], OPTIONS | {"max_angle": 60}
    for factor in 1, 1.07:
        points = mirror.at_depth(X, factor * (mirror.depth(X) - 60))
        table = table_for(survey, points, factor * mirror.VELOCITY)
        found = residual_moveout(reflections, table)
        late = 2 * 440 / mirror.VELOCITY * (np.hypot(1, factor) - np.sqrt(2))
        assert float(found.moveout[8]) == pytest.approx(late, abs=0.005)
        traces += [
            redatum(survey, table, delay=d, **options).traces[8] for d in (None, found.delay)
        ]
    right, untouched, wrong, mended = traces
    assert misfit(untouched, right) < 0.2
    assert misfit(mended, right) < 0.5 * misfit(wrong, right)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"band": (200, 300)}, "Nyquist"),
        ({"duration": -1}, "duration"),
        ({"max_angle": 120}, "max_angle"),
    ],
)
def test_bad_options_are_refused(survey, change, words):
    with pytest.raises(InputError, match=words):
        redatum(survey, table_for(survey, FLAT), **OPTIONS | change)


def test_a_table_for_other_stations_is_refused(survey):
    table = develop(RayOperator(), mirror.model(), FLAT, survey.stations + 1, max_frequency=50)
    with pytest.raises(InputError, match="not this survey's"):
        redatum(survey, table, **OPTIONS)


@pytest.mark.slow
@pytest.mark.long
def test_the_least_squares_inverse_is_truer_beneath_a_hard_boundary():
    """Against finite differences with the stations on the datum; one shot stands for all."""
    hard = MacroModel.from_layers([-1500, 1500], [120, 600], [1500, 3000, 3600])
    x, options = np.arange(-900, 901, 20.0), {"wavelet": Ricker(10.0), "duration": 0.9, "dt": 0.008}

    def reflection(depth, offsets):
        ends = [(0, depth)], mirror.at_depth(offsets, depth)
        cut = MacroModel.from_layers([-1500, 1500], [120, 600], [1500, 3000, 3000])
        both = (model_survey(m, *ends, **options).traces[0] for m in (hard, cut))
        return np.subtract(*both)

    lags = np.arange(-1800, 1801, 20.0)
    source, receiver = (v.ravel() for v in np.meshgrid(x, x, indexing="ij"))
    traces = reflection(0, lags)[np.searchsorted(lags, receiver - source)]
    ends = (mirror.at_depth(v, 0) for v in (source, receiver))
    survey, true = Survey.from_traces(traces, *ends, dt=0.008), reflection(260, lags)[90, :34]
    points = mirror.at_depth(np.arange(-800, 801, 40.0), 260)
    table = develop(RayOperator(), hard, points, survey.stations, max_frequency=28)
    errors = {}
    for inverse in "matched", "least-squares":
        found = redatum(survey, table, band=(1.5, 28), duration=0.264, inverse=inverse).traces[20]
        errors[inverse] = np.linalg.norm(found - true) / np.linalg.norm(true)
    assert errors["least-squares"] < min(0.2, errors["matched"] / 2)
