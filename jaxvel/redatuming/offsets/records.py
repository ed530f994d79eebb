"""The records as the images of the offset classes read them."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxvel.redatuming.kirchhoff.kernel import PaddedTraces
from jaxvel.redatuming.offsets.precision import cast
from jaxvel.redatuming.streaming import Chunk
from jaxvel.survey.signals import filtered


@jax.jit
def for_migration(chunk: Chunk) -> Chunk:
    """The chunk with its gained traces after a derivative, which on a line is a half derivative."""
    traces = cast(chunk.reflections.gained()).traces
    is_line = chunk.reflections.survey.stations.shape[-1] == 2
    traces = filtered(
        traces, lambda f: jnp.sqrt(-1j * f) if is_line else -1j * f, padding=traces.shape[-1] // 5
    )
    survey = replace(chunk.reflections.survey, traces=traces[..., :0])
    bare = replace(chunk.reflections, survey=survey, gain=survey.traces)
    return cast(Chunk(bare, PaddedTraces(traces, 1)))
