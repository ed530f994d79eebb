"""Shot records and their geometry."""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from jaxvel.errors import InputError
from jaxvel.survey.frame import Frame
from jaxvel.survey.storage import StoredTraces


class Survey(eqx.Module):
    """Shot records, padded to one channel count and masked.

    Positions are local (see `Frame`), in metres, with a trailing axis of (x, z) or (x, y, z) and z
    downward. Each distinct position is one station, so that operators are shared between shots.

    Attributes:
        traces: Samples; zero where a channel is not live. For a survey too large for memory,
            a `StoredTraces` stands in for the array.
        stations: The distinct source and receiver positions.
        source_station: Each shot's row of `stations`.
        receiver_station: Each channel's row of `stations`.
        live: False for dead channels and padding.
        dt: Sample interval, s.
        t0: Time of the first sample, s.
        frame: Where the local axes lie on the map.
        uphole_times: From each buried source to the ground above it, s; NaN at other stations.
        water_depths: At each source, m; likewise. Both are None if the files state none.
    """

    traces: Inexact[Array, "shot channel time"]
    stations: Float[Array, "station dim"]
    source_station: Int[Array, " shot"]
    receiver_station: Int[Array, "shot channel"]
    live: Bool[Array, "shot channel"]
    dt: float = eqx.field(static=True)
    t0: float = eqx.field(static=True, default=0.0)
    frame: Frame = eqx.field(static=True, default=Frame())
    uphole_times: Float[Array, " station"] | None = None
    water_depths: Float[Array, " station"] | None = None

    @classmethod
    def from_traces(
        cls,
        traces: Float[ArrayLike, "trace time"],
        sources: Float[ArrayLike, "trace dim"],
        receivers: Float[ArrayLike, "trace dim"],
        *,
        dt: float,
        t0: float = 0.0,
        frame: Frame | None = None,
    ) -> "Survey":
        """Sort traces, given in any order with local positions, into shot records.

        Traces that share a source position form a shot. Shots and channels are ordered by position.
        A trace that is all zero or holds a NaN or an infinity keeps its channel, but is not live.
        """
        samples = np.asarray(traces)
        ends = [np.asarray(end, dtype=np.float64) for end in (sources, receivers)]
        _check_traces(samples, ends, dt, t0)
        good = np.isfinite(samples).all(axis=1) & samples.any(axis=1)
        read, length = samples.__getitem__, samples.shape[1]
        return held(stored_survey(read, ends[0], ends[1], good, length, dt, t0, frame or Frame()))

    @property
    def sources(self) -> Float[Array, "shot dim"]:
        """Source positions, m."""
        return self.stations[self.source_station]

    @property
    def receivers(self) -> Float[Array, "shot channel dim"]:
        """Receiver positions, m."""
        return self.stations[self.receiver_station]

    @property
    def offsets(self) -> Float[Array, "shot channel"]:
        """Horizontal distances from source to receiver, m; never negative."""
        return jnp.linalg.norm((self.receivers - self.sources[:, None])[..., :-1], axis=-1)

    @property
    def midpoints(self) -> Float[Array, "shot channel dim"]:
        """Points halfway between source and receiver, m."""
        return (self.receivers + self.sources[:, None]) / 2

    @property
    def times(self) -> Float[Array, " time"]:
        """The time of each sample, s."""
        return self.t0 + self.dt * jnp.arange(self.traces.shape[-1], dtype=self.stations.dtype)


def stored_survey(
    read: Callable[[Int[np.ndarray, " row"]], Float[np.ndarray, "row time"]],
    sources: Float[np.ndarray, "trace dim"],
    receivers: Float[np.ndarray, "trace dim"],
    good: Bool[np.ndarray, " trace"],
    samples: int,
    dt: float,
    t0: float,
    frame: Frame,
) -> Survey:
    """Sort traces into shot records without reading them. `read` is asked only for `good` ones."""
    stations, station = distinct_rows(np.concatenate([sources, receivers]))
    source, receiver = station.reshape(2, -1)
    order = np.lexsort((receiver, source))
    source_station, first, fold = np.unique(source[order], return_index=True, return_counts=True)
    channel = np.arange(fold.max())
    trace = order[first[:, None] + np.minimum(channel, fold[:, None] - 1)]
    live = good[trace] & (channel < fold[:, None])
    kind = jnp.result_type(float)

    def read_channels(rows: np.ndarray) -> np.ndarray:
        wanted = live.ravel()[rows]
        values = read(trace.ravel()[rows[wanted]])
        if wanted.all():
            return np.asarray(values, kind)
        padded = np.zeros((len(rows), samples), kind)
        padded[wanted] = values
        return padded

    return Survey(
        traces=StoredTraces((len(fold), len(channel), samples), kind, read_channels),  # type: ignore[arg-type]
        stations=jnp.asarray(stations),
        source_station=jnp.asarray(source_station.astype(np.int32)),
        receiver_station=jnp.asarray(receiver[trace].astype(np.int32)),
        live=jnp.asarray(live),
        dt=float(dt),
        t0=float(t0),
        frame=frame,
    )


def held(survey: Survey) -> Survey:
    """The survey with all its traces in memory."""
    return replace(survey, traces=jnp.asarray(np.asarray(survey.traces)))


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, Int[np.ndarray, " row"]]:
    """The sorted distinct rows and each row's place among them, faster than `np.unique`."""
    order = np.lexsort(rows.T[::-1])
    ordered, new = rows[order], np.ones(len(rows), bool)
    new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    index = np.empty(len(rows), np.intp)
    index[order] = np.cumsum(new) - 1
    return ordered[new], index


def _check_traces(samples: np.ndarray, ends: list[np.ndarray], dt: float, t0: float) -> None:
    if samples.ndim != 2 or samples.size == 0:
        raise InputError(f"traces have shape {samples.shape}; give one row of samples per trace")
    shapes = {end.shape for end in ends}
    if shapes not in ({(len(samples), 2)}, {(len(samples), 3)}):
        raise InputError(
            f"positions have shapes {ends[0].shape} and {ends[1].shape}; give one (x, z) or "
            f"(x, y, z) for each of the {len(samples)} traces"
        )
    if not all(np.isfinite(end).all() for end in ends):
        raise InputError("some positions are NaN or infinite; correct them or drop those traces")
    if not (np.isfinite(dt) and dt > 0 and np.isfinite(t0)):
        raise InputError(f"dt is {dt} and t0 is {t0}; give finite times in seconds, with dt > 0")
