"""Boundaries in depth as users bring them, from the table to the problem."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxvel import DepthPicks, InputError, Problem, load_run, read_survey
from jaxvel.app.config.depth_picks import place_depth_picks, read_depth_table, write_depth_picks
from jaxvel.app.report.pictures import image_axes
from jaxvel.survey import Frame

FOOT = 0.3048
TURNED = Frame((431000.0, 6712000.0), (0.6, 0.8), 120.0)
TOP = DepthPicks(x=[500, 1000], depth=[300, 350], velocity=4480)
BASE = DepthPicks(x=[500, 1000], depth=[320, 600])


@pytest.fixture
def placed(small_survey, tmp_path):
    def call(content, survey=small_survey.survey):
        path = tmp_path / "picks.csv"
        content(path) if callable(content) else path.write_text(content)
        return place_depth_picks(read_depth_table(path), replace(survey, frame=TURNED), path)

    return call


@pytest.mark.parametrize(
    "content",
    [
        lambda path: write_depth_picks(path, [TOP, BASE]),
        "boundary,x,depth,velocity\n7,1000,600,\n9,1000,350,4480\n7,500,320\n9,500,300\n9,500,300",
        "Salt\n\nHorizon;X;Z (km);Vint\nTop;500;0,3;4,48\nTop;700;-999,25;\nTop;1000;0,35;\n"
        "Base;500;0,32;\nBase;1000;0,6;",
        "layer,easting,northing,elevation,velocity\nm,m,m,m,ft/s\n"
        f"a,431300,6712400,-180,{4480 / FOOT}\na,431600,6712800,-230,\n"
        "b,431300,6712400,-200,\nb,431600,6712800,-480,",
    ],
)
def test_forms_of_depth_picks(placed, content):
    top, base = placed(content)
    for found, meant in (top, TOP), (base, BASE):
        np.testing.assert_allclose([found.x, found.depth], [meant.x, meant.depth])
    assert (top.velocity, base.velocity) == (pytest.approx(4480), None)


def test_boundaries_are_ordered_where_they_overlap(placed):
    rows = "long,0,100\nlong,1600,900\nunder,0,200\nunder,200,300\nover,1400,600\nover,1600,700"
    assert [own.depth[0] for own in placed(f"boundary,x,depth\n{rows}")] == [600, 100, 200]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("time\n1,500,0.4\n1,900,0.5", "use --picks for times"),
        ("depht\n1,500,400\n1,900,500", "did you mean 'depth'"),
        ("depth,elevation\n1,500,400,-280\n1,900,500,-380", "keep one"),
        ("z\n1,500,400\n1,900,-500", "line 3: the pick is not below the survey's datum"),
        ("elevation\n1,500,400\n1,900,500", "elevation of 120 m"),
        ("depth\n1,500,0.4\n1,900,0.5", "state their unit"),
        ("depth\n1,500,40000\n1,900,50000", "state their unit"),
        ("depth\n1,431540,400\n1,431940,500", "off the survey"),
        ("y,depth\n1,431300,6712400,400\n1,431600,,500", "line 3: y is empty"),
        ("depth\ntop,500,400\ntop,700,400\ntpo,900,500", "'tpo' .* only one pick"),
        ("depth\n1,500,400\n1,900,400\n1,900,500", "two depths at x = 900"),
        ("depth\n1,500,400\n1,700,300\n1,900,400\n1,750,500\n1,600,480", "as two boundaries"),
        ("depth,velocity\n1,500,400,3000\n1,900,500,3100", "from 3000 to 3100"),
        ("depth,velocity\n1,500,400,14700\n1,900,500,", "line 2: .* `velocity .ft/s.`"),
        ("depth,velocity\n1,500,400,0\n1,900,500,", "leave the cell empty"),
    ],
)
def test_impossible_depth_picks_are_refused(placed, content, words):
    with pytest.raises(InputError, match=words):
        placed(f"boundary,x,{content}")


def test_depth_picks_are_refused_in_an_area(placed, small_survey):
    areal = replace(small_survey.survey, stations=small_survey.survey.stations[:, [0, 0, 1]])
    with pytest.raises(InputError, match="3-D"):
        placed("boundary,x,y,depth\n1,500,0,400\n1,900,0,500", areal)


@pytest.mark.slow
def test_a_run_and_depth_picks_start_the_next(jaxvel, varied, line, tmp_path, monkeypatch):
    def build(survey, **options):
        seen.append(options)
        return from_survey(survey, **options)

    def stop(problem, *_, **__):
        seen.append(problem)
        raise InputError("far enough")

    seen, earlier, from_survey = [], load_run(varied).model, Problem.from_survey
    monkeypatch.setattr(Problem, "from_survey", build)
    monkeypatch.setattr("jaxvel.app.runs.running.invert", stop)
    command = "invert", line, "--start-model", varied, "--out", tmp_path, "--depth-picks"
    assert "far enough" in jaxvel(*command, varied / "depth-picks.csv", "--no-sharp-boundaries").err
    options, problem = seen
    assert options["depth_picks"] == [DepthPicks(x=[5400, 5900], depth=[390, 410])]
    assert (options["sharp_boundaries"], problem.fixed_boundaries) == (False, False)
    assert earlier.field is not None
    jax.tree.map(np.testing.assert_array_equal, problem.given_start, earlier)

    (other := tmp_path / "other.csv").write_text("boundary,x,depth\n1,5400,390\n1,5900,420")
    refusal = jaxvel(*command, other, "--no-sharp-boundaries", "--resume").err
    assert "begun with other depth picks;" in refusal


@pytest.mark.slow
def test_the_image_under_a_flood_reaches_the_end_of_the_records(line):
    problem = Problem.from_survey(read_survey(line), layers=2)
    flood = DepthPicks(x=[5400, 5900], depth=[300, 300], velocity=4480)
    bottom = image_axes(problem, problem.start, [flood])["z"][-1]
    end = float(problem.reflections.survey.times[-1])
    assert bottom == pytest.approx(300 + 4480 * (end / 2 - 300 / 2000), rel=0.05)
    assert image_axes(problem, problem.start)["z"][-1] < 0.7 * bottom
