"""What the crew measured at each shot: the uphole time, and the depth of the water."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvel.io.geometry.positions import Mask, header_height
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.seismic.timing import header_time
from jaxvel.io.seismic.traces import Traces, group_median, is_null
from jaxvel.survey import Survey


def with_source_notes(
    survey: Survey, traces: Traces, live: Mask, shots: Int[np.ndarray, " row"], options: ReadOptions
) -> Survey:
    """The survey with those that the files state. `shots` begins with that of each `live` trace."""

    def at_stations(word: str, values: np.ndarray) -> Float[Array, " station"] | None:
        stated = (np.isfinite(values) & (values > 0) & ~is_null(traces.word(word)))[live]
        if not stated.any():
            return None
        known, shot = np.unique(shots[: len(stated)][stated], return_inverse=True)
        notes = np.full(len(survey.stations), np.nan)
        notes[np.asarray(survey.source_station)[known]] = group_median(values[live][stated], shot)
        return jnp.asarray(notes)

    time, depth = "source_uphole_time", "source_water_depth"
    given = traces.word(f"given_{time}") + traces.word(f"exact_{time}")
    upholes = np.where(given > 0, given, header_time(traces, time))
    depths = np.abs(header_height(traces, options, depth))
    return replace(
        survey, uphole_times=at_stations(time, upholes), water_depths=at_stations(depth, depths)
    )
