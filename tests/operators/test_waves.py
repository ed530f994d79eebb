import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import hankel2
from taylor import taylor_order

from jaxvel.errors import InputError
from jaxvel.io import load_operator_table, save_operator_table
from jaxvel.model import MacroModel
from jaxvel.operators import (
    BeamOperator,
    EigenOperator,
    LocalOperator,
    PhaseShiftOperator,
    RayOperator,
    RecursiveOperator,
    develop,
)
from jaxvel.operators.tables import tabulate
from jaxvel.synthetic import Ricker, model_survey

FREQUENCY, DEPTH = 20.0, 600.0
X = np.linspace(-1200, 1200, 49)
LINE = np.linspace(-1500, 1500, 30)
STATIONS = np.stack([X, 0 * X], axis=-1)
# The angles within which the manual promises 2 %.
WIDEST = {
    RayOperator: 60,
    BeamOperator: 40,
    RecursiveOperator: 60,
    PhaseShiftOperator: 50,
    EigenOperator: 50,
    LocalOperator: 45,
}
pytestmark = pytest.mark.usefixtures("unoptimised")
green = eqx.filter_jit(lambda table, frequency: table.green(frequency))


def make(kind, reach=1500.0, depth=DEPTH):
    if kind is RayOperator:
        return kind()
    return kind(frequency=FREQUENCY, velocity=2000.0, extent=(-reach, reach), depth=depth)


def table_for(kind, model):
    return develop(make(kind), model, [[0, DEPTH]], STATIONS, max_frequency=FREQUENCY)


def field(kind, model):
    found = green(table_for(kind, model), jnp.asarray(FREQUENCY))
    return np.asarray(found.pressure[0]), np.asarray(found.dipole[0])


def layers(velocities, first=200.0, second=400.0):
    return MacroModel.from_layers(LINE, [first, second], velocities)


@pytest.mark.parametrize("kind", WIDEST)
def test_a_homogeneous_medium_gives_the_hankel_function(kind):
    pressure, dipole = field(kind, layers(3 * [2000], first=200 + 40 * np.sin(LINE / 400)))
    k, r = 2 * np.pi * FREQUENCY / 2000, np.hypot(X, DEPTH)
    inside = np.degrees(np.arctan(np.abs(X) / DEPTH)) <= WIDEST[kind]
    assert np.abs(pressure / (-0.25j * hankel2(0, k * r)) - 1)[inside].max() < 0.02
    assert np.abs(dipole / (-0.5j * k * DEPTH / r * hankel2(1, k * r)) - 1)[inside].max() < 0.02


@pytest.mark.parametrize("kind", list(WIDEST)[:4])
def test_flat_layers_give_the_sum_of_transmitted_plane_waves(kind):
    velocities = np.array([2000, 2300, 2600])
    along = np.linspace(-0.2, 0.2, 20001)
    omega = 2 * np.pi * FREQUENCY * (1 - 1e-3j)
    q = -1j * np.sqrt(along**2 - (omega / velocities[:, None]) ** 2)
    passed = (2 * q[1:] / (q[1:] + q[:-1])).prod(axis=0) * np.exp(-200j * q.sum(axis=0)) / q[-1]
    exact = np.exp(-1j * X[:, None] * along) @ passed * (along[1] - along[0]) / (4j * np.pi)
    exact *= np.exp(-omega.imag * np.hypot(X, DEPTH) / 2300)
    error = np.abs(field(kind, layers(velocities))[0] / exact - 1)
    assert error[np.abs(X) <= 400].max() < 0.05


@pytest.fixture(scope="module")
def lens():
    """A basin that focuses on the surface, and its field by finite differences."""
    model = layers([2000, 3000, 3000], 270 + 130 * np.exp(-((LINE / 220) ** 2)), 500)
    wavelet, dt = Ricker(FREQUENCY), 0.004
    options = {"wavelet": wavelet, "duration": 0.9, "dt": dt, "line_source": True}
    traces = np.asarray(model_survey(model, [[0, DEPTH]], STATIONS, **options).traces[0])
    spectrum = traces @ np.exp(-2j * np.pi * FREQUENCY * dt * np.arange(traces.shape[1])) * dt
    return model, spectrum / (2 / (np.sqrt(np.pi) * FREQUENCY * np.e))


@pytest.mark.parametrize("kind", [BeamOperator, RecursiveOperator, EigenOperator])
@pytest.mark.slow
def test_a_focus_matches_finite_differences(kind, lens):
    model, true = lens
    near = np.abs(X) <= 300
    assert np.abs(true[near]).max() > 1.8 * np.abs(true[near]).min()
    error = (field(kind, model)[0] - true)[near]
    assert np.linalg.norm(error) < 0.2 * np.linalg.norm(true[near])


