"""A shallow layer of water, measured on the waves that it guides.

Under a few wavelengths of water the direct wave, the floor's reflection, its head wave and their
multiples overlap, and none can be picked. So all are modelled at once, for water of depth h over
a fluid half-space (Pekeris). With q the vertical wavenumber in the water, r the floor's reflection
coefficient and E = r exp(−2i q h), each plane wave from depth a to depth b is

    G = (2i sin q a) (2i sin q b) E / (1 + E) / 2i q,

to which the direct wave and its ghost are added. The records are W G. The wavelet W follows by
least squares at each frequency, so only the depth, two velocities and a density are searched for.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import fft, ndimage, optimize, special

from jaxvel.processing.multiples.water import WATER_SPEEDS, ModelledWater, SeaFloor
from jaxvel.survey import Scales, Survey
from jaxvel.survey.blocks import host_offsets, measure_shots, read_shots, spread_shots
from jaxvel.survey.signals import ramp

_TRIAL_SHOTS = 5
_FEWEST_TRACES, _MOST_TRACES = 6, 24
_APERTURE = 6.0  # wavelengths of offset that are fitted; beyond, waves from below the floor lead
_FARTHEST = 10.0  # wavelengths to the nearest trace, from which the waves can be traced back
_DECAY = 4.0  # periods in which the weight of the samples falls to 1/e, to keep reflections out
_DURATION = 32.0  # periods that are transformed
_BAND = 0.15, 3.0  # times the dominant frequency
_DEPTHS = np.arange(0.125, 3.3, 0.125)  # wavelengths; a deeper floor's reflection stands alone
_CONTRASTS = 1.06, 1.13, 1.22, 1.35, 1.55, 1.9, 2.5  # of the floor's velocity to the water's
_DENSITIES = 1.2, 2.7  # of the floor to the water's, from mud to rock
_DEEPEST = 3.0  # wavelengths; a fit that ends deeper may have missed a floor beyond the search
_ORDERS = 5  # of the floor's multiples that are modelled; a hard floor leaves 3 % after them
_DOUBT = 0.3  # periods, of time zero, times the root of the share that is not explained
_STATED = 0.06  # wavelengths by which a fitted depth may miss the stated one; tides are less
_WHITE = 0.1  # of the wavelet's largest amplitude, below which it is not inverted
# Shares of the arrivals' energy:
_PLAIN = 0.9  # if one wave of constant shape and velocity explains this, nothing is guided
_PROMISING, _EXPLAINED = 0.55, 0.75  # what the coarse search and the final model must explain
_BETTER = 0.7  # what the model may leave, of what that one wave leaves

Spectra = Complex[np.ndarray, "trace frequency"]


class Medium(NamedTuple):
    """The water's `velocity` and that `below` the floor, m/s, and the ratio of their densities."""

    velocity: float
    below: float
    density: float

    def round_trip(self, depth: np.ndarray | float, k: np.ndarray, omega: np.ndarray) -> np.ndarray:
        """E, for horizontal wavenumbers `k` and angular frequencies below the real axis."""
        water, floor = (vertical_wavenumber(k, omega, v) for v in (self.velocity, self.below))
        reflection = (self.density * water - floor) / (self.density * water + floor)
        return reflection * np.exp(-2j * water * depth)


