"""Elastic two-way migration in a 1-D medium, imaged by ray parameter.

This is a reconstruction: of the paper only a closing paragraph survives. For a plane wave
exp(iω(t - p x)), the motion and the traction on a level plane,

    b = (uₓ, u_z, iτₓz / ω, iτ_zz / ω),

are continuous in depth, and obey ∂b/∂z = -iω A b. A is free of square roots, and b holds up- and
downgoing waves alike, so every multiple and conversion of the model is carried along. At each depth
b is split into P and SV waves, downgoing D and upgoing U, and U = R D. By causality R at τ = 0 is
the reflection coefficient of that depth alone.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxvel.devices import matmul
from jaxvel.errors import InputError
from jaxvel.redatuming.frequency.spectra import Band, joined

_DAMPING = 4.0  # over the records' length; the reverberations that their end cuts off then fade
_STEEPEST = 0.98  # sine of a P wave's angle, beyond which nothing deeper is imaged
_FLOOR = 1e-4  # of the downgoing power


class Reflectivities(NamedTuple):
    """The reflected P and SV displacements over that of a downgoing P wave.

    The signs are Aki and Richards's. They are NaN below the depth at which that wave turns.
    """

    pp: Float[Array, "p z"]
    ps: Float[Array, "p z"]


def migrate_elastic(
    motion: Float[ArrayLike, "source 2 p time"],
    force: Float[ArrayLike, "source 2 time"],
    slownesses: Float[ArrayLike, " p"],
    z: Float[ArrayLike, " z"],
    *,
    p_velocity: Float[ArrayLike, " z"] | Sequence[float],
    s_velocity: Float[ArrayLike, " z"] | Sequence[float],
    density: Float[ArrayLike, " z"] | Sequence[float],
    dt: float,
    band: tuple[float, float],
) -> Reflectivities:
    """The P-P and P-SV reflectivities, from plane-wave gathers on a free surface at z = 0.

    Two sources of different directions separate the downgoing P and SV waves exactly. With one, the
    SV wave must lag the P wave by a wavelet's length. Differentiable in the data and the model.

    Args:
        motion: The in-line and downward displacement, integrated along the line at t = τ + p x, m².
            Particle velocity serves too, with the force's rate of change.
        force: Each source's in-line and downward force, N/m, on the same time axis.
        slownesses: The ray parameters p, s/m.
        z: Increasing depths above 0, m.
        p_velocity: In the slab above each depth, m/s.
        s_velocity: Likewise, m/s.
        density: Likewise, kg/m³.
        dt: Sample interval, s. The time axis starts before the force does.
        band: Lowest and highest frequency, Hz, within that of the force.
    """
    motion, force, p, z = (jnp.asarray(v, float) for v in (motion, force, slownesses, z))
    medium = [jnp.asarray(v, float) for v in (p_velocity, s_velocity, density)]
    samples, sources = motion.shape[-1], len(motion)
    if motion.shape != (sources, 2, p.size, samples) or force.shape != (sources, 2, samples):
        raise InputError(
            f"the motion has shape {motion.shape} and the force {force.shape}; give [source, 2, "
            f"{p.size} slownesses, time] and [source, 2, time]"
        )
    steps = jnp.diff(z, prepend=0)
    known = [v for v in (steps, *medium) if not isinstance(v, jax.core.Tracer)]
    if any(v.shape != z.shape for v in medium) or not all(np.all(v > 0) for v in known):
        raise InputError(
            "the model does not fit; give rising depths above 0, and for each a positive P "
            "velocity, S velocity and density"
        )
    length = dt * samples
    spectrum, rate = Band.spanning(band, dt=dt, period=2 * length), _DAMPING / length
    decay = jnp.exp(-rate * dt * jnp.arange(samples))
    moved, pushed = (
        joined(spectrum.analyse(v * decay, dt=dt, t0=0.0).swapaxes(0, 1)) for v in (motion, force)
    )
    omega = 2 * math.pi * spectrum.frequencies - 1j * rate
    # Tractions in units of the top slab's impedance are as large as the motion.
    impedance = medium[0][0] * medium[2][0]
    traction = (-1j * pushed / omega[:, None, None] / impedance)[..., None] + 0 * moved
    field = jnp.concatenate([moved, traction], axis=2).transpose(3, 0, 2, 1)
    field /= jnp.abs(field).max()
    slabs = steps, medium[0], medium[1], medium[2] / impedance
    return Reflectivities(*_migrate(field, p, omega, spectrum.weights, slabs))


@jax.jit
def _migrate(
    field: Complex[Array, "p frequency 4 source"],
    p: Array,
    omega: Array,
    weights: Array,
    slabs: tuple,
) -> Float[Array, "2 p z"]:
    def descend(carry: tuple, slab: tuple) -> tuple[tuple, Array]:
        (field, reached), (thickness, alpha, beta, density) = carry, slab
        reached &= jnp.abs(p) * alpha < _STEEPEST
        modes, q = _modes(jnp.where(reached, p, 0), alpha, beta, density)
        waves = matmul(jnp.linalg.inv(modes)[:, None].astype(field.dtype), field)
        waves *= jnp.exp(-1j * thickness * omega[:, None] * q[:, None])[..., None]
        down, up = waves[..., : min(2, field.shape[-1]), :], waves[..., 2:, :]
        across = down.conj().swapaxes(-1, -2)
        power = matmul(down, across)
        power += _FLOOR * jnp.abs(power).max(axis=(2, 3), keepdims=True) * np.eye(down.shape[-2])
        reflected = matmul(matmul(up, across), jnp.linalg.inv(power))[..., 0].real
        image = jnp.where(reached[:, None], matmul(weights, reflected) / weights.sum(), jnp.nan)
        return (matmul(modes[:, None].astype(field.dtype), waves), reached), image

    return jax.lax.scan(descend, (field, jnp.ones(p.shape, bool)), slabs)[1].T


def _modes(
    p: Array, alpha: Array, beta: Array, density: Array
) -> tuple[Float[Array, "p 4 4"], Float[Array, "p 4"]]:
    """A's eigenvectors and eigenvalues, for P and SV waves going down, and then going up."""
    qa, qb = (jnp.sqrt(v**-2 - p**2) for v in (alpha, beta))
    shear, normal = 2 * density * beta**2 * p, density * (1 - 2 * (beta * p) ** 2)
    columns = []
    for way in 1, -1:
        columns.append(alpha * jnp.stack([p, way * qa, way * shear * qa, normal], axis=-1))
        columns.append(beta * jnp.stack([qb, -way * p, way * normal, -shear * qb], axis=-1))
    return jnp.stack(columns, axis=-1), jnp.stack([qa, qb, -qa, -qb], axis=-1)
