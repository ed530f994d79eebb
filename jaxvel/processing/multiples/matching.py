"""Adaptive subtraction: one long filter for the wavelet, and short local ones for the rest."""

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, linalg, ndimage, signal

Traces = Float[np.ndarray, "trace time"]

_WINDOW = 10.0  # periods
_CHANNELS = 14


def matching_filter(
    predicted: Traces, data: Traces, weight: Traces, lags: Int[np.ndarray, " lag"]
) -> Float[np.ndarray, " lag"]:
    """The filter a that minimises Σ w² (d − a ∗ m)², over consecutive `lags`."""
    reach = int(np.abs(lags).max())
    padded = np.pad(predicted, ((0, 0), (reach, reach)))
    normal, right = np.zeros((len(lags), len(lags))), np.zeros(len(lags))
    for row, trace, own in zip(padded, data, weight, strict=True):
        at = np.flatnonzero(own)
        columns = row[reach + at[:, None] - lags].astype(float) * own[at, None]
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
    count, hop = data.shape[1], max(int(period / 4), 1)
    length = fft.next_fast_len(count + round(2 * period))
    model, target = (signal.hilbert(v, length)[:, :count] for v in (predicted, data))
    slope = np.gradient(model, axis=1) * (period / (2 * np.pi)) - 1j * model
    m, s, d = (v[:, ::hop].astype(np.complex128) for v in (model, slope, target))
    size = _CHANNELS // 2, round(_WINDOW * period / hop / 2)

    def mean(values: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(ndimage.uniform_filter(values, size), size)

    alpha, beta = np.ones_like(m), np.zeros_like(m)
    level = np.abs(mean(np.abs(d) ** 2)) + 1e-6 * np.mean(np.abs(d) ** 2) + 1e-300
    for _ in range(2):
        left = ndimage.uniform_filter(np.abs(d - alpha * m - beta * s) ** 2, 3)
        weight = 1 / np.sqrt(level * (np.abs(left) + 0.1 * level))
        mm, ss = mean(weight * np.abs(m) ** 2), mean(weight * np.abs(s) ** 2)
        ms, md, sd = (mean(weight * a.conj() * b) for a, b in ((m, s), (m, d), (s, d)))
        # Where little is predicted it stays as it is, and is not raised to fit a primary.
        prior = 0.05 * mean(weight * np.abs(d) ** 2) + 1e-9
        mm, ss, md = mm + prior, ss + prior, md + prior
        determinant = mm * ss - np.abs(ms) ** 2
        alpha, beta = (ss * md - ms * sd) / determinant, (mm * sd - ms.conj() * md) / determinant
    alpha, beta = (np.repeat(v, hop, axis=1)[:, :count] for v in (alpha, beta))
    return (alpha * model + beta * slope).real.astype(data.dtype)
