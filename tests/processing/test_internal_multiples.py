"""Internal multiples, against records by the reflectivity method."""

from dataclasses import replace

import numpy as np
import pytest
from marine import DT, DX, FREQUENCY, KX, SAMPLES, at_offsets, in_time, vertical_wavenumber
from scipy.special import j0

from jaxvel import Survey, synthetic
from jaxvel.analysis.diagnosis import untreated
from jaxvel.processing import InternalMultiples, process
from jaxvel.processing.multiples.beds import Beds
from jaxvel.survey.storage import StoredTraces

OFFSETS, TIMES = 30.0 * np.arange(45) + 15, DT * np.arange(SAMPLES)
WAVELET = synthetic.Ricker(16)


def stringers(hard, *, multiples=True, point=False):
    """A short line over three beds of this velocity and a faint deep step, with its direct wave."""
    velocities = np.array([2200, hard, 2200, hard, 2300, hard, 2300, 2600])
    thicknesses = 380, 35, 110, 45, 170, 30, 450
    kz = [vertical_wavenumber(v) for v in velocities]
    admittance, earth = [k / v**0.25 for k, v in zip(kz, velocities, strict=True)], 0
    for k in reversed(range(7)):
        step = (admittance[k] - admittance[k + 1]) / (admittance[k] + admittance[k + 1])
        earth = step + (1 - step**2) * earth / (1 + step * earth * multiples)
        earth = earth * np.exp(-2j * thicknesses[k] * kz[k])
    field = (1 + earth) / (2j * kz[0])
    if point:
        k = np.abs(KX[:, 0])
        spectra = k * np.cos(k * DX / 2) ** 2 * j0(np.outer(OFFSETS, k)) @ field
    else:  # with the half derivative that makes the far field zero-phase
        spectra = at_offsets(field, OFFSETS) * np.sqrt(1j * FREQUENCY)
    record = in_time(spectra, lambda t: WAVELET(t - 0.1)) * (-1) ** point
    x = np.repeat(30.0 * np.arange(-22, 2), len(OFFSETS))
    ends = (np.c_[v, 0 * x] for v in (x, x + np.tile(OFFSETS, 24)))
    return Survey.from_traces(np.tile(record, (24, 1)), *ends, dt=DT, t0=-0.1)


def test_two_interfaces_ring_as_a_geometric_series():
    steps, wavelet = np.zeros(160), np.r_[0.5, 0.25, np.zeros(9)]
    steps[[32, 72]] = np.log(4), -np.log(3)  # which reflect 0.6 and -0.5, after 20 and 45 samples
    beds, spikes = Beds(steps, np.zeros(10), 0.8, wavelet), np.zeros(100)
    spikes[70::25] = (1 - 0.6**2) * -0.5 * (0.6 * 0.5) ** np.arange(1, 3)
    expected = np.convolve(spikes, [0.25, 0.5, 0.25], "same")
    np.testing.assert_allclose(beds.multiples(np.zeros(1), 100)[0], expected, atol=2e-3)


@pytest.mark.parametrize("point", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_multiples_of_hard_beds_go_from_streamed_records(point):
    held, primaries = (stringers(4600, multiples=v, point=point) for v in (True, False))
    rows = np.asarray(held.traces).reshape(-1, SAMPLES)
    stored = replace(held, traces=StoredTraces(held.traces.shape, rows.dtype, rows.__getitem__))
    done = process(stored, [InternalMultiples()])
    below = (np.asarray(held.offsets)[..., None] < 600) * (TIMES > 0.95) * (TIMES < 1.5)
    before, after = (
        np.linalg.norm((np.asarray(s.traces) - primaries.traces) * below)
        for s in (held, done.survey)
    )
    print(f"multiples left: {after / before:.2f}", done.findings["internal_multiples"].figures)
    assert after < 0.3 * before


def test_soft_beds_are_left_alone():
    done = process(stringers(2500), [InternalMultiples()])
    assert done.findings["internal_multiples"].status == "not needed"


@pytest.mark.slow
def test_multiples_that_were_left_in_are_named():
    assert "internal multiples" in untreated(process(stringers(4600), "none"))[0]
