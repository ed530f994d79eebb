"""Large tables are migrated in strips of rows, which must not show in the image."""

import numpy as np
import pytest

from jaxvel.redatuming.offsets import line
from jaxvel.redatuming.offsets.tables import Tables


@pytest.mark.parametrize("tallest", [1000, 300, 100, 5])
@pytest.mark.parametrize("rows", [range(752), range(757), range(700, 757), range(90, 400)])
def test_strips_cover_the_wanted_rows_once(rows, tallest):
    tops, height = line._strips(rows, 752, tallest)
    times = np.bincount((tops[:, None] + np.arange(height)).ravel(), minlength=752)
    assert len(times) == 752
    assert times.max() == 1
    assert times[rows.start : rows.stop].all()
    assert height <= max(tallest, 752 // 16)


@pytest.mark.slow
def test_the_image_is_the_same_in_strips(bedded, true, monkeypatch):
    imager, tables = bedded._imager, Tables.of(true.model, true.grid)
    whole = imager.migrate(tables)
    size = imager.migration.origins * 4 * true.grid.reach * true.grid.rows
    monkeypatch.setattr(line, "_MOST_TIMES", size / 3)
    assert np.abs(imager.migrate(tables) - whole).max() < 1e-5 * np.abs(whole).max()
