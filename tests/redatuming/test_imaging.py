import mirror
import numpy as np
import pytest
from scipy.signal import hilbert

from jaxvel import analysis
from jaxvel.model import MacroModel
from jaxvel.redatuming import cdp_gathers, focus_panel, migrate
from jaxvel.synthetic import Ricker, model_survey

Z = np.arange(400, 601, 5.0)
LINE = mirror.at_depth(0, Z)


def phase_and_gain(found, true):
    """The rotation, in degrees, and the factor that best turn one wavelet into another."""
    ratio = np.vdot(hilbert(true), hilbert(np.asarray(found))) / np.vdot(
        hilbert(true), hilbert(true)
    )
    return np.degrees(np.angle(ratio)), abs(ratio)


@pytest.mark.parametrize("shot", [0, -200, 240])
def test_a_cdp_trace_is_the_wavelet_times_the_reflection_coefficient(shot):
    gathers = cdp_gathers(mirror.records([shot]), mirror.model(), LINE, max_lag=0.1, max_angle=80)
    true = mirror.COEFFICIENT * mirror.ricker(np.asarray(gathers.lags))
    phase, gain = phase_and_gain(gathers.traces[20, 0], true)
    assert abs(phase) < 8
    assert gain == pytest.approx(1, abs=0.1)


def test_that_holds_for_finite_differences_through_a_refracting_boundary():
    model = MacroModel.from_layers([-1500, 1500], [200, 500], [2000, 2400, 2640])
    options = {"wavelet": Ricker(mirror.PEAK), "duration": 1.1, "dt": mirror.DT}
    ends = mirror.at_depth([0], 0), mirror.at_depth(mirror.X, 0)
    gathers = cdp_gathers(
        model_survey(model, *ends, **options), model, LINE, max_lag=0.1, max_angle=80
    )
    # The matched filter does not restore the loss at the first boundary.
    size = 240 / 5040 * (1 - (400 / 4400) ** 2) / np.sqrt(mirror.PEAK) / (4 * np.pi)
    phase, gain = phase_and_gain(
        gathers.traces[20, 0], size * mirror.ricker(np.asarray(gathers.lags))
    )
    assert abs(phase) < 8
    assert gain == pytest.approx(1, abs=0.12)


def test_the_image_has_the_wavelets_phase_and_size():
    image = migrate(mirror.records([0]), mirror.model(), [0.0], Z)[0]
    true = mirror.COEFFICIENT * mirror.ricker(2 * (Z - mirror.DEPTH) / mirror.VELOCITY)
    phase, gain = phase_and_gain(image, true)
    assert abs(phase) < 4
    assert gain == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("factor", [0.96, 1, 1.04])
def test_the_focus_moves_with_the_velocity_error_as_cox_predicts(factor):
    model = mirror.model(factor * mirror.VELOCITY)
    panel = focus_panel(mirror.records(), model, LINE, max_lag=0.1)
    row, column = np.unravel_index(np.argmax(panel.envelope), panel.envelope.shape)
    # Near the vertical the focus keeps v z, and lies at the two-way time that is left over. Traces
    # out to the angle θ align when it has moved 1 / cos θ times as far; the taper begins at 45°.
    moved = (mirror.DEPTH / factor - mirror.DEPTH) / np.cos(np.radians(45))
    assert Z[row] == pytest.approx(mirror.DEPTH + moved, abs=5 if factor == 1 else 10)
    left = 2 * (mirror.DEPTH - Z[row] / factor) / mirror.VELOCITY
    assert float(panel.lags[column]) == pytest.approx(left, abs=mirror.DT)


@pytest.mark.parametrize("name", ["Alignment", "DifferentialSemblance", "StackPower", "FocusTime"])
@pytest.mark.slow
def test_the_losses_take_plain_cdp_gathers(name):
    def loss(factor):
        model, point = mirror.model(factor * mirror.VELOCITY), [[0, factor * mirror.DEPTH]]
        return getattr(analysis, name)()(cdp_gathers(mirror.records(), model, point, max_lag=0.1))

    assert loss(1.0) < min(loss(0.93), loss(1.07))


def test_coarse_tables_give_the_image_of_exact_ones_across_a_boundary():
    model = MacroModel.from_layers([-1500, 1500], [150, [400, 640]], [1900, 2100, 3000])
    x = np.arange(-200, 201, 25.0)
    exact, coarse = (migrate(mirror.records(), model, x, Z, table_spacing=s) for s in (0, 50))
    assert np.abs(coarse - exact).max() < 0.05 * np.abs(exact).max()