@dataclass(frozen=True)
class Waveguide:
    """The water layer and the wavelet that explain the first arrivals at near offsets.

    Attributes:
        medium: The water and its floor.
        x: The midpoint of each shot's near traces, rising, m.
        depths: The water's depth there, m.
        explained: The share of the arrivals' energy that the model explains.
        is_point: Whether a point source fits better than a line source.
        source: W, at the frequencies of `arrivals`.
        arrivals: The transforms of the near traces.
        is_certain: Whether it explains so much, or agrees so well with the depths in the headers,
            that it may be subtracted.
    """

    medium: Medium
    x: Float[np.ndarray, " shot"]
    depths: Float[np.ndarray, " shot"]
    explained: float
    is_point: bool
    source: Complex[np.ndarray, " frequency"]
    arrivals: "_Arrivals"
    is_certain: bool

    def depth(self, x: np.ndarray) -> np.ndarray:
        """The water's depth at local positions, m."""
        return np.interp(x, self.x, self.depths)

    def water(self) -> ModelledWater:
        """The sea floor, and the wavelet of a reflection from straight below."""
        period, dt, speed = self.arrivals.period, self.arrivals.survey.dt, self.medium.velocity
        times = dt * np.arange(round(-3 * period / dt), round(8 * period / dt))
        wavelet = self.arrivals.traces(self._reflected(), times)
        wavelet *= ramp(times / period + 3) * ramp((8 - times / period) / 3)
        floor = SeaFloor(self.x, 2 * self.depths / speed, speed, is_modelled=True)
        return ModelledWater(floor, wavelet, times, _DOUBT * period * (1 - self.explained) ** 0.5)

    def multiples_filter(self) -> tuple[Float[np.ndarray, " lag"], Int[np.ndarray, " lag"]]:
        """The taps and lags of −√(iω) / W (1 + E), up to a positive factor.

        It turns the product of two reflections without reverberation into their surface multiple,
        which rings once more where it bounces.
        """
        omega, period, dt = self.arrivals.omega, self.arrivals.period, self.arrivals.survey.dt
        wavelet = self._reflected() / np.abs(self._reflected()).max()
        inverse = wavelet.conj() / (np.abs(wavelet) ** 2 + _WHITE**2)
        ringing = 1 + self.medium.round_trip(np.median(self.depths), np.zeros(1), omega)
        lags = np.arange(round(-4 * period / dt), round(8 * period / dt))
        taps = self.arrivals.traces(-np.sqrt(1j * omega * period) * inverse / ringing, dt * lags)
        return taps * ramp(dt * lags / period + 4) * ramp((8 - dt * lags / period) / 3), lags

    def _reflected(self) -> Complex[np.ndarray, " frequency"]:
        """W with both ghosts of a vertical wave, and with the phase that a line source adds."""
        omega = self.arrivals.omega
        ghosts = -np.sin(np.outer(self.arrivals.tow, omega) / self.medium.velocity).prod(axis=0)
        return self.source * ghosts / (1 if self.is_point else np.sqrt(1j * omega))

    def waves(self, offsets: np.ndarray, depth: float, times: np.ndarray) -> np.ndarray:
        """The modelled traces at these offsets, under this `depth` of water."""
        arrivals, period = self.arrivals, self.arrivals.period
        gather = arrivals.at(offsets, self.is_point)
        spectra = self.source * arrivals.modelled(gather, self.medium, depth)
        # The damping is undone, which raises errors too; so the model ends where the waves have.
        late = times - np.hypot(offsets[:, None], 2 * _ORDERS * depth) / self.medium.velocity
        known = ramp(4 - late / period / 2) * ramp((0.7 * _DURATION - times / period) / 4)
        return arrivals.traces(spectra, np.minimum(times, _DURATION * period)) * known


def vertical_wavenumber(k: np.ndarray, omega: np.ndarray, velocity: float) -> np.ndarray:
    """q = √(ω²/v² − k²), on the branch on which exp(−i q z) fades with z."""
    return -1j * np.sqrt(k**2 - (omega / velocity) ** 2)


