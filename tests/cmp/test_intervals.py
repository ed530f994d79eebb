import numpy as np
import pytest

from jaxvel.cmp import dix, hubral
from jaxvel.errors import InputError
from jaxvel.synthetic import plane_layer_times


@pytest.mark.parametrize("seed", range(5))
def test_hubral_recovers_random_planes_from_exact_times(seed):
    random = np.random.default_rng(seed)
    velocities, dips = random.uniform(2000, 3500, 4), random.uniform(-8, 8, 4)
    depths = np.cumsum(random.uniform(600, 900, 4))
    sources, receivers = ([[x, 0] for x in row] for row in ([0, -20, -20, 20], [0, 20, -20, 20]))
    zero, offset, left, right = plane_layer_times(
        sources, np.array(receivers)[:, None], depths=depths, velocities=velocities, dips=dips
    )[..., 0].T
    found = hubral(zero, 40 / np.sqrt(offset**2 - zero**2), (right - left) / 40)
    np.testing.assert_allclose(found.velocities, velocities, rtol=1e-3)
    np.testing.assert_allclose(found.depths, depths, rtol=1e-3)
    np.testing.assert_allclose(found.dips, dips, atol=0.02)
    assert not found.warnings


def test_dix_undoes_the_rms():
    velocities, own = np.array([1500, 3000, 2000, 3500]), np.array([0.7, 0.6, 0.5, 0.3])
    times = np.cumsum(own)
    found = dix(times, np.sqrt(np.cumsum(velocities**2 * own) / times))
    np.testing.assert_allclose(found.velocities, velocities, rtol=1e-5)
    np.testing.assert_allclose(found.depths, np.cumsum(velocities * own / 2), rtol=1e-5)


@pytest.mark.parametrize("time_dip", [0, 2e-4])
@pytest.mark.parametrize("times", [[1, 1.1, 2, 3], [1, 1, 2, 3], [1, 0.9, 2, 3]])
def test_an_impossible_layer_is_reported_and_never_nan(times, time_dip):
    found = hubral(times, [3000, 2000, 3000, 3200], time_dip)
    assert not found.possible[1]
    assert any(line.startswith("layer 2: no real interval velocity") for line in found.warnings)
    assert np.isfinite([found.velocities, found.depths, found.dips]).all()


def test_a_time_dip_that_no_ray_can_have_gives_no_nan():
    found = hubral([1, 1.1, 2, 3], [3000, 2000, 3000, 3200], 1.0)
    assert np.isfinite([found.velocities, found.depths, found.dips]).all()


def test_bad_picks_are_refused():
    with pytest.raises(InputError, match="velocities are not positive"):
        dix([1, 2], [2000, np.nan])
    with pytest.raises(InputError, match="shape"):
        dix([1, 2], [2000, 2100, 2200])
