"""The medium in horizontal slabs, and its dispersion relation."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class Medium(eqx.Module):
    """An acoustic medium with a vertical axis of symmetry (VTI), at some places.

    Attributes:
        slowness: The vertical slowness, s/m.
        thomsen: Thomsen's ε and δ, or None if it is isotropic.
    """

    slowness: Float[Array, "*shape"]
    thomsen: tuple[Float[Array, "*shape"], Float[Array, "*shape"]] | None = None

    @property
    def horizontal_slowness(self) -> Float[Array, "*shape"]:
        """1 / (v sqrt(1 + 2ε)), s/m."""
        if self.thomsen is None:
            return self.slowness
        return self.slowness / jnp.sqrt(1 + 2 * self.thomsen[0])

    def plane_wave(self, p: Float[Array, "*#shape"]) -> tuple[Array, Array]:
        """The vertical slowness q of a wave with horizontal slowness p, and its ray's dx/dz.

        With s the medium's slowness (Alkhalifah 1998),

            q² = s² (s² - (1 + 2ε) p²) / (s² - 2 (ε - δ) p²),   dx/dz = -dq/dp.
        """
        sine = p / self.slowness
        if self.thomsen is None:
            cosine = jnp.sqrt(1 - sine**2)
            return self.slowness * cosine, sine / cosine
        epsilon, delta = self.thomsen
        below = 1 - 2 * (epsilon - delta) * sine**2
        cosine = jnp.sqrt((1 - (1 + 2 * epsilon) * sine**2) / below)
        return self.slowness * cosine, (1 + 2 * delta) * sine / (cosine * below**2)

    def direct_time(self, x: Float[Array, "*#shape"], z: Float[Array, "*#shape"]) -> Array:
        """The time across (x, z) if the medium were uniform; to second order in η if it is VTI."""
        across, down = (x * self.horizontal_slowness) ** 2, (z * self.slowness) ** 2
        if self.thomsen is None:
            return jnp.sqrt(across + down)
        eta = (self.thomsen[0] - self.thomsen[1]) / (1 + 2 * self.thomsen[1])
        # Fomel's (2004) anelliptic approximation, whose root is √(E² + 16 η (1 + η) across down).
        total, weight = across + down, 1 / (4 * (1 + eta))
        root = jnp.sqrt(total**2 + 4 * eta / weight * across * down)
        return jnp.sqrt((1 - weight) * total + weight * root)
