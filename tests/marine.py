"""Records over level layers under a free surface, by the reflectivity method."""

import itertools

import numpy as np
from scipy.special import hankel2

from jaxvel import Survey, synthetic

DT, SAMPLES, TOW = 0.004, 400, 8.0
WAVELET = synthetic.MinimumPhase(16, bubble=0.3)


def marine_line(offsets, shots, *, depth=240.0, multiples=True, direct=True, wavelet=WAVELET):
    """Line-source records with both ghosts. A floor lies at `depth`, and a boundary 500 m below."""
    count, damping, dx = 1024, 1.5, 12.5
    frequency = np.fft.rfftfreq(count, DT)[:230] - 0.5j * damping / np.pi
    kx = 2 * np.pi * np.fft.fftfreq(1024, dx)[:, None]
    kz = [-1j * np.sqrt(kx**2 - (2 * np.pi * frequency / v) ** 2) for v in (1500, 1900, 2500)]
    admittance = [k / density for k, density in zip(kz, (1.0, 1.7, 2.0), strict=True)]
    floor, deep = ((a - b) / (a + b) for a, b in itertools.pairwise(admittance))
    deep = deep * np.exp(-1000j * kz[1])
    earth = (floor + deep) / (1 + floor * deep) * np.exp(-2j * kz[0] * depth)
    field = (2j * np.sin(kz[0] * TOW)) ** 2 * earth / (1 + earth * multiples) / (2j * kz[0])
    spectra = np.exp(1j * np.outer(offsets, kx)) @ field / (dx * len(kx))
    if direct:
        for distance, sign in (np.abs(offsets), 1), (np.hypot(offsets, 2 * TOW), -1):
            spectra -= 0.25j * sign * hankel2(0, 2 * np.pi * frequency * distance[:, None] / 1500)
    decay = np.exp(-damping * DT * np.arange(count))
    spectra *= np.fft.rfft(wavelet(DT * np.arange(count)) * decay)[:230]
    record = (np.fft.irfft(spectra, count) / decay)[:, :SAMPLES]
    x = np.repeat(shots, len(offsets))
    ends = (
        np.column_stack([v, np.full(len(x), TOW)]) for v in (x, x + np.tile(offsets, len(shots)))
    )
    return Survey.from_traces(np.tile(record, (len(shots), 1)), *ends, dt=DT)
