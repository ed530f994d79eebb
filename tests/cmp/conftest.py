import importlib.util
import sys
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest


@pytest.fixture(scope="session")
def papers():
    """experiments/midpoint_papers.py, for its studies and its exact traveltimes."""
    path = Path(__file__).resolve().parents[2] / "experiments" / "midpoint_papers.py"
    spec = importlib.util.spec_from_file_location(path.stem, path)
    sys.modules[path.stem] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="session")
def layered(papers):
    """A gather over González-Serrano's model. Tests keep its shape, to share compiled programs."""
    return papers.plane_gathers(
        [0.0], 50.0 * np.arange(48), depths=[600, 850, 2014], velocities=[1500, 2500, 3000]
    )


@pytest.fixture(scope="session")
def with_events(papers, layered):
    """Gives that gather with a wavelet at each of the times [event, trace]."""

    def build(times):
        traces = papers.WAVELET(np.asarray(layered.times) - np.asarray(times)[..., None]).sum(0)
        return replace(layered, traces=jnp.asarray(traces[None], float))

    return build
