"""CMP trace interpolation through an average NMO correction (Wapenaar and Berkhout, figure 7)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxvel.analysis.horizons.hyperbolas import hyperbola
from jaxvel.cmp.moveout import per_gather
from jaxvel.cmp.picking import event_times
from jaxvel.cmp.sampling import advanced
from jaxvel.cmp.sorting import CmpGathers
from jaxvel.devices import matmul
from jaxvel.errors import InputError


def interpolate_traces(
    gathers: CmpGathers,
    offsets: Float[ArrayLike, "*#gather new"],
    *,
    time: Float[ArrayLike, "*#gather"],
    velocity: Float[ArrayLike, "*#gather"],
    time_dip: Float[ArrayLike, "*#gather"] = 0.0,
    damping: float = 1e-3,
) -> CmpGathers:
    """Gathers at other offsets, from ones that may be aliased or irregular.

    Each trace is shifted as a whole by the moveout of one average hyperbola. That lessens every
    event's dip, so that band-limited interpolation across the traces holds; then the shift is
    undone. Beyond the largest recorded offset, the last trace continues along the hyperbola.

    Args:
        gathers: The gathers. Their offsets must be known, not traced by JAX.
        offsets: The full offsets wanted, m.
        time: The average hyperbola's zero-offset time, s.
        velocity: Its stacking velocity, m/s.
        time_dip: Change of zero-offset time with midpoint, s/m, which aligns a supergather.
        damping: The traces' ratio of noise to signal power. More gives a smoother result.
    """
    count = len(gathers.x)
    wanted = np.abs(np.asarray(offsets, float))
    if wanted.shape[:-1] not in ((), (count,)) or not wanted.ndim or not np.isfinite(wanted).all():
        raise InputError(
            f"the offsets wanted have shape {wanted.shape}; give one row of finite offsets, or one "
            f"for each of the {count} gathers"
        )
    if not 0 < damping < np.inf:
        raise InputError(f"the damping is {damping}; give a small positive number, such as 0.001")
    wanted = np.broadcast_to(wanted, (count, wanted.shape[-1]))
    rows = zip(np.asarray(gathers.offsets, float), np.asarray(gathers.live), wanted, strict=True)
    weights = np.stack([_weights(*row, damping) for row in rows])
    return _interpolate(
        gathers,
        jnp.asarray(weights, float),
        jnp.asarray(wanted, float),
        per_gather(time, (count,), "times"),
        1 / per_gather(velocity, (count,), "velocities"),
        jnp.broadcast_to(jnp.asarray(time_dip, float), (count,)),
    )


def _weights(
    offsets: Float[np.ndarray, " trace"],
    live: Bool[np.ndarray, " trace"],
    wanted: Float[np.ndarray, " new"],
    damping: float,
) -> Float[np.ndarray, "new trace"]:
    """The least-squares interpolator for a band-limited field that is even in offset.

    Its covariance is a sinc at the mean trace spacing, plus broad Gaussians that bridge gaps such
    as the one around zero offset. The system needs double precision, hence NumPy.
    """
    weights, known = np.zeros((len(wanted), len(offsets))), offsets[live]
    if not len(known) or not np.ptp(known) > 0:
        weights[:, live] = 1 / max(len(known), 1)
        return weights
    gaps = np.diff(np.sort(known))
    spacing = (gaps**2).sum() / gaps.sum()

    def covariance(a: np.ndarray) -> np.ndarray:
        lag = np.stack([a[:, None] - known, a[:, None] + known]) / spacing
        fine = np.sinc(0.8 * lag) * np.exp(-((lag / 8) ** 2))
        return (fine + 3 * np.exp(-((lag / 4) ** 2)) + 30 * np.exp(-((lag / 16) ** 2))).sum(axis=0)

    system = covariance(known) + damping * np.eye(len(known))
    weights[:, live] = np.linalg.solve(system, covariance(np.minimum(wanted, known.max())).T).T
    return weights


@jax.jit
def _interpolate(
    gathers: CmpGathers, weights: Array, wanted: Array, time: Array, slowness: Array, dip: Array
) -> CmpGathers:
    def one_gather(inputs: tuple) -> Array:
        traces, weights, before, after = inputs
        mixed = matmul(weights.astype(traces.dtype), advanced(traces, before))
        return advanced(mixed, -after)

    time = time[:, None]
    before = event_times(gathers, time[:, 0], slowness, dip) - time
    after = hyperbola(time, slowness[:, None], wanted, jnp.zeros_like(wanted)) - time
    inputs = gathers.traces, weights, before / gathers.dt, after / gathers.dt
    return gathers.with_regular_traces(jax.lax.map(one_gather, inputs), wanted)
