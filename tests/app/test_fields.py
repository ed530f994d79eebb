"""Models with a field or anisotropy in files, in other frames and as a start."""

import json
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import segyio
import xarray as xr

from jaxvel import InputError, MacroModel, Problem, misalignment, plan_gathers
from jaxvel.app.config.hints import model_for_survey, open_model
from jaxvel.app.runs import checkpoints
from jaxvel.app.runs.layer_table import carried_names, sample_layers, vertical_time
from jaxvel.io import load_model, save_model, write_section
from jaxvel.io.results.models import SavedModel
from jaxvel.io.seismic.segy.encoding import write_traces
from jaxvel.model import Field
from jaxvel.solvers import Checkpoint
from jaxvel.survey import Frame

X, Z = np.arange(-700, 2600, 25.0), np.arange(0, 1000, 10.0)
VELOCITY = 2000 + 0.1 * X[:, None] + 0.6 * Z + 80 * np.sin(X[:, None] / 200) * np.cos(Z / 90)
TURNED = Frame((431000.0, 6712000.0), (0.6, 0.8), 120.0)


@pytest.fixture(scope="module")
def model():
    values = np.random.default_rng(0).normal(0, 0.03, (3, 12, 9))
    field = Field(jnp.array([-300.0, -20.0]), jnp.array([210.0, 110.0]), jnp.asarray(values))
    layers = MacroModel.from_layers(
        [0, 1800], [[380, 420], [700, 800]], [2000, 2500, 3000], gradients=[0.4, 0.2, 0]
    )
    return replace(layers, field=field, thomsen=jnp.array([[0, 0], [0.2, 0.1], [0.1, -0.1]]))


def test_files_keep_every_bit(model, tmp_path):
    save_model(path := tmp_path / "model.json", model, TURNED)
    content = json.loads(path.read_text())
    assert content["version"] == 2
    assert eqx.tree_equal(load_model(path).model, model)
    state = Checkpoint(model, 1, 2, np.ones((2, 1), bool), False, ())
    stored = json.loads(json.dumps(checkpoints.encode(state)))
    assert eqx.tree_equal(checkpoints.decode(stored).model, model)
    for key in "field", "thomsen":
        del stored["fields"]["model"]["fields"][key]
    assert checkpoints.decode(stored).model.blocky

    field = content["field"]
    for change in (
        {"version": 1},
        {"thomsen": [[0, 0]]},
        {"thomsen": [[-0.6, 0]] * 3},
        {"field": field | {"spacing": [0, 1]}},
        {"field": field | {"values": field["values"][:2]}},
        {"field": field | {"values": [[[0, 0], [0]]] * 3}},
    ):
        path.write_text(json.dumps(content | change))
        with pytest.raises(InputError, match="damaged"):
            load_model(path)


def test_the_field_moves_with_a_reversed_line_under_another_datum(model, small_survey):
    reversed_line = Frame((431000 + 0.6 * 1700, 6712000 + 0.8 * 1700), (-0.6, -0.8), 150.0)
    survey = replace(small_survey.survey, frame=reversed_line)
    moved = model_for_survey(SavedModel(model, TURNED, ()), survey)
    np.testing.assert_allclose(moved.sample(1700 - X, Z + 33), model.sample(X, Z + 3), rtol=1e-4)
    np.testing.assert_array_equal(moved.thomsen, model.thomsen)


def test_linear_laws_keep_the_vertical_time(model):
    x = np.linspace(0, 1800, 7)
    layers, z = sample_layers(model, x), np.arange(0.05, 900, 0.1)
    time = np.cumsum(0.1 / np.asarray(model.sample(x, z), float), axis=1)
    exact = [np.interp(base, z + 0.05, t) for base, t in zip(layers["z_base"].T, time, strict=True)]
    np.testing.assert_allclose(vertical_time(layers).cumsum(axis=0).T, exact, rtol=1e-4)
    layers = sample_layers(MacroModel.from_grid(1500 + 0 * X[:, None] + 0.7 * Z, X, Z), x)
    np.testing.assert_allclose(layers["velocity_top"], 1500, rtol=1e-4)
    np.testing.assert_allclose(layers["gradient"], 0.7, rtol=1e-3)


def test_names_follow_their_boundaries(model):
    more = MacroModel.from_layers([0, 1800], [30, 400, 760, 1200], [2000, 2000, 2500, 3000])
    assert carried_names(("Sand", "Chalk"), model, more) == ("", "Sand", "Chalk", "")


def test_a_grid_with_uneven_axes_and_air_above_the_ground():
    columns, rows = [0, 1, 3, 4, 8, 9], [0, 1, 2, 4, 7]
    given = VELOCITY[np.ix_(columns, rows)]
    with_air = np.where(np.arange(5) < 1, [[0], [np.nan]] * 3, given)
    found = MacroModel.from_grid(with_air, X[columns], Z[rows]).sample(X[columns], Z[rows])
    np.testing.assert_allclose(found, given[:, [1, 1, 2, 3, 4]], rtol=1e-5)
    for values, x, words in (-given, X[columns], "negative"), (given.T, X[columns], "shape"):
        with pytest.raises(InputError, match=words):
            MacroModel.from_grid(values, x, Z[rows])


