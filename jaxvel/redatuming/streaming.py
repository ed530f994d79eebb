"""The conditioned shots in chunks, read as they are needed and spread over devices."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Inexact, Int, PyTree

from jaxvel.devices import rows, stacked
from jaxvel.errors import InputError
from jaxvel.redatuming.kirchhoff.kernel import MOST_NUMBERS, PaddedTraces
from jaxvel.survey import Reflections, Survey
from jaxvel.survey.conditioning import BYTES_PER_SAMPLE
from jaxvel.survey.memory import memory_budget, release_freed
from jaxvel.survey.processes import own_rows, shots_of
from jaxvel.survey.storage import StoredTraces
from jaxvel.threads import in_threads

LONG_LAGS = 120  # samples of a CDP trace: its window, and room for every shift within a round
_SMALL = 0.25  # share of the memory budget that records for migration may keep between passes
_MOST_SHOTS = 128  # on a line; a longer chunk would pair most shots with points out of their reach


class Chunk(eqx.Module):
    """Neighbouring shots with their own stations, and their traces laid out for the kernel."""

    reflections: Reflections
    padded: PaddedTraces


@dataclass(frozen=True)
class Batch:
    """One chunk on each device.

    Attributes:
        numbers: The chunks' numbers, over all processes.
    """

    numbers: list[int]
    _chunks: Chunk
    _mesh: Mesh | None
    _kept: bool

    def run(self, function: Callable, each: Sequence[PyTree], *common: PyTree) -> list[PyTree]:
        """`function(chunk, each[k], *common)` for every chunk, on each process's first device."""
        if self._mesh is None:
            return self._paced([function(self._chunks, each[0], *common)])
        mesh, (arrays, rest) = self._mesh, eqx.partition(common, eqx.is_array)
        sharded = self._chunks, _placed(mesh, [each[k] for k in _local(mesh)])
        copies = _placed(mesh, [arrays] * len(_local(mesh)))
        out = _on_devices(function, mesh, (*sharded, copies), rest)
        return self._paced(list(rows(jax.tree.map(lambda leaf: leaf.addressable_data(0), out))))

    def run_all(self, function: Callable, jobs: Iterable[tuple]) -> Iterator[list[PyTree]]:
        """`run` for the arguments of each job; side by side, unless devices exchange results."""
        alone = self._mesh is not None
        return in_threads(lambda job: self.run(function, *job), jobs, alone=alone)

    def _paced(self, results: list[PyTree]) -> list[PyTree]:
        """Reading would otherwise run ahead of the devices, and fill the memory."""
        return results if self._kept else jax.block_until_ready(results)


