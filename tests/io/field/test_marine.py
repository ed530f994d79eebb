"""Streamers, and traces that have no position."""

import numpy as np
import pytest

from jaxvel.io import ReadOptions, describe, read_survey


@pytest.fixture
def line(make_line):
    line = make_line(shots=20, channels=24, samples=4)
    line.gx = line.sx - 50 - 25 * (line.words["tracf"] - 1)
    return line.but(gx=10 * line.gx, offset=line.gx - line.sx)


def streamer(line, feather, heading=0.0, aside=0.0):
    """Source and receiver positions, with angles in degrees."""
    sources = 4e5 + 6e6j + line.sx * np.exp(1j * np.radians(heading))
    cable = (line.gx - line.sx) * np.exp(1j * np.radians(feather)) + 1j * aside
    receivers = sources + cable * np.exp(1j * np.radians(heading))
    return [sources.real, sources.imag], [receivers.real, receivers.imag]


@pytest.mark.parametrize("heading", [0, 37])
@pytest.mark.parametrize("feather", [3, -10, 25, "varying"])
def test_feathered_streamer_is_a_line(line, noted, feather, heading):
    angle = 15 * np.sin(line.sx / 100) if feather == "varying" else feather
    path = line.at(*streamer(line, angle, heading)).save()
    survey = noted(path, "feathered by" + ("" if feather == "varying" else f" {abs(feather)} deg"))
    line.take(np.lexsort((line.gx, line.sx))).check(survey, atol=0.02)
    place = survey.frame.to_map(np.asarray(survey.sources[:, 0]))
    np.testing.assert_allclose(place.T, np.array(streamer(line, 0, heading)[0])[:, ::24], atol=0.02)
    assert describe(path, ReadOptions(dimensions=3)).dimensions == 3


def test_several_streamers_or_sail_lines_are_areal(line):
    two_cables = streamer(line, 10, aside=np.resize([-75, 75], 480))
    assert describe(line.at(*two_cables).save()).dimensions == 3
    two_lines = np.array(streamer(line, 10))
    two_lines[:, 1] += 200 * (line.words["fldr"] % 2)
    assert describe(line.at(*two_lines).save()).dimensions == 3


@pytest.mark.parametrize("receivers", ["empty", "source", "antenna"])
@pytest.mark.parametrize(("heading", "sign"), [(0, 1), (0, -1), (37, 1), (200, 1), (200, -1)])
def test_receivers_from_offsets(line, noted, receivers, heading, sign):
    true = line.at(*streamer(line, 0, heading))
    sx, sy = true.words["sx"], true.words["sy"]
    gx, gy = {"empty": (0, 0), "source": (sx, sy), "antenna": (sx + 3000, sy)}[receivers]
    order = np.random.default_rng(0).permutation(480)
    bare = true.but(gx=gx, gy=gy, offset=sign * line.words["offset"]).take(order)
    found = noted(
        bare.save(), f"behind the source as it moves toward azimuth {(90 - heading) % 360}"
    )
    expected = noted(true.save())
    np.testing.assert_array_equal(found.traces, expected.traces)
    np.testing.assert_allclose(found.receivers, expected.receivers, atol=0.03)
    np.testing.assert_allclose(found.frame.origin, expected.frame.origin, atol=0.03, rtol=0)


def test_signs_follow_the_direction_of_shooting(make_line, noted):
    line = make_line()
    line.check(noted(line.but(gx=0).save(), "positive ahead"), atol=0.6)
    backward = line.but(gx=0, fldr=5 - line.words["fldr"], offset=line.sx - line.gx)
    line.check(noted(backward.save(), "azimuth 270"), atol=0.6)


def test_offsets_that_place_nothing(line, refused):
    shot, channel = line.words["fldr"], line.words["tracf"]
    areal = line.but(gx=0, sy=5000 * (shot % 2)).save()
    refused(lambda: read_survey(areal), "no straight line", "--geometry")
    by_midpoint = line.but(gx=line.words["sx"], cdp=shot, fldr=shot + channel).save()
    refused(lambda: read_survey(by_midpoint), "one position for each CDP")


@pytest.mark.parametrize("north", [0, 4e7])
@pytest.mark.parametrize("offsets", [True, False])
@pytest.mark.parametrize("blank", [("gx", "gy"), ("sx", "sy", "gx", "gy")])
def test_time_breaks_marked_as_seismic(make_line, noted, north, offsets, blank):
    line = make_line()
    line = line.but(sy=north, gy=north, offset=line.words["offset"] * offsets)
    more = line.take(np.r_[:48, np.repeat([0, 12, 24, 36], 4)])
    for word in (*blank, "offset", "tracf"):
        more.words[word][48:] = 0
    more.words["dt"][48:] = 250
    line.check(noted(more.save(), "masked 16 trace(s) whose position is missing"))


def test_a_station_may_stand_at_the_origin(make_line, noted):
    line = make_line()
    for start in 500, 487.5:
        moved = line.but(sx=10 * (line.sx - start), gx=10 * (line.gx - start))
        for words in {}, {"offset": 0}, {"offset": 0, "fldr": 0}:
            line.check(noted(moved.but(**words).save()))
    fixed = line.take(np.arange(24))
    fixed.sx, fixed.gx = fixed.sx - 500, np.tile(25.0 * np.arange(12), 2)
    fixed.check(noted(fixed.but(sx=10 * fixed.sx, gx=10 * fixed.gx, offset=0, fldr=0).save()))
