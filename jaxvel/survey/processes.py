"""Dividing a survey's shots between the processes of `jax.distributed`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from jaxvel.survey.records import Survey
from jaxvel.survey.storage import StoredTraces, take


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
        return _summed(values)


def own_rows(traces: StoredTraces | jax.Array, shots: np.ndarray) -> np.ndarray:
    """The records of some of this process's own shots."""
    rows = shots[:, None] * traces.shape[1] + np.arange(traces.shape[1])
    return take(traces.own if isinstance(traces, SharedTraces) else traces, rows)


def shared(survey: Survey) -> Survey:
    """The survey as several processes see it, with the empty traces that any finds masked."""
    if jax.process_count() == 1:
        return survey
    live = np.zeros(survey.live.shape, np.int32)
    for shot in own_shots(len(live)):
        live[shot] = own_rows(survey.traces, np.array([shot]))[0].any(axis=-1)
    replacements = SharedTraces(survey.traces), survey.live & jnp.asarray(_summed(live) > 0)
    return eqx.tree_at(lambda s: (s.traces, s.live), survey, replacements)


def _summed(values: np.ndarray) -> np.ndarray:
    return np.asarray(multihost_utils.process_allgather(values)).sum(axis=0, dtype=values.dtype)
