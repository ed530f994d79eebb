"""The shift-and-sum kernel, under every gather, panel, image and stack.

Its form is tuned (see docs/performance.md): a scan over terms, eight to a step, each a gather of
whole time windows that XLA fuses into one vectorised pass over the accumulator.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxvel.devices import matmul
from jaxvel.errors import InputError
from jaxvel.redatuming.derivatives import differentiable_once

MOST_NUMBERS = 2**31 - 1  # that 32-bit indices reach
_UNROLL = 8
_Result = TypeVar("_Result")
_WINDOWS = lax.GatherDimensionNumbers((1,), (), (0,))


class PaddedTraces(eqx.Module):
    """Traces laid end to end between zeros, so that any window of `lags` samples can be read.

    Attributes:
        samples: All samples; real and imaginary parts alternate if the traces are complex.
        lags: Samples in a window.
        span: Samples in a padded trace.
        parts: 2 for complex traces, otherwise 1.
    """

    samples: Float[Array, " sample"]
    lags: int = eqx.field(static=True)
    span: int = eqx.field(static=True)
    parts: int = eqx.field(static=True)

    def __init__(self, traces: Inexact[Array | np.ndarray, "*trace time"], lags: int) -> None:
        rows, on_host = traces.reshape(-1, traces.shape[-1]), isinstance(traces, np.ndarray)
        size = len(rows) * (rows.shape[1] + 2 * lags + 2) * (1 + jnp.iscomplexobj(traces))
        if size > MOST_NUMBERS:
            raise InputError(
                f"{len(rows):,} traces make {size:,} numbers, and one sum can index "
                f"{MOST_NUMBERS:,}; give fewer shots at a time, as `invert` does"
            )
        padded = (np if on_host else jnp).pad(rows, ((0, 0), (lags + 1, lags + 1)))
        self.lags, self.span = lags, padded.shape[1]
        self.parts = 2 if jnp.iscomplexobj(traces) else 1
        if self.parts == 2:
            parts = padded.real, padded.imag
            padded = padded.view(parts[0].dtype) if on_host else jnp.stack(parts, axis=-1)
        self.samples = padded.reshape(-1)

    @staticmethod
    def of_vectors(values: Float[Array, "trace time part"]) -> "PaddedTraces":
        """Traces whose samples are vectors of 3 or more, the first and last of which repeat."""
        padded = object.__new__(PaddedTraces)
        samples = jnp.pad(values, ((0, 0), (2, 2), (0, 0)), mode="edge")
        layout = {"lags": 1, "span": samples.shape[1], "parts": samples.shape[2]}
        vars(padded).update(layout, samples=samples.reshape(-1))
        return padded


def shift_and_sum(
    traces: PaddedTraces,
    rows: Int[Array, "term #point"],
    delay: Float[Array, "entry point"],
    weight: Float[Array, "entry point"],
    *,
    entries: Int[Array, " term"] | None = None,
    common_delay: Float[Array, " point"] | None = None,
) -> Inexact[Array, "point lag"]:
    """Sum weighted windows of traces, interpolated linearly and zero outside the record.

        out[p, l] = Σ_k weight[e, p] * trace[rows[k, p]](delay[e, p] + common_delay[p] + l)

    with e = entries[k]. Linear in the traces, and differentiable in them, the delays and weights.
    A second derivative in the delays is refused: linear interpolation has no curvature.

    Args:
        traces: The traces, with the window length.
        rows: Which trace each term reads, counting through all leading axes.
        delay: Start of each window, in samples from the first.
        weight: Factor on each window.
        entries: The row of `delay` and `weight` for each term, so that shots can share one table.
            By default term k uses row k.
        common_delay: Added to every term's delay, in samples.
    """
    if entries is None:
        entries = jnp.arange(len(rows), dtype=jnp.int32)
    if common_delay is None:
        common_delay = jnp.zeros(delay.shape[1], delay.dtype)
    layout = traces.lags, traces.span, traces.parts
    delay, common_delay = differentiable_once((delay, common_delay))
    out = _sum(layout, traces.samples, rows.astype(jnp.int32), entries, delay, common_delay, weight)
    return lax.complex(out[:, 0::2], out[:, 1::2]) if traces.parts == 2 else out


def sum_of_samples(
    traces: PaddedTraces,
    rows: Int[Array, " term"],
    delay: Float[Array, "term column row"],
    weight: Float[Array, "term #column #row"],
) -> Float[Array, "column row"]:
    """`shift_and_sum` of a few real traces at one lag, for images that need no derivative.

    XLA vectorises no loop that reads samples, and none whose axes are merged on the way. So the
    samples' places are found `unfused` from the sum, and keep their two axes until then.
    """

    def places() -> tuple[Array, Array]:
        start, fraction = _locate((1, traces.span, 1), rows[:, None, None], delay)
        return start.astype(jnp.uint32), weight * fraction

    def total() -> Array:
        pairs = _with_steps(traces.samples)
        terms = zip(*(v.reshape(len(rows), -1) for v in (start, weight, late)), strict=True)
        return reduce(operator.add, (_between(pairs, *term) for term in terms))

    start, late = unfused(places, rows[0] < 0)
    return unfused(total, rows[0] < 0).reshape(delay.shape[1:])


def unfused(function: Callable[[], _Result], never: Bool[Array, ""]) -> _Result:
    """`function()`, which XLA cannot fuse with other work, since it stands in a branch.

    `never` must be false, in a way that the compiler cannot know.
    """
    shapes = jax.eval_shape(function)
    return lax.cond(never, lambda: jax.tree.map(jnp.zeros_like, shapes), function)


def _with_steps(samples: Array) -> Array:
    """Each sample and the step to the next as one complex number, which one load fetches."""
    return lax.complex(samples[:-1], jnp.diff(samples))


def _between(pairs: Array, start: Array, weight: Array, late: Array) -> Float[Array, "point 1"]:
    """weight · sample + late · step; as one product, for XLA stores a gather that is used twice."""
    return (_windows(pairs, start, 1) * lax.complex(weight, -late)[:, None]).real


_Layout = tuple[int, int, int]


def _locate(layout: _Layout, row: Array, delay: Array) -> tuple[Array, Array]:
    """Index of each window's first number, and the fraction of a sample left over."""
    lags, span, parts = layout
    whole = jnp.floor(delay)
    if whole.dtype == jnp.float32:
        # Adding 1.5 * 2**23 leaves the integer in the low bits, and skips the range and NaN tests
        # that make a plain conversion cost a third of a migration.
        index = lax.bitcast_convert_type(whole + 12582912.0, jnp.int32) - 0x4B400000
    else:
        index = whole.astype(jnp.int32)
    return (row * span + jnp.clip(index + lags + 1, 0, span - lags - 1)) * parts, delay - whole


