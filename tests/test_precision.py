"""NVIDIA cards and TPUs round the factors of a matrix product, unless its precision is set."""

import jax
import jax.numpy as jnp
import mirror
import numpy as np
import pytest

from jaxvel.model import Knots
from jaxvel.operators import PhaseShiftOperator, RayOperator
from jaxvel.processing import TauP
from jaxvel.redatuming import cdp_gathers, migrate_elastic, migrate_shots

X, Z = np.array([-60.0, 0.0, 60.0]), np.arange(400, 601, 50.0)
STEPS = PhaseShiftOperator(frequency=15.0, velocity=2000.0, extent=(-1100.0, 1100.0), depth=600.0)


def test_a_plain_product_is_caught(lowered):
    with pytest.raises(AssertionError):
        lowered(lambda matrix: matrix @ matrix, jnp.eye(3))


def test_splines_and_slant_stacks(lowered):
    knots, transform = Knots.spanning(0.0, 1.0, 8), TauP([0, 10], [0, 1e-3], samples=16, dt=0.004)
    assert "dot_general" in lowered(knots.fit, jnp.linspace(0, 1, 20), jnp.ones(20))
    assert "dot_general" in lowered(
        lambda v: transform.gathers(transform.stack(v)), jnp.ones((2, 16))
    )


@pytest.mark.parametrize("operator", [RayOperator(), STEPS], ids=["rays", "phase-shift"])
def test_migration_by_frequency(lowered, operator):
    survey = mirror.records([0.0])

    def image(model):
        return migrate_shots(survey, model, X, Z, band=mirror.BAND, operator=operator)

    assert "dot_general" in lowered(image, mirror.model())


def test_the_kernel_and_its_gradient(lowered):
    survey, points = mirror.records([0.0]), mirror.at_depth(0, Z)

    def energy(model):
        return (cdp_gathers(survey, model, points, max_lag=0.1).traces ** 2).sum()

    assert "dot_general" in lowered(jax.grad(energy), mirror.model())


def test_elastic_migration(lowered):
    medium = {"p_velocity": 2000 + 0 * Z, "s_velocity": 1000 + 0 * Z, "density": 2000 + 0 * Z}

    def image(motion):
        force = np.ones((2, 2, 64))
        return migrate_elastic(motion, force, [0, 1e-4], Z, **medium, dt=0.008, band=(3, 25))

    assert "dot_general" in lowered(image, jnp.ones((2, 2, 2, 64)))
