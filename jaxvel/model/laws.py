"""The linear laws that stand for a velocity which varies freely with depth."""

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxvel.model.layers import MacroModel

_MIDDLES = (np.arange(128) + 0.5) / 128  # of equal parts of a layer


def linear_laws(
    model: MacroModel, x: Inexact[ArrayLike, " x"]
) -> tuple[Float[np.ndarray, "layer x"], Float[np.ndarray, "layer x"]]:
    """The top velocity (m/s) and the gradient (1/s) of each layer above the half-space.

    Where there is a field, the gradient is the least-squares slope of the velocity down the layer,
    and the top velocity is the one that then gives the layer its vertical time.
    """
    x, own = np.asarray(x, model.knots.start.dtype), np.asarray(model.gradient)[:-1, None]
    if model.field is None:
        top = np.asarray(model.top_velocities(x))[:-1]
        return top, np.broadcast_to(own, top.shape)
    height, velocity = (np.asarray(v, float) for v in _profiles(model, x))
    thin = height < 1e-3 * float(model.knots.spacing)
    rise = (velocity * (_MIDDLES - 0.5)).mean(axis=-1) / _MIDDLES.var()
    gradient, slowness = np.where(thin, own, rise / (height + thin)), (1 / velocity).mean(axis=-1)
    top = top_velocity(1 / slowness, gradient, height * slowness)
    return top.astype(own.dtype), gradient.astype(own.dtype)


def top_velocity(interval: np.ndarray, gradient: np.ndarray, time: np.ndarray) -> np.ndarray:
    """v₀ = v g t / (exp(g t) - 1), for a layer's interval velocity v and one-way time t."""
    growth = gradient * time
    growth = np.where(growth == 0, 1e-30, growth)
    return interval * growth / np.expm1(growth)


def vertical_times(
    model: MacroModel, x: Inexact[ArrayLike, " x"], bottom: float
) -> tuple[Float[np.ndarray, " z"], Float[np.ndarray, "x z"]]:
    """Close depths from 0 to `bottom`, m, and the one-way vertical time to each, s."""
    z = np.linspace(0, bottom, 1025)
    slowness = 1 / np.asarray(_sample(model, np.asarray(x), (z[1:] + z[:-1]) / 2), float)
    return z, np.pad(np.cumsum(z[1] * slowness, axis=1), ((0, 0), (1, 0)))


_sample = jax.jit(MacroModel.sample)


@jax.jit
def _profiles(model: MacroModel, x: Array) -> tuple[Array, Array]:
    base = model.depths(x)
    height = base.at[1:].add(-base[:-1])
    z = base[..., None] - height[..., None] * (1 - _MIDDLES).astype(base.dtype)
    return height, model.velocity_law(np.arange(model.layers)[:, None, None], x[:, None], z)[0]