def placed(path, survey, frame):
    return model_for_survey(open_model(path), replace(survey, frame=frame))


@pytest.mark.parametrize("suffix", [".sgy", ".su", ".nc"])
@pytest.mark.parametrize(("frame", "scale"), [(TURNED, 1), (Frame((5.0, 0.0), datum=0.01), 1e-4)])
def test_exported_grids_are_models(small_survey, tmp_path, suffix, frame, scale):
    path, x, z = tmp_path / f"v{suffix}", scale * X, scale * (Z + 20)
    write_section(path, VELOCITY, x, z, frame, name="velocity", units="m/s")
    survey = replace(small_survey.survey, stations=scale * small_survey.survey.stations)
    found = placed(path, survey, replace(frame, datum=frame.datum + 30 * scale))
    np.testing.assert_allclose(found.sample(x, z + 30 * scale), VELOCITY, rtol=1e-4)


def plain_segy(path, values=VELOCITY, interval=10000, word=segyio.su.cdpx):
    segyio.tools.from_array2D(str(path), values.astype(np.float32), dt=interval)
    with segyio.open(path, "r+", ignore_geometry=True) as file:
        for header, x in zip(file.header, X, strict=True):
            header.update({word: round(10 * x), segyio.su.scalco: -10})


def plain_su(path, **headers):
    options = {"binary": {}, "text": [], "byte_order": "little"}
    write_traces(path, VELOCITY, interval=0, headers=headers, **options)


def plain_netcdf(path, **coords):
    grid = xr.DataArray(VELOCITY.T / 1e3, coords, ("depth", "x"), "vp", {"units": "km/s"})
    grid.to_netcdf(path, engine="scipy")


PLAIN = {
    "cdp.sgy": plain_segy,
    "source.segy": lambda path: plain_segy(path, VELOCITY / 1e3, 10, segyio.su.sx),
    "v.su": lambda path: plain_su(path, d1=10, d2=25, f2=X[0]),
    "v.nc": lambda path: plain_netcdf(path, x=("x", X / 1e3, {"units": "km"}), depth=Z),
}


@pytest.mark.parametrize("name", PLAIN)
def test_grids_of_other_programs_lie_along_the_survey(small_survey, tmp_path, name):
    PLAIN[name](tmp_path / name)
    found = placed(tmp_path / name, small_survey.survey, TURNED)
    np.testing.assert_allclose(found.sample(X, Z), VELOCITY, rtol=1e-4)


def test_a_grid_without_its_spacing_or_position_is_refused(tmp_path):
    for name, write, words in (
        ("a.sgy", lambda path: plain_segy(path, word=segyio.su.offset), "byte 181"),
        ("b.su", lambda path: plain_su(path, d1=10), "d2 and f2"),
        ("c.su", lambda path: plain_su(path, d2=25), "no depth step"),
        ("d.nc", lambda path: plain_netcdf(path, depth=Z), "a coordinate x"),
        (
            "e.nc",
            lambda path: plain_netcdf(path, x=X, depth=("depth", Z, {"units": "s"})),
            "in 's'",
        ),
        ("f.nc", lambda path: path.write_text("velocities"), "as NetCDF"),
    ):
        write(tmp_path / name)
        with pytest.raises(InputError, match=words):
            open_model(tmp_path / name)


@pytest.mark.slow
def test_a_grid_starts_the_layers_that_the_data_show(small_survey):
    given = MacroModel.from_grid(small_survey.model.sample(X, Z), X, Z)
    problem = Problem.from_survey(small_survey.survey, start=given)
    assert problem.given_start is given
    assert problem.with_start(2000).given_start is None
    x = np.linspace(400, 1400, 5)
    np.testing.assert_allclose(problem.start.top_velocities(x)[:2].T, [[2000, 2500]] * 5, rtol=0.01)


@pytest.mark.slow
def test_the_chain_takes_a_model_with_a_field(small_survey, model):
    problem = Problem.from_survey(small_survey.survey, layers=2, start=[2000, 2500])
    faint = replace(problem.start, field=replace(model.field, values=model.field.values / 10))
    plan = plan_gathers(problem, faint)
    again = plan.model(plan.velocities)
    np.testing.assert_allclose(again.depth, faint.depth, rtol=1e-4)
    assert eqx.tree_equal(again.field, faint.field)
    strong = replace(faint, field=replace(model.field, values=2 * model.field.values))
    good, bad = (misalignment(m, problem.reflections, plan) for m in (again, strong))
    assert 2 * good < bad
