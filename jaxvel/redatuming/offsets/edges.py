"""The phase that uneven coverage gives to a class's image over an area.

A reflection's image is the sum over the midpoints of its Fresnel zones. Where a class's midpoints
end within those zones, the edge diffracts and turns the image's phase by up to 15 degrees. Long
offsets cover the least ground, so that phase would pass for moveout. It is the phase of

    R = Σ F(k) (ψ(τ(k)) - ψ(τ(k + 1))),

where F(k) is the mean fold on the ring of midpoints that are delayed by τ(k) to τ(k + 1), and ψ is
the analytic autocorrelation of the wavelet. Even fold gives R = F ψ(0), which is real.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxvel.devices import matmul
from jaxvel.model.horizontal import square
from jaxvel.model.lattice import Lattice

_DELAYS = np.arange(9) / 8  # periods; beyond one, the wavelet and the aperture have ended
_WIDTH = 0.4  # periods: the standard deviation of the envelope of ψ
_AZIMUTHS = np.radians(np.arange(15, 360, 30, dtype=np.float32))  # at which a ring is sampled


def edge_phase(
    fold: Float[Array, "class column"],
    columns: Lattice,
    number: Int[Array, "point trace"],
    stations: Complex[Array, "point trace 2"],
    depth: Float[Array, "point 1"],
    time: Float[Array, "point trace"],
) -> Float[Array, "point trace"]:
    """By how much each trace of the gathers is early, in radians.

    Args:
        fold: The midpoints of each class at each of the `columns`.
        columns: Where they are counted.
        number: Each trace's class.
        stations: Its specular source and receiver, m.
        depth: Its depth point's depth below the ground, m.
        time: Its two-way time, periods.
    """
    half = (stations[..., 1] - stations[..., 0]) / 2
    path = jnp.sqrt(square(half) + depth**2)
    # The rings are ellipses, longer by 1 / cos θ along the offset; rays are taken as straight.
    unit = (path / depth)[..., None] * np.cos(_AZIMUTHS) + 1j * np.sin(_AZIMUTHS)
    unit *= (jnp.exp(1j * jnp.angle(half)) * path * jnp.sqrt(2 / time))[..., None]
    radii = np.sqrt((_DELAYS[1:] + _DELAYS[:-1]) / 2).astype(np.float32)
    at = stations.mean(axis=-1)[..., None, None] + radii[:, None] * unit[..., None, :]
    rings = sum(
        share * fold[number[..., None, None], columns.number(cells)]
        for cells, share in columns.corners(at)
    )
    wavelet = np.exp(2j * np.pi * _DELAYS - 0.5 * (_DELAYS / _WIDTH) ** 2)
    wavelet[-1] = 0
    response = matmul(jnp.mean(rings, axis=-1) + 0j, -np.diff(wavelet).astype(np.complex64))
    return jnp.angle(response + 1e-30)
