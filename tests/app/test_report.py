"""The report in a real browser, its figures from Python, and the export of uncertainty."""

import contextlib
import io
import shutil

import numpy as np
import pytest
import segyio
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

from jaxvel import InputError, Problem, load_run, plot, read_survey
from jaxvel.app.config.depth_picks import place_depth_picks, read_depth_table
from jaxvel.app.config.hints import read_picks
from jaxvel.app.report.page import deviation
from jaxvel.app.report.pictures import panel_at
from jaxvel.io import read_velocity_grid


@pytest.mark.slow
def test_a_result_with_a_field_and_other_layers(jaxvel, varied, tmp_path):
    run = load_run(varied)
    assert np.isnan(run.history["velocity_3"]).tolist()[-2:] == [True, False]
    np.testing.assert_allclose(run.layers["epsilon"], 0.02 * (run.layers["layer"] == 3))
    assert run.summary["layers"][2]["delta"] == pytest.approx(0.01)
    assert run.image.z[-1] > run.layers["z_base"].max()
    assert jaxvel("export", varied, "--out", tmp_path, "--format", "segy").code == 0
    grid = read_velocity_grid(tmp_path / "velocity.sgy")
    x, z = np.linspace(-690, 2590, 50), [50.0, 250.0, 600.0]
    found = grid.model.sample(x + run.frame.origin[0] - grid.frame.origin[0], z)
    np.testing.assert_allclose(found, run.model.sample(x, z), rtol=3e-4)


def test_the_expected_error_and_small_deviations_are_printed(jaxvel, varied, line):
    assert load_run(varied).summary["expected_error"] == {"velocity": 1.24, "depth": 0.004}
    words = "invert", line, "--start-velocity", 1700, "--out", varied, "--resume"
    printed = jaxvel(*words, "--depth-picks", varied / "depth-picks.csv").out
    assert "expected error: velocity 1.2 %, depth 0.0040 %" in printed
    assert "+/- 0.30 m/s" in printed
    assert [deviation(v) for v in (0.0, None, 3e-11, 120.4)] == ["?", "?", "3.0e-11", "120"]


def test_exported_deviations_mark_the_unilluminated_ground(jaxvel, varied, tmp_path):
    assert jaxvel("export", varied, "--out", tmp_path, "--dz", 12.5).code == 0
    velocity = xr.load_dataarray(tmp_path / "velocity.nc")
    x, z = np.meshgrid(velocity.x, velocity.z, indexing="ij")
    lit = (x > 5160) & (x < 6740) & (z < 770)
    dark = (x < 5140) | (x > 6760) | (z > 780)
    for name, exact in ("velocity_std", 10 + z / 10), ("depth_std", 1 + z / 100):
        grid = xr.load_dataarray(tmp_path / f"{name}.nc")
        np.testing.assert_allclose(grid.values[lit], exact[lit], rtol=0.03)
        assert np.isnan(grid.values[dark]).all()
        with segyio.open(tmp_path / f"{name}.sgy", ignore_geometry=True) as file:
            np.testing.assert_array_equal(file.trace.raw[:], grid.fillna(-999.25))
    epsilon = xr.load_dataarray(tmp_path / "epsilon.nc").sel(x=6000, method="nearest")
    np.testing.assert_allclose(epsilon.sel(z=[300, 600]), [0, 0.02])

    folder = shutil.copytree(varied, tmp_path / "run")
    np.savez(folder / "appraisal.npz", version=2)
    assert "upgrade" in jaxvel("export", folder).error
    np.savez(folder / "appraisal.npz", version=1, x=[0.0])
    assert "appraisal.npz is missing or damaged" in jaxvel("export", folder).error


@pytest.fixture(scope="module")
def problem(line):
    return Problem.from_survey(read_survey(line), layers=2)


