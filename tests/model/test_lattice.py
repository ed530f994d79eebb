"""Columns and fields over an area, against SciPy's interpolation."""

import json
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from jaxvel import InputError, MacroModel
from jaxvel.io import load_model, save_model
from jaxvel.model import Field, Knots, nodes
from jaxvel.model.lattice import Lattice
from jaxvel.survey import Frame

COLUMNS = Lattice(-100 + 50j, 150.0, (7, 5))
AXES = 50 + 150.0 * np.arange(5), -100 + 150.0 * np.arange(7), -20 + 90.0 * np.arange(9)  # y, x, z


def scattered(rng, count=200):
    return rng.uniform(-300, 1000, count) + 1j * rng.uniform(-100, 800, count)


def reference(values, x, *z):
    at = [np.clip(v, a[0], a[-1]) for v, a in zip((x.imag, x.real, *z), AXES, strict=False)]
    return RegularGridInterpolator(AXES[: len(at)], COLUMNS.unfolded(values))(tuple(at))


@pytest.fixture(scope="module")
def model():
    rng, knots = np.random.default_rng(0), Knots.spanning(-100 + 50j, 800 + 650j, 9)
    values = jnp.asarray(rng.normal(0, 0.03, (3, 35, 9)))
    field = Field(jnp.array([-100.0, 50, -20]), jnp.array([150.0, 90]), values, rows=5)
    depth = jnp.asarray(rng.normal([[250], [500]], 30, (2, knots.count)))
    return MacroModel(knots, depth, jnp.full((3, knots.count), np.log(2000)), jnp.zeros(3), field)


@pytest.mark.parametrize("seed", range(3))
def test_columns_interpolate_linearly_and_are_level_beyond(seed):
    rng = np.random.default_rng(seed)
    values, x = rng.normal(size=35), scattered(rng)
    np.testing.assert_allclose(COLUMNS.interpolate(values, x), reference(values, x), atol=1e-12)
    assert (COLUMNS.nearest(x) == np.abs(x[:, None] - COLUMNS.x).argmin(axis=1)).all()
    line = Lattice(-100.0, 150.0, (7,))
    np.testing.assert_allclose(
        line.interpolate(values[:7], x.real), np.interp(x.real, line.x, values[:7])
    )


def test_parts_of_a_lattice_keep_their_positions():
    np.testing.assert_allclose(COLUMNS.every(2).x, COLUMNS.x[COLUMNS.is_every(2)])
    inner = COLUMNS.between(0 + 190j, 510 + 510j)
    assert (inner.start, inner.shape) == (50 + 200j, (4, 3))
    assert COLUMNS.between(5000 + 0j, 6000 + 0j).shape == (2, 2)


def test_a_field_is_trilinear_with_the_derivatives_of_its_differences(model):
    rng, field = np.random.default_rng(1), model.field
    x, z = scattered(rng), rng.uniform(-50, 800, 200)
    value, across, down = field.evaluate(1, x, z)

    def moved(sideways, deeper):
        return reference(np.asarray(field.values[1], float), x + sideways, z + deeper)

    np.testing.assert_allclose(value, moved(0, 0), atol=1e-6)
    for found, step in (across.real, (1e-4, 0)), (across.imag, (1e-4j, 0)), (down, (0, 1e-4)):
        np.testing.assert_allclose(found, (moved(*step) - moved(0, 0)) / 1e-4, atol=1e-7)
    np.testing.assert_allclose(np.diagonal(field.sample(x, z)[1]), value, atol=1e-6)


def test_the_host_sees_the_same_model(model):
    x, z = scattered(np.random.default_rng(2), 40), np.linspace(0, 700, 30)
    np.testing.assert_allclose(nodes.boundaries_at(model, x), model.depths(x), atol=0.01)
    np.testing.assert_allclose(nodes.velocities_at(model, x, z), model.sample(x, z), rtol=1e-5)


def test_a_field_over_an_area_is_stored_as_version_3(model, tmp_path):
    model = replace(model, thomsen=jnp.array([[0, 0], [0.2, 0.1], [0.1, -0.1]]))
    save_model(path := tmp_path / "model.json", model, Frame())
    assert eqx.tree_equal(load_model(path).model, model)
    content = json.loads(path.read_text())
    assert content["version"] == 3
    for change in {"version": 2}, *({"field": content["field"] | {"rows": n}} for n in (1, 4)):
        path.write_text(json.dumps(content | change))
        with pytest.raises(InputError, match="damaged"):
            load_model(path)
