"""Gaussian beams (Kinneging 5, 8, 9b).

Each beam is given a plane phase front, and about a Fresnel zone's width, where it emerges. With X
and p the position and horizontal slowness there, primes for derivatives by take-off angle, θ the
emergence angle and n the distance from the ray, a beam adds to the Green's function

    transmission / 4π · sqrt(-v (p' + i b cos²θ X') / cos θ) · exp(-iωT - ω b n² / 2) · d(angle),

where T is the time of its plane wave and b sets its width. That weight makes the sum equal ray
theory wherever stationary phase holds. It never divides by the spreading X', which is why the sum
stays finite at a caustic.

In 3-D, X' and p' are 2 x 2 matrices of derivatives by the two take-off angles. With Ω' the solid
angle that those sweep out, v₀ the velocity at the point and B = b (1 - v² p pᵀ), the weight is

    -iω transmission / 8π² · sqrt(v Ω' det(p' + i B X') / (v₀ cos θ)).
"""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxvel.devices import matmul
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import dot, horizontal, parts, square
from jaxvel.operators.rays.shooting import Emergence, shoot
from jaxvel.operators.waves.base import AbstractWaveOperator, AbstractWaves, Green
from jaxvel.operators.waves.hankel import phasor

_NARROWNESS = 2.0  # b times ∫ v ds; beams are plane waves at 0, and a Fresnel zone wide near 1
_DENSITY = 7.0  # beams in a fan, over the root of the phase along the longest vertical ray
_AREAL_NARROWNESS, _AREAL_DENSITY = 2.5, 4.5  # the latter along each of the two angles
_BATCH = 1 << 17  # beams times stations summed at once


