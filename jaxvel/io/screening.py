"""Which traces hold usable seismic data."""

import zlib
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxvel.errors import InputError
from jaxvel.io.positions import Mask
from jaxvel.io.traces import Traces

# SEG-Y trace identification codes. Of several components, the first listed is the one used.
_UNSPECIFIED, _DEAD, _COMPONENTS = (0, 1), (2, 3), (11, 12, 15)


@dataclass(frozen=True)
class Screening:
    """The samples in JAX's float type, and masks that hold each trace exactly once."""

    samples: Float[np.ndarray, "trace time"]
    live: Mask
    dead: Mask
    auxiliary: Mask
    nan: Mask


def screen(traces: Traces) -> Screening:
    """Sort traces by their identification code and their samples."""
    with np.errstate(over="ignore", invalid="ignore"):
        samples = traces.samples.astype(jnp.result_type(float), copy=False)
        finite, silent = np.isfinite(samples).all(axis=1), ~samples.any(axis=1)
    kind = traces.word("trace_kind")
    component = [code for code in _COMPONENTS if code in kind][:1]
    auxiliary = ~np.isin(kind, (*_UNSPECIFIED, *_DEAD, *component))
    dead = ~auxiliary & (np.isin(kind, _DEAD) | silent)
    nan = ~auxiliary & ~dead & ~finite
    return Screening(samples, ~(auxiliary | dead | nan), dead, auxiliary, nan)


def require_live(screening: Screening, name: str) -> None:
    """Refuse data with no live trace."""
    if not screening.samples.any():
        raise InputError(f"{name} has no live traces: every sample is zero; export the data again")
    if not screening.live.any():
        raise InputError(
            f"{name} has no live traces ({screening.dead.sum()} dead or all zero, "
            f"{screening.auxiliary.sum()} auxiliary, {screening.nan.sum()} with NaN); check the "
            "export or, if the traces are wrongly marked, give --header-byte trace_kind=0"
        )


@dataclass(frozen=True)
class Duplicates:
    """The traces that repeat another's position, and how many of them differ in their samples."""

    mask: Mask
    differing: int


def find_duplicates(
    samples: Float[np.ndarray, "trace time"], places: Float[np.ndarray, "trace column"], use: Mask
) -> Duplicates:
    """Of the `use` traces with equal rows of `places`, mark all but one.

    A checksum picks the one to keep, so that the order of the traces does not matter.
    """
    rows = np.flatnonzero(use)
    _, group, size = np.unique(places[rows], axis=0, return_inverse=True, return_counts=True)
    shared = size[group.ravel()] > 1
    rows, group = rows[shared], group.ravel()[shared]
    checksum = np.array([zlib.crc32(samples[row].tobytes()) for row in rows], dtype=np.int64)
    order = np.lexsort((checksum, group))
    repeat = np.diff(group[order], prepend=-1) == 0
    mask = np.zeros(len(use), bool)
    mask[rows[order][repeat]] = True
    return Duplicates(mask, int((repeat & (np.diff(checksum[order], prepend=-1) != 0)).sum()))
