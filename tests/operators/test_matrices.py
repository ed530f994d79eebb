import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special
from taylor import taylor_order

from jaxvel.model import MacroModel
from jaxvel.operators import (
    EigenOperator,
    LocalOperator,
    PhaseShiftOperator,
    least_squares_inverse,
    matched_inverse,
    rayleigh_matrix,
)
from jaxvel.operators.waves.hankel import hankel

X = np.arange(-3000, 3001, 20.0)
LEVEL = np.stack([X, 0 * X], axis=-1)
SAMPLING = {"frequency": 20.0, "velocity": 2000.0, "extent": (0.0, 1.0), "depth": 1.0}
pytestmark = pytest.mark.usefixtures("unoptimised")


def homogeneous():
    return MacroModel.from_layers([-3000, 3000], [5000], [2000])


def source_field(at):
    return special.hankel2(0, 2 * np.pi * 20 / 2000 * np.hypot(at[:, 0], 600 - at[:, 1]))


@pytest.mark.parametrize("order", [0, 1])
def test_hankel_functions_match_scipy(order):
    x = np.geomspace(1e-4, 60, 400, dtype=np.float32)
    found = jax.jit(hankel, static_argnums=0)(order, x)
    assert np.abs(found / special.hankel2(order, x.astype(float)) - 1).max() < 3e-5


@pytest.mark.parametrize("relief", [0, 40])
@pytest.mark.parametrize(("gap", "tolerance"), [(5, 0.04), (300, 0.02)])
def test_rayleigh_matrices_extrapolate_between_plane_and_curved_surfaces(relief, gap, tolerance):
    nodes = np.stack([X, 300 + relief * np.sin(X / 400)], axis=-1)
    targets = nodes - (7, gap)
    taper = np.sin(np.pi / 2 * np.minimum((3000 - np.abs(X)) / 1000, 1)) ** 2
    found = rayleigh_matrix(homogeneous(), nodes, targets, 20.0) @ (taper * source_field(nodes))
    assert np.abs(found / source_field(targets) - 1)[np.abs(X) <= 600].max() < tolerance


def test_inverses_undo_the_extrapolation_and_least_squares_restores_losses():
    forward = rayleigh_matrix(homogeneous(), LEVEL + np.array([0, 300]), LEVEL, 20.0)
    packet = np.exp(-((X / 250) ** 2) + 0.02j * X)

    def error(invert, matrix):
        return np.abs(invert(matrix) @ (matrix @ packet) - packet).max()

    assert error(matched_inverse, forward) < 0.01
    assert error(least_squares_inverse, 0.7 * forward) < 0.01
    assert error(matched_inverse, 0.7 * forward) == pytest.approx(0.51, abs=0.01)


@pytest.mark.slow
def test_rayleigh_matrices_pass_the_dot_and_taylor_tests(float64):
    start = MacroModel.from_layers([-3000, 3000], [5000], [2000], gradients=[0.5])
    nodes, random = np.stack([X, 300 + 40 * np.sin(X / 400)], -1)[130:170], np.random.default_rng(0)
    u, v = random.normal(size=(2, 40)) + 1j * random.normal(size=(2, 40))
    forward = rayleigh_matrix(start, nodes, LEVEL[130:170], 20.0)
    assert np.vdot(v, forward @ u) == pytest.approx(np.vdot(matched_inverse(forward) @ v, u), 1e-12)

    def value(change):
        velocity = start.log_velocity + 0.05 * change
        model = MacroModel(start.knots, start.depth, velocity, start.gradient + change[:, 0])
        return (v @ rayleigh_matrix(model, nodes, LEVEL[130:170], 20.0) @ u).real

    assert taylor_order(value, jnp.zeros((2, 32))) > 1.8


@pytest.mark.parametrize(
    ("kind", "least", "most"),
    [(EigenOperator, 0, 0.002), (LocalOperator, 0, 0.01), (PhaseShiftOperator, 0.02, 0.2)],
)
def test_a_step_through_varying_velocity_against_the_matrix_exponential(kind, least, most):
    index = np.arange(128)
    wavenumber = 2 + 0.4 * np.sin(2 * np.pi * index / 128)
    second = linalg.circulant(np.fft.ifft(-((2 * np.pi * np.fft.fftfreq(128)) ** 2)).real)
    root = linalg.sqrtm(second + np.diag(wavenumber**2) - 1e-9j * np.eye(128))
    packet = np.exp(-(((index - 90) / 8) ** 2) + 0.8j * index)
    step = jax.jit(kind(**SAMPLING).step)
    found = step(jnp.asarray(packet[None]), jnp.asarray(wavenumber), jnp.asarray(1.0))[0]
    assert least <= np.abs(found - linalg.expm(-1j * root) @ packet).max() < most


def test_the_eigenvalue_operator_amplifies_nothing_in_a_random_medium():
    wavenumber = jnp.asarray(np.random.default_rng(1).uniform(0.8, 2.6, 64))
    matrix = jax.jit(EigenOperator(**SAMPLING).step)(jnp.eye(64) + 0j, wavenumber, jnp.asarray(1.0))
    assert 0.99 < np.linalg.norm(matrix, 2) < 1 + 1e-5
