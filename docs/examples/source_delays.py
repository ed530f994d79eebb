"""Each shot fired early or late. The gradient in the records finds by how much."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
from small_line import SOURCES, TIMES, line_problem, panels

import jaxvel

true = np.random.default_rng(0).uniform(-0.008, 0.008, len(SOURCES))
true -= true.mean()  # a delay of all shots leaves the gathers flat, and so cannot be seen
problem = line_problem(TIMES + true[:, None])
plan, survey = jaxvel.plan_gathers(problem), problem.reflections.survey
spectra = np.fft.fft(survey.traces)  # the conditioned traces are analytic
frequency = np.fft.fftfreq(spectra.shape[-1], survey.dt)


def advanced(delays: jax.Array) -> jaxvel.survey.Reflections:
    """Any differentiable filter could stand here, such as one for the wavelet."""
    traces = jnp.fft.ifft(spectra * jnp.exp(2j * np.pi * frequency * delays[:, None, None]))
    return replace(problem.reflections, survey=replace(survey, traces=traces))


@jax.jit
@jax.grad
def gradient(delays: jax.Array) -> jax.Array:
    return jaxvel.misalignment(problem.start, advanced(delays - delays.mean()), plan)


optimiser = optax.adam(optax.cosine_decay_schedule(1e-3, 100))
delays = jnp.zeros(len(SOURCES))
state = optimiser.init(delays)
for _ in range(100):
    updates, state = optimiser.update(gradient(delays), state)
    delays = optax.apply_updates(delays, updates)
delays -= delays.mean()

error = np.std(delays - true) / np.std(true)
print(f"delays of {1e3 * true.std():.1f} ms rms are found to {1e3 * error * true.std():.2f} ms")

figure, axes = panels(3)
for cell, title, used in zip(axes, ("As shot", "Corrected"), (0 * delays, delays), strict=False):
    gathers = jaxvel.gathers(problem.start, advanced(used), plan)[1]
    point = len(gathers.traces) // 2
    traces = gathers.traces[point, gathers.trust[point] > 0.2].real
    cell.pcolormesh(np.arange(len(traces)), 1e3 * gathers.lags, traces.T, cmap="gray_r")
    cell.set(title=title, xlabel="Trace of a CDP gather", ylabel="Time (ms)", ylim=(60, -60))
axes[2].plot(1e3 * true, "o", color="silver", label="truth")
axes[2].plot(1e3 * delays, "k+", label="found")
axes[2].set(xlabel="Shot", ylabel="Delay (ms)", ylim=(-10, 13))
axes[2].legend(loc="upper center", ncols=2, fontsize="small", columnspacing=0.5)
figure.savefig("source_delays.png")