class Chunks:
    """Iterates over the batches of a survey. All chunks have one shape, and so compile once.

    Attributes:
        shots: The shots of each chunk, padded with -1.
        stations: The survey's stations that make up each chunk's, in its order.
    """

    def __init__(
        self, reflections: Reflections, *, memory: float | None = None, devices: int = 1
    ) -> None:
        survey, self.reflections = reflections.survey, reflections
        self._memory, self._devices, self._mesh = memory, devices, _mesh(devices)
        count, channels, samples = survey.traces.shape
        fitting = memory_budget(memory) / (devices * BYTES_PER_SAMPLE * channels * samples)
        if fitting < 1:
            raise InputError(
                f"one shot on each of {devices} device(s) needs "
                f"{memory_budget(memory) / fitting / 1e6:.3g} MB; raise --memory"
            )
        indexed = MOST_NUMBERS // (2 * channels * (samples + 2 * LONG_LAGS + 2))
        most = min(int(fitting), indexed, _MOST_SHOTS if survey.stations.shape[1] == 2 else count)
        steps = -(-len(shots_of(0, count)) // (devices * most))
        size = -(-len(shots_of(0, count)) // (devices * steps))
        shots = np.full((jax.process_count(), steps * devices * size), -1)
        for process, row in enumerate(shots):
            row[: len(shots_of(process, count))] = shots_of(process, count)
        self.shots = shots.reshape(-1, steps, devices, size).swapaxes(0, 1).reshape(-1, size)
        # Padding repeats the chunk's first shot, as a dead one.
        self._filled = np.where(self.shots < 0, self.shots[:, :1] % count, self.shots)
        self._ends = np.column_stack([survey.source_station, survey.receiver_station])
        used = [np.unique(self._ends[row]) for row in self._filled]
        self.stations = np.stack([np.resize(row, max(map(len, used))) for row in used])
        self._steps = np.arange(len(self.shots)).reshape(steps, -1).tolist()
        self._kept: dict[int, Batch] = {}
        self._mapped: dict[tuple[Callable, int], Batch] = {}

    @property
    def devices(self) -> list[jax.Device]:
        """Those of this process that share the work."""
        return jax.local_devices()[: self._devices]

    def of(self, reflections: Reflections) -> "Chunks":
        """The chunks of these records, with the same memory and devices."""
        if reflections is self.reflections:
            return self
        return Chunks(reflections, memory=self._memory, devices=self._devices)

    def __iter__(self) -> Iterator[Batch]:
        for step, numbers in enumerate(self._steps):
            yield self._batch(step, numbers)
            if step not in self._kept:
                release_freed()

    def mapped(self, function: Callable[[Chunk], Chunk]) -> Iterator[Batch]:
        """The batches with a compiled `function` applied to each chunk.

        The results stay in memory if the records do, or if they are small beside the budget.
        """
        for step, numbers in enumerate(self._steps):
            if (batch := self._mapped.get((function, step))) is None:
                apply = function if self._mesh is None else jax.vmap(function)
                chunks = apply(self._batch(step, numbers)._chunks)
                size = len(self._steps) * sum(leaf.nbytes for leaf in jax.tree.leaves(chunks))
                room = _SMALL * memory_budget(self._memory) * jax.process_count()
                batch = Batch(numbers, chunks, self._mesh, step in self._kept or size <= room)
                if batch._kept:
                    self._mapped[function, step] = batch
                jax.block_until_ready(chunks)
                del chunks
                release_freed()
            yield batch

    def reached(
        self, x: Inexact[np.ndarray, " point"], reach: float
    ) -> Int[np.ndarray, "chunk near"]:
        """For each chunk, a run of the increasing `x` that covers its midpoints ± `reach`."""
        if len(self.shots) == 1 or np.iscomplexobj(x):
            return np.tile(np.arange(len(x)), (len(self.shots), 1))
        along = np.asarray(self.reflections.survey.stations)[self._ends, 0]
        midpoints = ((along[:, :1] + along[:, 1:]) / 2)[self._filled]
        first = np.searchsorted(x, midpoints.min(axis=(1, 2)) - reach)
        stop = np.searchsorted(x, midpoints.max(axis=(1, 2)) + reach)
        count = min(8 * (int((stop - first).max()) // 8 + 1), len(x))
        return np.minimum(first, len(x) - count)[:, None] + np.arange(count)

    def _batch(self, step: int, numbers: list[int]) -> Batch:
        if step in self._kept:
            return self._kept[step]
        if self._mesh is None:
            chunks = jax.device_put(self._chunk(numbers[0]))
        else:
            chunks = _placed(self._mesh, [self._chunk(numbers[k]) for k in _local(self._mesh)])
        kept = len(self._steps) == 1 or not isinstance(self.reflections.survey.traces, StoredTraces)
        batch = Batch(numbers, chunks, self._mesh, kept)
        return self._kept.setdefault(step, batch) if kept else batch

    def _chunk(self, number: int) -> Chunk:
        whole, shots, real = self.reflections, self._filled[number], self.shots[number] >= 0
        survey, stations = whole.survey, self.stations[number]
        if len(self.shots) == 1 and not isinstance(survey.traces, StoredTraces):
            return Chunk(whole, PaddedTraces(np.asarray(survey.traces), LONG_LAGS))

        def read(traces: Any) -> Any:
            if real.all():
                return own_rows(traces, shots)
            values = np.zeros((len(shots), *traces.shape[1:]), traces.dtype)
            if real.any():
                values[real] = own_rows(traces, shots[real])
            return values

        ends = np.searchsorted(np.unique(stations), self._ends[shots]).astype(np.int32)
        live = np.asarray(survey.live)[shots] & real[:, None]
        places = np.asarray(survey.stations)[stations]
        part = Survey(
            read(survey.traces), places, ends[:, 0], ends[:, 1:], live, survey.dt, survey.t0
        )
        reflections = Reflections(
            part, read(whole.gain), np.asarray(whole.mute)[shots], whole.period
        )
        return Chunk(reflections, PaddedTraces(part.traces, LONG_LAGS))


def _mesh(devices: int) -> Mesh | None:
    """The first `devices` of every process; None if that is a single device."""
    if not 1 <= devices <= jax.local_device_count():
        raise InputError(
            f"{devices} devices are asked for, and JAX sees {jax.local_device_count()} here; ask "
            "for fewer, or install the cuda extra"
        )
    by_process = (jax.local_devices(process) for process in range(jax.process_count()))
    chosen = [device for local in by_process for device in local[:devices]]
    return Mesh(np.array(chosen), ("chunk",)) if len(chosen) > 1 else None


def _local(mesh: Mesh) -> list[int]:
    return [k for k, d in enumerate(mesh.devices) if d.process_index == jax.process_index()]


def _placed(mesh: Mesh, local: Sequence[PyTree]) -> PyTree:
    """One tree for each local device, as arrays sharded along a new first axis."""
    sharding = NamedSharding(mesh, PartitionSpec("chunk"))
    shards = [
        jax.device_put(stacked([t]), d) for t, d in zip(local, mesh.local_devices, strict=True)
    ]

    def whole(*leaves: jax.Array) -> jax.Array:
        shape = mesh.size, *leaves[0].shape[1:]
        return jax.make_array_from_single_device_arrays(shape, sharding, leaves)

    return jax.tree.map(whole, *shards)


@eqx.filter_jit
def _on_devices(function: Callable, mesh: Mesh, sharded: tuple, rest: tuple) -> PyTree:
    def one(sharded: tuple) -> PyTree:
        chunk, own, arrays = jax.tree.map(lambda leaf: leaf[0], sharded)
        return jax.lax.all_gather(function(chunk, own, *eqx.combine(arrays, rest)), "chunk")

    split, whole = PartitionSpec("chunk"), PartitionSpec()
    return jax.shard_map(one, mesh=mesh, in_specs=split, out_specs=whole, check_vma=False)(sharded)
