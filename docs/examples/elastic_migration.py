"""P-P and P-SV reflectivities beneath a hard layer, from finite-difference records."""

import numpy as np
from scipy.signal.windows import tukey
from small_line import panels

from jaxvel import MacroModel, redatuming, synthetic

# The last boundary has no contrast, and keeps the grid's absorbing edge away from the target.
BASES, DENSITY = [150, 250, 500, 700], np.array([1800, 3400, 1900, 2300, 2300])
P, S = np.array([2000, 3200, 2200, 2700, 2700]), np.array([1150, 1800, 1250, 1650, 1650])
x, times, z = np.arange(-2400, 2401, 6), 0.008 * np.arange(170), np.arange(10, 601, 10)
angles, wavelet = np.arange(0, 36, 5), synthetic.MinimumPhase(12.0)
p, frequency = np.sin(np.radians(angles)) / P[2], np.fft.rfftfreq(512, 0.008)

models = [MacroModel.from_layers(x[[0, -1]], BASES, list(v)) for v in (P, S)]
options = {"densities": DENSITY, "wavelet": wavelet, "duration": times[-1], "dt": 0.008}
slant = 6 * tukey(len(x), 0.3)[:, None] * np.exp(2j * np.pi * np.outer(p, x)[..., None] * frequency)
motion = []
for force in "inline", "vertical":
    vertical, inline = synthetic.model_elastic_survey(
        *models, [(0, 0)], np.c_[x, 0 * x], force=force, line_source=True, **options
    )
    spectra = np.fft.rfft([inline.traces[0], vertical.traces[0]], 512)
    motion.append(np.fft.irfft(np.einsum("cxf,pxf->cpf", spectra, slant))[..., : len(times)])

k, forces = np.searchsorted(BASES, z), np.eye(2)[..., None] * wavelet(times)
medium = {"p_velocity": P[k], "s_velocity": S[k], "density": DENSITY[k]}
found = np.array(redatuming.migrate_elastic(motion, forces, p, z, **medium, dt=0.008, band=(2, 20)))

# Zoeppritz's coefficients of the boundary at 500 m, in Aki and Richards's closed form.
(i1, i2), (j1, j2) = (np.sqrt(v[2:4, None] ** -2.0 - p**2) for v in (P, S))
d = 2 * np.diff(DENSITY * S**2.0)[2]
a, b, c = (v - sign * d * p**2 for v, sign in ((np.diff(DENSITY)[2], 1), (2300, 1), (1900, -1)))
f, h = b * j1 + c * j2, a - d * i2 * j1
true = np.array([(b * i1 - c * i2) * f - (a + d * i1 * j2) * h * p**2, a * b + c * d * i2 * j2])
true[1] *= -2 * i1 * p * P[2] / S[2]
true /= (b * i1 + c * i2) * f + (a - d * i1 * j2) * h * p**2
error = np.abs(found[..., z == 500][..., 0] - true).max() / np.abs(true).max()
print(f"the largest error is {error:.1%} of the largest coefficient")

figure, (left, right) = panels(2)
left.plot(found[:, -3].T, z)
left.set(xlabel=f"Reflectivity at {angles[-3]}°", ylabel="Depth (m)", ylim=(600, 0))
right.plot(angles, found[..., z == 500][..., 0].T, "o", label=["P-P", "P-SV"])
right.plot(angles, true.T, "k-", linewidth=0.8)
right.set(xlabel="Angle (degrees)", ylabel="Coefficient at 500 m")
right.legend()
figure.savefig("elastic_migration.png")
