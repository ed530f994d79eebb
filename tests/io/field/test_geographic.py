"""Longitudes and latitudes in the headers."""

import numpy as np
import pytest
from pyproj import Geod

from jaxvel.io import ReadOptions, read_and_describe, read_survey


def along_geodesic(line, longitude, latitude):
    """Longitudes and latitudes of the line's stations, by header word, heading north-east."""
    words = {}
    for end, x in ("s", line.sx - 575), ("g", line.gx - 575):
        start = np.full(48, longitude), np.full(48, latitude), np.full(48, 60.0)
        words[end + "x"], words[end + "y"], _ = Geod(ellps="WGS84").fwd(*start, x)
    return words


def sexagesimal(degrees):
    seconds = np.round(np.abs(degrees) * 3600, 2)
    return np.sign(degrees) * (seconds // 3600 * 1e4 + seconds % 3600 // 60 * 100 + seconds % 60)


@pytest.mark.parametrize(
    ("code", "encode", "scalar"),
    [(2, lambda d: 3600 * d, 1000), (3, lambda d: d, 10**4), (4, sexagesimal, 100)],
)
@pytest.mark.parametrize(
    ("longitude", "latitude", "zone"), [(2.5, 60.1, "31N"), (-70.3, -33.0, "19S"), (180, 5, "")]
)
def test_angles_are_projected(line, code, encode, scalar, longitude, latitude, zone):
    words = {k: scalar * encode(v) for k, v in along_geodesic(line, longitude, latitude).items()}
    for offset in line.words["offset"], 0:
        path = line.but(counit=code, scalco=-scalar, offset=offset, **words).save()
        read = read_and_describe(path, ReadOptions(dimensions=2))
        assert f"UTM zone {zone}" in read.description.warnings[0]
        step = 111_000 / scalar / (1 if code == 3 else 3600)  # m, of the stored integers
        line.check(read.survey, atol=0.2 + 1.5 * step)


def test_degrees_that_no_header_declares(line):
    words, path = along_geodesic(line, 9.0, 45.0), line.folder / "line.npz"
    names = {"sx": "source_x", "sy": "source_y", "gx": "receiver_x", "gy": "receiver_y"}
    np.savez(path, traces=line.data, dt=0.004, **{names[k]: v for k, v in words.items()})
    with pytest.warns(UserWarning, match="seem to be in degrees.*EPSG:32632"):
        survey = read_survey(path)
    line.check(survey, atol=0.1)
    # The central meridian has an easting of 500 km, and 45 degrees of it are 4,984,944 m long.
    centre = survey.frame.to_map(float(survey.stations[:, 0].max()) / 2)
    np.testing.assert_allclose(centre, [500_000, 0.9996 * 4_984_944], atol=1)


@pytest.mark.parametrize("code", [2, 3, 4])
def test_lengths_that_are_called_angles(line, code):
    with pytest.warns(UserWarning, match="offsets show that they are lengths"):
        line.check(read_survey(line.but(counit=code).save()))
    line.check(read_survey(line.but(counit=code, offset=0).save(), ReadOptions(units="m")))
