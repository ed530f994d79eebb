import jax
import numpy as np
import pytest

from jaxvel.cmp import inverse_nmo, nmo, residual_nmo, stack
from jaxvel.errors import InputError

OFFSETS, TIME, VELOCITY = 50.0 * np.arange(48), 0.9, 2000.0


@pytest.fixture(scope="module")
def gather(with_events):
    return with_events([np.hypot(TIME, OFFSETS / VELOCITY)])


def test_nmo_matches_the_closed_form_and_mutes_stretch(papers, gather):
    corrected, times = nmo(gather, VELOCITY, stretch=0.3), np.asarray(gather.times)
    start = OFFSETS / VELOCITY / np.sqrt(1.3**2 - 1)
    np.testing.assert_allclose(corrected.mute[0], start, atol=1.01 * gather.dt)
    delay = (
        np.hypot(times, OFFSETS[:, None] / VELOCITY) - np.hypot(TIME, OFFSETS / VELOCITY)[:, None]
    )
    wanted = papers.WAVELET(delay) * (times >= np.asarray(corrected.mute)[0, :, None])
    np.testing.assert_allclose(corrected.traces[0], wanted, atol=0.005)
    # A third of the traces are muted at the event, and must not dilute it.
    assert np.asarray(stack(corrected))[0, round(TIME / gather.dt)] == pytest.approx(1, abs=0.005)


def test_inverse_and_residual_nmo(gather):
    rising = 1700 + 200 * np.asarray(gather.times)
    corrected = nmo(gather, rising, stretch=np.inf)
    np.testing.assert_allclose(inverse_nmo(corrected, rising).traces, gather.traces, atol=0.02)
    wanted = nmo(gather, VELOCITY, stretch=np.inf).traces
    np.testing.assert_allclose(residual_nmo(corrected, rising, VELOCITY).traces, wanted, atol=0.02)


def test_the_stack_has_the_slope_of_finite_differences(gather):
    def peak(velocity):
        return stack(nmo(gather, velocity, stretch=np.inf))[0, round(TIME / gather.dt)]

    slope = jax.jit(jax.grad(peak))(1980.0)
    assert slope > 0
    np.testing.assert_allclose(slope, (peak(1982.0) - peak(1978.0)) / 4, rtol=0.03)


@pytest.mark.parametrize(
    ("velocity", "stretch", "cause"),
    [
        (-1, 0.5, "not positive"),
        (np.nan, 0.5, "not positive"),
        ([1, 2], 0.5, "shape"),
        (1, 0, "stretch"),
    ],
)
def test_bad_arguments_are_refused(gather, velocity, stretch, cause):
    with pytest.raises(InputError, match=cause):
        nmo(gather, velocity, stretch=stretch)
