"""The slices through a 3-D run's volumes, in a real browser."""

import dataclasses
import json
import re

import numpy as np
import pytest
import xarray as xr
from app.test_report import browser, opened, pixels  # noqa: F401

from jaxvel import Result, load_run, synthetic, write_survey
from jaxvel.app.cli import main
from jaxvel.app.report.volumes import packed_volumes
from jaxvel.appraisal.result import Appraisal
from jaxvel.chain.fit.layers import Uncertainty
from jaxvel.survey import Frame

ORIGIN, DIPS = 5000 + 9000j, (-8, 5)


def floor(place):
    return 400 + np.tan(np.radians(DIPS)) @ [(place - ORIGIN).real, (place - ORIGIN).imag]


def made_up(problem, *_, **__):
    """The true layer over a half-space that is faster to the east, and slower to the north."""
    start, z = problem.start, np.arange(0, 901, 25.0)
    x = np.asarray(start.knots.x)
    places = x + complex(*problem.frame.origin)
    below = 3000 + (places - ORIGIN).real - 0.5 * (places - ORIGIN).imag
    velocities = np.log([2000 + 0 * below, below]).astype(np.float32)
    depth = floor(places)[None].astype(np.float32)
    model = dataclasses.replace(start, depth=depth, log_velocity=velocities)
    spread = np.ones((1, len(x)))
    lit = np.where(np.abs(places - ORIGIN)[:, None] < 330, 1, np.nan)
    appraisal = Appraisal(
        x, z, lit * (10 + z / 10), lit * (1 + z / 100), np.nan * lit * z, 1, 1, {}
    )
    uncertainty = Uncertainty(x, spread, spread, np.zeros(1))
    return Result(model, "converged", (), (), uncertainty, 0.1, (0.9,), (), appraisal)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    sources, receivers = (
        [(x, y, 0) for x in range(-400, 401, step) for y in range(-400, 401, step)]
        for step in (160, 50)
    )
    times = synthetic.plane_layer_times(
        sources, receivers, depths=[400], velocities=[2000], dips=[DIPS]
    )
    options = {"wavelet": synthetic.Ricker(15.0), "duration": 0.9, "dt": 0.008}
    survey = synthetic.kinematic_survey(sources, receivers, times, **options)
    path, frame = tmp_path_factory.mktemp("volumes") / "area.sgy", Frame((5000.0, 9000.0))
    write_survey(path, dataclasses.replace(survey, frame=frame))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxvel.app.runs.running.invert", made_up)
        words = "invert", path, "--layers", 1, "--processing", "none", "--out", path.parent / "run"
        assert main(list(map(str, words))) == 0
    return path.parent / "run"


@pytest.mark.slow
def test_sliders_and_clicks_move_through_the_volumes(browser, folder):  # noqa: F811
    def readout():
        words = page.locator(".volumes output").inner_text()
        x, y, z, velocity, _, *errors = map(float, re.findall(r"[\d.]+(?= m)", words))
        return x + 1j * y, z, velocity, errors

    def depth_of_peak(top, height, column):
        """The depth of the darkest pixel in a column of a panel."""
        inside = pixels(canvas).mean(axis=-1)[top + 2 : top + height - 2, column]
        return (inside.argmin() + 2.5) / height * bottom

    image = load_run(folder).image
    bottom, left, right = float(image.z[-1]), float(image.x[0]), float(image.x[-1])
    with opened(browser, folder) as page:
        (canvas := page.locator(".volumes.live canvas")).wait_for()
        for name, value in ("Cross-line (x)", 130), ("In-line (y)", 80), ("Depth", 180):
            page.get_by_label(name, exact=True).fill(str(value))
        place, z, velocity, errors = readout()
        assert place.real == pytest.approx(left + 0.65 * (right - left), abs=1)
        east, north = (place - ORIGIN).real, (place - ORIGIN).imag
        assert east > 50 > -50 > north
        assert velocity == pytest.approx(3000 + east - 0.5 * north, abs=3)
        assert errors == pytest.approx([10 + z / 10, 1 + z / 100], rel=0.03)

        # The in-line is drawn from 80 to 510 pixels, and the cross-line from 590 to 990.
        page.locator(".volumes").get_by_text("Image", exact=True).click()
        for share in 0.35, 0.6:
            x, y = (float(v[0] + share * (v[-1] - v[0])) for v in (image.x, image.y))
            found = [
                depth_of_peak(30, 320, round(v)) for v in (80 + 430 * share, 590 + 400 * share)
            ]
            true = floor(x + 1j * place.imag), floor(place.real + 1j * y)
            assert found == pytest.approx(true, abs=15)

        # The depth slice is a square of 340 pixels, with north at the top.
        south, north = float(image.y[0]), float(image.y[-1])
        for share in 0.25, 0.75:
            canvas.click(position={"x": 80 + 340 * share, "y": 420 + 340 * share})
            true = complex(left + share * (right - left), north - share * (north - south))
            assert readout()[0] == pytest.approx(true, abs=8)
            assert depth_of_peak(420, 340, 720) == pytest.approx(floor(true), abs=15)

        canvas.click(position={"x": 85, "y": 100})  # at the edge of the in-line
        assert readout()[1:] == (pytest.approx(70 / 320 * bottom, abs=5), 2000, [])
        assert "uncertainty unknown" in page.locator(".volumes output").inner_text()
    with opened(browser, folder, scripts=False) as page:
        assert page.locator(".volumes canvas:visible").count() == 0
        assert page.locator("img.unscripted:visible").count() == 2


def test_the_volumes_of_a_large_survey_take_less_than_ten_megabytes():
    def volume(dims, *shape, **attributes):
        axes = {dim: np.linspace(0, 9000, size) for dim, size in zip(dims, shape, strict=True)}
        values = np.broadcast_to(np.linspace(1, 2, shape[-1], dtype=np.float32), shape)
        return xr.DataArray(values, axes, dims, attrs=attributes)

    xyz, units = tuple("xyz"), {"velocity_std": "m/s", "depth_std": "m", "moveout": "periods"}
    maps = xr.Dataset({key: volume(xyz, 9, 9, 9, units=unit) for key, unit in units.items()})
    velocity, gathers = volume(xyz, 64, 64, 160), volume(("x", "y", "offset", "z"), 8, 8, 16, 400)
    packed = packed_volumes(velocity, velocity, maps, volume(xyz, 160, 240, 400), gathers)
    assert len(packed["views"]) == 6
    assert len(json.dumps(packed)) < 10e6
