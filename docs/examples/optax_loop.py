"""A plain optax loop: Adam on the log velocities, from 15 % too slow."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from small_line import VELOCITIES, line_problem, panels

import jaxvel

problem = line_problem(start=0.85 * VELOCITIES)
plan = jaxvel.plan_gathers(problem)  # on the host, once


@jax.jit
@jax.value_and_grad
def loss(log_velocities: jax.Array) -> jax.Array:
    model = plan.model(jnp.exp(log_velocities))  # the boundaries follow their reflections
    return jaxvel.misalignment(model, problem.reflections, plan)


optimiser = optax.adam(0.01)
parameters = jnp.log(plan.velocities)
state = optimiser.init(parameters)
values, path = [], []
for _ in range(80):
    value, gradient = loss(parameters)
    updates, state = optimiser.update(gradient, state)
    parameters = optax.apply_updates(parameters, updates)
    values.append(value)
    path.append(np.exp(parameters))

error = np.abs(path[-1] / VELOCITIES - 1).max()
print(f"velocities {path[-1].round()} m/s, within {100 * error:.2f} %")

figure, (left, right) = panels(2)
left.plot(values, color="black")
left.set(xlabel="Step", ylabel="Misalignment")
right.plot(path, label=["layer 1", "layer 2"])
right.hlines(VELOCITIES, 0, len(path), colors="grey", linestyles="dotted", label="truth")
right.set(xlabel="Step", ylabel="Velocity (m/s)")
right.legend(loc="lower right", ncols=3, fontsize="small")
figure.savefig("optax_loop.png")
