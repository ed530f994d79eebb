"""Run as a process: DATA OUT DEVICES [COORDINATOR PROCESSES INDEX]."""

import sys

import equinox as eqx
import jax
import numpy as np

import jaxvel
from jaxvel.solvers import observe
from jaxvel.survey import join_processes
from jaxvel.survey.storage import StoredTraces


def loss_and_gradient(problem):
    view = observe(problem, problem.with_start([2040, 2450]).start)
    value, gradient = _value_and_gradient(view)
    return {"value": value, "depth": gradient.depth, "velocity": gradient.log_velocity}


@eqx.filter_jit
def _value_and_gradient(view):
    return jax.value_and_grad(view.misalignment)(view.model)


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
    np.savez(out, shots=sorted(shots), **loss_and_gradient(problem))


if __name__ == "__main__":
    main(*sys.argv[1:])
