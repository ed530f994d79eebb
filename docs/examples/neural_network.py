"""A small network maps x to each layer's velocity, and is trained on misalignment alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from small_line import SOURCES, VELOCITIES, line_problem, panels, times_in

import jaxvel

wide = np.linspace(-800, 2600, 35)
top = 2000 + 100 * np.tanh((wide - 920) / 600)
true = jaxvel.MacroModel.from_layers(wide, [400, 700 + 0.05 * wide], [top, 2500])
problem = line_problem(times_in(true), start=0.9 * VELOCITIES)
plan = jaxvel.plan_gathers(problem)
knots = (problem.start.knots.x[:, None] - SOURCES[:, 0].mean()) / SOURCES[:, 0].std()


def model_of(network: eqx.nn.MLP) -> jaxvel.MacroModel:
    return plan.model(plan.velocities[:, None] * jnp.exp(0.1 * jax.vmap(network)(knots).T))


@eqx.filter_jit
def step(network: eqx.nn.MLP, state: optax.OptState) -> tuple:
    value, gradient = eqx.filter_value_and_grad(
        lambda network: jaxvel.misalignment(model_of(network), problem.reflections, plan)
    )(network)
    updates, state = optimiser.update(gradient, state)
    return eqx.apply_updates(network, updates), state, value


network = eqx.nn.MLP(1, 2, width_size=8, depth=1, activation=jnp.tanh, key=jax.random.key(0))
optimiser = optax.adam(optax.cosine_decay_schedule(0.03, 200))
state, values = optimiser.init(eqx.filter(network, eqx.is_array)), []
for _ in range(200):
    network, state, value = step(network, state)
    values.append(value)

x = np.linspace(300, 1500, 49)
found, truth = (model.top_velocities(x)[:2] for model in (model_of(network), true))
error = np.abs(found / truth - 1).max()
print(f"both layers are within {100 * error:.2f} % from x = {x[0]:.0f} to {x[-1]:.0f} m")

figure, (left, right) = panels(2)
left.semilogy(values, color="black")
left.set(xlabel="Step", ylabel="Misalignment")
right.plot(x, found.T, label=["layer 1", "layer 2"])
right.plot(x, truth.T, ":", color="grey", label=["truth", None])
right.set(xlabel="x (m)", ylabel="Velocity (m/s)")
right.legend(loc="center left", fontsize="small")
figure.savefig("neural_network.png")
