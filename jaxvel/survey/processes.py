"""Dividing a survey's shots between the processes of `jax.distributed`."""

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
    if local:
        jax.extend.backend.register_backend_factory("cpu", _loopback_client, fail_quietly=False)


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
