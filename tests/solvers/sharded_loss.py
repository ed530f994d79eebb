"""Run as a process: DATA OUT DEVICES [COORDINATOR PROCESSES INDEX]."""

import sys
from unittest import mock

import equinox as eqx
import jax
import numpy as np

import jaxvel
from jaxvel.analysis import Alignment
from jaxvel.solvers import Checkpoint, observe
from jaxvel.solvers.refinement import as_field, refine
from jaxvel.solvers.result import Refinement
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
        objective = Objective.build(problem, view, stage, free, Alignment(), exact)
        start = np.zeros(objective.size, np.float32)
        slope = eqx.filter_jit(lambda f, at: jax.grad(f)(at)).lower(objective, start).compile()
        found[name] = slope(objective, start)
        found[f"{name}_work"] = slope.compiled.cost_analysis()["flops"]
    return found


def tomography(problem):
    """The change of the field in one round, with enough blocks of gathers for every device."""
    layered = problem.with_start([2040, 2450]).start
    model, progress = as_field(problem, layered), Refinement(layered, 0, None, 5, 100.0, False)
    with mock.patch("jaxvel.tomography.imaging.gathers.BLOCK", 16):
        after = refine(
            problem, jaxvel.GradientUpdate(), Checkpoint(model, 0, 1, None, False, ()), progress
        )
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
    found = loss_and_gradient(problem) | ({} if cluster else descent(problem) | tomography(problem))
    np.savez(out, shots=sorted(shots), **found)


if __name__ == "__main__":
    main(*sys.argv[1:])
