"""Band-limited media and points on the finite-difference grid."""

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.integrate import cumulative_trapezoid
from scipy.special import i0

from jaxvel.model import MacroModel
from jaxvel.model.layers import require_isotropic

POINT_RADIUS = 4
"""Half-width of a source or receiver, in cells."""

MEDIUM_RADIUS = 6
"""Half-width of the medium's anti-alias filter, in cells."""


def point_weights(
    position: Float[np.ndarray, "*shape"],
) -> tuple[Int[np.ndarray, "*shape"], Float[np.ndarray, "*shape tap"]]:
    """First node and weights of a band-limited spike at each `position`, given in cells."""
    first = np.floor(position).astype(np.int32) - POINT_RADIUS + 1
    distance = (first - position)[..., None] + np.arange(2 * POINT_RADIUS)
    return first, point_weight(distance)


def point_weight(distance: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """The weight of a band-limited spike at this `distance`, in cells."""
    weight = _windowed_sinc(distance, POINT_RADIUS, 6.3) * (np.abs(distance) <= POINT_RADIUS)
    return weight.astype(np.float32)


def band_limit(
    samples: Float[np.ndarray, " sample"], nodes: Float[np.ndarray, " node"]
) -> Float[np.ndarray, "node sample"]:
    """The matrix that low-passes a function to the Nyquist wavenumber of evenly spaced `nodes`.

    The function is linear between `samples` and level beyond them, so it is a sum of ramps, and
    a filtered ramp is the filter's second integral.
    """
    lag = np.linspace(-MEDIUM_RADIUS, MEDIUM_RADIUS, 8001)
    step = cumulative_trapezoid(_windowed_sinc(lag, MEDIUM_RADIUS, 4.0), lag, initial=0)
    ramp = cumulative_trapezoid(step / step[-1], lag, initial=0)
    spacing = nodes[1] - nodes[0]
    distance = (nodes[:, None] - samples) / spacing
    ramps = np.interp(distance, lag, ramp) + np.maximum(distance - MEDIUM_RADIUS, 0)
    rises = -np.diff(ramps) * spacing / np.diff(samples)
    return -np.diff(rises, prepend=1, append=0)


def layered_medium(
    model: MacroModel,
    densities: Float[np.ndarray, " layer+1"],
    x: Float[np.ndarray, " x"],
    z: Float[np.ndarray, " z"],
) -> tuple[Float[np.ndarray, "x z"], Float[np.ndarray, "x z"]]:
    """Squared slowness and log density, averaged over the height of cells centred on even `z`."""
    share, velocities = layer_shares(model, x, z)
    return (share / velocities**2).sum(axis=0), np.tensordot(np.log(densities), share, 1)


def layer_shares(
    model: MacroModel, x: Float[np.ndarray, " x"], z: Float[np.ndarray, " z"]
) -> tuple[Float[np.ndarray, "layer+1 x z"], Float[np.ndarray, "layer+1 x z"]]:
    """Each layer's share of the height of cells centred on even `z`, and its velocity there."""
    require_isotropic(model, "the finite-difference modelling", "set its thomsen to None")
    depths, velocities = (np.asarray(part, float) for part in _laws(model, x, z))
    below = np.clip((z - depths[..., None]) / (z[1] - z[0]) + 0.5, 0, 1)
    return -np.diff(below, axis=0, prepend=1, append=0), velocities


@jax.jit
def _laws(model: MacroModel, x: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    layer = np.arange(model.layers + 1, dtype=np.int32)[:, None, None]
    return model.depths(x), model.velocity_law(layer, x[:, None], z)[0]


def _windowed_sinc(distance: np.ndarray, radius: int, shape: float) -> np.ndarray:
    """A sinc under a Kaiser window."""
    inside = np.sqrt(np.maximum(1 - (distance / radius) ** 2, 0))
    return np.sinc(distance) * i0(shape * inside) / i0(shape)
