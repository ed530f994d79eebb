import equinox as eqx
import jax
import jax.numpy as jnp
import mirror
import numpy as np
import pytest

from jaxvel.errors import InputError
from jaxvel.operators import PhaseShiftOperator, RayOperator
from jaxvel.redatuming import Redatumed, migrate_shots, migrate_target
from jaxvel.survey import Frame

X, Z = np.array([-60.0, 0.0, 60.0]), np.arange(400, 601, 5.0)
STEPS = PhaseShiftOperator(frequency=15.0, velocity=2000.0, extent=(-1100.0, 1100.0), depth=600.0)


def wavelet_on_the_reflector(x):
    delay = 2 * (Z - mirror.depth(x)[:, None]) * np.cos(mirror.DIP) / mirror.VELOCITY
    return mirror.COEFFICIENT * mirror.ricker(delay)


def zero_offset(relief):
    x = np.arange(-800, 801, 10.0)
    points = mirror.at_depth(x, 250 + relief * np.sin(x / 250))
    time = mirror.reflection_time(points, points)[:, None]
    traces = mirror.COEFFICIENT * mirror.ricker(mirror.DT * np.arange(128) - time)
    return Redatumed(jnp.asarray(traces, float), jnp.asarray(points, float), mirror.DT, Frame())


@pytest.mark.parametrize("operator", [RayOperator(), STEPS], ids=["rays", "phase-shift"])
@pytest.mark.slow
def test_deconvolution_gives_the_reflection_coefficient(operator):
    survey = mirror.records([0.0])
    image = migrate_shots(survey, mirror.model(), X, Z, band=mirror.BAND, operator=operator)
    assert np.abs(image - wavelet_on_the_reflector(X)).max() < 0.12 * abs(mirror.COEFFICIENT)


def test_correlation_also_holds_the_power_of_the_source():
    options = {"band": mirror.BAND, "imaging": "correlation"}
    image = migrate_shots(mirror.records([0.0]), mirror.model(), X, Z, **options)
    time = np.hypot(X[:, None], Z) / mirror.VELOCITY
    assert np.abs(image * time - wavelet_on_the_reflector(X)).max() < 0.12 * abs(mirror.COEFFICIENT)


@pytest.mark.parametrize("relief", [0, 40])
def test_the_target_is_imaged_from_a_flat_or_curved_datum(relief):
    data = zero_offset(relief)
    image = migrate_target(data, mirror.model(), X, Z, band=mirror.BAND, operator=STEPS)
    assert np.abs(image - wavelet_on_the_reflector(X)).max() < 0.04 * abs(mirror.COEFFICIENT)


@pytest.mark.parametrize("target", [False, True], ids=["shots", "target"])
@pytest.mark.slow
def test_migration_passes_the_dot_and_taylor_tests(target, float64, unoptimised):
    data, model = zero_offset(40) if target else mirror.records([0.0]), mirror.model()
    random, options = np.random.default_rng(0), {"band": (12.0, 16.0), "operator": STEPS}
    weights = random.normal(size=(len(X), len(Z[::8])))

    def weighted(traces, step):
        records = eqx.tree_at(lambda s: s.traces, data, traces)
        moved = eqx.tree_at(lambda m: m.log_velocity, model, model.log_velocity + step)
        image = (migrate_target if target else migrate_shots)(records, moved, X, Z[::8], **options)
        return (weights * image).sum()

    value = jax.jit(jax.value_and_grad(weighted, (0, 1)))
    traces = jnp.asarray(random.normal(size=data.traces.shape))
    forward, (adjoint, slope) = jax.device_get(value(traces, 0.0))
    assert np.vdot(adjoint, traces) == pytest.approx(forward, rel=1e-10)
    far, near = (abs(value(traces, h)[0] - forward - h * slope) for h in (4e-4, 1e-4))
    assert far / near > 4**1.8


def test_bad_requests_are_refused():
    survey, model, band = mirror.records([0.0]), mirror.model(), mirror.BAND
    with pytest.raises(InputError, match="correlation"):
        migrate_shots(survey, model, X, Z, band=band, imaging="ratio")
    with pytest.raises(InputError, match="increasing"):
        migrate_shots(survey, model, X, Z[::-1], band=band)
    with pytest.raises(InputError, match="phase-shift"):
        migrate_target(zero_offset(0), model, X, Z, band=band, operator=RayOperator())
