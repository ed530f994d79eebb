"""Run as a process: DATA OUT DEVICES [COORDINATOR PROCESSES INDEX]."""

import sys

import equinox as eqx
import jax
import numpy as np

import jaxvel
from jaxvel.analysis import Alignment
from jaxvel.appraisal.result import FieldProgress
from jaxvel.solvers import Checkpoint, observe
from jaxvel.solvers.loop import _field_rounds
from jaxvel.solvers.updates.objective import Objective
from jaxvel.survey import join_processes
from jaxvel.survey.storage import StoredTraces


def loss_and_gradient(problem):
    view = observe(problem, problem.with_start([2040, 2450]).start)
    value, gradient = _value_and_gradient(view)
    return {"value": value, "depth": gradient.depth, "velocity": gradient.log_velocity}


@eqx.filter_jit
def _value_and_gradient(view):
    return jax.value_and_grad(view.misalignment)(view.model)


def descent(problem):
    """The gradients that the solver descends on, and the operations of each device for one."""
    view = observe(problem, problem.with_start([2040, 2450]).start)
    stage, found = jaxvel.GradientUpdate().stages(problem)[-1], {}
    free = np.ones((2, len(problem.modes)), bool)
    for name, exact in ("shifts", False), ("chain", True):
        objective = Objective.build(
            problem._setup, problem.priors, problem.modes, view, stage, free, Alignment(), exact
        )
        start = np.zeros_like(objective.start)
        slope = eqx.filter_jit(lambda f, at: jax.grad(f)(at)).lower(objective, start).compile()
        found[name] = slope(objective, start)
        found[f"{name}_work"] = slope.compiled.cost_analysis()["flops"]
    return found


def field_round(problem):
    """The change of the field in one round of descent."""
    model, solver = (
        problem._imager.on_nodes(problem.with_start([2040, 2450]).start),
        jaxvel.GradientUpdate(),
    )
    state = Checkpoint(model, 1, 1, None, False, (), None, FieldProgress(None, 5, False))
    after = _field_rounds(problem).round(solver, solver, state, problem._imager.observe(model), 0.0)
    return {"field": np.asarray(after.model.field.values - model.field.values)}


def main(data, out, devices, *cluster):
    if cluster:
        join_processes(cluster[0], int(cluster[1]), int(cluster[2]))
    survey, shots = jaxvel.read_survey(data, screen=False), set()
    whole = survey.traces

    def read(rows):
        shots.update((rows // whole.shape[1]).tolist())
        return whole.read(rows)

    survey = eqx.tree_at(lambda s: s.traces, survey, StoredTraces(whole.shape, whole.dtype, read))
    problem = jaxvel.Problem.from_survey(survey, layers=2, devices=int(devices))
    found = loss_and_gradient(problem) | (
        {} if cluster else descent(problem) | field_round(problem)
    )
    np.savez(out, shots=sorted(shots), **found)


if __name__ == "__main__":
    main(*sys.argv[1:])
