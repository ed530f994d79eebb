"""Cox's closed-form update equations (1991, section 4.2), for NumPy or JAX arrays.

They hold for level layers and small offsets. Times are two-way, and a bar marks the model's value.
A moment is V² T, the squared rms velocity times the time, which is 2 ∫ c dz.
"""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

Values = Float[Any, "*#shape"]
Equation = Literal["cox", "cox-small-offset", "al-yahya"]


def interval_time(
    model_time: Values, focus_time: Values, model_time_above: Values, focus_time_above: Values
) -> Values:
    """4.17: ΔT = (T̄ₙ + tₙ) - (T̄ₙ₋₁ + tₙ₋₁), with T̄ the time down to a focus, and t its own."""
    return (model_time + focus_time) - (model_time_above + focus_time_above)


def interval_velocity(moment: Values, moment_above: Values, time: Values) -> Values:
    """4.18 and 4.24: v² = (V̄ₙ² T̄ₙ - V̄ₙ₋₁² T̄ₙ₋₁) / ΔT, from the moments down to two foci.

    In a layer with a gradient, v is the rms velocity.
    """
    return jnp.sqrt((moment - moment_above) / time)


def thickness(average_velocity: Values, time: Values) -> Values:
    """4.19 and 4.27: Δz = c ΔT / 2."""
    return average_velocity * time / 2


def velocity_below(top: Values, gradient: Values, distance: Values) -> Values:
    """4.25: c = c⁺ + g Δz, with c⁺ the velocity at the layer's top."""
    return top + gradient * distance


def layer_moment(top: Values, gradient: Values, thickness: Values) -> Values:
    """4.26: v² ΔT = 2 Δz c⁺ + Δz² g."""
    return 2 * thickness * top + thickness**2 * gradient


def average_velocity(top: Values, gradient: Values, thickness: Values) -> Values:
    """4.28: c = g Δz / ln(1 + g Δz / c⁺)."""
    rise = _nonzero(gradient * thickness / top)
    return top * rise / jnp.log1p(rise)


def gradient_thickness(top: Values, gradient: Values, time: Values) -> Values:
    """4.29: Δz = c⁺ / g · (exp(g ΔT / 2) - 1), which is 4.19 where g = 0."""
    growth = _nonzero(gradient * time / 2)
    return thickness(top * jnp.expm1(growth) / growth, time)


def top_velocity(rms: Values, gradient: Values, time: Values) -> Values:
    """4.32a: c⁺ = v sqrt(g ΔT / (exp(g ΔT) - 1)), the positive root (4.31) of 4.26 with 4.29."""
    growth = _nonzero(gradient * time)
    return rms * jnp.sqrt(growth / jnp.expm1(growth))


def imaged_ratio(
    distance: Float[np.ndarray, "*#pick"], depth: Float[np.ndarray, "*#pick"], equation: Equation
) -> Float[np.ndarray, "*pick"]:
    """4.38 to 4.40, solved for γ, the model's velocity over the true one.

    A shot images a level reflector at `depth` z, a `distance` x from the source, both in units of
    the depth at which it is imaged below the source. Each equation is linear in γ²:

        cox (4.38)               (z - 1)(γ² z - 2) = x² (1 - γ²) / 2
        cox-small-offset (4.39)  (z - 1)(γ² - 2) = x² (1 - γ²) / 2
        al-yahya (4.40)          z² - 1 = x² (γ² - 1)
    """
    if equation == "al-yahya":
        return np.sqrt(1 + (depth**2 - 1) / distance**2)
    drop, half = depth - 1, distance**2 / 2
    return np.sqrt((half + 2 * drop) / (half + drop * (depth if equation == "cox" else 1)))


def _nonzero(values: Values) -> Values:
    return jnp.where(jnp.abs(values) < 1e-9, 1e-9, values)
