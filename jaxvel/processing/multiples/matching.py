"""Adaptive subtraction: one long filter for the wavelet, and short local ones for the rest."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg

from jaxvel.devices import matmul
from jaxvel.survey.signals import power, with_spare_rows

Traces = Float[np.ndarray, "trace time"]

_WINDOW = 10.0  # periods
_CHANNELS = 14
_CELL = 4  # samples of the fit, each a quarter of a period, that share their factors
_ROUNDING = 1e-5  # relative damping, which keeps a determinant positive in single precision


def matching_filter(
    predicted: Traces, data: Traces, weight: Traces, lags: Int[np.ndarray, " lag"]
) -> Float[np.ndarray, " lag"]:
    """The filter a that minimises Σ w² (d − a ∗ m)², over consecutive `lags`."""
    reach = int(np.abs(lags).max())
    padded = np.pad(predicted, ((0, 0), (reach, reach)))
    normal, right = np.zeros((len(lags), len(lags))), np.zeros(len(lags))
    shifted = sliding_window_view(padded, len(lags), axis=1)[:, reach - lags[-1] :, ::-1]
    for row, trace, own in zip(shifted, data, weight, strict=True):
        at = np.flatnonzero(own)
        columns = row[at] * own[at, None].astype(float)
        normal += columns.T @ columns
        right += columns.T @ (trace * own)[at]
    damping = 1e-3 * np.trace(normal) / len(lags) + 1e-300
    return linalg.solve(normal + damping * np.eye(len(lags)), right, assume_a="pos")


def convolved(traces: Traces, taps: Float[np.ndarray, " lag"], lags: np.ndarray) -> Traces:
    """The traces filtered by `taps` at `lags`."""
    length = fft.next_fast_len(traces.shape[1] + int(np.abs(lags).max()), real=True)
    kernel = np.zeros(length, traces.dtype)
    kernel[lags] = taps
    return fft.irfft(fft.rfft(traces, length) * fft.rfft(kernel), length)[:, : traces.shape[1]]


def locally_matched(predicted: Traces, data: Traces, period: float) -> Traces:
    """The prediction with the amplitude, phase and timing that fit the data around each sample.

    With analytic traces, d ≈ α m + β m′ by least squares in a sliding window. Samples are weighted
    down where much is left, which is where primaries are. `period` is in samples.
    """
    scale = np.float32(1 / (np.abs(data).max(initial=0) + np.abs(predicted).max(initial=0) + 1e-30))
    pair = (with_spare_rows(scale * v).astype(np.float32) for v in (predicted, data))
    hop = max(int(period / 4), 1)
    cells = -(-data.shape[1] // (_CELL * hop))
    across = np.zeros(2 * with_spare_rows(data[:, 0]).shape, np.float32)
    across[: len(data), : len(data)] = _triangle(len(data), _CHANNELS / 2)
    along = _triangle(cells, _WINDOW / 2 * period / (_CELL * hop))
    length = fft.next_fast_len(data.shape[1] + round(2 * period))
    matched = _matched(*pair, across, along, np.float32(period), hop, length)
    return (np.asarray(matched)[: len(data)] / scale).astype(data.dtype)


def _triangle(count: int, half: float) -> Float[np.ndarray, "count count"]:
    """The matrix of a running mean, whose weights fall to 0 at `half` places to each side."""
    weight = np.maximum(half - np.abs(np.arange(count) - np.arange(count)[:, None]), 0)
    return (weight / weight.sum(axis=1, keepdims=True)).astype(np.float32)


@jax.jit(static_argnums=(5, 6))
def _matched(
    predicted: Array, data: Array, across: Array, along: Array, period: Array, hop: int, length: int
) -> Array:
    """The fit uses every `hop`-th sample, and has one α and β in each cell of a few of those."""
    count, cells = data.shape[1], len(along)
    one_sided = (1 + np.sign(fft.fftfreq(length)[: (length + 1) // 2])).astype(np.float32)
    model, target = (
        jnp.fft.ifft(jnp.fft.rfft(v, length)[:, : len(one_sided)] * one_sided, length)[:, :count]
        for v in (predicted, data)
    )
    slope = jnp.asarray(jnp.gradient(model, axis=1)) * (period / (2 * np.pi)) - 1j * model
    spare = (0, 0), (0, cells * _CELL * hop - count)
    m, s, d = (jnp.pad(v, spare)[:, ::hop] for v in (model, slope, target))

    def mean(values: Array) -> Array:
        if jnp.iscomplexobj(values):
            return jax.lax.complex(mean(values.real), mean(values.imag))
        return matmul(across, matmul(values.reshape(-1, cells, _CELL).mean(axis=2), along.T))

    def spread(values: Array, times: int) -> Array:
        """Linearly between the middles of the cells, at so many `times` in each."""
        padded, share = jnp.pad(values, ((0, 0), (1, 1)), "edge"), np.arange(times) / times - 0.5
        weights = np.maximum([-share, 1 - np.abs(share), share], 0).astype(np.float32)
        parts = (padded[:, k : k + cells, None] * weight for k, weight in enumerate(weights))
        return jnp.asarray(sum(parts)).reshape(len(values), -1)

    level = spread(mean(power(d)), _CELL) + 1e-6 * power(d).mean() + 1e-18

    def fitted(left: Array) -> tuple[Array, Array]:
        left = jnp.pad(power(left), 1, "edge")
        left = left[:-2] + left[1:-1] + left[2:]
        left = (left[:, :-2] + left[:, 1:-1] + left[:, 2:]) / 9
        weight = jax.lax.rsqrt(level) * jax.lax.rsqrt(left + 0.1 * level)
        mm, ss, dd = (mean(weight * power(v)) for v in (m, s, d))
        ms, md, sd = (mean(weight * a.conj() * b) for a, b in ((m, s), (m, d), (s, d)))
        # Where little is predicted it stays as it is, and is not raised to fit a primary.
        prior = 0.05 * dd + _ROUNDING * (mm + ss) + 1e-9
        mm, ss, md = mm + prior, ss + prior, md + prior
        determinant = mm * ss - power(ms)
        return (ss * md - ms * sd) / determinant, (mm * sd - ms.conj() * md) / determinant

    alpha, beta = (spread(v, _CELL) for v in fitted(d - m))
    alpha, beta = (spread(v, _CELL * hop)[:, :count] for v in fitted(d - alpha * m - beta * s))
    return (alpha * model + beta * slope).real
