import jax.numpy as jnp
import numpy as np
import pytest

from jaxvel.cmp.continuation import Surface, extrapolate

OFFSETS = 50.0 * np.arange(48)


@pytest.mark.parametrize("drop", [-500.0, -60.0, 60.0, 500.0])
def test_extrapolation_moves_a_reflection_and_keeps_its_wavelet(with_events, drop):
    """Both ways, through a thick layer and one thinner than a wavelength."""
    gather, zero = with_events([np.hypot(2400, OFFSETS) / 3500]), jnp.zeros(1)
    start, end = (Surface.level(zero, zero + z, zero + 25, 48) for z in (0, drop))
    moved = np.asarray(extrapolate(gather, start, end, zero + 3500).traces)[0, :12]
    wanted = np.asarray(with_events([np.hypot(2400 - 2 * drop, OFFSETS) / 3500]).traces)[0, :12]
    spreading = np.sqrt(2400 / (2400 - 2 * drop))
    assert np.linalg.norm(moved / spreading - wanted) < 0.12 * np.linalg.norm(wanted)
