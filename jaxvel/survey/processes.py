"""Dividing a survey's shots between the processes of `jax.distributed`."""

import glob
import importlib.util
import os
import socket
from typing import Any

import equinox as eqx
import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from jaxvel.errors import InputError
from jaxvel.survey.records import Survey
from jaxvel.survey.storage import StoredTraces, take

_HEARTBEAT = 20  # seconds of silence after which a process counts as dead
_PATIENCE = 120  # seconds to wait for every process to start


def join_processes(
    coordinator: str | None = None, processes: int | None = None, index: int | None = None
) -> None:
    """Start `jax.distributed`, before any other use of JAX. Under Slurm, give no arguments.

    Processes that were started by hand on one machine divide its NVIDIA cards between them.

    Args:
        coordinator: The host:port on which process 0 listens. With a loopback address, nothing
            listens on any other.
        processes: How many processes share the run.
        index: This one's number, from 0.
    """
    local = coordinator is not None and coordinator.startswith(("127.", "localhost:"))
    jax.config.update("jax_enable_preemption_service", False)  # which would swallow SIGTERM
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            index,
            initialization_timeout=_PATIENCE,
            heartbeat_timeout_seconds=_HEARTBEAT,
            shutdown_timeout_seconds=_PATIENCE,
            coordinator_bind_address=coordinator if local else None,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"the processes cannot be joined ({str(error).splitlines()[0].rstrip('.')}); launch "
            "them with srun, or give the coordinator, their count and each one's index"
        ) from None
    _take_own_cards()
    if local:
        jax.extend.backend.register_backend_factory("cpu", _loopback_client, fail_quietly=False)


def _take_own_cards() -> None:
    """Hide the cards of this machine's other processes. JAX takes 75 % of each that it sees."""
    from jax._src import distributed  # whose store works before any device is in use

    state: Any = distributed.global_state
    chosen = jax.config.values["jax_cuda_visible_devices"]  # by Slurm or JAX_LOCAL_DEVICE_IDS
    view = f"{socket.gethostname()} {os.environ.get('CUDA_VISIBLE_DEVICES')} {chosen}"
    state.client.key_value_set(f"jaxvel/cards/{state.process_id}", view)
    if chosen != "all" or not (cards := _card_count()):
        return
    sharing = [
        process
        for process in range(state.num_processes)
        if state.client.blocking_key_value_get(f"jaxvel/cards/{process}", 1000 * _PATIENCE) == view
    ]
    if len(sharing) > cards:
        raise InputError(
            f"{len(sharing)} processes on this machine share {cards} card(s), and each needs its "
            "own; start fewer here, or set JAX_PLATFORMS=cpu"
        )
    own = np.array_split(np.arange(cards), len(sharing))[sharing.index(state.process_id)]
    jax.config.update("jax_cuda_visible_devices", ",".join(map(str, own)))


def _card_count() -> int:
    """How many NVIDIA cards JAX would use, found without starting it."""
    platforms = jax.config.values["jax_platforms"] or "cuda"
    if not ({"cuda", "gpu"} & set(platforms.split(",")) and _has_plugin()):
        return 0
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return sum(name.strip() not in ("", "-1") for name in visible.split(","))
    return len(glob.glob("/dev/nvidia[0-9]*"))


def _has_plugin() -> bool:
    return importlib.util.find_spec("jax_plugins") is not None


def _loopback_client() -> Any:
    # JAX's own client listens on the host name's address, and has no public setting for another.
    from jax._src import distributed, xla_bridge
    from jax._src.lib import _jax

    client: Any = distributed.global_state.client
    return xla_bridge.make_cpu_client(_jax.make_gloo_tcp_collectives(client, hostname="127.0.0.1"))


def shots_of(process: int, shots: int) -> range:
    """The run of shots that one process reads."""
    share = -(-shots // jax.process_count())
    return range(min(process * share, shots), min((process + 1) * share, shots))


def own_shots(shots: int) -> range:
    """The run of shots that this process reads."""
    return shots_of(jax.process_index(), shots)


class SharedTraces(StoredTraces):
    """Traces of which each process reads its own. All must ask for the same rows at once.

    Attributes:
        own: This process's source of traces, which it may read alone.
    """

    def __init__(self, own: StoredTraces | jax.Array) -> None:
        super().__init__(own.shape, own.dtype, self._read)  # type: ignore[arg-type]
        self.own = own

    def _read(self, rows: np.ndarray) -> np.ndarray:
        mine = np.isin(rows // self.shape[1], own_shots(len(self)))
        values = np.zeros((len(rows), self.shape[-1]), self.dtype)
        if mine.any():
            values[mine] = take(self.own, rows[mine])
        return summed(values)


def own_rows(traces: StoredTraces | jax.Array, shots: np.ndarray) -> np.ndarray:
    """The records of some of this process's own shots."""
    rows = shots[:, None] * traces.shape[1] + np.arange(traces.shape[1])
    return take(traces.own if isinstance(traces, SharedTraces) else traces, rows)


def shared(survey: Survey) -> Survey:
    """The survey as several processes see it, with the empty traces that any finds masked."""
    if jax.process_count() == 1 or isinstance(survey.traces, SharedTraces):
        return survey
    live = np.zeros(survey.live.shape, np.int32)
    for shot in own_shots(len(live)):
        live[shot] = own_rows(survey.traces, np.array([shot]))[0].any(axis=-1)
    replacements = SharedTraces(survey.traces), survey.live & jnp.asarray(summed(live) > 0)
    return eqx.tree_at(lambda s: (s.traces, s.live), survey, replacements)


def summed(values: np.ndarray) -> np.ndarray:
    """The sum of every process's values, on every process."""
    if jax.process_count() == 1:
        return values
    return np.asarray(multihost_utils.process_allgather(values)).sum(axis=0, dtype=values.dtype)
