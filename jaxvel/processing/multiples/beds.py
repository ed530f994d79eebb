"""Thin level beds that are fitted to plane waves, and the multiples that they make.

The earth is a stack of acoustic cells of equal vertical time. For a plane wave whose angle in a
cell has the cosine c, pressure P and vertical particle velocity V at the cell's top are

    P′ = P cos(θc) + i V (Z / c) sin(θc),   V′ = V cos(θc) + i P (c / Z) sin(θc),

where Z is its impedance and θ the phase of one vertical passage. That holds every multiple, and
the waves that tunnel through fast beds. By reciprocity a change of the cells changes the response
R by P V / 2D² for a step in log Z at a cell's top, and by i θ P² (1 − c²) / Z D² for its log
velocity. D is the downgoing wave at the surface, which has Z = 1.

Times are in samples, of which a dominant period has `PERIOD`. Angles are sines at the surface.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft, linalg, ndimage

from jaxvel.survey.signals import ramp

PERIOD = 5  # samples, which reach 2.5 times the dominant frequency
_CELL = PERIOD / 8  # two-way time
_BEND = 16  # cells between the bends of the velocity's trend
_LAGS = np.arange(2 * PERIOD + 1)  # of the wavelet, which is the same at negative ones
_DECAY = 3.0  # nepers over the length of a transform, so that no ringing wraps round
_MISFIT = 0.1  # of the waves' running rms; what level acoustic beds are not expected to explain
_STEP = 0.02  # in log impedance; the usual step between cells, of which hard beds are outliers
_TREND = 0.03  # the same in log velocity between two bends
_GARDNER = 0.8, 0.3  # mean and deviation of d log velocity / d log impedance
_WAVELET = 0.03  # of its peak, by which each sample of the wavelet may differ from the last fit's
_FLATTEST = 0.3  # cosine in a cell, below which the primaries from beneath it fade out
_RUNAWAY = np.log(5.0)  # of velocity over the surface's; that of basalt over water's is 4
_SMOOTHING = 0.08  # of the dominant frequency, over which the first wavelet is averaged
_FIRST = 0.05  # of the strongest reflection's energy, at which the first window is placed
_WINDOW, _TRIAL = 2 * PERIOD, 14 * PERIOD
_RUN = 3  # windows in a row, of which the best run gives the share
_ROUNDS = 3  # in each window

Waves = Float[np.ndarray, "sine tau"]
Cells = Complex[np.ndarray, "cell sine frequency"]


@dataclass(frozen=True)
class Beds:
    """A stack of cells under the surface.

    Attributes:
        steps: In log impedance, at the top of each cell.
        trend: What log velocity gains over each run of `_BEND` cells, apart from the steps.
        exponent: The share of each step that is one of velocity, and not of density.
        wavelet: At `_LAGS`, with the size that total reflection would have.
    """

    steps: Float[np.ndarray, " cell"]
    trend: Float[np.ndarray, " bend"]
    exponent: float
    wavelet: Float[np.ndarray, " lag"]

    @classmethod
    def under(cls, wavelet: Float[np.ndarray, " lag"]) -> "Beds":
        """No beds yet."""
        return cls(np.zeros(0), np.zeros(0), _GARDNER[0], wavelet)

    def down_to(self, time: float) -> "Beds":
        """The same earth with uniform cells added, as far as this vertical time."""
        more = max(int(time / _CELL) - len(self.steps), 0)
        bends = -(-(len(self.steps) + more) // _BEND) - len(self.trend)
        return replace(
            self, steps=np.pad(self.steps, (0, more)), trend=np.pad(self.trend, (0, bends))
        )

    @property
    def ramps(self) -> Float[np.ndarray, "bend cell"]:
        """The log velocity that each entry of the trend gives."""
        cells, bends = np.arange(len(self.steps)), np.arange(len(self.trend))
        return np.clip((cells + 0.5) / _BEND - bends[:, None], 0, 1)

    @property
    def log_velocity(self) -> Float[np.ndarray, " cell"]:
        """Each cell's, from that of the surface."""
        return self.exponent * np.cumsum(self.steps) + self.trend @ self.ramps

    @property
    def is_rock(self) -> bool:
        """Whether no velocity or impedance has run away."""
        return bool(np.abs([self.log_velocity, np.cumsum(self.steps) / 2]).max() < _RUNAWAY)

    def squared_cosines(self, sines: np.ndarray) -> Float[np.ndarray, "cell sine"]:
        """Negative where a wave only tunnels through a cell."""
        return 1 - np.outer(np.exp(2 * self.log_velocity), sines**2)

    def times(self, sines: np.ndarray) -> Float[np.ndarray, "cell sine"]:
        """The intercept time of each cell's base."""
        return _CELL * np.cumsum(np.sqrt(np.maximum(self.squared_cosines(sines), 0)), axis=0)

    def reach(self, sines: np.ndarray) -> Float[np.ndarray, "cell sine"]:
        """The offset of each cell's primary, over the surface's velocity; a time."""
        squared = np.maximum(self.squared_cosines(sines), _FLATTEST**2)
        return _CELL * np.cumsum((1 - squared) / np.sqrt(squared), axis=0) / (sines + 1e-30)

    def waves(self, sines: np.ndarray, samples: int) -> Waves:
        """The plane waves that come back, with all their multiples."""
        field = _Field(self, sines, samples)
        return field.in_time(field.response * field.wavelet)

    def multiples(self, sines: np.ndarray, samples: int) -> Waves:
        """Those waves less the primaries, which are weakened by the beds that they cross."""
        field, squared = _Field(self, sines, samples), self.squared_cosines(sines)
        cosine = np.sqrt(squared + 0j).conj()
        admittance = np.vstack([np.sqrt(1 - sines**2), cosine / field.impedance[:, None]])
        reflected = -np.diff(admittance, axis=0) / (admittance[1:] + admittance[:-1])
        # A step that falls inside a cell is split in two, and must weaken the waves as one.
        joined = ndimage.convolve1d(reflected.real, np.ones(3), axis=0, mode="constant")
        passed = np.clip(1 - reflected.real * joined, 0, 2) * ramp(cosine.real / _FLATTEST)
        size = reflected * np.cumprod(np.vstack([np.ones_like(sines), passed[:-1]]), axis=0)
        time = np.vstack([0 * sines, self.times(sines)[:-1]])
        delay = np.exp((-1j * field.omega).astype("c8") * time[..., None].astype("f4"))
        primaries = np.einsum("cp,cpf->pf", size.astype("c8"), delay)
        # The first hard bed keeps the ringing inside it, which is part of its reflection.
        first = time[np.argmax(np.abs(self.steps) >= np.abs(self.steps).max() / 2), :, None]
        later = ramp((np.arange(samples) - first) / PERIOD - 0.5)
        return later * field.in_time((field.response - primaries) * field.wavelet)

    def ringing_reach(self, sines: np.ndarray, samples: int) -> Waves:
        """`reach` for the multiples, which spend their time on the slow side of the large steps."""
        squared = np.exp(2 * self.log_velocity)
        host = np.average(
            np.minimum(squared[1:], squared[:-1]), weights=self.steps[1:] ** 2 + 1e-30
        )
        slope = host * sines / np.maximum(1 - host * sines**2, _FLATTEST**2)
        return np.outer(slope, np.arange(samples))

    def fitted(self, waves: Waves, weight: Waves, sines: np.ndarray, rounds: int) -> "Beds":
        """The beds after Gauss-Newton `rounds` on Σ weight² (waves − R ∗ wavelet)², and the priors.

        Steps follow Student's t with three degrees of freedom. So they are sparse, which supplies
        the frequencies that the wavelet lacks, and large ones are not shrunk.
        """
        power = ndimage.gaussian_filter1d(np.mean(waves**2, axis=0), 2 * PERIOD)
        weight = weight / _MISFIT / np.sqrt(power + 1e-4 * power.max() + 1e-300)
        used, count = weight > 0, len(self.steps)
        sizes = count, len(self.trend), 1, len(_LAGS)
        mean = np.r_[np.zeros(sum(sizes[:2])), _GARDNER[0], self.wavelet]
        spreads = np.inf, _TREND, _GARDNER[1], _WAVELET * np.abs(self.wavelet).max()
        precision = np.repeat(np.array(spreads) ** -2.0, sizes)

        def tried(values: np.ndarray) -> tuple[float, np.ndarray, _Field]:
            steps, trend, exponent, wavelet = np.split(values, np.cumsum(sizes[:-1]))
            field = _Field(Beds(steps, trend, float(exponent[0]), wavelet), sines, waves.shape[1])
            left = ((waves - field.in_time(field.response * field.wavelet)) * weight)[used]
            prior = precision @ (values - mean) ** 2 + 4 * np.log1p((steps / _STEP) ** 2 / 3).sum()
            return left @ left + prior, left, field

        values = np.r_[self.steps, self.trend, self.exponent, self.wavelet]
        cost, left, field = tried(values)
        for _ in range(rounds):
            slopes = field.in_time(field.derivatives())[:, used] * weight[used].astype("f4")
            held = precision.copy()
            held[:count] = 4 / (3 * _STEP**2 + values[:count] ** 2)
            normal = (slopes @ slopes.T).astype(float)
            normal += np.diag(held + 1e-5 * np.diag(normal))
            unit, pull = np.diag(normal) ** -0.5, slopes @ left - held * (values - mean)
            change = unit * linalg.solve(unit * normal * unit[:, None], unit * pull, assume_a="sym")
            for length in 1, 0.4, 0.1:
                with np.errstate(all="ignore"):
                    trial = tried(values + length * change)
                if trial[0] < cost and trial[2].beds.is_rock:
                    values, (cost, left, field) = values + length * change, trial
                    break
            else:
                break
        return field.beds


