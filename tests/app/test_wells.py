"""Wells, picks and start models as users bring them, on the small survey at x + 5000 m."""

from dataclasses import replace

import lasio
import numpy as np
import pytest

from jaxvel import InputError, MacroModel, WellTimes, load_run
from jaxvel.analysis.horizons.finding import Horizons
from jaxvel.app.config.hints import picks_on_survey, read_horizons
from jaxvel.app.config.model_check import model_doubts, scan_stacking
from jaxvel.app.config.schema import WellFileConfig
from jaxvel.app.config.wells import open_wells, place_wells
from jaxvel.app.runs.well_misfit import well_rows
from jaxvel.appraisal.wells import check_wells
from jaxvel.survey import Frame, measure_scales

FOOT, DATUM = 0.3048, 120.0
TURNED = Frame((431000.0, 6712000.0), (0.6, 0.8), DATUM)
DEPTHS, SPEEDS = np.array([400.0, 747.0]), np.array([2000.0, 2500.0])  # at local x = 900
TIMES, STACKING = np.array([[0.4], [0.6776]]), np.array([2000.0, 2218.5])  # of those layers
STACK = Horizons(np.array([900.0]), np.zeros(1), TIMES, TIMES > 0, STACKING, np.ones(2), 0.05)


@pytest.fixture
def placed(small_survey, tmp_path):
    survey = replace(small_survey.survey, frame=TURNED)

    def call(content, held_out=False, **keys):
        path, doubts = tmp_path / "well.txt", []
        content(path) if callable(content) else path.write_text(content)
        wells = open_wells(WellFileConfig(path=path, **keys), None, doubts.append)
        wells = place_wells(wells, survey, ("Sand", "Chalk"), doubts.append, held_out=held_out)
        check_wells([item for well in wells for item in well.data], TURNED, STACK)
        return wells, doubts

    return call


def las(curve="DT", unit="US/F", depth_unit="M", change=lambda z, values: values, **header):
    """A log from 100 m below the datum down, under a kelly bushing 25 m above that datum."""
    z = np.arange(100.25, 747, 0.5)
    speed = SPEEDS[np.searchsorted(DEPTHS, z)]
    values = {"US/F": 1e6 * FOOT / speed, "US/M": 1e6 / speed, "KM/S": speed / 1e3, "": speed}[unit]
    size, log = FOOT if depth_unit == "FT" else 1, lasio.LASFile()
    log.append_curve("DEPT", (z + 25) / size, unit=depth_unit)
    log.append_curve("GR", 0 * z + 80, unit="API")
    log.append_curve(curve, change(z, values), unit=unit)
    for key, value in ({"XCOORD": 900, "EKB": (DATUM + 25) / size} | header).items():
        log.params[key] = lasio.HeaderItem(key, "", value)
    return lambda path: log.write(str(path), wrap=unit == "US/M")


@pytest.mark.parametrize(
    "content",
    [
        "x,layer,depth,velocity\n900,1,400,2000\n900,2,747,2500",
        "X;Horizon;MD;TVD;Vint\n900;sand;410;400;2,0\n900;Chalk;800;747;2,5",
        f"x,layer,depth_ft,velocity\n900,1,{400 / FOOT},2000\n900,2,{747 / FOOT},2500",
        "x,layer,depth,velocity,KB\nm,-,km,km/s,m\n900,1,0.425,2,145\n900,2,0.772,2.5,145",
        "easting,northing,layer,TVDSS,vp\n431540,6712720,1,280,2000\n431540,6712720,2,627,2500\n"
        "431540,6712720,3,-999.25,-999.25",
    ],
)
def test_forms_of_ties(placed, content):
    (well,), _ = placed(content)
    ties = [(tie.x, tie.layer, tie.depth, tie.velocity) for tie in well.priors]
    np.testing.assert_allclose(ties, [(900, 1, 400, 2000), (900, 2, 747, 2500)])


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("x,depth,twt\n900,400,0.4\n900,747,0.6776", {}),
        ("TVD,OWT (ms)\n125,50\n425,200\n772,338.8", {"x": 900, "reference": 145}),
        (
            "x,depth,velocity\n"
            + "".join(f"900,{z},{2000 + 500 * (z > 400)}\n" for z in range(1, 747, 2)),
            {},
        ),
        (las(), {}),
        (las("AC", "US/M", "FT"), {}),
        (las("VP", "KM/S", XCOORD=431540, YCOORD=6712720), {}),
        (las(EKB=0, LMF="GL", EGL=145), {}),
        (las("MINE", EKB=7, XCOORD=1), {"curve": "mine", "reference": 145, "x": 900}),
        (
            las(
                change=lambda z, v: np.where(abs(z - 300) < 3, np.nan, np.where(z == 500.25, 1, v))
            ),
            {},
        ),
    ],
)
def test_forms_of_times_down_a_well(placed, content, keys):
    (well,), _ = placed(content, **keys)
    (log,) = well.priors
    times = np.interp([200, 400, 700], log.depths, log.times)
    np.testing.assert_allclose([log.x, *np.diff(times)], [900, 0.1, 0.12], rtol=1e-3)


