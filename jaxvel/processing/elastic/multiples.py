"""Elastic surface multiples, converted ones included, from all four components.

Under level layers each plane wave has a 2 x 2 response X between P and S waves. With r the free
surface's reflection matrix and a the inverse wavelet, the primaries are X₀ = X - a X₀ r X.
"""

import numpy as np
from jaxtyping import Float

from jaxvel.processing.elastic.plane_waves import Matrices, Plane
from jaxvel.processing.multiples.matching import convolved, locally_matched, matching_filter
from jaxvel.survey.conditioning import mute_taper
from jaxvel.survey.signals import ramp

_PASSES = 3  # each corrects one more order
_LAGS = 1.5  # periods to each side, of the matching filter

Response = Float[np.ndarray, "up down node time"]


class Elimination:
    """The matching filter is fitted to some trial shots, and then serves all."""

    def __init__(
        self,
        plane: Plane,
        reflection: Matrices,
        velocities: tuple[float, float],
        period: float,
        trials: list[tuple[Response, int]],
    ) -> None:
        self.plane, self.reflection, self.period = plane, reflection, period
        self.speeds = np.reshape([*3 * velocities[:1], velocities[1]], (2, 2, 1, 1))
        reach = round(_LAGS * period / (plane.times[1] - plane.times[0]))
        self.lags, self.taps = np.arange(-reach, reach + 1), np.zeros(2 * reach + 1)
        data = np.array([self._muted(*trial) for trial in trials])
        self.scale = np.abs(data).max() + 1e-30
        data /= self.scale
        removed, rows = np.zeros_like(data), data.reshape(-1, data.shape[-1])[::4]
        weight = np.broadcast_to(np.maximum(plane.times, 0) ** 2, rows.shape)
        for _ in range(_PASSES):
            each = zip(data - removed, data, trials, strict=True)
            model = np.array([self._predicted(a, b, shot) for a, b, (_, shot) in each])
            self.taps = matching_filter(
                model.reshape(-1, data.shape[-1])[::4], rows, weight, self.lags
            )
            removed = self._filtered(model)
        self.gain = float(
            1 - np.sum((weight[0] * (data - removed)) ** 2) / np.sum((weight[0] * data) ** 2)
        )

    def __call__(self, response: Response, shot: int, wave: int) -> Float[np.ndarray, "node time"]:
        """The multiples in one shot's P-P (0) or S-S (1) waves."""
        data = self._muted(response, shot) / self.scale
        removed = np.zeros_like(data)
        for _ in range(_PASSES):
            removed = self._filtered(self._predicted(data - removed, data, shot))
        samples = self.period / (self.plane.times[1] - self.plane.times[0])
        return self.scale * locally_matched(removed[wave, wave], data[wave, wave], samples)

    def _muted(self, response: Response, shot: int) -> Response:
        """Without the source's own field, whose product with a primary is that primary."""
        late = self.plane.times - np.abs(self.plane.offsets[shot, :, None]) / self.speeds
        near = np.minimum(late - 0.6 * self.period, self.plane.times - 2 * self.period)
        return response * mute_taper(near, self.period).astype(response.dtype)

    def _predicted(self, primaries: Response, data: Response, shot: int) -> Response:
        plane = self.plane
        first, second = (np.moveaxis(plane.spectra(v), (0, 1), (2, 3)) for v in (primaries, data))
        # A product of two records would count their origin twice.
        origin = plane.wavenumber * plane.offsets[shot, 0] + plane.frequency * plane.times[0]
        product = np.einsum("kfab,kfbc,kfcd->adkf", first, self.reflection, second, optimize=True)
        return plane.traces(product * np.exp(-2j * np.pi * origin).astype(product.dtype))

    def _filtered(self, model: np.ndarray) -> np.ndarray:
        rows = model.reshape(-1, model.shape[-1])
        # Near the records' end the filter would need samples that they lack.
        whole = ramp(np.arange(rows.shape[1])[::-1] / self.lags[-1] - 1).astype(rows.dtype)
        return (convolved(rows, self.taps, self.lags) * whole).reshape(model.shape)