def test_gathers_and_panels_tell_a_right_model_from_a_wrong_one(problem):
    def measures(start):
        images = plot.depth_images(problem, problem.with_start(start).start)
        gather = images.gathers.sel(x=5900, method="nearest").sel(z=slice(200, 520))
        depths = abs(gather.sel(offset=slice(0, 520))).idxmax("z")
        panel = panel_at(images, 5900)
        own = abs(panel.z + panel.lag * start[0] / 2 - start[0] * 0.2) < 60
        focus = panel.where(own).stack(at=["lag", "z"]).idxmax().item()
        return float(np.ptp(depths.values)), *focus

    (flat, lag, depth), (curved, wrong_lag, _) = measures([2000, 2500]), measures([2200, 2500])
    assert flat <= 10 < 20 <= curved
    assert depth == pytest.approx(400, abs=30)
    assert (lag, wrong_lag) == pytest.approx((0, 0.4 * (1 - (2000 / 2200) ** 2)), abs=0.015)


def test_the_figures_take_and_return_axes(varied, problem):
    run, axes = load_run(varied), Figure().subplots(3, 3).ravel()
    grids, images = run.grids(), plot.depth_images(problem, run.model)
    drawn = [
        plot.section(grids.velocity, axes[0], image=run.image),
        plot.section(grids.depth_std, axes[1]),
        plot.image(run.image, axes[2]),
        plot.boundaries(run.layers, axes[3]),
        plot.interval_velocities(run.layers, axes[4]),
        plot.image_gather(images, 5900, axes[5]),
        plot.focus_panel(images, 5900, axes[6]),
        plot.profile(grids.velocity, 5900, axes[7], std=grids.velocity_std),
        plot.stack(problem, axes[8]),
    ]
    assert drawn == list(axes)
    np.testing.assert_array_equal(axes[0].images[0].get_array().T, grids.velocity)
    velocity, depth = axes[7].lines[0].get_data()
    np.testing.assert_allclose(np.interp([300, 600], depth, velocity), [2000, 2500], rtol=0.011)
    np.testing.assert_allclose(np.median(axes[8].lines[0].get_ydata()), 0.4, atol=0.005)
    with pytest.raises(InputError, match="select one"):
        plot.image(run.image.expand_dims(y=[0.0, 1.0]), axes[2])


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    if (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("needs chromium")
    with api.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium)


@contextlib.contextmanager
def opened(browser, folder, scripts=True):
    """The page, checked to log no error and to ask for nothing but itself."""
    address, complaints = (folder / "report.html").as_uri(), []
    size = {"width": 1200, "height": 1000}
    with browser.new_context(viewport=size, offline=True, java_script_enabled=scripts) as context:
        page = context.new_page()
        page.on("pageerror", complaints.append)
        page.on("console", lambda message: complaints.append(message.text))
        page.on("request", lambda request: request.url == address or complaints.append(request.url))
        page.goto(address)
        yield page
    assert complaints == []


def pixels(element):
    return np.asarray(Image.open(io.BytesIO(element.screenshot())).convert("RGB"), float)


def pointer(page, part, x, y):
    """Where on the screen the data of a section, or of the stack, have this position."""
    data = page.locator(f"{part} script").evaluate("own => JSON.parse(own.textContent)")
    (area := page.locator(f"{part} .area")).scroll_into_view_if_needed()
    box = area.bounding_box()
    across, down = np.interp(x, data["across"], [0, 1]), np.interp(y, data["down"], [0, 1])
    return box["x"] + across * box["width"], box["y"] + down * box["height"]


def test_the_page_reads_without_scripts(browser, varied):
    assert (varied / "report.html").stat().st_size < 10e6
    with opened(browser, varied, scripts=False) as page:
        assert page.locator(".status").inner_text().startswith("Expected error: 1.2 % in velocity")
        assert page.locator("img.unscripted").is_visible()
        assert page.locator("#time-picks polyline").count() == 2
        assert page.locator("#depth-picks polyline").count() == 1
        assert page.locator("button:visible, canvas:visible").count() == 0
        for title in "Start model", "Velocity uncertainty", "Residual moveout", "Velocity":
            page.get_by_text(title, exact=True).click()
            assert page.locator(".views img:visible").get_attribute("alt").startswith(f"{title},")