class _Arrivals:
    """The near traces of shots as spectra, and their model."""

    def __init__(self, survey: Survey, period: float) -> None:
        self.survey, self.period, self.offsets = survey, period, host_offsets(survey)
        self.wavelength = float(np.mean(WATER_SPEEDS)) * period
        # Beside the shot the size of the source matters, and traces clip.
        self.offsets[~np.asarray(survey.live) | (self.offsets < self.wavelength / 2)] = np.inf
        depth = np.asarray(survey.stations, float)[:, -1] - survey.frame.datum
        # Where the headers give no depth, any small one makes ghosts of the same shape.
        self.tow = [
            max(float(np.median(depth[np.asarray(v)])), self.wavelength / 40)
            for v in (survey.source_station, survey.receiver_station)
        ]
        self.length = fft.next_fast_len(round(_DURATION * period / survey.dt), real=True)
        frequency = fft.rfftfreq(self.length, survey.dt)
        self.band = (frequency > _BAND[0] / period) & (frequency < _BAND[1] / period)
        self.omega = 2 * np.pi * frequency[self.band] - 1j / (_DECAY * period)
        # Waves from the next source of the periodic sum have faded by the time they arrive.
        step = 2 * np.pi / (2 * _DURATION * self.wavelength)
        self.k = np.arange(step / 2, 1.3 * 2 * np.pi * _BAND[1] / self.wavelength, step)[:, None]

    def near(self, shot: int) -> np.ndarray:
        """The channels that are fitted; none if there are too few."""
        offsets = self.offsets[shot]
        nearest = min(offsets.min(), _FARTHEST * self.wavelength)
        channels = np.argsort(offsets, kind="stable")
        channels = channels[offsets[channels] <= nearest + _APERTURE * self.wavelength]
        return (
            channels[:: -(-len(channels) // _MOST_TRACES)]
            if len(channels) >= _FEWEST_TRACES
            else channels[:0]
        )

    def gather(self, record: np.ndarray, shot: int, is_point: bool) -> "_Gather":
        """A shot's near traces, for a point source or a line source."""
        survey, channels = self.survey, self.near(shot)
        times = survey.dt * np.arange(min(record.shape[-1], self.length))
        traces = record[channels, : len(times)].real * np.exp(times * self.omega[0].imag)
        spectra = fft.rfft(traces, self.length)[:, self.band] * np.exp(-1j * self.omega * survey.t0)
        weight = 1 / (np.linalg.norm(spectra, axis=1, keepdims=True) + 1e-300)
        gather = self.at(self.offsets[shot, channels], is_point)
        return gather._replace(spectra=weight * spectra, weight=weight)

    def traces(self, spectra: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The signals that have these damped spectra, at `times`."""
        cycles = self.omega.real * self.period / (2 * np.pi)
        taper = ramp(cycles / _BAND[0] - 1) * ramp(2 * (_BAND[1] - cycles))
        return 2 / self.length * ((spectra * taper) @ np.exp(1j * np.outer(self.omega, times))).real

    def at(self, offsets: np.ndarray, is_point: bool) -> "_Gather":
        """An empty gather of these offsets."""
        x, k = offsets[:, None], self.k[:, 0]
        waves = k * special.j0(k * x) / 2 if is_point else np.cos(k * x)
        waves *= (k[1] - k[0]) / np.pi * ramp(5 * (1 - k / k[-1]))
        return _Gather(x, np.zeros(0, complex), np.ones_like(x), waves, is_point)

    def reflected(self, medium: Medium, depth: np.ndarray | float) -> np.ndarray:
        """G for each wavenumber and frequency."""
        q = vertical_wavenumber(self.k, self.omega, medium.velocity)
        trip = medium.round_trip(depth, self.k, self.omega)
        return 2j * np.sin(q * self.tow[0]) * np.sin(q * self.tow[1]) / q * trip / (1 + trip)

    def direct(self, gather: "_Gather", velocity: float) -> Spectra:
        """The direct wave less its ghost."""
        paths = np.hypot(gather.x, [[[self.tow[0] - self.tow[1]]], [[sum(self.tow)]]])
        phase = self.omega * paths / velocity
        if gather.is_point:
            return np.subtract(*np.exp(-1j * phase) / (4 * np.pi * paths))
        return np.subtract(*-0.25j * special.hankel2(0, phase))

    def modelled(self, gather: "_Gather", medium: Medium, depth: np.ndarray | float) -> Spectra:
        """The weighted traces for a wavelet of 1."""
        reflected = gather.waves @ self.reflected(medium, depth)
        return gather.weight * (reflected + self.direct(gather, medium.velocity))


class _Gather(NamedTuple):
    """Offsets, spectra of equal energy, their weights, and the sum over wavenumbers to each."""

    x: Float[np.ndarray, "trace 1"]
    spectra: Spectra
    weight: Float[np.ndarray, "trace 1"]
    waves: Float[np.ndarray, "trace wavenumber"]
    is_point: bool


def _wavelet(model: Spectra, spectra: Spectra) -> Complex[np.ndarray, "1 frequency"]:
    """W = Σ G* D / Σ |G|², summed over the traces."""
    power = (np.abs(model) ** 2).sum(axis=-2, keepdims=True)
    return (model.conj() * spectra).sum(axis=-2, keepdims=True) / (power + 1e-300)


def _explained(model: Spectra, spectra: Spectra) -> np.ndarray:
    """The share of the energy that a model explains with its best wavelet."""
    return (np.abs(model * _wavelet(model, spectra)) ** 2).sum(axis=(-2, -1)) / len(spectra)


def _refined(arrivals: _Arrivals, gather: _Gather, start: tuple) -> np.ndarray:
    """The share explained, then the depth and the medium that explain most near `start`."""

    def residual(values: np.ndarray) -> np.ndarray:
        model = arrivals.modelled(gather, Medium(*values[1:]), values[0])
        return (gather.spectra - model * _wavelet(model, gather.spectra)).view(float).ravel()

    low = max(arrivals.tow), WATER_SPEEDS[0], WATER_SPEEDS[0], _DENSITIES[0]
    high = np.inf, WATER_SPEEDS[1], 4 * WATER_SPEEDS[1], _DENSITIES[1]
    scale = arrivals.wavelength / 10, start[1] / 50, start[1] / 20, 0.5
    fit = optimize.least_squares(
        residual, start, bounds=(low, high), x_scale=scale, ftol=1e-3, max_nfev=15
    )
    return np.r_[1 - 2 * fit.cost / len(gather.x), fit.x]


def stated_shallows(survey: Survey, period: float) -> float | None:
    """The median water depth that the files state, m, if it is so shallow that it guides waves."""
    if survey.water_depths is None:
        return None
    depth = float(np.nanmedian(np.asarray(survey.water_depths)))
    return depth if depth < _DEEPEST * np.mean(WATER_SPEEDS) * period else None


def fit_waveguide(survey: Survey, scales: Scales) -> Waveguide | None:
    """The best water layer; None if the stations are not towed, or no such layer comes close."""
    arrivals, speed = _Arrivals(survey, scales.period), float(np.mean(WATER_SPEEDS))
    z, wavelength = np.asarray(survey.stations, float)[:, -1], arrivals.wavelength
    shots = [shot for shot in spread_shots(survey, _TRIAL_SHOTS) if len(arrivals.near(shot))]
    if not (shots and scales.receiver_spacing) or max(np.ptp(z), *arrivals.tow) > wavelength / 2:
        return None
    records = read_shots(survey, np.array(shots))
    gathers = [arrivals.gather(*pair, False) for pair in zip(records, shots, strict=True)]

    stated = np.full(len(shots), np.nan)
    if survey.water_depths is not None:
        stated = np.asarray(survey.water_depths, float)[np.asarray(survey.source_station)[shots]]
    is_stated = stated_shallows(survey, scales.period) is not None

    delays = np.linspace(0.2, 1.3, 150)[:, None, None] * arrivals.omega.real / speed
    plain = np.median([_explained(np.exp(-1j * delays * g.x), g.spectra).max() for g in gathers])
    if plain > _PLAIN and not is_stated:
        return None
    depths = wavelength * _DEPTHS[wavelength * _DEPTHS > max(arrivals.tow)]
    media = [Medium(speed, speed * contrast, sum(_DENSITIES) / 2) for contrast in _CONTRASTS]
    table = np.array([arrivals.reflected(medium, depths[:, None, None]) for medium in media])
    models = (g.weight * (g.waves @ table + arrivals.direct(g, speed)) for g in gathers)
    shares = np.array([_explained(m, g.spectra) for m, g in zip(models, gathers, strict=True)])
    # The floor is of one kind, and its depth may change from shot to shot.
    by_medium = np.median(shares.max(axis=2), axis=0)
    if by_medium.max() < _PROMISING and not is_stated:
        return None
    row = int(by_medium.argmax())
    first = depths[shares[:, row].argmax(axis=1)]
    starts = [(depth, *media[row]) for depth in np.where(stated > max(arrivals.tow), stated, first)]
    trials = []
    for is_point in False, True:
        gathers = [arrivals.gather(*pair, is_point) for pair in zip(records, shots, strict=True)]
        fits = np.array([_refined(arrivals, *pair) for pair in zip(gathers, starts, strict=True)])
        trials.append((float(np.median(fits[:, 0])), fits, gathers, is_point))
    explained, fits, gathers, is_point = max(trials, key=lambda trial: trial[0])
    good = np.flatnonzero(fits[:, 0] >= explained)
    medium = Medium(*map(float, np.median(fits[good, 2:], axis=0)))
    agrees = np.mean(np.abs(fits[good, 1] - stated[good]) < _STATED * wavelength) > 0.5
    if explained < max(_PROMISING, 0 if agrees else plain) or medium.below < medium.velocity:
        return None
    if np.median(fits[good, 1]) > _DEEPEST * wavelength:
        return None
    model = [arrivals.modelled(gathers[k], Medium(*fits[k, 2:]), fits[k, 1]) for k in good]
    source = _wavelet(np.concatenate(model), np.concatenate([gathers[k].spectra for k in good]))[0]
    x, depths = _depths(arrivals, medium, source, fits[:, 1], is_point)
    is_certain = bool(agrees or explained >= max(_EXPLAINED, 1 - _BETTER * (1 - plain)))
    return Waveguide(medium, x, depths, explained, is_point, source, arrivals, is_certain)


def _depths(
    arrivals: _Arrivals, medium: Medium, source: np.ndarray, known: np.ndarray, is_point: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Rising positions, and the depth that fits each shot best, sought around those `known`."""
    survey, wavelength = arrivals.survey, arrivals.wavelength
    low = max(known.min() - wavelength / 2, max(arrivals.tow))
    depths = np.arange(low, known.max() + wavelength / 2, wavelength / 50)
    table = arrivals.reflected(medium, depths[:, None, None])
    x = np.asarray(survey.stations, float)[:, 0]
    sources, receivers = (
        x[np.asarray(survey.source_station)],
        x[np.asarray(survey.receiver_station)],
    )

    def best(record: np.ndarray, shot: int) -> tuple[float, float]:
        if not len(channels := arrivals.near(shot)):
            return 0.0, 0.0
        gather = arrivals.gather(record, shot, is_point)
        model = source * (gather.waves @ table + arrivals.direct(gather, medium.velocity))
        fit = (model.conj() * gather.spectra).real.sum(axis=2) / np.linalg.norm(model, axis=2)
        return (sources[shot] + receivers[shot, channels].mean()) / 2, depths[
            fit.sum(axis=1).argmax()
        ]

    rows = measure_shots(survey, lambda block, shots: list(map(best, block, shots)), 2)
    middle, depth = rows[rows[:, 1] > 0][np.argsort(rows[rows[:, 1] > 0, 0], kind="stable")].T
    depth = ndimage.median_filter(depth, 5, mode="nearest")
    return middle, ndimage.gaussian_filter1d(depth, 2, mode="nearest")
