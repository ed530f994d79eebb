"""Random noise for modelled surveys."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxvel.errors import InputError
from jaxvel.survey import Survey
from jaxvel.synthetic.wavelet import AbstractWavelet

_DIRECT_PERIODS = 2.0  # how long the direct wave lasts after its traveltime


def add_noise(
    survey: Survey,
    ratio: float,
    *,
    wavelet: AbstractWavelet,
    direct_velocity: float | None,
    seed: int,
) -> Survey:
    """Add Gaussian noise, independent between traces, to the live channels.

    Args:
        survey: Noise-free records.
        ratio: The noise's rms over the reflections' amplitude. That amplitude is the median, over
            traces, of the largest absolute sample after the direct wave has passed.
        wavelet: The noise has this wavelet's amplitude spectrum.
        direct_velocity: Velocity of the direct wave, m/s, or None if the records hold none.
        seed: The same seed gives the same noise.
    """
    if not 0 <= ratio < np.inf:
        raise InputError(f"the noise ratio is {ratio}; give a finite number, 0 or more")
    traces, live = np.asarray(survey.traces), np.asarray(survey.live)
    late = np.broadcast_to(live[..., None], traces.shape)
    if direct_velocity is not None:
        if not direct_velocity > 0:
            raise InputError(f"the direct velocity is {direct_velocity}; give m/s, above 0")
        distance = np.linalg.norm(survey.receivers - survey.sources[:, None], axis=-1)
        passed = distance / direct_velocity + _DIRECT_PERIODS * wavelet.period
        late = late & (np.asarray(survey.times) > passed[..., None])
    peaks = np.abs(traces * late).max(axis=-1)
    if not peaks.any():
        raise InputError(
            "nothing follows the direct wave to scale the noise by; record for longer, or check "
            "direct_velocity"
        )

    count = traces.shape[-1]
    white = np.random.default_rng(seed).standard_normal(traces.shape)
    colour = np.abs(wavelet.spectrum(np.fft.rfftfreq(count, survey.dt)))
    noise = np.fft.irfft(np.fft.rfft(white) * colour, count) * live[..., None]
    noise *= ratio * np.median(peaks[peaks > 0]) / noise[live].std()
    return eqx.tree_at(lambda s: s.traces, survey, jnp.asarray(traces + noise, traces.dtype))
