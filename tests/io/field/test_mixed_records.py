"""Records of several days, lines or passes that arrive together."""

import gzip

import numpy as np
import pytest

from jaxvel import Survey, write_survey
from jaxvel.io import ReadOptions, describe, read_survey


def pulses(line, dt, count):
    """A Ricker wavelet of 15 Hz on each trace, at a time that grows with offset."""
    phase = 15 * np.pi * (dt * np.arange(count) - 0.1 - np.abs(line.gx - line.sx)[:, None] / 2000)
    return (1 - 2 * phase**2) * np.exp(-(phase**2))


def test_records_of_two_lengths(line, noted, refused):
    early = line.words["fldr"] <= 2
    folder = line.take(early).save("days/1.sgy").parent
    line.but(line.data[:, :25]).take(~early).save("days/2.sgy")
    line.but(line.data[:, :25]).check(noted(folder, "are cut to 0.096 s"))
    line.take(early).check(noted(folder, "masked 24", record_length=0.156))
    line.but(line.data[:, :11]).check(noted(folder, record_length=0.04))
    refused(lambda: read_survey(folder, ReadOptions(record_length=156)), "up to 0.156 s")


@pytest.mark.parametrize("dt", [0.002, 0.003])
def test_files_of_two_sample_rates(line, noted, dt):
    early, count = line.words["fldr"] <= 2, round(0.3 / dt) + 1
    folder = line.but(pulses(line, 0.004, 76)).take(early).save("days/1.sgy").parent
    hiss = 0.1 * np.cos(2 * np.pi * 160 * dt * np.arange(count)) * np.hanning(count)
    finer = line.but(pulses(line, dt, count) + hiss, dt=1e6 * dt).take(~early)
    finer.save("days/2.sgy", binary={3217: ("H", round(1e6 * dt))})
    survey = noted(folder, "resampled")
    assert survey.dt == pytest.approx(0.004)
    np.testing.assert_allclose(survey.traces.reshape(48, -1), pulses(line, 0.004, 76), atol=2e-3)


@pytest.mark.parametrize("samples", [40, 43])  # with 40, a file header is as long as nine traces
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_files_joined_end_to_end(make_line, samples, pack):
    line = make_line(samples=samples)
    forms = {}, {"text": "ascii"}, {"code": 3}, {"order": "<"}
    parts = [line.take(line.words["fldr"] == k + 1).encode(**forms[k]) for k in range(4)]
    (path := line.folder / "all.sgy").write_bytes(pack(b"".join(parts)))
    with pytest.warns(UserWarning, match="4 SEG-Y files joined|gzipped"):
        line.check(read_survey(path))


@pytest.mark.parametrize("second", ["parallel", "crossing", "oblique"])
def test_several_lines_are_listed_and_chosen(make_line, noted, refused, second):
    one = make_line(shots=8)
    turn = {"parallel": 1, "crossing": 1j, "oblique": np.exp(0.7j)}[second]
    both, later = one.take(np.r_[:96, :96]), np.arange(192) >= 96
    ends = (
        np.where(later, 650 + 400j * (turn == 1) + turn * (x - 650), x) + 1000j
        for x in (both.sx, both.gx)
    )
    both = both.at(*((end.real, end.imag) for end in ends))
    path = both.but(both.data * (1 + later[:, None]), fldr=both.words["fldr"] + 100 * later).save()
    lines = describe(path).lines
    assert [(line.number, line.shots, line.traces) for line in lines] == [(1, 8, 96), (2, 8, 96)]
    assert (lines[0].start, lines[0].end) == ((500, 1000), (850, 1000))
    refused(lambda: read_survey(path), "2 separate 2-D lines", "--line")
    refused(lambda: read_survey(path, ReadOptions(line=3)), "holds 2 lines")
    for number in 1, 2:
        one.but(number * one.data).check(noted(path, line=number), atol=0.02)
    assert describe(path, ReadOptions(line=2)).other_line_traces == 96
    assert describe(path, ReadOptions(dimensions=3)).dimensions == 3
    refused(lambda: read_survey(one.save(), ReadOptions(line=2)), "holds one line")


def test_two_sail_lines_of_several_cables_are_one_areal_survey(tmp_path):
    shots = np.add.outer([0, 300j], 50.0 * np.arange(6)).ravel()
    cables = np.add.outer(100j * np.arange(-1.5, 2), -np.arange(100, 1301, 100.0)).ravel()
    ends = np.repeat(shots, len(cables)), np.add.outer(shots, cables).ravel()
    traces = np.random.default_rng(0).normal(size=(len(ends[0]), 8))
    survey = Survey.from_traces(
        traces, *(np.c_[v.real, v.imag, 0 * v.real] for v in ends), dt=0.004
    )
    write_survey(path := tmp_path / "swath.sgy", survey)
    assert (describe(path).dimensions, describe(path).lines) == (3, ())


@pytest.mark.parametrize("back", [1510, 660, 650])  # where the second pass begins
@pytest.mark.parametrize("signed", [False, True])
def test_a_boat_that_turns_trails_its_streamer_both_ways(make_line, noted, back, signed):
    line = make_line(shots=14)
    shot, distance = line.words["fldr"] - 1, 25.0 * line.words["tracf"]
    line.sx = np.where(shot < 7, 350 + 50 * shot, back - 50 * (shot - 7))
    line.gx = line.sx + np.where(shot < 7, -distance, distance)
    true = line.but(sx=10 * line.sx, gx=10 * line.gx, offset=line.gx - line.sx)
    bare = true.but(gx=0, offset=true.words["offset"] if signed else distance)
    survey, expected = noted(bare.save(), "1 turn"), noted(true.save())
    np.testing.assert_array_equal(survey.traces, expected.traces)
    np.testing.assert_allclose(survey.receivers, expected.receivers, atol=1e-3)