def largest_wavelet(waves: Waves) -> Float[np.ndarray, " lag"]:
    """A zero-phase wavelet that is as large as the strongest of these waves at each frequency.

    Beds that are hard enough to matter reflect nearly everything at some angle.
    """
    length = 2 * waves.shape[1]
    largest = np.abs(fft.rfft(waves, length)).max(axis=0)
    spectrum = ndimage.gaussian_filter1d(largest, _SMOOTHING * length / PERIOD, mode="nearest")
    return fft.irfft(spectrum, length)[_LAGS] * ramp(2 - _LAGS / PERIOD)


def fit_beds(
    waves: Waves, sines: np.ndarray, aperture: float, start: Beds, *, trial: bool = False
) -> tuple[Beds, float]:
    """Beds fitted from the top down, and the share of energy that their multiples foretell.

    Each window of time is first compared with the multiples of the beds above it, so the share is
    measured on samples that were not fitted. A `trial` ends soon after the strongest reflection.
    The `aperture` is the farthest good offset over the surface's velocity.
    """
    if not (waves.any() and start.wavelet.any()):
        return start.down_to(waves.shape[1]), 0.0
    tau = np.arange(count := waves.shape[1])
    level = np.sum(waves**2, axis=0) * tau
    first = int(np.argmax(level > _FIRST * level.max())) + _WINDOW - PERIOD // 2
    last = min(int(level.argmax()) + _TRIAL, count) if trial else count
    beds, shares = start, []
    for end in *range(first, last, _WINDOW), last:
        is_first, beds = not len(beds.steps), beds.down_to(end + PERIOD)
        times, reach = beds.times(sines), beds.reach(sines)
        recorded = [np.interp(aperture, *pair) for pair in zip(reach.T, times.T, strict=True)]
        base = np.minimum(times[-1] - PERIOD, recorded)[:, None]
        weight = ramp((base - tau[:end]) / (PERIOD / 2)) * ramp((count - tau[:end]) / PERIOD - 1)
        if not is_first:
            new = weight * (tau[:end] > times[-1, :, None] - PERIOD - _WINDOW)
            before, after = (
                np.sum((new * (waves[:, :end] - v)) ** 2) for v in (0, beds.multiples(sines, end))
            )
            shares.append(max(before - after, 0) / (before + 1e-300))
        rounds = _ROUNDS * (2 if is_first or end == count else 1)
        beds = beds.fitted(waves[:, :end], weight, sines, rounds)
    return beds, float(np.convolve([0, *shares], np.ones(_RUN) / _RUN).max())


