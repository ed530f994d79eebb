import numpy as np
import pytest

from jaxvel.cmp import correct_profile, deform, measure_events, ray_parameter_gathers
from jaxvel.errors import InputError

TIMES, VELOCITIES = np.array([0.8, 1.0, 1.776]), np.array([1500.0, 2500.0, 3000.0])
DEPTHS = np.array([600, 850, 2014])


@pytest.mark.slow
def test_the_exact_profile_gives_hyperbolas_of_the_mapping_velocity(layered):
    plain = measure_events(layered, [1.0], [1746.0], stretch=np.inf)
    assert plain.velocities[0, 0] > 1.04 * 1746  # the second event is far from its rms hyperbola
    deformed = deform(layered, TIMES, VELOCITIES, mapping_velocity=2500.0)
    picks = measure_events(deformed, 2 * DEPTHS / 2500, 2650.0)
    np.testing.assert_allclose(picks.velocities, 2500, rtol=0.01)


def test_a_reflection_keeps_its_shape_past_the_critical_angle(layered):
    deformed = deform(layered, TIMES, VELOCITIES, mapping_velocity=1500.0)
    picks = measure_events(deformed, [0.8], 1560.0, stretch=np.inf)
    assert picks.reach[0, 0] > 2 * 900  # twice the critical distance
    assert picks.velocities[0, 0] == pytest.approx(1500, rel=0.003)


@pytest.mark.parametrize(("error", "bend"), [(0, 0), (-0.166, -1), (0.166, 1)])
def test_a_wrong_velocity_bends_the_event_in_p_and_z(layered, error, bend):
    depths = np.arange(1200, 2800, 2.0)
    image = ray_parameter_gathers(
        layered, TIMES, VELOCITIES * [1, 1, 1 + error], slownesses=[0, 1.2e-4], depths=depths
    )
    vertical, slanted = depths[np.asarray(image)[0].argmax(axis=1)]
    assert vertical == pytest.approx(850 + 1164 * (1 + error), abs=2)
    assert bend * (slanted - vertical) > 15 if bend else abs(slanted - vertical) <= 2


@pytest.mark.parametrize("error", [-0.166, 0.166])
def test_corrections_find_the_third_layer(layered, error):
    once, thrice = (
        correct_profile(layered, TIMES, VELOCITIES * [1, 1, 1 + error], rounds=n) for n in (1, 3)
    )
    assert once.rms_velocities[0, 2] == pytest.approx(2377, rel=0.01)
    np.testing.assert_allclose(thrice.intervals.velocities, [VELOCITIES], rtol=0.005)


def test_times_out_of_order_are_refused(layered):
    with pytest.raises(InputError, match="from one time to the next"):
        deform(layered, [1.0, 0.8, 1.7], VELOCITIES, mapping_velocity=2500.0)
