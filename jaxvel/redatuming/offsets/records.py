"""The records as the images of the offset classes read them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvel.redatuming.kirchhoff.kernel import PaddedTraces
from jaxvel.redatuming.offsets.precision import cast
from jaxvel.redatuming.streaming import Chunk
from jaxvel.survey.signals import filtered


@jax.jit
def for_migration(chunk: Chunk) -> Chunk:
    """The chunk with its gained traces after a derivative, which on a line is a half derivative."""
    is_line = chunk.reflections.survey.stations.shape[-1] == 2

    def derivative(record: Float[Array, "channel time"]) -> Float[Array, "channel time"]:
        padding = record.shape[-1] // 5
        return filtered(
            record, lambda f: jnp.sqrt(-1j * f) if is_line else -1j * f, padding=padding
        )

    # Shot by shot, since the spectra of all would take several times the chunk's memory.
    traces = jax.lax.map(derivative, cast(chunk.reflections.gained()).traces)
    survey = replace(chunk.reflections.survey, traces=traces[..., :0])
    bare = replace(chunk.reflections, survey=survey, gain=survey.traces)
    return cast(Chunk(bare, PaddedTraces(traces, 1)))
