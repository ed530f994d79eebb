import numpy as np
import pytest

from jaxvel import InputError, MacroModel
from jaxvel.app.runs.grid_scoring import TrueGrid
from jaxvel.survey import Frame


def test_a_model_that_is_too_fast_by_a_share_errs_by_it_in_velocity_and_depth(tmp_path):
    x, elevation = np.arange(0.0, 1000, 20), np.arange(150.0, -900, -5)
    np.savez(
        tmp_path / "true.npz",
        x=x,
        elevation=elevation,
        velocity=np.outer(1 + 0 * x, 2000 * (elevation < 100)),
    )
    model = MacroModel.from_layers([0, 1000], [500], [2060])
    score = TrueGrid.read(tmp_path / "true.npz").score(model, Frame(datum=100.0))
    assert score == pytest.approx((3, 3), abs=1e-3)


def test_another_archive_is_refused(tmp_path):
    np.savez(tmp_path / "other.npz", x=np.arange(3))
    with pytest.raises(InputError, match="no true grid"):
        TrueGrid.read(tmp_path / "other.npz")
