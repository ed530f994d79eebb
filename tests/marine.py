"""Records over level layers under a free surface, by the reflectivity method."""

import itertools

import numpy as np
from scipy.special import hankel2

from jaxvel import Survey, synthetic

DT, SAMPLES, TOW = 0.004, 400, 8.0
WAVELET = synthetic.MinimumPhase(16, bubble=0.3)
COUNT, DAMPING, DX = 1024, 1.5, 12.5
FREQUENCY = np.fft.rfftfreq(COUNT, DT)[:230] - 0.5j * DAMPING / np.pi
KX = 2 * np.pi * np.fft.fftfreq(1024, DX)[:, None]


def vertical_wavenumber(velocity):
    return -1j * np.sqrt(KX**2 - (2 * np.pi * FREQUENCY / velocity) ** 2)


def at_offsets(field, offsets):
    return np.exp(1j * np.outer(offsets, KX)) @ field / (DX * len(KX))


def in_time(spectra, wavelet=WAVELET):
    decay = np.exp(-DAMPING * DT * np.arange(COUNT))
    spectra = spectra * np.fft.rfft(wavelet(DT * np.arange(COUNT)) * decay)[: len(FREQUENCY)]
    return (np.fft.irfft(spectra, COUNT) / decay)[:, :SAMPLES]


def _sea_floor():
    """The water's vertical wavenumber, and the response of a floor with a boundary 500 m below."""
    kz = [vertical_wavenumber(v) for v in (1500, 1900, 2500)]
    admittance = [k / density for k, density in zip(kz, (1.0, 1.7, 2.0), strict=True)]
    floor, deep = ((a - b) / (a + b) for a, b in itertools.pairwise(admittance))
    deep = deep * np.exp(-1000j * kz[1])
    return kz[0], (floor + deep) / (1 + floor * deep)


def node_line(nodes, offsets, *, depth=300.0, multiples=True):
    """Pressure and downward motion on the floor, and the upgoing pressure at the surface."""
    kz, earth = _sea_floor()
    one_way = np.exp(-1j * kz * depth)
    down = np.sin(kz * TOW) / kz * one_way / (1 + earth * one_way**2 * multiples)
    fields = down * (1 + earth), down * (1 - earth) * kz / FREQUENCY, down * earth * one_way
    x = np.repeat(nodes, len(offsets))
    shots = np.column_stack([x + np.tile(offsets, len(nodes)), np.full(len(x), TOW)])
    ends = shots, np.column_stack([x, np.full(len(x), depth)])
    *components, upgoing = (in_time(at_offsets(field, offsets)) for field in fields)
    return *(
        Survey.from_traces(np.tile(v, (len(nodes), 1)), *ends, dt=DT) for v in components
    ), upgoing


def marine_line(offsets, shots, *, depth=240.0, multiples=True, direct=True, wavelet=WAVELET):
    """Line-source records with both ghosts. A floor lies at `depth`, and a boundary 500 m below."""
    kz, earth = _sea_floor()
    earth = earth * np.exp(-2j * kz * depth)
    field = (2j * np.sin(kz * TOW)) ** 2 * earth / (1 + earth * multiples) / (2j * kz)
    spectra = at_offsets(field, offsets)
    if direct:
        for distance, sign in (np.abs(offsets), 1), (np.hypot(offsets, 2 * TOW), -1):
            spectra -= 0.25j * sign * hankel2(0, 2 * np.pi * FREQUENCY * distance[:, None] / 1500)
    record = in_time(spectra, wavelet)
    x = np.repeat(shots, len(offsets))
    ends = (
        np.column_stack([v, np.full(len(x), TOW)]) for v in (x, x + np.tile(offsets, len(shots)))
    )
    return Survey.from_traces(np.tile(record, (len(shots), 1)), *ends, dt=DT)
