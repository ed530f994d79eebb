"""Wave-field extrapolation of CMP gathers (Wapenaar and Berkhout 1985, appendix B)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxvel.cmp.sampling import advanced
from jaxvel.cmp.sorting import CmpGathers
from jaxvel.devices import matmul
from jaxvel.model import MacroModel
from jaxvel.redatuming.kirchhoff.kernel import PaddedTraces, shift_and_sum
from jaxvel.survey.signals import filtered, ramp

_THIN = 1.0  # wavelengths; through less, the far-field operator does not hold
_EDGE = 0.15  # of the offsets, over which the input is tapered


class Surface(eqx.Module):
    """Source-receiver pairs on a boundary, evenly spaced to both sides of each gather's midpoint.

    Attributes:
        x: The midpoint, m.
        spacing: Horizontal distance between pairs, m: pair n lies at x ± n · spacing.
        z: Depth of the pairs' left and right stations, m.
    """

    x: Float[Array, "*gather"]
    spacing: Float[Array, "*gather"]
    z: Float[Array, "*gather 2 pair"]

    @staticmethod
    def level(x: Array, z: Array, spacing: Array, pairs: int) -> "Surface":
        """A horizontal surface at depth `z`."""
        return Surface(x, spacing, jnp.broadcast_to(z[..., None, None], (*x.shape, 2, pairs)))

    @staticmethod
    @jax.jit(static_argnames="pairs")
    def on_boundary(
        model: MacroModel, index: Array | int, x: Array, spacing: Array, pairs: int
    ) -> "Surface":
        """The model's boundary with this index, from 0."""
        half = spacing[..., None] * jnp.arange(pairs, dtype=spacing.dtype)
        sides = x[..., None, None] + jnp.stack([-half, half], axis=-2)
        return Surface(x, spacing, model.boundary(index, sides)[0])

    @property
    def half_offsets(self) -> Float[Array, "*gather pair"]:
        """Each pair's horizontal distance from the midpoint, m."""
        return self.spacing[..., None] * jnp.arange(self.z.shape[-1], dtype=self.z.dtype)

    def stations(self) -> tuple[Float[Array, " station"], Float[Array, " station"]]:
        """x and z of one gather's stations, from left to right."""
        half = self.half_offsets
        x = self.x + jnp.concatenate([-half[:0:-1], half])
        return x, jnp.concatenate([self.z[0, :0:-1], self.z[1]])


@jax.jit
def extrapolate(
    gathers: CmpGathers, start: Surface, end: Surface, velocity: Float[Array, " gather"]
) -> CmpGathers:
    """Move gathers from one surface to another, through a constant velocity.

    Upward this is the operator T of B-1g, which delays each pair n to each pair m by the time
    τ = (r(m, n) + r(−m, −n)) / velocity of its source's and its receiver's straight paths.
    Downward it is the matched filter of B-2. The amplitude is sqrt(iω |∂²τ/∂m∂n| / 2π), which
    keeps the wavelet as it is; B-1g has one factor sqrt(iω) more, which would turn it by 45° a
    step. A layer thinner than a wavelength is crossed by the phase shift of B-1j, with a delay
    for each pair's own thickness.

    Args:
        gathers: One trace for each pair of `start`.
        start: Where they were recorded.
        end: Where they are wanted. Its midpoint should lie on the same zero-offset ray.
        velocity: Between the two, m/s.
    """

    def one_gather(inputs: tuple) -> Array:
        traces, start, end, velocity = inputs
        taper = ramp(jnp.linspace(1, 0, len(traces)) / _EDGE)
        traces = traces * taper[:, None]
        both_sides = jnp.concatenate([traces[:0:-1], traces])
        thin = jnp.abs(end.z[0, 0] - start.z[0, 0]) < _THIN * velocity * gathers.period
        return jax.lax.cond(
            thin, _phase_shift, _summation, both_sides, start, end, velocity * gathers.dt
        )

    traces = jax.lax.map(one_gather, (gathers.traces, start, end, velocity))
    moved = gathers.with_regular_traces(traces, 2 * end.half_offsets)
    return eqx.tree_at(lambda g: (g.x, g.z), moved, (end.x, end.z[:, 0, 0]))


def _summation(
    traces: Inexact[Array, "station time"], start: Surface, end: Surface, step: Array
) -> Inexact[Array, "pair time"]:
    """The Rayleigh sum; `step` is the distance travelled in one sample."""
    upward = jnp.sign(start.z[0, 0] - end.z[0, 0])
    (x0, z0), (x1, z1) = start.stations(), end.stations()
    dx, dz = x1 - x0[:, None], z1 - z0[:, None]
    distance = jnp.sqrt(dx**2 + dz**2 + (0.1 * start.spacing) ** 2)
    # Each cosine comes times the arc length of a metre in x, which is what the derivative needs.
    rise0, rise1 = (jnp.asarray(jnp.gradient(z)) for z in (z0, z1))
    across_start = (dz - dx * rise0[:, None] / start.spacing) / distance
    across_end = (dz - dx * rise1 / end.spacing) / distance
    bend = jnp.abs(across_start * across_end) / distance
    delay, bend = ((v + v[::-1, ::-1])[:, end.z.shape[-1] - 1 :] / step for v in (distance, bend))

    def half_derivative(frequency: Array) -> Array:
        phase = jnp.exp(0.25j * np.pi * upward * jnp.sign(frequency))
        # The sinc undoes the mean loss of the kernel's linear interpolation.
        return jnp.sqrt(jnp.abs(frequency)) * phase / jnp.sinc(frequency) ** 2

    count = traces.shape[-1]
    padded = PaddedTraces(filtered(traces, half_derivative, padding=count // 4), count)
    rows = jnp.arange(len(traces))[:, None]
    return shift_and_sum(padded, rows, -upward * delay, start.spacing * jnp.sqrt(bend))


def _phase_shift(
    traces: Inexact[Array, "station time"], start: Surface, end: Surface, step: Array
) -> Inexact[Array, "pair time"]:
    rise = start.z[0, 0] - end.z[0, 0]
    wavenumber = jnp.fft.fftfreq(len(traces), dtype=rise.dtype)[:, None] / start.spacing

    def shift(frequency: Array) -> Array:
        squared = (2 * frequency / step) ** 2 - wavenumber**2
        vertical = 2 * np.pi * jnp.sqrt(jnp.abs(squared) + 1e-30)
        travelling = jnp.exp(-1j * jnp.sign(frequency) * vertical * rise)
        return jnp.where(squared > 0, travelling, jnp.exp(-vertical * jnp.abs(rise)))

    spectrum = jnp.fft.fft(traces, axis=0)
    moved = jnp.fft.ifft(filtered(spectrum, shift, padding=traces.shape[-1] // 4), axis=0)
    moved = (moved if jnp.iscomplexobj(traces) else moved.real)[len(traces) // 2 :]

    known, wanted = start.half_offsets, end.half_offsets
    weights = jnp.maximum(1 - jnp.abs(wanted[:, None] - known) / start.spacing, 0)
    extra = jnp.interp(wanted, known, start.z.sum(axis=0)) - end.z.sum(axis=0) - 2 * rise
    slant = jnp.sign(rise) * (jnp.hypot(rise, end.x - start.x) - jnp.abs(rise))
    mixed = matmul(weights.astype(moved.dtype), moved)
    return advanced(mixed, -(extra + 2 * slant) / step)