class Beams(AbstractWaves):
    """The basic rays of each depth point, with their beams' parameters where they emerge.

    Attributes:
        stations: The stations, with z counted from the level at which the rays end, m.
        x: Where each ray ends, m.
        time: Its traveltime, s.
        slowness: Its slowness vector there, s/m.
        decay: The beam falls off as exp(-ω decay (slowness × distance)²), 1/s.
        weight: Its complex amplitude.
    """

    stations: Float[Array, "station dim"]
    x: Inexact[Array, "point beam"]
    time: Float[Array, "point beam"]
    slowness: Float[Array, "point beam dim"]
    decay: Float[Array, "point beam"]
    weight: Complex[Array, "point beam"]

    def green(self, frequency: Float[Array, ""]) -> Green:
        omega, below = 2 * jnp.pi * frequency, self.stations[:, -1]

        @jax.checkpoint
        def one_point(fan: tuple) -> Array:
            x, time, slowness, decay, weight = fan
            px, pz = horizontal(slowness)[:, None], slowness[:, -1:]
            along = horizontal(self.stations) - x[:, None]
            aside = square(px * below - pz * along)
            if jnp.iscomplexobj(along):
                aside += dot(1j * px, along) ** 2
            # The cap keeps far tails clear of subnormal numbers, which are slow.
            fall = jnp.exp(-jnp.minimum(omega * decay[:, None] * aside, 30))
            wave = phasor(omega * (time[:, None] + dot(px, along) + pz * below))
            factors = jnp.stack([weight, -2j * omega * pz[:, 0] * weight])
            factors = jnp.concatenate([factors.real, factors.imag])
            real, imaginary = (matmul(factors, fall * part) for part in (wave.real, wave.imag))
            return lax.complex(real[:2] - imaginary[2:], real[2:] + imaginary[:2])

        fans = self.x, self.time, self.slowness, self.decay, self.weight
        most = max(_BATCH // (self.x.shape[1] * len(below)), 1)
        batch = max(k for k in range(1, most + 1) if len(self.x) % k == 0)
        both = lax.map(one_point, fans, batch_size=batch)
        both *= omega if jnp.iscomplexobj(self.x) else 1
        return Green(both[:, 0], both[:, 1])


class BeamOperator(AbstractWaveOperator):
    """A sum of Gaussian beams from each depth point: every arrival, finite at caustics.

    The number of beams grows as the root of the frequency, and in 3-D as the frequency. There a
    beam keeps its right phase through one caustic in each direction. See `AbstractWaveOperator` for
    the attributes.
    """

    _areal: ClassVar[bool] = True

    def waves(
        self,
        model: MacroModel,
        points: Float[Array, "point dim"],
        stations: Float[Array, "station dim"],
        layer: Int[Array, " point"],
        max_frequency: float,
    ) -> Beams:
        phase = 2 * math.pi * max_frequency * self.depth / self.velocity
        areal = points.shape[-1] == 3
        count = self.nodes(max(_DENSITY * math.sqrt(phase), 48))
        if areal:
            count = 4 * math.ceil(max(_AREAL_DENSITY * math.sqrt(phase), 24) / 4)
        step = math.pi / count
        angles = step * (jnp.arange(count, dtype=points.dtype) + 0.5) - math.pi / 2
        angles = (angles + 1j * angles[:, None]).ravel() if areal else angles
        level = lax.stop_gradient(stations[:, -1].mean())
        rays = shoot(model, points, layer, angles, level)

        shortest = self.velocity**2 / (2 * math.pi * max_frequency)
        b = 1 / jnp.maximum(rays.spreading, shortest)
        if areal:
            # Oblique beams are narrowed, or the wide fan's edge would reach every station.
            cosine = -rays.slowness[..., -1] / jnp.linalg.norm(rays.slowness, axis=-1)
            b *= _AREAL_NARROWNESS / jnp.maximum(cosine, 0.1)
            own = model.velocity_law(layer, horizontal(points), points[:, -1])[0]
            solid = jnp.sinc(jnp.abs(angles) / math.pi) / own[:, None]
            weight = step * _areal_weight(rays, b, count) * jnp.sqrt(jnp.maximum(solid, 1e-30))
        else:
            b *= _NARROWNESS
            weight = _line_weight(rays, b, step)
        decay = b / (2 * (rays.slowness**2).sum(axis=-1))
        ends = stations.at[:, -1].add(-level)
        return Beams(ends, rays.x, rays.time, rays.slowness, decay, weight)


# Differences between neighbours stand for dynamic ray tracing. They hold all of its terms, and
# average a boundary's curvature over the ray tube, where a point value would be noisy.
def _line_weight(rays: Emergence, b: Array, step: float) -> Complex[Array, "point beam"]:
    px, pz = jnp.unstack(rays.slowness, axis=-1)
    squared = px**2 + pz**2
    spread, turn = (jnp.asarray(jnp.gradient(v, step, axis=1)) for v in (rays.x, px))
    jacobian = lax.complex(-turn, -b * pz**2 / squared * spread)
    jacobian /= jnp.maximum(-pz, 1e-3 * jnp.sqrt(squared))
    alive = _among_live(rays.transmission > 0, 1)
    # The principal root holds through one caustic, and changes sign at every second one.
    sign = 1 - 2 * (rays.caustics // 2 % 2).astype(b.dtype)
    root = jnp.sqrt(jnp.where(alive, jacobian, 1))
    return jnp.where(alive, sign * rays.transmission, 0) * step / (4 * math.pi) * root


def _areal_weight(rays: Emergence, b: Array, side: int) -> Complex[Array, "point beam"]:
    """Without ω, sqrt(Ω' / v₀) and the step in angle. The fan has `side` rays each way."""
    p, pz = horizontal(rays.slowness), rays.slowness[..., -1]
    squared, live = square(p) + pz**2, rays.transmission.reshape(-1, side, side) > 0
    alive = (_among_live(live, 1) & _among_live(live, 2)).reshape(p.shape)

    def column(axis: int) -> list[Array]:
        spread, turn = (
            jnp.asarray(jnp.gradient(v.reshape(live.shape), axis=axis)).reshape(p.shape)
            for v in (rays.x, p)
        )
        across = b * (spread - p * dot(p, spread) / squared)
        both = zip(parts(turn), parts(across), strict=True)
        return [-lax.complex(*pair) * lax.rsqrt(squared) for pair in both]

    (xx, yx), (xy, yy) = column(2), column(1)
    # Each eigenvalue's principal root holds through one caustic.
    mean = jnp.where(alive, (xx + yy) / 2, 1)
    half = jnp.sqrt(jnp.where(alive, ((xx - yy) / 2) ** 2 + xy * yx, 0) + 1e-8 * mean**2)
    root = jnp.sqrt(mean + half) * jnp.sqrt(mean - half)
    size = jnp.sqrt(squared / jnp.maximum(-pz, 1e-3 * jnp.sqrt(squared)))
    return 1j / (8 * math.pi**2) * jnp.where(alive, rays.transmission, 0) * size * root


def _among_live(live: Array, axis: int) -> Array:
    """The rays that emerge, as do both their neighbours along an axis of the fan."""
    padded = jnp.pad(jnp.moveaxis(live, axis, 0), [(1, 1)] + (live.ndim - 1) * [(0, 0)])
    return live & jnp.moveaxis(padded[:-2] & padded[2:], 0, axis)