def _windows(samples: Array, start: Array, length: int) -> Array:
    return lax.gather(samples, start[:, None], _WINDOWS, (length,), mode="promise_in_bounds")


def _scan(step: partial, total: Array, terms: tuple[Array, ...]) -> Array:
    """Fold `step` over the terms, a block at a time; the last block may be short."""
    whole = len(terms[0]) // _UNROLL * _UNROLL
    if whole:
        blocks = tuple(t[:whole].reshape(-1, _UNROLL, *t.shape[1:]) for t in terms)
        total = lax.scan(lambda carry, block: (step(carry, *block), None), total, blocks)[0]
    return step(total, *(t[whole:] for t in terms)) if whole < len(terms[0]) else total


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sum(
    layout: _Layout,
    samples: Array,
    rows: Array,
    entries: Array,
    delay: Array,
    common_delay: Array,
    weight: Array,
) -> Array:
    lags, _, parts = layout
    length = lags * parts
    source = _with_steps(samples) if length == 1 else samples  # one lag cannot be vectorised

    def add(source: Array, total: Array, rows: Array, entries: Array) -> Array:
        for row, entry in zip(rows, entries, strict=True):
            pick = partial(
                lax.dynamic_index_in_dim, index=entry, keepdims=False, allow_negative_indices=False
            )
            start, fraction = _locate(layout, row, pick(delay) + common_delay)
            factor = pick(weight)
            late = factor * fraction
            if length == 1:
                total += _between(source, start, factor, late)
            else:
                first, second = (_windows(source, at, length) for at in (start, start + parts))
                total += (factor - late)[:, None] * first + late[:, None] * second
        return total

    zero = jnp.zeros((delay.shape[1], length), samples.dtype)
    return _scan(partial(add, source), zero, (rows, entries))


@partial(_sum.defjvp, symbolic_zeros=True)
def _sum_jvp(layout: _Layout, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The same gather on differenced traces. Windows are read again, never stored."""
    samples, rows, entries, delay, common_delay, weight = primals
    d_samples, _, _, d_delay, d_common, d_weight = (
        None if isinstance(t, SymbolicZero) else t for t in tangents
    )
    lags, _, parts = layout
    out = _sum(layout, *primals)
    start, fraction = _locate(layout, rows, delay[entries] + common_delay)
    tangent = jnp.zeros_like(out)

    def term(source: Array, start: Array, factor: Array, *, differenced: bool = False) -> Array:
        @jax.checkpoint
        def add(source: Array, total: Array, start: Array, factor: Array) -> Array:
            windows = _windows(source, start.reshape(-1), lags * parts)
            if differenced:
                windows = _windows(source, start.reshape(-1) + parts, lags * parts) - windows
            # Broadcasting by a product with ones transposes to a matrix-vector product, which is
            # several times faster on a CPU than a sum over lags.
            spread = matmul(factor.reshape(-1, 1), jnp.ones((1, lags * parts), factor.dtype))
            return total + (spread * windows).reshape(len(start), *total.shape).sum(axis=0)

        return _scan(partial(add, source), jnp.zeros_like(out), (start, factor))

    shifts = [d for d in (None if d_delay is None else d_delay[entries], d_common) if d is not None]
    if shifts:
        tangent += term(samples, start, weight[entries] * sum(shifts), differenced=True)
    for source, factor in ((samples, d_weight), (d_samples, weight)):
        if source is not None and factor is not None:
            tangent += term(source, start, factor[entries] * (1 - fraction))
            tangent += term(source, start + parts, factor[entries] * fraction)
    return out, tangent
