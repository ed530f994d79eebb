"""A plain optax loop with a field as its parameters: Adam finds a slow lens between thin beds."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
from small_line import RECEIVERS, SOURCES, panels

import jaxvel
from jaxvel import synthetic

x, z = np.arange(-700, 2550, 10.0), np.arange(0, 901, 10.0)
true = 2000 * (1 - 0.08 * np.exp(-(((x[:, None] - 900) / 250) ** 2) - ((z - 300) / 130) ** 2))
beds = np.ones_like(true) * 1.3 ** (np.searchsorted([200, 330, 460, 580, 700], z) % 2)
options = {"wavelet": synthetic.Ricker(20.0), "duration": 1.0, "dt": 0.004}
survey = synthetic.model_gridded_survey(true, x, z, SOURCES, RECEIVERS, density=beds, **options)
problem = jaxvel.Problem.from_survey(survey, layers=1, processing="none")

nodes = np.arange(0, 1801, 120.0), np.arange(0, 901, 100.0)
start = jaxvel.MacroModel.from_grid(np.full((16, 10), 2000.0), *nodes)
plan = jaxvel.plan_gathers(problem, start, everywhere=True)  # depth points on every bed
across, down = (np.exp(-0.5 * ((v[:, None] - v) / (v[1] - v[0])) ** 2) / 2.5 for v in nodes)


def model_of(parameters: jax.Array) -> jaxvel.MacroModel:
    """The field is a smoothed copy of the parameters, in log velocity."""
    values = start.field.values + across @ parameters @ down
    return replace(start, field=replace(start.field, values=values))


@jax.jit
@jax.grad
def gradient(parameters: jax.Array) -> jax.Array:
    loss = jaxvel.misalignment(model_of(parameters), problem.reflections, plan)
    return loss + 0.001 * jnp.sqrt(parameters**2 + 0.01**2).sum()  # few nodes should change


optimiser, parameters = (
    optax.adam(optax.cosine_decay_schedule(0.02, 40), b1=0.7),
    jnp.zeros((16, 10)),
)
state = optimiser.init(parameters)
for _ in range(40):
    updates, state = optimiser.update(gradient(parameters), state)
    parameters = optax.apply_updates(parameters, updates)

lit = np.abs(x - 900) <= 600
found = np.asarray(model_of(parameters).sample(x[lit], z))
error = np.linalg.norm(found - true[lit]) / np.linalg.norm(2000 - true[lit])
print(f"the lens is {100 * (1 - found.min() / 2000):.1f} % slow; {error:.0%} of it is not found")

figure, axes = panels(2)
for ax, velocity, title in zip(axes, (true[lit], found), ("Truth", "Adam"), strict=True):
    picture = ax.pcolormesh(x[lit], z, velocity.T, vmin=1830, vmax=2030, cmap="viridis")
    ax.set(xlabel="x (m)", ylabel="Depth (m)", ylim=(900, 0), title=title)
figure.colorbar(picture, label="Velocity (m/s)")
figure.savefig("lens.png")
