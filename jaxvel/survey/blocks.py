"""Passes over a survey's shots, the same whether they are held, streamed or shared."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxvel.survey.processes import SharedTraces, own_rows, own_shots, shots_of, summed
from jaxvel.survey.records import Survey
from jaxvel.survey.storage import ScratchTraces, StoredTraces, take
from jaxvel.threads import in_threads

_BLOCK = 1_000_000  # samples read at a time

Shots = Int[np.ndarray, " shot"]
Records = Float[np.ndarray, "shot channel time"]


def read_shots(survey: Survey, shots: Shots) -> Records:
    """Any shots' records. Processes that share a survey must all ask for the same ones."""
    channels = survey.live.shape[1]
    return take(survey.traces, np.asarray(shots)[:, None] * channels + np.arange(channels))


def spread_shots(survey: Survey, count: int) -> Shots:
    """Up to `count` live shots, evenly spread through the survey."""
    live = np.flatnonzero(np.asarray(survey.live).any(axis=1))
    return live[np.unique(((np.arange(count) + 0.5) * len(live) / count).astype(int))]


def host_offsets(survey: Survey) -> Float[np.ndarray, "shot channel"]:
    """`survey.offsets` in double precision, with nothing compiled, m."""
    stations = np.asarray(survey.stations, float)[:, :-1]
    source, receiver = np.asarray(survey.source_station), np.asarray(survey.receiver_station)
    return np.linalg.norm(stations[receiver] - stations[source, None], axis=-1)


def sample_traces(
    survey: Survey, count: int
) -> tuple[Float[np.ndarray, "trace time"], Int[np.ndarray, " trace"]]:
    """Up to `count` live traces, evenly spread by rising offset, and their rows for `take`."""
    rows = np.flatnonzero(np.asarray(survey.live))
    rows = rows[np.argsort(host_offsets(survey).ravel()[rows], kind="stable")]
    rows = rows[:: -(-len(rows) // count)]
    return take(survey.traces, rows).real.astype(float), rows


def own_blocks(survey: Survey) -> Iterator[tuple[Shots, Records]]:
    """This process's shots and their records, a few at a time."""
    count, channels, samples = survey.traces.shape
    shots = np.array(own_shots(count) if isinstance(survey.traces, SharedTraces) else range(count))
    size = max(_BLOCK // (channels * samples), 1)
    for start in range(0, len(shots), size):
        yield shots[start : start + size], own_rows(survey.traces, shots[start : start + size])


def own_neighbourhoods(
    survey: Survey, size: int, around: Callable[[Shots], Shots]
) -> Iterator[tuple[Shots, dict[int, Float[np.ndarray, "channel time"]]]]:
    """Runs of `size` of this process's shots, each with the records of the shots `around` it.

    The processes read one another's shots together, and then work on their own side by side.
    """
    count, is_shared = len(survey.live), isinstance(survey.traces, SharedTraces)
    shares = (
        [shots_of(k, count) for k in range(jax.process_count())] if is_shared else [range(count)]
    )
    held: list[dict] = [{} for _ in shares]  # so that the next run does not read them again
    for start in range(0, len(shares[0]), size):
        own = []
        for process, share in enumerate(shares):
            if len(shots := np.array(share[start : start + size])):
                is_own, nearby = not is_shared or process == jax.process_index(), around(shots)
                records = held[process] = {
                    k: held[process][k] for k in nearby if k in held[process]
                }
                for shot in np.setdiff1d(nearby, list(records)):
                    record = read_shots(survey, shot[None])[0]
                    records[shot] = record if is_own else None
                own += is_own * [(shots, records)]
        yield from own


def measure_shots(
    survey: Survey, function: Callable[[Records, Shots], Any], *shape: int
) -> Float[np.ndarray, "shot ..."]:
    """`function(records, shots)`, an array of this `shape` for each shot, on every process."""
    values = np.zeros((len(survey.live), *shape))
    for shots, found in in_threads(lambda b: (b[0], function(b[1], b[0])), own_blocks(survey)):
        values[shots] = found
    return summed(values) if isinstance(survey.traces, SharedTraces) else values


def map_shots(survey: Survey, function: Callable[[Records, Shots], Any]) -> Any:
    """New traces, `function(records, shots)`: in memory, on disk or shared, as the survey's are."""
    traces = blank_traces(survey)
    for shots, records in own_blocks(survey):
        traces[shots[0] : shots[-1] + 1] = np.asarray(function(records, shots))
    return kept_like(survey, traces)


def blank_traces(survey: Survey) -> Any:
    """Zero traces to be filled by slices of shots; on disk if the survey's are."""
    blank: Callable = ScratchTraces if isinstance(survey.traces, StoredTraces) else np.zeros
    return blank(survey.traces.shape, survey.traces.dtype)


def kept_like(survey: Survey, traces: Any) -> Any:
    """`blank_traces` in which each process has filled its own shots, ready for a survey."""
    if isinstance(survey.traces, SharedTraces):
        return SharedTraces(traces)
    return traces if isinstance(traces, StoredTraces) else jnp.asarray(traces)


def filled(like: Survey, layout: Survey, record: Callable[[int], np.ndarray]) -> Survey:
    """The `layout` with `record(shot)` for traces: held, on disk or shared, as those of `like` are.

    Every process computes every record, because `record` may read the others' traces.
    """
    shape: Any = layout.traces.shape
    is_stored = isinstance(like.traces, StoredTraces)
    traces: Any = (ScratchTraces if is_stored else np.zeros)(shape, like.traces.dtype)
    kept = own_shots(shape[0]) if isinstance(like.traces, SharedTraces) else range(shape[0])
    for shot, live in enumerate(np.asarray(layout.live)):
        values = record(shot) * live[:, None]
        if shot in kept:
            traces[shot : shot + 1] = values[None]
    return replace(layout, traces=kept_like(like, traces))


def equal_runs(count: int, most: float) -> Int[np.ndarray, "run size"]:
    """The numbers from 0 in the fewest equal runs of at most `most`. The last may pass `count`."""
    runs = -(-count // max(int(most), 1))
    return np.arange(runs * -(-count // runs)).reshape(runs, -1)


def in_parts(survey: Survey, most: int) -> Iterator[tuple[Shots, Survey]]:
    """Runs of at most `most` shots, in memory and of one size; dead shots fill the last one up."""
    count, stored = len(survey.live), isinstance(survey.traces, StoredTraces)
    parts = equal_runs(count, most)
    if len(parts) == 1 and not stored:
        yield np.arange(count), survey
        return
    for wanted in parts:
        shots = np.minimum(wanted, count - 1)
        traces = jnp.asarray(read_shots(survey, shots)) if stored else survey.traces[shots]
        ends = survey.source_station[shots], survey.receiver_station[shots]
        live = survey.live[shots] & (wanted < count)[:, None]
        yield (
            shots,
            Survey(traces, survey.stations, *ends, live, survey.dt, survey.t0, survey.frame),
        )
