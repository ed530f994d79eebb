"""Redatuming and migration in 3-D, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.signal import hilbert

import jaxvel
from jaxvel import synthetic
from jaxvel.app.cli import main
from jaxvel.io import read_traces
from jaxvel.model import Knots
from jaxvel.operators import BeamOperator

VELOCITY, DEPTH, SLOPE, WAVELET = 2000.0, 420.0, np.array([0.08, -0.05]), synthetic.Ricker(12.0)
DIPS = [tuple(np.degrees(np.arctan(SLOPE)))]


def model(below=VELOCITY):
    knots = Knots.spanning(-1500 - 1500j, 1500 + 1500j, 8)
    depth = 200 + 0.05 * knots.x.imag
    velocity = jnp.log(jnp.array([[VELOCITY], [below]])) * jnp.ones(knots.count)
    return jaxvel.MacroModel(knots, depth[None], velocity, jnp.zeros(2))


def grid(x, y, z=0.0):
    x, y = np.meshgrid(x, y)
    return np.column_stack([x.ravel(), y.ravel(), z + 0 * x.ravel()])


def reflection_time(sources, receivers):
    normal = np.append(-SLOPE, 1) / np.sqrt(1 + SLOPE @ SLOPE)
    height = DEPTH * normal[2] - sources @ normal
    return np.linalg.norm(sources + 2 * height[..., None] * normal - receivers, axis=-1) / VELOCITY


def survey(sources, receivers):
    time = reflection_time(sources[:, None], receivers)[None]
    options = {"wavelet": WAVELET, "duration": 0.8, "dt": 0.008}
    return synthetic.kinematic_survey(sources, receivers, time, amplitudes=1 / time, **options)


@pytest.mark.slow
@pytest.mark.long
def test_beams_give_the_greens_function_to_forty_degrees():
    reach = 600 * np.tan(np.radians(np.arange(0, 41, 10)))
    stations = np.column_stack([0.8 * reach, -0.6 * reach, 0 * reach])
    beams = BeamOperator(frequency=20.0, velocity=VELOCITY, extent=(-1500, 1500), depth=600.0)
    uniform, layered, rays = (
        jaxvel.develop(operator, model(below), [[0, 0, 600]], stations, max_frequency=45)
        for operator, below in ((beams, VELOCITY), (beams, 2700), (jaxvel.RayOperator(), 2700))
    )
    r = np.hypot(reach, 600)
    for frequency in 20.0, 45.0:
        exact = np.exp(-2j * np.pi * frequency * r / VELOCITY) / (4 * np.pi * r)
        np.testing.assert_allclose(uniform.green(frequency).pressure[0], exact, rtol=0.03)
        np.testing.assert_allclose(
            *(t.green(frequency).pressure for t in (layered, rays)), rtol=0.03
        )


@pytest.mark.slow
def test_prestack_redatuming_gives_the_response_at_the_datum_and_its_zero_offset_stack():
    stations = grid(*2 * [np.arange(-400, 401, 40.0)])
    records, points = survey(stations, stations), grid([-50, 0, 50], [-40, 40], 150.0)
    table = jaxvel.develop(
        jaxvel.RayOperator(), model(), points, records.stations, max_frequency=32
    )
    options = {"band": (1.5, 32), "duration": 0.4, "max_angle": 80}
    whole = jaxvel.redatum(records, table, prestack=True, **options)
    stacked = jaxvel.redatum(records, table, by_shot=True, memory=2e7, **options).traces
    np.testing.assert_allclose(whole.zero_offset, stacked, atol=1e-4 * np.abs(stacked).max())
    time = reflection_time(points[:, None], points)[..., None]
    true = WAVELET(0.008 * np.arange(51) - time) / time
    late = 0.008 * np.arange(51) > time - WAVELET.period / 8  # the area's edges leave a precursor
    assert np.abs(whole.traces - true)[late].max() < 0.1 * true.max()


@pytest.fixture(scope="module")
def cables(tmp_path_factory):
    folder, sources = tmp_path_factory.mktemp("cables"), grid(*2 * [np.arange(-240, 241, 60.0)])
    records = survey(sources, synthetic.split_spread(sources, channels=24, spacing=30.0))
    jaxvel.write_survey(folder / "area.sgy", records)
    jaxvel.save_model(folder / "model.json", model(), records.frame)
    common = "--mute-velocity inf --x-range -60,60 --y-range -60,60 --dx 60 --overwrite"
    return folder, [
        str(folder / "area.sgy"),
        "--model",
        str(folder / "model.json"),
        *common.split(),
    ]


@pytest.mark.parametrize(
    "operator", ["rays", "marine", pytest.param("beams", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_the_command_migrates_a_plane_to_its_depth(cables, operator):
    (folder, words), depths = cables, ["--z-range", "330,510", "--dz", "10"]
    out = ["--operator", operator, "--out", str(folder / "image.nc")]
    assert main(["migrate", *words, *depths, *out]) == 0
    image = xr.load_dataarray(folder / "image.nc").transpose("x", "y", "z")
    envelope = np.abs(hilbert(image.values.astype(float), 64))[..., : len(image.z)] ** 4
    true = DEPTH + SLOPE[0] * image.x + SLOPE[1] * image.y
    np.testing.assert_allclose(envelope @ image.z.values / envelope.sum(axis=-1), true, atol=5)


def test_the_marine_operator_redatums_from_disk_and_names_its_limits(cables, capsys):
    folder, words = cables
    words = ["redatum", *words, "--operator", "marine", "--out", str(folder / "datum.sgy")]
    assert main([*words, "--depth", "150", "--memory", "1MB"]) == 0
    envelope = np.abs(hilbert(read_traces(folder / "datum.sgy").samples))
    points = grid(*2 * [[-60, 0, 60]], 150.0)
    np.testing.assert_allclose(
        0.008 * envelope.argmax(1), reflection_time(points, points), atol=0.008
    )
    assert main([*words, "--boundary", "1"]) == 1
    assert "boundary cannot be used with the marine operator" in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_redatums_to_a_boundary_from_disk(cables):
    folder, words = cables
    out = ["--boundary", "1", "--memory", "1MB", "--out", str(folder / "boundary.sgy")]
    assert main(["redatum", *words, *out]) == 0
    envelope = np.abs(hilbert(read_traces(folder / "boundary.sgy").samples))
    points = grid(*2 * [[-60, 0, 60]], 200.0)
    points[:, 2] += 0.05 * points[:, 1]
    true = reflection_time(points, points)
    # The edges of so small an area leave a precursor, which draws the envelope's peak forward.
    np.testing.assert_allclose(0.008 * envelope.argmax(1), true, atol=WAVELET.period / 5)
