"""The cost of the chain's gradient, and of each solver's work in passes.

python experiments/benchmark_chain.py [RECORDS]

All figures are ratios of times, once compiled.
"""

import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import best

import jaxvel
from jaxvel.solvers import Stage, base, observe

DOME = Path(__file__).resolve().parents[2] / "shared/surveys/dome.sgy"


def loss(
    parameters: jax.Array, reflections: jaxvel.survey.Reflections, plan: jaxvel.Plan
) -> jax.Array:
    return jaxvel.misalignment(plan.model(jnp.exp(parameters)), reflections, plan)


def measure(path: Path = DOME) -> dict[str, float]:
    problem = jaxvel.Problem.from_survey(jaxvel.read_survey(path))
    plan, layers = jaxvel.plan_gathers(problem), problem.start.layers
    arguments = jnp.log(plan.velocities), problem.reflections, plan
    value, both = (best(partial(jax.jit(f), *arguments)) for f in (loss, jax.value_and_grad(loss)))
    starts = arguments[0] + jnp.linspace(-0.05, 0.05, 16)[:, None]
    batched = best(partial(jax.jit(jax.vmap(loss, (0, None, None))), starts, *arguments[1:]), 2)
    one_pass = best(partial(observe, problem, problem.start)) / layers
    view, free = observe(problem, problem.start), np.zeros((layers, len(problem.modes)), bool)
    free[:, 0] = True

    def unit(solver: jaxvel.AbstractSolver, counted_as: float) -> float:
        """The passes that one of the solver's units of work really takes."""
        stage = Stage(solver=solver, layers=range(layers), placement="map_migration")
        update = partial(solver.update, problem, view, stage, free)
        return best(lambda: update().model) / one_pass / (update().passes / counted_as)

    return {
        "misalignment, value and gradient, forward passes": both / value,
        "`vmap` of its value over 16 starts, single calls": batched / value,
        "its value and gradient on one boundary, passes": both / layers / one_pass,
        "the same by phase shifts, passes": unit(jaxvel.GradientUpdate(), base.SHIFT_GRADIENT),
        "one depth of a focus panel, passes": unit(jaxvel.FocusingUpdate(), base.SHIFT),
        "one trial curve of the image gathers, passes": unit(
            jaxvel.ImageGatherUpdate(), base.SHIFT
        ),
    }


if __name__ == "__main__":
    for name, figure in measure(*map(Path, sys.argv[1:])).items():
        print(f"{name:62}{figure:10.3g}")