@pytest.mark.parametrize("kind", [BeamOperator, RecursiveOperator, EigenOperator])
@pytest.mark.slow
def test_model_gradients_pass_the_taylor_test(kind, float64):
    start = MacroModel.from_layers(LINE, [110 + 20 * np.sin(LINE / 200)], [2100, 2500])
    points, stations = jnp.array([[-40.0, 190], [70, 220]]), jnp.asarray(STATIONS[20:29])
    weights = np.random.default_rng(0).normal(size=(2, 9))

    def value(change):
        model = MacroModel(
            start.knots,
            start.depth + 20 * change[:32],
            start.log_velocity + 0.1 * change[32:96].reshape(2, 32),
            start.gradient + change[96:],
        )
        waves = make(kind, 250.0, 220.0).waves(model, points, stations, jnp.array([1, 1]), 20.0)
        return (weights * waves.green(jnp.asarray(FREQUENCY)).dipole.real).sum()

    assert taylor_order(value, jnp.zeros(98)) > 1.8


@pytest.mark.slow
def test_arrivals_are_the_phase_and_modulus_of_the_field():
    # Split steps are inexact under a dip, so these arrivals are not merely those of the rays.
    model = layers([2000, 3000, 3000], 300 + 0.15 * LINE, 580)
    operator, point = make(PhaseShiftOperator), np.array([[0, DEPTH]], np.float32)
    arrivals = tabulate(operator, model, point, STATIONS[None])
    omega, near = 2 * np.pi * FREQUENCY, np.abs(X) <= 500

    def misfit(found):
        far_field = found.amplitude * np.exp(-1j * omega * found.time) / np.sqrt(8j * np.pi * omega)
        return np.abs(far_field[0] / field(PhaseShiftOperator, model)[0] - 1)[near].max()

    assert misfit(arrivals) < min(0.1, misfit(table_for(RayOperator, model).arrivals) / 2)
    ends = point, STATIONS[None].astype(np.float32), np.int32(2)
    guided = operator.guided_times(operator.guide(model, *ends), model, *ends)
    assert np.abs(guided - arrivals.time).max() < 1e-6


@pytest.mark.parametrize("kind", WIDEST)
def test_a_stored_table_comes_back_exactly(kind, tmp_path):
    table = table_for(kind, layers([2000, 2300, 2600]))
    save_operator_table(tmp_path / "table.npz", table)
    assert eqx.tree_equal(load_operator_table(tmp_path / "table.npz"), table)


def test_the_stored_form_is_pinned_and_checked(tmp_path):
    path = tmp_path / "table.npz"
    save_operator_table(path, table_for(BeamOperator, layers([2000, 2300, 2600])))
    arrays, whole = dict(np.load(path)), path.read_bytes()
    assert {key.removeprefix("table.") for key in arrays} == {
        *("layout", "points", "stations", "model.knots.start", "model.knots.spacing"),
        *("model.depth", "model.log_velocity", "model.gradient"),
        *(f"arrivals.{key}" for key in ("time", "amplitude", "direction", "slowness")),
        *(f"waves.{key}" for key in ("stations", "x", "time", "slowness", "decay", "weight")),
    }
    for change, words in (
        ({"layout": str(arrays["layout"]).replace('"version": 2', '"version": 3')}, "upgrade"),
        ({"layout": "{}"}, "not an operator table"),
        ({"table.points": np.zeros((5, 2))}, "damaged"),
        ({"table.waves.x": np.nan * arrays["table.waves.x"]}, "damaged"),
    ):
        np.savez(path, **arrays | change)
        with pytest.raises(InputError, match=words):
            load_operator_table(path)
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match="damaged"):
        load_operator_table(path)


@pytest.mark.parametrize(
    ("points", "top", "words"),
    [
        ([[0, 0, DEPTH]], 20, "in a 3-D model"),
        ([[9000, DEPTH]], 20, "extent"),
        ([[np.nan, DEPTH]], 20, "NaN"),
        ([[0, DEPTH]], 0, "max_frequency"),
        ([[0, DEPTH]], 1e5, "lower the band"),
    ],
)
def test_bad_requests_are_refused(points, top, words):
    with pytest.raises(InputError, match=words):
        develop(make(RecursiveOperator), layers(3 * [2000]), points, STATIONS, max_frequency=top)
