"""Twelve descents at once under `vmap`, all on one plan."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from small_line import VELOCITIES, line_problem, panels

import jaxvel

problem = line_problem(start=1.05 * VELOCITIES)
plan = jaxvel.plan_gathers(problem)
optimiser = optax.adam(optax.cosine_decay_schedule(0.03, 50), b1=0.6)


def loss(log_velocities: jax.Array) -> jax.Array:
    return jaxvel.misalignment(plan.model(jnp.exp(log_velocities)), problem.reflections, plan)


def descend(start: jax.Array) -> tuple[jax.Array, jax.Array]:
    def step(carry: tuple, _: None) -> tuple:
        parameters, state = carry
        value, gradient = jax.value_and_grad(loss)(parameters)
        updates, state = optimiser.update(gradient, state)
        return (parameters + updates, state), (jnp.exp(parameters), value)

    return jax.lax.scan(step, (start, optimiser.init(start)), length=50)[1]


turn = np.linspace(0, 2 * np.pi, 12, endpoint=False)
starts = plan.velocities * (1 + 0.25 * np.stack([np.cos(turn), np.sin(turn)], axis=1))
paths, values = jax.device_get(jax.jit(jax.vmap(descend))(jnp.log(starts)))

error = np.abs(paths[:, -1] / VELOCITIES - 1).max()
print(f"all {len(paths)} descents end within {100 * error:.2f} %")

figure, (left, right) = panels(2)
left.plot(*paths.T, marker="o", markevery=[0], markersize=4, linewidth=1)
left.plot(*VELOCITIES, "k+", markersize=14)
left.set(xlabel="Layer 1 (m/s)", ylabel="Layer 2 (m/s)")
right.plot(values.T, linewidth=1)
right.set(xlabel="Step", ylabel="Misalignment")
figure.savefig("many_starts.png")
