import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import BSpline, NdBSpline

from jaxvel import InputError, MacroModel
from jaxvel.model import Knots
from jaxvel.model.medium import Medium

pytestmark = pytest.mark.usefixtures("float64")


def breaks(start, spacing, count):
    return start + spacing * np.arange(-2, count + 2)


def test_curves_and_their_derivatives_match_scipy():
    rng, knots = np.random.default_rng(0), Knots.spanning(-100, 600, 10)
    coefficients, x = rng.normal(size=(1, 10)), rng.uniform(-100, 600, 50)
    reference = BSpline(breaks(-200, 100, 10), coefficients[0], 3)
    for order, found in enumerate(knots.evaluate(coefficients, 0, x)):
        np.testing.assert_allclose(found, reference(x, order), atol=1e-12)


def test_surfaces_and_their_slopes_match_scipy():
    rng, knots = np.random.default_rng(1), Knots.spanning(0j, 500 + 300j, 8)
    coefficients, xy = rng.normal(size=(2, 6, 8)), rng.uniform(0, [500, 300], (50, 2))
    reference = NdBSpline((breaks(-100, 100, 8), breaks(-100, 100, 6)), coefficients[1].T, 3)
    value, slope, bend = knots.evaluate(coefficients.reshape(2, -1), 1, xy @ [1, 1j])
    np.testing.assert_allclose(value, reference(xy), atol=1e-12)
    expected = reference(xy, nu=(1, 0)) + 1j * reference(xy, nu=(0, 1))
    np.testing.assert_allclose(slope, expected, atol=1e-12)
    expected = (reference(xy, nu=(2, 0)) + reference(xy, nu=(0, 2))) / 2
    np.testing.assert_allclose(bend, expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_any_parameters_give_ordered_boundaries_and_positive_velocities(seed):
    rng = np.random.default_rng(seed)
    fields = rng.normal(500, 400, (4, 12)), rng.normal(7, 2, (5, 12)), rng.normal(0, 5, 5)
    model = MacroModel(Knots.spanning(0, 900, 12), *map(jnp.asarray, fields))
    x = np.linspace(-200, 1100, 300)
    assert (np.diff(model.depths(x), axis=0, prepend=0) > -1e-9).all()
    assert (model.sample(x, np.linspace(0, 2000, 100)) > 0).all()


def test_vertical_time_and_rms_velocity_match_quadrature():
    model = MacroModel.from_layers([0, 1000], [400, 1000], [1600, 2500], gradients=[0.5, 1.2])

    def velocity(z):
        return 1600 + 0.5 * z if z < 400 else 2500 + 1.2 * (z - 400)

    time = 2 * quad(lambda z: 1 / velocity(z), 0, 1000, points=[400])[0]
    rms = np.sqrt(2 * quad(velocity, 0, 1000, points=[400])[0] / time)
    found = model.vertical_integrals(np.array([500.0]))
    np.testing.assert_allclose([found[0][1, 0], found[1][1, 0]], [time, rms], rtol=1e-8)


def test_a_poisson_solid_has_shear_waves_root_three_slower():
    model = MacroModel.from_layers([0, 1000], [400], [3000, 4000], gradients=[0.6, 0])
    grid = [500.0], [100.0, 700.0]
    np.testing.assert_allclose(model.shear(0.25).sample(*grid), model.sample(*grid) / 3**0.5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1, 0], [400], [2000]), "does not increase"),
        (([0, 1], [400], [2000, 2500, 3000]), "do not fit"),
        (([0, 1], [400], [-2000]), "not positive"),
        (([0, 1], [[400, 500, 600]], [2000]), "do not match x"),
    ],
)
def test_a_malformed_model_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        MacroModel.from_layers(*arguments)


@pytest.mark.parametrize(("epsilon", "delta"), [(0.2, 0.05), (0.3, 0.0), (0.1, 0.1)])
def test_the_direct_time_is_the_envelope_of_the_plane_waves(epsilon, delta):
    angle, slowness = np.radians(np.arange(0, 91, 5)), 1 / 2000
    x, z = 1000 * np.sin(angle), 1000 * np.cos(angle)
    sine = np.linspace(0, 1 - 1e-9, 20_000)[:, None] / np.sqrt(1 + 2 * epsilon)
    cosine = np.sqrt((1 - (1 + 2 * epsilon) * sine**2) / (1 - 2 * (epsilon - delta) * sine**2))
    exact = slowness * (sine * x + cosine * z).max(axis=0)
    medium = Medium(slowness, (epsilon, delta))
    np.testing.assert_allclose(medium.direct_time(x, z), exact, rtol=1e-3)