class _Field:
    """Pressure and particle velocity at the top of every cell, for a unit downgoing wave."""

    def __init__(self, beds: Beds, sines: np.ndarray, samples: int) -> None:
        self.beds, self.samples = beds, samples
        self.length = fft.next_fast_len(samples + samples // 4 + 2 * len(_LAGS), real=True)
        self.omega = 2 * np.pi * fft.rfftfreq(self.length) - 1j * _DECAY / self.length
        self.shifts = np.cos(np.outer(_LAGS, self.omega)) * (1 + (_LAGS[:, None] > 0))
        self.wavelet = beds.wavelet @ self.shifts
        self.impedance, self.squared = np.exp(np.cumsum(beds.steps)), beds.squared_cosines(sines)
        self.phase = (self.omega * _CELL / 2).astype("c8")
        squared, impedance = self.squared[..., None].astype("f4"), self.impedance.astype("f4")
        angle = squared * self.phase**2  # (θc)², in whose series the sign of c does not matter
        cosine = 1 + angle * (-1 / 2 + angle * (1 / 24))
        sine = 1j * self.phase * (1 + angle * (-1 / 6 + angle * (1 / 120)))
        pressure, motion = np.empty((2, len(angle) + 1, *angle.shape[1:]), "c8")
        self.below = np.sqrt(squared[-1] + 0j).conj() / impedance[-1]
        pressure[-1], motion[-1] = 1, self.below
        for k in reversed(range(len(angle))):
            p, v, z = pressure[k + 1], motion[k + 1], impedance[k]
            pressure[k] = cosine[k] * p + sine[k] * (z * v)
            motion[k] = cosine[k] * v + sine[k] * (squared[k] / z * p)
            if k % _BEND == 0:  # tunnelling waves grow upwards, beyond single precision
                size = 1 / (np.abs(pressure[k]) + np.abs(motion[k]))
                pressure[k:] *= size
                motion[k:] *= size
        self.surface = np.sqrt(1 - sines[:, None] ** 2).astype("f4")
        self.down = (pressure[0] + motion[0] / self.surface) / 2
        self.response, self.pressure, self.motion = pressure[0] / self.down - 1, pressure, motion

    def in_time(self, spectra: Complex[np.ndarray, "*row frequency"]) -> np.ndarray:
        growth = np.exp(_DECAY / self.length * np.arange(self.samples, dtype="f4"))
        return fft.irfft(spectra, self.length)[..., : self.samples] * growth

    def derivatives(self) -> Cells:
        """Those of the waves' spectra by the steps, the trend, the exponent and the wavelet."""
        beds, common = self.beds, (self.wavelet / self.surface / self.down**2).astype("c8")
        power, flux = self.pressure**2, self.pressure * self.motion
        impedance, turn = self.impedance[:, None, None].astype("f4"), 1j * self.phase
        # The mean of P² over a cell, by the trapezoid rule with its end correction.
        mean = (power[1:] + power[:-1]) / 2 + np.diff(flux, axis=0) * (impedance * turn / 6)
        mean *= turn
        mean[-1] += power[-1] / (2 * self.below * impedance[-1] + 1e-3)  # the half-space
        by_velocity = mean * ((1 - self.squared[..., None]).astype("f4") / impedance) * common
        by_step = flux[:-1] * (common / 2)
        by_step += np.float32(beds.exponent) * np.cumsum(by_velocity[::-1], axis=0)[::-1]
        shapes = np.vstack([beds.ramps, np.cumsum(beds.steps)]).astype("c8")
        by_wavelet = self.shifts[:, None].astype("c8") * self.response
        return np.concatenate([by_step, np.tensordot(shapes, by_velocity, 1), by_wavelet])
