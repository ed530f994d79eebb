"""One of two processes that share a marine line: python shared_records.py PORT INDEX OUT."""

import dataclasses
import sys

import jax.numpy as jnp
import numpy as np
from marine import marine_line

import jaxvel
from jaxvel.processing import process


def records():
    survey = marine_line(-100 - 25.0 * np.arange(40), 25.0 * np.arange(5))
    traces = np.array(survey.traces)
    traces += 1e-3 * np.sin(0.4 * np.pi * np.arange(traces.shape[-1]))
    traces[4, 10] *= -1
    traces[1, 20, 300] = 1
    return dataclasses.replace(survey, traces=jnp.asarray(traces))


if __name__ == "__main__":
    port, index, out = sys.argv[1:]
    jaxvel.join_processes(f"127.0.0.1:{port}", 2, int(index))
    np.save(f"{out}/{index}.npy", np.asarray(process(records()).survey.traces))
