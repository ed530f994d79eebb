"""Noise that goes on for the whole record, as no echo of the shot does: hum and swell."""

import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage, signal

from jaxvel.survey.signals import continued, ramp

_SEGMENTS = 12  # of a record, in each of which a line's amplitude is measured
_PROMINENCE = 25.0  # of a line's power over the spectrum around it
_STEADY = 2.5  # a line's amplitude over its scatter between segments; noise gives about 0.4
_AROUND = 12  # spectral resolutions
_MOST_LINES = 8
_JUDGED = 300  # traces
_STATIONARY, _TRANSIENT = 2.1, 2.9  # kurtosis of the envelope; Gaussian noise has 2
_START = 8  # parts of a record, the first of which is mostly before the arrivals
_QUIET = 0.3, 0.5  # its energy over the mean: an onset, and none; steady noise has 0.7 to 1

Traces = Float[np.ndarray, "trace time"]


def spectral_lines(traces: Traces) -> list[float]:
    """Frequencies, in cycles a sample, at which some of the traces hold a steady sinusoid."""
    count, lines = traces.shape[1], list[float]()
    if count < 8 * _AROUND:
        return lines
    while len(lines) < _MOST_LINES:
        power = np.abs(fft.rfft(_levelled(traces) * signal.windows.hann(count), 2 * count)) ** 2
        blocks = np.lib.stride_tricks.sliding_window_view(power[:, ::2], 2 * _AROUND + 1, axis=1)
        around = np.median(blocks[:, ::_AROUND], axis=-1)
        nearest = np.rint(np.arange(count + 1) / (2 * _AROUND) - 1).astype(int)
        around = ndimage.maximum_filter1d(around, 2)[:, nearest.clip(0, around.shape[1] - 1)]
        ratio = power / (around + 1e-4 * power.mean(axis=1, keepdims=True) + 1e-30)
        votes = (np.log1p(ratio) * (ratio > _PROMINENCE)).sum(axis=0)
        votes[: 2 * _AROUND] = 0
        peaks = signal.find_peaks(votes, distance=4)[0]
        before = len(lines)
        for peak in peaks[np.argsort(-votes[peaks])][: _MOST_LINES - before]:
            frequency, rows = peak / (2 * count), ratio[:, peak] > _PROMINENCE
            if all(abs(frequency - known) * count > 2 for known in lines):
                hum = line_noise(traces[rows], [frequency])
                if hum.any(axis=1).sum() >= max(len(traces) / 400, rows.sum() / 4):
                    lines.append(float(frequency))
        if len(lines) == before:
            break
        traces = traces - line_noise(traces, lines[before:])  # which may uncover a weaker line
    return lines


def line_noise(traces: Traces, frequencies: list[float]) -> Traces:
    """The sinusoids near these frequencies, in cycles a sample; 0 on traces where none is steady.

    Each is a·cos(2πft + φ) by weighted least squares, with the weights low where arrivals are
    strong. The frequency is refined first, for that of the mains drifts.
    """
    count, noise = traces.shape[1], np.zeros_like(traces)
    samples = np.arange(count)
    apart = samples[:, None] * (_SEGMENTS + 1) / count - np.arange(_SEGMENTS) - 1
    hats = np.cos(np.pi / 2 * apart.clip(-1, 1)) ** 2
    for near in frequencies:
        left = traces - noise
        trials = near + np.linspace(-0.6, 0.6, 49) / count
        waves = np.exp(-2j * np.pi * np.outer(samples, trials))
        power = np.abs(_levelled(left) @ waves) ** 2
        wave = waves[:, (power**2).sum(axis=0).argmax()]
        amplitude = np.zeros((len(traces), 1), complex)
        for _ in range(3):
            rest = left - (amplitude * wave.conj()).real
            weight = 1 / _running_energy(rest)
            amplitude += 2 * (rest * weight) @ wave[:, None] / weight.sum(axis=1, keepdims=True)
        scatter = np.abs((left * wave) @ hats * 2 / hats.sum(axis=0) - amplitude)
        steady = np.abs(amplitude) > _STEADY * np.percentile(scatter, 40, axis=1, keepdims=True)
        noise += (steady * amplitude * wave.conj()).real
    return noise


def transience(traces: Traces, frequencies: Float[np.ndarray, " frequency"]) -> np.ndarray:
    """1 at frequencies, in cycles a sample, where energy comes in arrivals; 0 where it is steady.

    It is judged by the kurtosis of the envelope e in bands of two thirds of an octave,
    mean(e⁴) / mean(e²)², whose median over the traces is at most 2 for Gaussian noise. Closely
    spaced reflections have no more, but unlike noise they leave the start of the record quiet.
    """
    count = traces.shape[1]
    padded, own = continued(traces.astype(np.float32))
    length = padded.shape[1]
    spectrum, known = fft.rfft(padded)[:, 1:], fft.rfftfreq(length)[1:]
    centres = 0.5 / 2 ** np.arange(0, max(np.log2(count / 4), 1), 1 / 3)[::-1]
    kurtosis, start = [], []
    for centre in centres:
        kept = known < 2.5 * centre
        band = np.exp(-0.5 * (np.log2(known[kept] / centre) / 0.33) ** 2)
        band = (band * ramp(5 - 10 * known[kept])).astype(np.float32)
        energy = np.abs(fft.ifft(spectrum[:, kept] * band, max(kept.sum(), 32))).astype(float) ** 2
        edge = min(1.2 / centre, count / 4)  # where the record's ends ring
        first, stop = np.array([own.start + edge, own.stop - edge]) * energy.shape[1] / length
        energy = energy[:, round(first) : round(stop)]
        energy /= energy.mean(axis=1, keepdims=True) + 1e-300
        kurtosis.append(np.median((energy**2).mean(axis=1)))
        start.append(np.median(energy[:, : -(-energy.shape[1] // _START)].mean(axis=1)))
    peaked = np.interp(np.interp(frequencies, centres, kurtosis), (_STATIONARY, _TRANSIENT), (0, 1))
    quiet = np.interp(np.interp(frequencies, centres, start), _QUIET, (1, 0))
    # Short periods show an onset most easily, so onsets alone would favour the highest bands.
    return np.maximum(peaked, quiet * (peaked.max() == 1))


def without_steady_noise(traces: Traces) -> Traces:
    """The traces less their lines and, if those hold much of the power, their steady bands."""
    few = slice(None, None, -(-len(traces) // _JUDGED))
    traces = traces - line_noise(traces, spectral_lines(traces[few]))
    padded, own = continued(traces)
    weight = transience(traces[few], fft.rfftfreq(padded.shape[1]))
    tapered = traces[few] * signal.windows.tukey(traces.shape[1])
    power = np.abs(fft.rfft(tapered, padded.shape[1])) ** 2
    transient = np.median(power @ weight / (power.sum(axis=1) + 1e-300))
    if weight.max() < 1 or not 1e-4 < transient < 0.85:
        return traces
    return fft.irfft(fft.rfft(padded) * weight**2, padded.shape[1])[:, own]


def _running_energy(traces: Traces) -> Traces:
    energy = traces**2
    smooth = ndimage.uniform_filter1d(energy, max(traces.shape[1] // _SEGMENTS, 1))
    return np.maximum(smooth, 0) + 1e-6 * energy.mean(axis=1, keepdims=True) + 1e-30


def _levelled(traces: Traces) -> Traces:
    return traces / np.sqrt(_running_energy(traces))
