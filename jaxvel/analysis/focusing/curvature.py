"""The curvature of events in image gathers, and the velocity error that it implies (Cox 4.2.3).

Lengths are in units of the depth at which the reflector is imaged below the source.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvel.analysis.focusing.coherence import TINY, TRIALS, peak
from jaxvel.model import Knots
from jaxvel.redatuming.kirchhoff.depth_points import DepthPoints
from jaxvel.redatuming.kirchhoff.gathers import CdpTraces, stack_power, weighted_sum
from jaxvel.survey.signals import power

_DEEPEST = 0.6  # trial sag, as a share of the boundary's depth
_NEIGHBOURS = 2.0  # knots over which coherence is averaged before picking


class Curvature(eqx.Module):
    """The event in the image gather on the normal through each depth point of one boundary.

    Attributes:
        sag: A trace with reflection angle θ images it deeper by sag · tan²θ than a zero-offset
            trace, m. It is positive where the model is too fast.
        weight: The sharpness of each pick, and so its weight in an average.
        tangent: tan θ at the angle that dominates the picks.
    """

    sag: Float[Array, " point"]
    weight: Float[Array, " point"]
    tangent: Float[Array, ""]


@jax.jit
def pick_curvature(traces: CdpTraces, points: DepthPoints, knots: Knots) -> Curvature:
    """Image each trace along trial parabolas, and pick the most coherent at each depth point.

    Coherence is the semblance of the precritical traces plus that of all traces' envelopes.
    """
    gathers = traces.gathers
    square = jnp.minimum(gathers.angle**2, 0.99)
    # A step along the normal adds 2 cos θ / velocity to the two-way time.
    delay = 2 * square / jnp.sqrt(1 - square) / points.above[:, None]
    widest = jnp.where(gathers.trust > 0.2, delay, 0).max()
    unit = jnp.minimum(gathers.period / 8 / (widest + TINY), _DEEPEST * points.z / TRIALS[-1])
    steps = jnp.asarray(TRIALS, unit.dtype)

    def energies(values: Array, trust: Array) -> Array:
        stacked = stack_power(values, trust)
        return (jnp.stack([stacked, weighted_sum(power(values), trust)]) * gathers.window).sum(-1)

    def along(step: Array) -> Array:
        image = traces.advanced(step * unit[:, None] * delay)
        return jnp.stack(
            [energies(image.traces, image.phase_trust), energies(image.envelopes, image.trust)]
        )

    sums = knots.blur(jnp.moveaxis(jax.lax.map(along, steps), -1, 0), _NEIGHBOURS)
    coherence = (sums[..., 0] / (sums[..., 1] + TINY)).sum(axis=-1)
    fold = gathers.trust.sum(axis=1)
    sharpness = (coherence.max(axis=1) - coherence.mean(axis=1)) * fold * (fold > 1)
    leverage = gathers.trust * square**2
    dominant = (leverage * square).sum() / (leverage.sum() + TINY)
    return Curvature(peak(coherence, steps) * unit, sharpness, jnp.sqrt(dominant / (1 - dominant)))


def shot_image(
    half_offset: Float[np.ndarray, "*#pick"] | float,
    depth: Float[np.ndarray, "*#pick"],
    slope: Float[np.ndarray, "*#pick"],
) -> tuple[Float[np.ndarray, "*pick"], Float[np.ndarray, "*pick"]]:
    """The distance from the source and the depth at which a trace adds to its shot's image.

    The trace alone images the event at `depth` below its midpoint, and `slope` is the derivative of
    that depth by the half-offset. Summing over receivers keeps only the point of its isochron that
    touches its neighbours', which lies on the ray that the slope sends back from the receiver.
    """
    leg = np.hypot(half_offset, depth)
    sine = (half_offset + depth * slope) / leg
    length = depth**2 / (leg - half_offset * sine)
    return 2 * half_offset - length * sine, length * np.sqrt(1 - sine**2)
