"""Hand a run's smooth grid to Devito, and model one shot in it. Needs `pip install devito`.

jaxvel export RUN --also start --format netcdf --dx 10 --pad 500
python devito_start.py RUN/export/start_velocity.nc
"""

import sys

import devito
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

start = xr.load_dataarray(sys.argv[1])  # m/s by x and z, which is also Devito's order
x, z = start.x.values, start.z.values
grid = devito.Grid(start.shape, extent=(np.ptp(x), np.ptp(z)), origin=(x[0], z[0]))
velocity = devito.Function(name="velocity", grid=grid)  # what a waveform inversion would update
velocity.data[:] = start.values

spacing = float(max(grid.spacing))
dt, frequency = 0.4 * min(grid.spacing) / start.values.max(), start.values.min() / (16 * spacing)
time = np.arange(0, 2 * z[-1] / start.values.mean(), dt)
phase = (np.pi * (frequency * time - 1)) ** 2

depth, along = z[2], x[len(x) // 4 : -len(x) // 4]
source = devito.SparseTimeFunction(name="source", grid=grid, npoint=1, nt=len(time))
source.coordinates.data[:] = np.array([[x.mean(), depth]])
source.data[:, 0] = (1 - 2 * phase) * np.exp(-phase)
shot = devito.SparseTimeFunction(name="shot", grid=grid, npoint=len(along), nt=len(time))
shot.coordinates.data[:] = np.c_[along, np.full(len(along), depth)]

wave = devito.TimeFunction(name="wave", grid=grid, time_order=2, space_order=8)
step = devito.Eq(wave.forward, devito.solve(wave.dt2 - velocity**2 * wave.laplace, wave.forward))
steps = [step, source.inject(wave.forward, source), shot.interpolate(wave)]
devito.Operator(steps).apply(time_M=len(time) - 1, dt=dt)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
start.plot(x="x", ax=left, yincrease=False, cmap="Spectral_r")
record = np.array(shot.data)
clip, extent = np.percentile(np.abs(record), 97), (along[0], along[-1], time[-1], 0)
right.imshow(record, extent=extent, aspect="auto", cmap="gray_r", vmin=-clip, vmax=clip)
right.set(xlabel="x (m)", ylabel="time (s)", title=f"A shot at {frequency:.0f} Hz")
figure.savefig("devito_start.png", dpi=80)
