"""Surveys, volumes and models in three dimensions."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import segyio
import xarray as xr

from jaxvel.io import (
    load_model,
    read_and_describe,
    save_model,
    write_section,
    write_survey,
)
from jaxvel.model import Knots, MacroModel
from jaxvel.survey import Frame, Survey

NORTH_UP = Frame((431_250.0, 6_512_300.0), datum=120.5)
TURNED = Frame(NORTH_UP.origin, (0.6, -0.8), 120.5)


def on_map(frame, x, y):
    (east, north), (c, s) = frame.origin, frame.direction
    return np.stack([east + c * x - s * y, north + s * x + c * y], axis=-1)


def test_frame_both_ways():
    x, y = np.random.default_rng(0).uniform(-5000, 5000, (2, 3, 4)).astype("f4").astype(float)
    place = TURNED.to_map(jnp.asarray(x + 1j * y))
    np.testing.assert_allclose(place, on_map(TURNED, x, y), atol=1e-8, rtol=0)
    np.testing.assert_allclose(TURNED.to_local(place[..., 0], place[..., 1]), x + 1j * y, atol=1e-8)


@pytest.mark.parametrize("suffix", [".sgy", ".su", ".npz"])
@pytest.mark.parametrize("frame", [NORTH_UP, TURNED])
def test_cross_spread_round_trip(tmp_path, frame, suffix):
    shots = np.array([(25.0 * i, 100.0 * j, 0) for j in range(3) for i in range(9)])
    ends = np.repeat(shots, 27, axis=0), np.tile(shots[:, [1, 0, 2]], (27, 1))
    samples = np.random.default_rng(0).normal(size=(27 * 27, 8))
    samples[:, 0] = np.arange(27 * 27)
    write_survey(tmp_path / f"a{suffix}", Survey.from_traces(samples, *ends, dt=0.004, frame=frame))
    read = read_and_describe(tmp_path / f"a{suffix}")
    facts, back = read.description, read.survey
    assert (facts.dimensions, facts.shots, facts.channels, facts.direction) == (3, 27, 27, (1, 0))
    assert facts.shot_spacing == pytest.approx(25, abs=0.01)
    trace = np.asarray(back.traces[..., 0], int)
    np.testing.assert_array_equal(back.traces, samples.astype("f4")[trace])
    for end, found in zip(ends, (back.sources[:, None], back.receivers), strict=True):
        place = np.asarray(found[..., :2], float) + back.frame.origin
        assert np.abs(place - on_map(frame, end[trace, 0], end[trace, 1])).max() < 0.01


@pytest.mark.parametrize("frame", [NORTH_UP, TURNED])
def test_volumes(tmp_path, frame, refused):
    x, y, z = 12.5 * np.arange(5), 100 + 25.0 * np.arange(3), 10.0 * np.arange(7)
    values = np.random.default_rng(0).normal(size=(5, 3, 7)).astype("f4")
    place = on_map(frame, x[:, None], y)
    for suffix in "sgy", "su", "nc":
        write_section(tmp_path / f"a.{suffix}", values, x, z, frame, y=y, name="image")

    with segyio.open(tmp_path / "a.sgy") as file:
        assert (file.ilines.tolist(), file.xlines.tolist()) == ([1, 2, 3], [1, 2, 3, 4, 5])
        np.testing.assert_array_equal(segyio.tools.cube(file), values.transpose(1, 0, 2))
        np.testing.assert_array_equal(file.samples, z)
        for h in file.header:
            found = np.array([h[181], h[185]]) / abs(h[71])
            np.testing.assert_allclose(found, place[h[193] - 1, h[189] - 1], atol=0.01, rtol=0)
    with segyio.su.open(tmp_path / "a.su", iline=9, xline=13, endian="little") as file:
        np.testing.assert_array_equal(file.iline[2], values[:, 1])
    image = xr.load_dataset(tmp_path / "a.nc")["image"]
    np.testing.assert_array_equal(image.transpose("x", "y", "z"), values)
    np.testing.assert_allclose(np.dstack([image.easting, image.northing]), place, atol=1e-8, rtol=0)
    np.testing.assert_array_equal(image.y, place[0, :, 1] if frame.along_x else y)

    path = tmp_path / "a.nc"
    refused(lambda: write_section(path, values, x, z, frame, name="image"), "y for a volume")
    refused(lambda: write_section(path, values, y, z, frame, y=x, name="a"), "values[x, y, z]")


@pytest.mark.parametrize("double", [False, True])
def test_model_round_trip_is_exact(tmp_path, double, refused):
    rng, path = np.random.default_rng(0), tmp_path / "model.json"
    with jax.enable_x64(double):
        knots = Knots.spanning(0.1 - 7.3j, 1000 + 600j, 6)
        shapes = (2, knots.count), (3, knots.count), (3,)
        model = MacroModel(knots, *(jnp.asarray(rng.uniform(0, 9, shape)) for shape in shapes))
        save_model(path, model, NORTH_UP)
        back = load_model(path).model
    assert back.knots.shape == (6, 5)
    assert jax.tree.structure(back) == jax.tree.structure(model)
    for one, other in zip(jax.tree.leaves(back), jax.tree.leaves(model), strict=True):
        np.testing.assert_array_equal(one, other, strict=True)

    content = json.loads(path.read_text())
    for change, phrase in (
        ({"rows": 4}, "no grid"),
        ({"rows": 10}, "no grid"),
        ({"rows": 1}, "both"),
    ):
        path.write_text(json.dumps(content | {"knots": content["knots"] | change}))
        refused(lambda: load_model(path), "damaged", phrase)
