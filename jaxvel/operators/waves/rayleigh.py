"""Rayleigh II matrices between plane or curved surfaces, and their inverses."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxvel.devices import matmul
from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import require_line
from jaxvel.model.layers import require_isotropic
from jaxvel.operators.rays.paths import Point, leg_time
from jaxvel.operators.waves.hankel import hankel, phasor

_LEAST_GAP = 2e-3  # of a cell; keeps the kernel finite where the two surfaces touch
_SINC_CELLS = 6


class Rayleigh(eqx.Module):
    """The frequency-independent part of a Rayleigh II matrix (Wapenaar and Berkhout, A-1).

        W = -(iω / 2) · obliquity · H₁⁽²⁾(ω time) + correction

    Attributes:
        time: From each node of the surface to each target, s.
        obliquity: The ray's slowness along the node's normal, times its cell's length, s.
        correction: Removes the evanescent waves that the nodes would alias. It matters within a
            cell of the surface, and makes W an interpolation where a target lies on it.
    """

    time: Float[Array, "*batch target node"]
    obliquity: Float[Array, "*batch target node"]
    correction: Float[Array, "*batch target node"]

    @staticmethod
    def between(
        model: MacroModel,
        layer: Int[ArrayLike, ""],
        nodes: Float[Array, "node 2"],
        targets: Float[Array, "target 2"],
        side: Float[Array, ""] | float,
    ) -> "Rayleigh":
        """From `nodes` in order of x to `targets` above them (`side` -1) or below (+1)."""
        x, z = nodes.T
        dx, dz = (jnp.asarray(jnp.gradient(v)) for v in (x, z))
        cell = jnp.sqrt(dx**2 + dz**2)
        surface = jnp.interp(targets[:, 0], x, z)
        gap = jnp.sqrt(
            (targets[:, 1] - surface) ** 2 + (_LEAST_GAP * lax.stop_gradient(dx[0])) ** 2
        )
        end = targets[:, :1], (surface + side * gap)[:, None]
        time, slowness = jax.jvp(
            lambda start: leg_time(model, layer, start, end, 0.0),
            ((x, z),),
            ((side * dz / cell, -side * dx / cell),),
        )
        slowness = jnp.maximum(slowness, 0)  # a node radiates nothing behind its own tangent

        # Near the surface W is the Poisson kernel, which is replaced by its part below Nyquist.
        velocity = model.velocity_law(layer, x, z)[0]
        distance = time * velocity / cell
        height = slowness * velocity * distance
        along = ((end[0] - x) * dx + (end[1] - z) * dz) / cell**2
        wave = phasor(jnp.pi * along)
        fade = jnp.exp(-jnp.minimum(jnp.pi * height + (distance / _SINC_CELLS) ** 2, 30))
        correction = -fade * (height * wave.real + along * wave.imag) / (jnp.pi * distance**2)
        return Rayleigh(time, slowness * cell * focusing(model, layer, (x, z), time), correction)

    def matrix(self, frequency: Float[Array, ""]) -> Complex[Array, "*batch target node"]:
        """W at one frequency, Hz."""
        omega = 2 * jnp.pi * frequency
        wave, size = hankel(1, omega * self.time), omega / 2 * self.obliquity
        return lax.complex(size * wave.imag + self.correction, -size * wave.real)


def focusing(model: MacroModel, layer: Int[ArrayLike, "..."], at: Point, time: Array) -> Array:
    """The amplitude after `time` under the layer's linear law, over that in a homogeneous one."""
    _, across, down = replace(model, field=None).velocity_law(layer, *at)
    turn = (across**2 + down**2) * time**2
    return lax.rsqrt(1 + turn / 6 + turn**2 / 120)


@eqx.filter_jit
def rayleigh_matrix(
    model: MacroModel,
    nodes: Float[ArrayLike, "node 2"],
    targets: Float[ArrayLike, "target 2"],
    frequency: Float[ArrayLike, ""],
    *,
    layer: int = 0,
) -> Complex[Array, "target node"]:
    """The matrix that extrapolates a one-way pressure field forward within one layer.

    Args:
        model: The macro model.
        nodes: A plane or curved surface, in order of x and under half a wavelength apart, m.
        targets: Where the field is wanted, all above or all below that surface, m.
        frequency: Hz.
        layer: The layer whose velocity law holds between them, counted from 0.
    """
    nodes, targets = (jnp.asarray(v, model.depth.dtype) for v in (nodes, targets))
    require_line(nodes, targets)
    require_isotropic(model, "a Rayleigh matrix")
    if len(nodes) < 2 or not 0 <= layer <= model.layers:
        raise InputError(
            f"there are {len(nodes)} node(s) in layer {layer}; give 2 or more, in a layer from 0 "
            f"to {model.layers}"
        )
    below = (targets[:, 1] - jnp.interp(targets[:, 0], *nodes.T)).mean() > 0
    side = jnp.where(below, 1, -1).astype(nodes.dtype)
    rayleigh = Rayleigh.between(model, layer, nodes, targets, side)
    return rayleigh.matrix(jnp.asarray(frequency, nodes.dtype))


def matched_inverse(forward: Complex[Array, "target node"]) -> Complex[Array, "node target"]:
    """The matched filter Wᴴ (Cox 2.11). It suits surfaces that are sampled equally densely."""
    return forward.conj().T


def least_squares_inverse(
    forward: Complex[Array, "target node"], *, damping: float = 1e-3
) -> Complex[Array, "node target"]:
    """(WᴴW + εI)⁻¹ Wᴴ (Cox 2.10), with ε `damping` times the largest diagonal element of WᴴW."""
    if not 0 < damping < float("inf"):
        raise InputError(f"the damping is {damping}; give a number above 0, such as 0.001")
    shift = damping * (forward.real**2 + forward.imag**2).sum(axis=0).max()
    return deblurred(matched_inverse(forward), forward, shift)


def deblurred(
    matched: Complex[Array, "node target"],
    forward: Complex[Array, "target node"],
    shift: Float[ArrayLike, ""],
) -> Complex[Array, "node target"]:
    """(M W + εI)⁻¹ M, for any matched filter M of the matrix W."""
    resolution = matmul(matched, forward)
    return jnp.linalg.solve(
        resolution + shift * jnp.eye(len(matched), dtype=matched.dtype), matched
    )
