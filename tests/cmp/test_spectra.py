from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from jaxvel.cmp import pick_spectra, velocity_spectra
from jaxvel.cmp.spectra import window_length
from jaxvel.errors import InputError

OFFSETS = 50.0 * np.arange(48)


def test_semblance_matches_its_definition(papers, with_events):
    arrivals = np.hypot(1.0, OFFSETS / 2200)
    gather = with_events([arrivals])
    spectra, lags = velocity_spectra(gather), window_length(gather)
    times, velocities = np.asarray(spectra.times), np.asarray(spectra.velocities)
    row, best = np.abs(times - 1).argmin(), np.abs(velocities - 2200).argmin()
    for column in range(best - 6, best + 7):
        crossing = np.hypot(times[row], OFFSETS / velocities[column])
        delay = (crossing - arrivals)[crossing < 1.5 * times[row], None]
        windows = papers.WAVELET(delay + gather.dt * (np.arange(lags) - (lags - 1) / 2))
        wanted = (windows.sum(axis=0) ** 2).sum() / (len(windows) * (windows**2).sum())
        assert np.asarray(spectra.semblance)[0, row, column] == pytest.approx(wanted, rel=0.07)


@pytest.mark.parametrize("seed", range(3))
def test_picks_find_the_primaries_in_noise_and_skip_a_multiple(with_events, seed):
    random = np.random.default_rng(seed)
    time = np.array([0.6, 1.0, 1.5]) + random.uniform(-0.04, 0.04, 3)
    velocity = np.array([1700, 2200, 2700]) + random.uniform(-80, 80, 3)
    events = np.r_[time, 2 * time[0]][:, None], np.r_[velocity, velocity[0]][:, None]
    gather = with_events(np.hypot(events[0], OFFSETS / events[1]))
    noise = random.normal(0, 0.15, gather.traces.shape)
    gather = replace(gather, traces=jnp.asarray(np.asarray(gather.traces) + noise, float))
    picks = pick_spectra(gather, velocity_spectra(gather))
    np.testing.assert_allclose(picks.times, [time], atol=0.005)
    np.testing.assert_allclose(picks.velocities, [velocity], rtol=0.01)
    np.testing.assert_allclose(picks.velocity_function([0, 9]), [velocity[[0, -1]]], rtol=0.01)


@pytest.mark.parametrize("level", [0, 1])
def test_silence_and_noise_give_no_picks(layered, level):
    noise = level * np.random.default_rng(0).standard_normal(layered.traces.shape)
    gather = replace(layered, traces=jnp.asarray(noise, float))
    spectra = velocity_spectra(gather)
    assert np.isfinite(spectra.semblance).all()
    assert not np.asarray(pick_spectra(gather, spectra).found).any()


@pytest.mark.parametrize("velocities", [[], [2000, 1500], [0, 1500], [np.nan]])
def test_bad_trial_velocities_are_refused(layered, velocities):
    with pytest.raises(InputError, match="positive and rising"):
        velocity_spectra(layered, velocities)
