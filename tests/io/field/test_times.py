"""Lags, time scalars, and time words that stray."""

import numpy as np
import pytest

from jaxvel.io import describe, read_gather, read_survey

REV1 = {"binary": {3501: ("B", 1)}}


@pytest.mark.parametrize(
    ("words", "form", "t0", "notes"),
    [
        ({"laga": 100}, {}, -0.1, ["100 ms into the record"]),
        ({"laga": 60, "lagb": -20}, {}, -0.04, ["40 ms into the record"]),
        ({"laga": 1000, "sctime": -10}, REV1, -0.1, ["100 ms"]),
        ({"laga": 100, "delrt": -100}, {}, -0.1, []),
        ({"lagb": 20, "delrt": 500}, {}, 0.5, ["delay is used in their place"]),
        ({"laga": 32767}, {}, 0, ["exceed the record's length"]),
        ({"delrt": 200, "sctime": -10}, REV1, 0.02, []),
        ({"delrt": 200, "sctime": -10}, {}, 0.02, ["revision 0"]),
        ({"delrt": 200, "sctime": -10}, {"su": True}, 0.2, ["is ignored"]),
        ({"delrt": 200, "sctime": 7}, {}, 0.2, ["is ignored"]),
        ({"sctime": 7}, {"su": True}, 0, []),
    ],
)
def test_start_time(line, noted, words, form, t0, notes):
    path = line.but(**words).save(**form)
    survey = noted(path, *notes)
    assert survey.t0 == describe(path).t0 == read_gather(path).t0 == pytest.approx(t0)
    np.testing.assert_array_equal(survey.traces.reshape(48, -1), line.data)
    line.check(noted(path, t0=0))


def test_odd_time_scalar_where_the_word_is_assigned(line, refused):
    path = line.but(delrt=10, sctime=7).save(**REV1)
    refused(lambda: read_survey(path), "time scalar of 7", "--t0")


@pytest.mark.parametrize(
    ("value", "rows"), [(0, [5]), (3000, [5, 30]), (-9999, range(12)), (32767, range(6))]
)
def test_stray_delays(line, noted, value, rows):
    delay = np.where(np.isin(np.arange(48), rows), value, 20)
    survey = noted(line.but(delrt=delay).save(), f"start time of {len(rows)} trace(s)")
    assert survey.t0 == 0.02
    np.testing.assert_array_equal(survey.traces.reshape(48, -1), line.data)


def test_a_delay_that_changes_between_shots_is_kept(line, noted):
    survey = noted(line.but(delrt=200 * (line.words["fldr"] > 1)).save())
    np.testing.assert_array_equal(survey.traces[0, :, :40], line.data[:12])
    np.testing.assert_array_equal(survey.traces[3, :, 50:], line.data[36:])


def test_stray_sample_interval(line, noted):
    path = line.but(dt=np.where(np.arange(48) == 7, 65535, 4000)).save()
    line.take(np.arange(48) != 7).check(noted(path, "masked 1 trace(s) whose sample interval"))
