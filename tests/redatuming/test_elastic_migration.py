"""Two-way migration of plane waves that come from the matrix exponential of Hooke's law."""

import numpy as np
import pytest
from scipy import linalg

from jaxvel import InputError, synthetic
from jaxvel.redatuming import migrate_elastic

BASES, DENSITY = [150, 250, 500], np.array([1800.0, 3400, 1900, 2300])
P, S = np.array([2000.0, 3200, 2200, 2700]), np.array([1150.0, 1800, 1250, 1650])
SLOWNESS, DT, SAMPLES = np.sin(np.radians([0, 15, 25, 35])) / P[2], 0.008, 200
WAVELET, Z = synthetic.MinimumPhase(12.0), np.arange(25, 601, 25)


def system(p, k):
    """∂/∂z of (uₓ, u_z, τₓz / ω, τ_zz / ω), over ω; stresses in megapascals."""
    rho = DENSITY[k] / 1e6
    mu, modulus = rho * S[k] ** 2, rho * P[k] ** 2
    ratio = 1 - 2 * mu / modulus
    return np.array(
        [
            [0, 1j * p, 1 / mu, 0],
            [1j * p * ratio, 0, 0, 1 / modulus],
            [p**2 * modulus * (1 - ratio**2) - rho, 0, 0, 1j * p * ratio],
            [0, -rho, 1j * p, 0],
        ]
    )


def recorded():
    damping, f = 1.5, np.fft.rfftfreq(4 * SAMPLES, DT)
    omega, times = 2 * np.pi * f - 1j * damping, DT * np.arange(4 * SAMPLES)
    source, motion = np.fft.rfft(WAVELET(times) * np.exp(-damping * times)), []
    for p in SLOWNESS:
        values, vectors = np.linalg.eig(system(p, 3))
        field = vectors[:, values.imag < 0]  # the waves that leave downward
        for k, thickness in reversed(list(enumerate(np.diff(BASES, prepend=0)))):
            field = linalg.expm(-thickness * omega[:, None, None] * system(p, k)) @ field
        response = (
            field[:, :2] @ np.linalg.inv(field[:, 2:]) * (-source / omega / 1e6)[:, None, None]
        )
        motion.append((np.fft.irfft(response.T) * np.exp(damping * times))[..., :SAMPLES])
    return np.stack(motion, axis=2), np.eye(2)[..., None] * WAVELET(times[:SAMPLES])


def zoeppritz(p):
    """Aki and Richards's closed forms, for the deepest boundary."""
    (i1, i2), (j1, j2) = (np.sqrt(v[2:, None] ** -2 - p**2) for v in (P, S))
    d = 2 * np.diff(DENSITY * S**2)[2]
    a, b, c = DENSITY[3] - DENSITY[2] - d * p**2, DENSITY[3] - d * p**2, DENSITY[2] + d * p**2
    f, h = b * j1 + c * j2, a - d * i2 * j1
    pp = (b * i1 - c * i2) * f - (a + d * i1 * j2) * h * p**2
    ps = -2 * i1 * (a * b + c * d * i2 * j2) * p * P[2] / S[2]
    return np.array([pp, ps]) / ((b * i1 + c * i2) * f + (a - d * i1 * j2) * h * p**2)


def migrated(motion, force, layer, slowness=SLOWNESS):
    medium = {"p_velocity": P[layer], "s_velocity": S[layer], "density": DENSITY[layer]}
    return np.array(migrate_elastic(motion, force, slowness, Z, **medium, dt=DT, band=(3, 25)))


@pytest.mark.slow
def test_the_coefficients_are_zoeppritzs_beneath_a_reverberating_layer():
    (motion, force), layer, true = recorded(), np.searchsorted(BASES, Z), zoeppritz(SLOWNESS)

    def error(found):
        return np.abs(found[..., Z == 500][..., 0] - true).max() / np.abs(true).max()

    assert error(migrated(motion, force, layer)) < 0.01
    assert error(migrated(motion[1:], force[1:], layer)) < 0.2  # one source mixes P and SV a little
    assert error(migrated(motion, force, np.where(layer == 1, 2, layer))) > 0.3
    steep = migrated(motion, force, layer, 1.5 * SLOWNESS)[0, -1]
    assert (np.isnan(steep) == (Z > 150)).all()
    with pytest.raises(InputError, match="4 slownesses"):
        migrated(motion[:, :, :2], force, layer)
