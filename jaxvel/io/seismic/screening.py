"""Which traces hold usable seismic data."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxvel.errors import InputError
from jaxvel.io.geometry.positions import Mask
from jaxvel.io.seismic.access import LazySamples, in_blocks
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.seismic.traces import UNORIENTED, Traces

# SEG-Y trace identification codes. Of several components, the first listed is the one used.
_UNSPECIFIED, _DEAD, _COMPONENTS = (0, 1), (2, 3), (11, 12, 15)
_GEOPHONES = {"vertical": (12, 15), "inline": (14, 17), "crossline": (13, 16)}  # or as rotated
# SEG-2's sensors, in the same order. Shear-wave lines have only horizontal ones.
_SENSORS = {
    11: "hydrophone",
    12: "vertical",
    13: "crossline",
    14: "inline",
    UNORIENTED: "horizontal",
}
# SEG-Y's source types: vibratory, impulsive and distributed.
_FORCES = {"vertical": (0, 1, 4, 7), "inline": (3, 6, 9)}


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


def components(traces: Traces) -> list[tuple[str, str]]:
    """The pairs of a geophone's and a source's direction that the traces hold."""
    kind, source = traces.word("trace_kind"), traces.word("source_kind")
    return [
        (geophone, force)
        for geophone, codes in _GEOPHONES.items()
        for force, types in _FORCES.items()
        if (np.isin(kind, codes) & np.isin(source, types)).any()
    ]


def screen(
    traces: Traces,
    options: ReadOptions | None = None,
    warn: Callable[[str], None] = lambda _: None,
    *,
    by_samples: bool = True,
) -> Screening:
    """Sort traces by their identification code and, block by block, by their samples."""
    count, length = traces.samples.shape
    samples = LazySamples((count, length), jnp.result_type(float), traces.samples.__getitem__)
    rows, finite, silent = np.arange(count), np.ones(count, bool), np.zeros(count, bool)
    for block in in_blocks(count, length) if by_samples else ():
        values = samples[rows[block]]
        with np.errstate(invalid="ignore"):  # a signalling NaN
            finite[block], silent[block] = np.isfinite(values).all(axis=1), ~values.any(axis=1)
    kind, auxiliary = traces.word("trace_kind"), ~_wanted(traces, options or ReadOptions(), warn)
    dead = ~auxiliary & (np.isin(kind, _DEAD) | silent)
    nan = ~auxiliary & ~dead & ~finite
    return Screening(samples, ~(auxiliary | dead | nan), dead, auxiliary, nan, bool(silent.all()))


def _wanted(traces: Traces, options: ReadOptions, warn: Callable[[str], None]) -> Mask:
    kind, source = traces.word("trace_kind"), traces.word("source_kind")
    seg2 = traces.format.kind == "SEG-2"
    usual = tuple(_SENSORS) if seg2 else _COMPONENTS
    codes = usual if options.component is None else _GEOPHONES[options.component]
    component, *others = [code for code in codes if code in kind] or [0]
    pushes = np.isin(source, _FORCES[options.force or "vertical"])
    if options.component and not component:
        cure = (
            f"mark them {codes[0]} in byte 29, or move that word with --header-byte trace_kind=BYTE"
        )
        if seg2:
            cure = "its RECEIVER must be VERTICAL_GEOPHONE, SV_ or SH_HORIZONTAL_GEOPHONE"
        raise InputError(
            f"{traces.name} has no such traces: no geophone is marked as {options.component}; drop "
            f"--component, or {cure}"
        )
    if options.force and not pushes.any():
        raise InputError(
            f"{traces.name} has no such traces: no source is marked as {options.force}; drop "
            f"--force, or mark them {_FORCES[options.force][0]} in byte 217, or move that word "
            "with --header-byte source_kind=BYTE"
        )
    if seg2 and others:
        warn(
            f"{traces.name} has several kinds of sensor, of which the {_SENSORS[component]} one is "
            "used; --component chooses another"
        )
    wanted = np.isin(kind, _DEAD if options.component else (*_UNSPECIFIED, *_DEAD))
    wanted |= kind == component
    # Few files fill the source's word in, so by default it counts only beside the geophones' codes.
    is_mixed = len({force for _, force in components(traces)}) > 1
    return wanted & pushes if options.force or is_mixed else wanted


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


def calibrated(samples: LazySamples, traces: Traces, length: int) -> LazySamples:
    """The first `length` samples, times their descaling factor and polarity."""
    gain = traces.word("gain")
    factor = np.where(gain != 0, gain, 1) * np.where(traces.word("polarity") < 0, -1, 1)
    if (factor == 1).all() and length == samples.shape[1]:
        return samples

    def read(rows: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return samples[rows][:, :length] * factor[rows, None]

    return LazySamples((len(samples), length), samples.dtype, read)
