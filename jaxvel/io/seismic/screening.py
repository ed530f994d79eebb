"""Which traces hold usable seismic data."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxvel.errors import InputError
from jaxvel.io.geometry.positions import Mask
from jaxvel.io.seismic.access import LazySamples, in_blocks
from jaxvel.io.seismic.traces import Traces

# SEG-Y trace identification codes. Of several components, the first listed is the one used.
_UNSPECIFIED, _DEAD, _COMPONENTS = (0, 1), (2, 3), (11, 12, 15)


@dataclass(frozen=True)
class Screening:
    """Masks that hold each trace exactly once, and the samples in JAX's float type.

    Attributes:
        blank: Whether every sample is known to be zero.
    """

    samples: LazySamples
    live: Mask
    dead: Mask
    auxiliary: Mask
    nan: Mask
    blank: bool


def screen(traces: Traces, *, by_samples: bool = True) -> Screening:
    """Sort traces by their identification code and, block by block, by their samples."""
    count, length = traces.samples.shape
    samples = LazySamples((count, length), jnp.result_type(float), traces.samples.__getitem__)
    rows, finite, silent = np.arange(count), np.ones(count, bool), np.zeros(count, bool)
    for block in in_blocks(count, length) if by_samples else ():
        values = samples[rows[block]]
        with np.errstate(invalid="ignore"):  # a signalling NaN
            finite[block], silent[block] = np.isfinite(values).all(axis=1), ~values.any(axis=1)
    kind = traces.word("trace_kind")
    component = [code for code in _COMPONENTS if code in kind][:1]
    auxiliary = ~np.isin(kind, (*_UNSPECIFIED, *_DEAD, *component))
    dead = ~auxiliary & (np.isin(kind, _DEAD) | silent)
    nan = ~auxiliary & ~dead & ~finite
    return Screening(samples, ~(auxiliary | dead | nan), dead, auxiliary, nan, bool(silent.all()))


def require_live(screening: Screening, name: str) -> None:
    """Refuse data with no live trace."""
    if screening.blank:
        raise InputError(f"{name} has no live traces: every sample is zero; export the data again")
    if not screening.live.any():
        raise InputError(
            f"{name} has no live traces ({screening.dead.sum()} dead or all zero, "
            f"{screening.auxiliary.sum()} auxiliary, {screening.nan.sum()} with NaN); check the "
            "export or, if the traces are wrongly marked, give --header-byte trace_kind=0"
        )


def calibrated(samples: LazySamples, traces: Traces) -> LazySamples:
    """The samples times their descaling factor and polarity."""
    gain = traces.word("gain")
    factor = np.where(gain != 0, gain, 1) * np.where(traces.word("polarity") < 0, -1, 1)
    if (factor == 1).all():
        return samples

    def read(rows: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return samples[rows] * factor[rows, None]

    return LazySamples(samples.shape, samples.dtype, read)