def test_a_click_shows_what_lies_there(browser, varied):
    with opened(browser, varied) as page:
        (canvas := page.locator(".live canvas")).wait_for()
        page.mouse.click(*pointer(page, ".station", 5600, 600))
        words = page.locator("output").inner_text().split()
        x, z, before, after, spread = (float(w) for w in words if w[0].isdigit())
        assert (x, z) == pytest.approx((5600, 600), abs=30)
        assert (before, after, spread) == pytest.approx((1700, 2500, 70), rel=0.02)

        # Peaks are dark: the first reflector is at 400 m after, and 15 % shallower before.
        picture, deepest = pixels(canvas).mean(axis=-1), float(load_run(varied).image.z[-1])
        depth = (np.arange(len(picture)) * 520 / len(picture) - 30) / 440 * deepest
        shallow = (depth > 200) & (depth < 520)
        found = [depth[shallow][picture[shallow, column].argmin()] for column in (110, 314)]
        assert found == pytest.approx([340, 400], abs=20)

        page.locator(".station .area").press("ArrowRight")
        assert float(page.locator("output").inner_text().split()[3]) > x
        page.locator(".zoom").check()
        assert np.abs(pixels(canvas).mean(axis=-1)[:500] - picture[:500]).mean() > 5


def downloaded(page, name, folder):
    with page.expect_download() as download:
        page.get_by_role("button", name=f"Save {name}").click()
    assert download.value.suggested_filename == name
    download.value.save_as(folder / name)
    return folder / name


def test_edited_horizons_are_saved_as_picks(browser, varied, line, tmp_path):
    def saved():
        return read_picks(downloaded(page, "picks.csv", tmp_path))

    with opened(browser, varied) as page:
        editor = page.locator("#time-picks")
        first, second = saved()
        page.mouse.move(*pointer(page, "#time-picks", 5600, 0.3))
        page.mouse.down()
        page.mouse.move(*pointer(page, "#time-picks", 6000, 0.3), steps=5)
        page.mouse.up()
        times = np.interp([5400, 5700, 5900, 6200], *saved()[0].T)
        np.testing.assert_allclose(times, [0.4, 0.3, 0.3, 0.4], atol=0.005)
        editor.get_by_role("button", name="Undo").click()
        np.testing.assert_array_equal(saved()[0], first)

        editor.get_by_role("button", name="Delete").click()
        np.testing.assert_array_equal(saved(), [second])
        editor.get_by_role("button", name="Add").click()
        for x, time in (5300, 0.41), (6500, 0.39):
            page.mouse.click(*pointer(page, "#time-picks", x, time))
        editor.locator("select").select_option(label="Horizon 2")
        editor.get_by_role("button", name="Redraw").click()
        page.mouse.click(*pointer(page, "#time-picks", 5900, 0.68))
        picks = saved()
    assert [len(own) for own in picks] == [2, 1]
    np.testing.assert_allclose(picks[0], [[5300, 0.41], [6500, 0.39]], rtol=0.007)
    tracked = Problem.from_survey(read_survey(line), picks=picks).horizons.times
    np.testing.assert_allclose(np.median(tracked, axis=1), [0.4, 0.678], atol=0.006)


def test_boundaries_drawn_in_depth_are_saved_as_depth_picks(browser, varied, line, tmp_path):
    def saved():
        path = downloaded(page, "depth-picks.csv", tmp_path)
        return place_depth_picks(read_depth_table(path), survey, path)

    survey = read_survey(line)
    with opened(browser, varied) as page:
        editor = page.locator("#depth-picks")
        (given,) = saved()
        assert (given.x, given.depth, given.velocity) == ((5400, 5900), (390, 410), None)

        editor.get_by_role("button", name="Add").click()
        editor.get_by_label("Velocity below").fill("4480")
        page.mouse.click(*pointer(page, "#depth-picks", 6200, 300))
        assert editor.locator("option").all_inner_texts() == ["Boundary 1", "New boundary"]
        page.mouse.click(*pointer(page, "#depth-picks", 5700, 200))
        drawn, kept = saved()
        assert (kept, drawn.velocity) == (given, 4480)
        np.testing.assert_allclose([drawn.x, drawn.depth], [[5700, 6200], [200, 300]], atol=5)

        editor.locator("select").select_option(label="Boundary 2")
        assert editor.get_by_label("Velocity below").input_value() == ""
        editor.get_by_label("Velocity below").fill("2500")
        assert [picks.velocity for picks in saved()] == [4480, 2500]
        editor.get_by_role("button", name="Undo").click()
        assert saved() == [drawn, given]
        for _ in range(2):
            editor.get_by_role("button", name="Delete").click()
        assert editor.get_by_role("button", name="Save").is_disabled()
