"""Shot records as plane waves, and what a free surface does to each.

With α and β the velocities there, p the horizontal slowness and q the vertical ones, the upgoing
waves are

    P = (2 p β² q_α uₓ - (1 - 2 β² p²) u_z) / 2 α q_α,
    S = ((1 - 2 β² p²) uₓ + 2 p β² q_β u_z) / 2 β q_β.

Neither holds the direct waves or the Rayleigh wave, which do not come from below.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft, signal

from jaxvel.survey import Scales, Survey
from jaxvel.survey.signals import ramp

_HIGHEST = 4.0  # times the dominant frequency
_LOSS = 0.001  # of the squared slownesses; it keeps grazing waves finite

Matrices = Complex[np.ndarray, "*p 2 2"]


class FreeSurface(NamedTuple):
    """Matrices between the vertical and in-line directions, and P and S waves, for each slowness.

    Attributes:
        upgoing: From the motion of the surface to the waves that arrive.
        force: From downgoing waves to the force that sends them, up to a common factor.
        reflection: From the waves that arrive to those that go down again.
    """

    upgoing: Matrices
    force: Matrices
    reflection: Matrices

    @staticmethod
    def of(p: Float[np.ndarray, "*p"], alpha: float, beta: float) -> "FreeSurface":
        """For these velocities, m/s."""
        qa, qb = (np.sqrt(v**-2 * (1 - 1j * _LOSS) - p**2) for v in (alpha, beta))
        even, odd, ratio = 1 - 2 * (beta * p) ** 2 + 0j, 2 * p * beta**2, beta / alpha

        def matrix(*rows: list) -> np.ndarray:
            return np.moveaxis(np.array(rows, np.complex64), (0, 1), (-2, -1))

        up = [-even, odd * qa] / (2 * alpha * qa), [odd * qb, even] / (2 * beta * qb)
        down, arriving = (
            matrix([even, -ratio * odd * qb], [way * odd * qa, way * ratio * even])
            for way in (1, -1)
        )
        return FreeSurface(matrix(*up), down, -np.linalg.solve(down, arriving))


class Plane:
    """Shot records on an even grid of positions, and in wavenumber and frequency."""

    def __init__(self, survey: Survey, scales: Scales) -> None:
        self.step, self.samples = scales.receiver_spacing, survey.traces.shape[-1]
        x, self.live = np.asarray(survey.stations, float)[:, 0], np.asarray(survey.live)
        self.place = x[np.asarray(survey.receiver_station)]
        first = self.place.min(axis=1, keepdims=True)
        self.place = (self.place - first) / self.step
        self.nodes = round(self.place.max()) + 1
        self.offsets = first - x[survey.source_station, None] + self.step * np.arange(self.nodes)
        self.shape = fft.next_fast_len(2 * self.nodes), fft.next_fast_len(2 * self.samples, True)
        frequency = fft.rfftfreq(self.shape[1], survey.dt)
        self.frequency = frequency[frequency < _HIGHEST / scales.period]
        self.wavenumber = fft.fftfreq(self.shape[0], self.step)[:, None]
        self.slowness = -self.wavenumber / self.frequency.clip(frequency[1])
        self.times = survey.t0 + survey.dt * np.arange(self.samples)

    def gridded(
        self, records: np.ndarray, shots: np.ndarray, edge: float | None = None
    ) -> Float[np.ndarray, "shot node time"]:
        """Tapered over an `edge` at the spread's ends, m; by default over all of it."""
        grid, nodes = (
            np.zeros((len(shots), self.nodes, self.samples), np.float32),
            np.arange(self.nodes),
        )
        for even, record, shot in zip(grid, records, shots, strict=True):
            if len(place := self.place[shot, self.live[shot]]) > 1:
                width = np.ptp(place) / 2 if edge is None else edge / self.step
                taper = ramp(np.minimum(nodes - place[0] + 1, place[-1] - nodes + 1) / (width + 1))
                even[:] = _between(record[self.live[shot]], place, nodes) * taper[:, None]
        grid *= signal.windows.tukey(2 * self.samples, 0.05)[self.samples :]
        return grid

    def spectra(self, grid: Float[np.ndarray, "*c node time"]) -> Complex[np.ndarray, "*c k f"]:
        """Within the band."""
        in_band = fft.rfft(grid, self.shape[1])[..., : len(self.frequency)]
        in_band *= ramp(4 * (1 - self.frequency / self.frequency[-1])).astype(np.float32)
        return fft.fft(in_band, self.shape[0], axis=-2)

    def traces(self, spectra: Complex[np.ndarray, "*c k f"]) -> Float[np.ndarray, "*c node time"]:
        """The inverse of `spectra`."""
        along = fft.ifft(spectra, axis=-2)[..., : self.nodes, :]
        return fft.irfft(along, self.shape[1])[..., : self.samples]

    def records(self, grid: np.ndarray, shots: np.ndarray) -> Float[np.ndarray, "shot x time"]:
        """The inverse of `gridded`: the traces at the channels' own positions."""
        each = zip(grid, self.place[shots], strict=True)
        found = np.array([_between(even, np.arange(self.nodes), place) for even, place in each])
        return found * self.live[shots, :, None]


def _between(traces: np.ndarray, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    place = np.interp(wanted, known, np.arange(len(known)))
    left = np.minimum(place.astype(int), len(known) - 2)
    return traces[left] + (place - left)[:, None] * (traces[left + 1] - traces[left])
