"""Gaussian beams (Kinneging 5, 8, 9b).

Each beam is given a plane phase front, and about a Fresnel zone's width, where it emerges. With X
and p the position and horizontal slowness there, primes for derivatives by take-off angle, θ the
emergence angle and n the distance from the ray, a beam adds to the Green's function

    transmission / 4π · sqrt(-v (p' + i b cos²θ X') / cos θ) · exp(-iωT - ω b n² / 2) · d(angle),

where T is the time of its plane wave and b sets its width. That weight makes the sum equal ray
theory wherever stationary phase holds. It never divides by the spreading X', which is why the sum
stays finite at a caustic.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxvel.model import MacroModel
from jaxvel.operators.rays.shooting import shoot
from jaxvel.operators.waves.base import AbstractWaveOperator, AbstractWaves, Green
from jaxvel.operators.waves.hankel import phasor

_NARROWNESS = 2.0  # b times ∫ v ds; beams are plane waves at 0, and a Fresnel zone wide near 1
_DENSITY = 7.0  # beams in a fan, over the root of the phase along the longest vertical ray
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

    stations: Float[Array, "station 2"]
    x: Float[Array, "point beam"]
    time: Float[Array, "point beam"]
    slowness: Float[Array, "point beam 2"]
    decay: Float[Array, "point beam"]
    weight: Complex[Array, "point beam"]

    def green(self, frequency: Float[Array, ""]) -> Green:
        omega, below = 2 * jnp.pi * frequency, self.stations[:, 1]

        @jax.checkpoint
        def one_point(fan: tuple) -> Array:
            x, time, slowness, decay, weight = fan
            px, pz, along = slowness[:, :1], slowness[:, 1:], self.stations[:, 0] - x[:, None]
            aside = px * below - pz * along
            # The cap keeps far tails clear of subnormal numbers, which are slow.
            fall = jnp.exp(-jnp.minimum(omega * decay[:, None] * aside**2, 30))
            wave = phasor(omega * (time[:, None] + px * along + pz * below))
            factors = jnp.stack([weight, -2j * omega * pz[:, 0] * weight])
            factors = jnp.concatenate([factors.real, factors.imag])
            real, imaginary = (
                jnp.matmul(factors, fall * part, precision="highest")
                for part in (wave.real, wave.imag)
            )
            return lax.complex(real[:2] - imaginary[2:], real[2:] + imaginary[:2])

        fans = self.x, self.time, self.slowness, self.decay, self.weight
        most = max(_BATCH // (self.x.shape[1] * len(below)), 1)
        batch = max(k for k in range(1, most + 1) if len(self.x) % k == 0)
        both = lax.map(one_point, fans, batch_size=batch)
        return Green(both[:, 0], both[:, 1])


class BeamOperator(AbstractWaveOperator):
    """A sum of Gaussian beams from each depth point: every arrival, finite at caustics.

    The number of beams grows as the root of the frequency. See `AbstractWaveOperator` for the
    attributes.
    """

    def waves(
        self,
        model: MacroModel,
        points: Float[Array, "point 2"],
        stations: Float[Array, "station 2"],
        layer: Int[Array, " point"],
        max_frequency: float,
    ) -> Beams:
        phase = 2 * math.pi * max_frequency * self.depth / self.velocity
        count = self.nodes(max(_DENSITY * math.sqrt(phase), 48))
        step = math.pi / count
        angles = step * (jnp.arange(count, dtype=points.dtype) + 0.5) - math.pi / 2
        level = lax.stop_gradient(stations[:, 1].mean())
        rays = shoot(model, points, layer, angles, level)

        px, pz = rays.slowness
        squared = px**2 + pz**2
        shortest = self.velocity**2 / (2 * math.pi * max_frequency)
        narrowness = _NARROWNESS / jnp.maximum(rays.spreading, shortest)
        # Differences between neighbours stand for dynamic ray tracing. They hold all of its terms,
        # and average a boundary's curvature over the ray tube, where a point value would be noisy.
        spread, turn = (jnp.asarray(jnp.gradient(v, step, axis=1)) for v in (rays.x, px))
        jacobian = lax.complex(-turn, -narrowness * pz**2 / squared * spread)
        jacobian /= jnp.maximum(-pz, 1e-3 * jnp.sqrt(squared))
        padded = jnp.pad(rays.transmission, ((0, 0), (1, 1)))
        alive = (padded[:, :-2] > 0) & (padded[:, 2:] > 0) & (rays.transmission > 0)
        # The principal root holds through one caustic, and changes sign at every second one.
        sign = 1 - 2 * (rays.caustics // 2 % 2).astype(points.dtype)
        root = jnp.sqrt(jnp.where(alive, jacobian, 1))
        weight = jnp.where(alive, sign * rays.transmission, 0) * step / (4 * math.pi) * root
        return Beams(
            stations.at[:, 1].add(-level),
            rays.x,
            rays.time,
            jnp.moveaxis(rays.slowness, 0, -1),
            narrowness / (2 * squared),
            weight,
        )