def test_a_long_gap_splits_a_log(placed):
    (well,), doubts = placed(las(change=lambda z, v: np.where(abs(z - 400) < 50, np.nan, v)))
    speeds = [np.ptp(log.depths) / np.ptp(log.times) for log in well.data]
    np.testing.assert_allclose(speeds, SPEEDS, rtol=1e-5)
    assert "1 gap" in doubts[0]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("x,layer,depth\n900,1,1312\n900,2,2451", "well well has depths of 3.3 .* in feet"),
        ("x,depth,twt\n900,400,400\n900,747,678", "state its units"),
        ("x,depth,time\n900,400,0.4", "owt or twt"),
        ("x,depth,twt\n900,400,0.4\n900,500,0.3", "at a depth of 500"),
        ("x,layer,depth\n900,Salt,400", "layer 'Salt'"),
        ("x,layer,depth\n431540,1,400", "off the survey"),
        ("layer,depth\n1,400", "x=2500"),
        (las("DTS"), "curve=NAME"),
        (las(unit=""), "state its unit"),
    ],
)
def test_refusals(placed, content, words):
    with pytest.raises(InputError, match=words):
        placed(content)


def test_misfits_in_closed_form(placed):
    ties, logs = (placed(c, held_out=True)[0] for c in ("x,layer,depth\n900,1,500", las()))
    assert ties[0].priors == logs[0].priors == ()
    fast = MacroModel.from_layers([0, 1800], [400, 600], [2040, 2550, 9000])  # ends above the log
    tie, log = well_rows(ties + logs, fast, fast, TURNED, 0.05, None)
    assert (tie["depth_misfit"], tie["velocity_misfit"]) == (pytest.approx(20, abs=1e-3), None)
    assert (log["velocity_misfit"], log["depth_misfit"]) == pytest.approx((2, 2), abs=0.02)


def test_named_picks_on_the_map(small_survey, tmp_path):
    rows = [("Top B", 900, 678), ("Top C", 900, 400), ("Top C", 1000, -999.25), ("Top B", 400, 660)]
    lines = (f"{name},{431000 + 0.6 * x},{6712000 + 0.8 * x},{t}\n" for name, x, t in rows)
    (path := tmp_path / "picks.csv").write_text("horizon,x,y,TWT (ms)\n" + "".join(lines))
    horizons = read_horizons(path)
    assert list(horizons) == ["Top C", "Top B"]
    first, second = picks_on_survey(horizons, replace(small_survey.survey, frame=TURNED), path)
    np.testing.assert_allclose([*first, *second], [(900, 0.4), (400, 0.66), (900, 0.678)])
    with pytest.raises(InputError, match="m off the survey"):
        picks_on_survey(horizons, small_survey.survey, path)


@pytest.mark.slow
def test_a_model_is_checked_against_the_records(small_survey):
    scales, stacking = measure_scales(small_survey.survey), scan_stacking(small_survey.survey)
    x, z = [0.0, 2000.0], np.arange(0, 1500, 10.0)
    true = np.tile(np.interp(z, [395, 405, 750, 1000], [2000, 2500, 2500, 4000]), (2, 1))

    def doubts(velocity):
        return " ".join(model_doubts(MacroModel.from_grid(velocity, x, z), scales, stacking))

    assert doubts(true) == doubts(0.85 * true) == ""
    assert "units=ft/s" in doubts(true / FOOT)
    assert "upside down" in doubts(true[:, ::-1])
    assert "0.5" in doubts(np.full_like(true, 1200))


@pytest.mark.slow
def test_wells_and_a_stacking_table_from_the_command_line(
    jaxvel, line, made_up, tmp_path, monkeypatch
):
    seen = []
    monkeypatch.setattr(
        "jaxvel.app.runs.running.invert", lambda p, *_, **__: seen.append(p) or made_up(p)
    )
    las(XCOORD=5900, EKB=25)(tmp_path / "a.las")
    (tmp_path / "b.csv").write_text("layer,depth\n2,440")
    (tmp_path / "v.csv").write_text("time,vrms\n0.4,2000\n0.68,2220")
    wells = "--wells", tmp_path / "a.las", "--held-out-wells", f"{tmp_path / 'b.csv'},x=5500"
    start = "--start-model", tmp_path / "v.csv"
    done = jaxvel("invert", line, "--layers", 2, *wells, *start, "--out", tmp_path / "run")
    assert "misfit at the held-out well b: depth 9." in done.out
    priors = seen[0].priors
    assert (priors.wells, [type(log) for log, _ in priors.logs]) == ((), [WellTimes])
    np.testing.assert_allclose(np.exp(seen[0].start.log_velocity[:2, 16]), SPEEDS, rtol=0.01)
    log, tie = load_run(tmp_path / "run").summary["wells"]
    assert log["velocity_misfit"] < 1.5
    assert (tie["held_out"], tie["depth_misfit"]) == (True, pytest.approx(100 / 11, abs=0.5))
    assert "<h2>Wells</h2>" in (tmp_path / "run" / "report.html").read_text("utf-8")
