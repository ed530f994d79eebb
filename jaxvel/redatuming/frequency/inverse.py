"""The inverse extrapolator F between the stations and a datum, at one frequency."""

from typing import Literal, get_args

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxvel.errors import InputError
from jaxvel.operators import OperatorTable
from jaxvel.operators.waves.hankel import phasor
from jaxvel.operators.waves.rayleigh import deblurred
from jaxvel.redatuming.frequency.spectra import Parts, ray_taper
from jaxvel.redatuming.weights import position_weights
from jaxvel.survey.signals import ramp

Inverse = Literal["matched", "least-squares"]

_DAMPING = 0.03
_GRAZING = 0.15  # cosine at a station, below which the ratio of obliquities is not trusted


class InverseOperator(eqx.Module):
    """F per unit of length or area at the stations.

    The matched filter M is the conjugate of the downward Rayleigh II matrix (Cox 2.11). With M as
    the weighted adjoint of the upward matrix W, the least-squares inverse is F = (M W + εI)⁻¹ M
    (2.10). W has the same Green's functions, with the obliquity at the datum.

    Attributes:
        table: The Green's functions.
        taper: Of the angles at the datum.
        delay: Added to the traveltimes, s.
        upward: Turns the downward matrix into W times each station's share; None if matched.
    """

    table: OperatorTable
    taper: Float[Array, "point station"]
    delay: Float[Array, "point station"] | None
    upward: Float[Array, "point station"] | None = None

    @staticmethod
    def of(
        table: OperatorTable, max_angle: float, delay: Array | None, kind: Inverse
    ) -> "InverseOperator":
        """The operator of this `kind`; `max_angle` is in degrees."""
        if kind not in get_args(Inverse):
            raise InputError(f"the inverse is {kind!r}; choose {' or '.join(get_args(Inverse))}")
        rays, taper = table.arrivals, ray_taper(table.arrivals, max_angle)
        if kind == "matched":
            return InverseOperator(table, taper, delay)
        cells, shares = (
            position_weights(v, jnp.ones(len(v), bool), 0.0) for v in (table.points, table.stations)
        )
        slowness = jnp.linalg.norm(rays.slowness, axis=-1)
        cosine = -rays.slowness[..., -1] / slowness
        below = -rays.direction[..., -1] / table.model.velocity(table.points)[:, None]
        ratio = below / (slowness * jnp.maximum(cosine, _GRAZING)) * ramp(cosine / _GRAZING - 1)
        return InverseOperator(table, taper, delay, ratio * cells[:, None] * shares)

    def __call__(self, frequency: Float[Array, ""]) -> Parts:
        """The real and imaginary parts of F [point, station]."""
        forward = self.table.green(frequency).dipole
        if self.delay is not None:
            forward *= phasor(2 * jnp.pi * frequency * self.delay)
        inverse = forward.conj() * self.taper
        if self.upward is not None:
            inverse = (1 + _DAMPING) * deblurred(inverse, (forward * self.upward).T, _DAMPING)
        return lax.optimization_barrier((inverse.real, inverse.imag))
