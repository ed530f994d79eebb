"""Recursive extrapolation, layer by layer (Cox 2.20).

The field of each depth point is sampled on the boundary above it. It is then transmitted through
that boundary and carried to the next by a Rayleigh II matrix, and so on up to the stations.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxvel.devices import matmul
from jaxvel.model import MacroModel
from jaxvel.operators.rays.paths import leg_time
from jaxvel.operators.waves.base import AbstractWaveOperator, AbstractWaves, Green
from jaxvel.operators.waves.hankel import hankel, phasor
from jaxvel.operators.waves.rayleigh import Rayleigh, focusing
from jaxvel.survey.signals import ramp

_NODES = 2.6  # to the shortest wavelength
_MARGIN = 6.0  # dominant wavelengths beyond the extent, the outer two thirds of them tapered
_NUDGE = 0.02  # cells above and below a station, for the vertical derivative
_LOSS = 0.01  # imaginary part of squared slowness, which rounds off the critical angle


class Recursion(AbstractWaves):
    """The traveltimes and weights of every step of the recursion.

    Attributes:
        layer: The layer of each depth point.
        source: Time (s) and amplitude from each point to the nodes on top of its layer.
        direct: The same to just above and below the stations, for points in the top layer.
        steps: From each boundary but the first to the one above.
        last: From the first boundary to just above and below the stations.
        slowness: Below and above each boundary, times the length of a cell along it, s.
        taper: The weight of each node.
        nudge: Half the distance between the two versions of a station, m.
    """

    layer: Int[Array, " point"]
    source: Float[Array, "2 point node"]
    direct: Float[Array, "2 point 2*station"]
    steps: Rayleigh
    last: Rayleigh
    slowness: Float[Array, "boundary 2 node"]
    taper: Float[Array, " node"]
    nudge: Float[Array, ""]

    def green(self, frequency: Float[Array, ""]) -> Green:
        omega, layer = 2 * jnp.pi * frequency, self.layer[:, None]
        source, direct = (
            -0.25j * size * hankel(0, omega * time) for time, size in (self.source, self.direct)
        )

        def cross(field: Array, number: Array, rayleigh: Rayleigh, slowness: Array) -> Array:
            field = jnp.where(layer == number + 1, source, field) * self.taper
            field = _product(
                jnp.fft.fft(field, 2 * len(self.taper)), _transmission(omega * slowness)
            )
            return _product(field, rayleigh.matrix(frequency))

        def step(field: Array, inputs: tuple) -> tuple[Array, None]:
            return lax.cond(inputs[0] < layer.max(), cross, lambda f, *_: f, field, *inputs), None

        deeper = jnp.arange(1, len(self.slowness)), self.steps, self.slowness[1:]
        field = lax.scan(step, jnp.zeros_like(source), deeper, reverse=True)[0]
        field = cross(field, jnp.asarray(0), self.last, self.slowness[0])
        above, below = jnp.split(jnp.where(layer == 0, direct, field), 2, axis=1)
        return Green((above + below) / 2, (below - above) / self.nudge)


class RecursiveOperator(AbstractWaveOperator):
    """Rayleigh II integrals from boundary to boundary: all transmitted waves and diffractions.

    The number of nodes on a boundary grows with the frequency and the line's length. See
    `AbstractWaveOperator` for the attributes.
    """

    def waves(
        self,
        model: MacroModel,
        points: Float[Array, "point 2"],
        stations: Float[Array, "station 2"],
        layer: Int[Array, " point"],
        max_frequency: float,
    ) -> Recursion:
        margin = _MARGIN * self.velocity / self.frequency
        left, right = self.extent[0] - margin, self.extent[1] + margin
        count = self.nodes(_NODES * (right - left) * max_frequency / self.velocity)
        x = jnp.linspace(left, right, count, dtype=points.dtype)
        cell = (right - left) / (count - 1)
        number = jnp.arange(model.layers, dtype=jnp.int32)
        z, slope, _ = model.boundary(number[:, None], x)
        nodes = jnp.stack([jnp.broadcast_to(x, z.shape), z], axis=-1)
        ends = jnp.concatenate([stations.at[:, 1].add(side * _NUDGE * cell) for side in (-1, 1)])

        def legs(layer: Array | int, x: Array, z: Array, rounding: Array | float) -> Array:
            start = points[:, :1], points[:, 1:]
            time = leg_time(model, layer, start, (x, z), rounding)
            return jnp.stack([time, focusing(model, layer, start, time)])

        # With this rounding the trapezoidal rule integrates the logarithm of a source on a node.
        top = jnp.maximum(layer - 1, 0)
        gap = (points[:, 1] - model.boundary(top, points[:, 0])[0]) / cell
        rounding = cell / (2 * jnp.pi) * jnp.exp(-jnp.minimum(2 * gap**2, 8))
        velocity = [model.velocity_law(number[:, None] + side, x, z)[0] for side in (1, 0)]
        return Recursion(
            layer,
            legs(layer[:, None], x, z[top], rounding[:, None]),
            legs(0, ends[:, 0], ends[:, 1], 1e-3 * cell),
            jax.vmap(lambda k, low, high: Rayleigh.between(model, k, low, high, -1.0))(
                number[1:], nodes[1:], nodes[:-1]
            ),
            Rayleigh.between(model, 0, nodes[0], ends, -1.0),
            (cell * jnp.sqrt(1 + slope**2))[:, None] / jnp.stack(velocity, axis=1),
            ramp(jnp.minimum(x - left, right - x) / (2 / 3 * margin)),
            jnp.asarray(_NUDGE * cell, points.dtype),
        )


def _transmission(wavenumber: Float[Array, "2 node"]) -> Complex[Array, "node 2*node"]:
    """From the Fourier transform of an incident field along a boundary to the transmitted field.

    Each plane wave is multiplied by 2 q₁ / (q₁ + q₂), with q its wavenumber along the normal in
    the media at each node. That is exact for a plane boundary, evanescent waves included. The
    transform is padded to twice its length, so that head waves do not wrap round.

    Args:
        wavenumber: ω / v on the near and on the far side, in radians per cell.
    """
    count = 2 * wavenumber.shape[1]
    along = 2 * jnp.pi * jnp.fft.fftfreq(count).astype(wavenumber.dtype)
    squared = wavenumber[..., None] ** 2
    near, far = decaying_root(squared - along**2, _LOSS * squared.min(axis=0))
    index = jnp.arange(count, dtype=jnp.int32)
    turns = (index[: count // 2, None] * index % count).astype(wavenumber.dtype) / count
    total = near + far
    factor = 2 * near * total.conj() / (total.real**2 + total.imag**2)
    return factor * phasor(-2 * jnp.pi * turns) / count


def decaying_root(value: Float[Array, "*shape"], loss: Array) -> Complex[Array, "*shape"]:
    """sqrt(value - i loss) for a loss above 0, in real arithmetic, which is vectorised."""
    larger = jnp.sqrt((jnp.sqrt(value**2 + loss**2) + jnp.abs(value)) / 2)
    smaller = loss / (2 * larger)
    return lax.complex(
        jnp.where(value >= 0, larger, smaller), -jnp.where(value >= 0, smaller, larger)
    )


def _product(field: Array, matrix: Array) -> Array:
    return matmul(field, matrix.T)
