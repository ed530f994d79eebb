"""Shot points that were fired more than once."""

import numpy as np
import pytest

from jaxvel.io import describe, read_and_describe, read_survey


@pytest.fixture
def line(make_line):
    line = make_line(samples=300)
    time = 0.004 * np.arange(300) - 0.1 - np.abs(line.gx - line.sx)[:, None] / 800
    line.data = 100 * np.sin(120 * time) * np.exp(-((time / 0.05) ** 2)) + noise(0, 48)
    line.data = line.data.astype("f4")
    return line


def noise(seed, count=12):
    return np.random.default_rng(seed).normal(size=(count, 300))


def fired_again(line, *records):
    """The line, and further records of its first shot point."""
    more = line.take(np.r_[:48, np.tile(np.arange(12), len(records))])
    more.words["fldr"][48:] = np.repeat(100 + np.arange(len(records)), 12)
    return more.but(np.concatenate([line.data, *records]))


MISFIRES = {
    "quiet": lambda good: noise(1),
    "loud": lambda good: 1000 * noise(1),
    "weak": lambda good: 0.05 * good + noise(1),
    "trigger spike": lambda good: noise(1) + 1e4 * (np.arange(300) == 3),
    "hum": lambda good: 500 * np.sin(1.257 * np.arange(300) + noise(1)[:, :1]) + noise(2),
}


@pytest.mark.parametrize("kind", MISFIRES)
@pytest.mark.parametrize("seed", range(2))
def test_the_better_record_is_kept_whole(line, noted, kind, seed):
    both = fired_again(line, MISFIRES[kind](line.data[:12]))
    path = both.take(np.random.default_rng(seed).permutation(60)).save()
    line.check(noted(path, "left out 1 record(s) for a better one"))
    assert describe(path).duplicate_traces == 12
    line.check(read_and_describe(path, screen=False).survey)


def test_a_misfire_fills_no_gap(line, noted):
    path = fired_again(line, noise(1)).take(np.arange(60) != 3).save()
    line.take(np.arange(48) != 3).check(noted(path, "left out 1"))


def test_records_with_one_number(line, noted):
    for order in np.arange(60), np.arange(60)[::-1]:
        path = fired_again(line, noise(1)).take(order).but(fldr=0).save()
        line.check(noted(path, "left out 1"))


def test_true_repeats_are_stacked(line, noted):
    good = line.data[:12]
    again, third, mistimed = good + noise(1) / 2, good + noise(2) / 2, np.roll(good, 40, axis=1)
    path = fired_again(line, again, mistimed, noise(3), third).save()
    survey = noted(path, "stacked 2 record(s)", "left out 2 record(s)")
    np.testing.assert_allclose(survey.traces[0], (good + again + third) / 3, atol=1e-4)
    np.testing.assert_array_equal(survey.traces[1:].reshape(36, -1), line.data[12:])
    with pytest.warns(UserWarning, match="record"):
        np.testing.assert_array_equal(read_survey(path, memory=0).traces, survey.traces)


def test_a_spread_that_moves_on_keeps_both_records(line, noted):
    more = fired_again(line, noise(1))
    more.words["gx"][48:] += 2750  # one receiver is shared
    survey = noted(more.but(offset=0).save(), "left out 1")
    assert survey.live[0].sum() == 23
    np.testing.assert_array_equal(survey.traces[0, :12], line.data[:12])


def test_opposite_blows(line, noted):
    shear, table = line.data[:12].copy(), line.folder / "blows.csv"
    pressure = np.roll(shear, -20, axis=1) / 2
    line.data[:12] += pressure
    both = fired_again(line, pressure - shear)
    one = noted(both.save(), "give each record's polarity")
    other = noted(both.take(np.arange(60)[::-1]).save(), "opposite sign")
    np.testing.assert_array_equal(one.traces, other.traces)
    table.write_text("shot,polarity\n100,-1\n")
    survey = noted(both.save(), "stacked 1", geometry=table)
    np.testing.assert_allclose(survey.traces[0], shear, atol=1e-4)
    np.testing.assert_array_equal(survey.traces[1:].reshape(36, -1), line.data[12:])
