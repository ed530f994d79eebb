"""The linear Radon transform, with an inverse that resolves aliased events."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float
from scipy import fft

from jaxvel.errors import InputError

_REWEIGHTINGS, _STEPS = 4, 5
_FLOOR = 1e-3  # of the mean weight, so that an event once missed can come back


class TauP(eqx.Module):
    """The τ-p transform of gathers that share their offsets: d(x, t) = Σₚ m(p, t - p x).

    Gathers are shaped [..., offset, time], and panels [..., slowness, τ]. A panel holds the complex
    analytic signal at the times `taus`, so its modulus is the envelope. All methods are
    differentiable in the gathers or panels.

    Args:
        offsets: Each trace's offset, at any spacing, m.
        slownesses: The values of p, s/m.
        samples: The length of a trace.
        dt: Its sample interval, s.
        max_frequency: The highest frequency that is kept, Hz; by default Nyquist's.
    """

    shifts: Complex[Array, "frequency offset slowness"]
    samples: int = eqx.field(static=True)
    padded: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    def __init__(
        self,
        offsets: Float[ArrayLike, " offset"],
        slownesses: Float[ArrayLike, " slowness"],
        *,
        samples: int,
        dt: float,
        max_frequency: float = np.inf,
    ) -> None:
        delays = np.multiply.outer(np.asarray(offsets, float), np.asarray(slownesses, float))
        if delays.ndim != 2 or not delays.size or not np.isfinite(delays).all():
            raise InputError("the τ-p transform needs a list of finite offsets and of slownesses")
        if not (samples > 0 and dt > 0 and max_frequency > 0):
            raise InputError(
                f"samples, dt and max_frequency are {samples}, {dt} and {max_frequency}; give "
                "positive numbers"
            )
        self.samples, self.dt = samples, float(dt)
        self.padded = fft.next_fast_len(samples + int(np.abs(delays).max() / dt) + 1, real=True)
        frequency = fft.rfftfreq(self.padded, dt)
        frequency = frequency[: fft.next_fast_len(int((frequency <= max_frequency).sum()), True)]
        self.shifts = jnp.asarray(np.exp(-2j * np.pi * frequency[:, None, None] * delays))

    @property
    def taus(self) -> Float[np.ndarray, " tau"]:
        """A panel's times after the first sample, s. Negative ones wrap round to its end."""
        return np.linspace(0, self.padded * self.dt, len(self.shifts), endpoint=False)

    @eqx.filter_jit
    def gathers(
        self, panels: Complex[Array, "*gather slowness tau"]
    ) -> Float[Array, "*gather x t"]:
        """The gathers that these panels stand for."""
        return jnp.fft.irfft(self._spread(panels), self.padded)[..., : self.samples]

    @eqx.filter_jit
    def stack(self, gathers: Float[Array, "*gather x t"]) -> Complex[Array, "*gather slowness tau"]:
        """The slant stack, Σₓ d(x, τ + p x)."""
        return self._stack(self._spectra(gathers))

    @eqx.filter_jit
    def panels(
        self, gathers: Float[Any, "*gather x t"], live: Bool[Any, "*gather x"] | None = None
    ) -> Complex[Array, "*gather slowness tau"]:
        """The sparse panels that explain the `live` traces: L m = d with the least Σ |m|² / W.

        L is `gathers`, and the weight W is the envelope of the previous solution. An event
        is brief at its own slowness and smeared at its aliases, so reweighting removes those.
        """
        kept = jnp.ones(gathers.shape[:-1], bool) if live is None else live
        data = self._spectra(gathers) * kept[..., None]

        def product(a: Array, b: Array) -> Array:
            return (a.conj() * b).real.sum(axis=(-2, -1), keepdims=True)

        def reweigh(_: int, panels: Array) -> Array:
            power = panels.real**2 + panels.imag**2
            power = 2 * power + jnp.roll(power, 1, -1) + jnp.roll(power, -1, -1)
            weight = jnp.sqrt(
                power / (power.mean(axis=(-2, -1), keepdims=True) + 1e-30) + _FLOOR**2
            )

            def conjugate_step(_: int, state: tuple) -> tuple:
                found, residual, direction, before = state
                gradient = self._stack(residual)
                size = product(gradient, weight * gradient) + 1e-30
                direction = weight * gradient + size / before * direction
                image = self._spread(direction) * kept[..., None]
                length = product(image, residual) / (product(image, image) + 1e-30)
                return found + length * direction, residual - length * image, direction, size

            start = 0 * panels, data, 0 * panels, product(data, data) + 1
            return lax.fori_loop(0, _STEPS, conjugate_step, start)[0]

        return lax.fori_loop(0, _REWEIGHTINGS, reweigh, self._stack(data))

    def _spectra(self, gathers: Array) -> Array:
        return jnp.fft.rfft(gathers, self.padded)[..., : len(self.shifts)]

    def _stack(self, spectra: Array) -> Array:
        summed = jnp.einsum("fxp,...xf->...pf", self.shifts.conj(), spectra, precision="highest")
        return jnp.fft.ifft(summed) * (2 * len(self.shifts) / self.padded)

    def _spread(self, panels: Array) -> Array:
        spectra = jnp.fft.fft(panels) * (self.padded / 2 / len(self.shifts))
        return jnp.einsum("fxp,...pf->...xf", self.shifts, spectra, precision="highest")
