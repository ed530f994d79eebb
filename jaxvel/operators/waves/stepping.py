"""One-way extrapolation in depth steps, on a grid that scales with the wavelength.

With H = ω²/v(x)² + ∂²/∂x², a one-way wave crosses a slab of thickness h as exp(-ih√H), and the
Green's function is H^(-1/4) · (all the steps) · H^(-1/4) / 2i. That conserves the energy flux, so
it leaves out only the loss by reflection. Operators differ in how they apply the exponential.
"""

import math
from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxvel.devices import matmul
from jaxvel.model import MacroModel
from jaxvel.model.layers import require_isotropic
from jaxvel.operators.waves.base import AbstractWaveOperator, AbstractWaves, Green
from jaxvel.operators.waves.hankel import phasor
from jaxvel.operators.waves.recursive import decaying_root

_NODES = 2.4  # to the shortest wavelength
_STEPS = 2.5  # likewise, in depth
_SPONGE = 32  # nodes on each side
_ABSORPTION = 4.0  # per cell of depth, at the sponge's far side
# The damping of grazing waves, as a pair: its width in squared cosine, and its size.
GRAZING = 0.04, 0.015
_END_GRAZING = 0.08, 0.15  # at the ends of a path, where the weight 1 / kz needs more


def vertical_wavenumber(
    squared: Float[Array, "*shape"], reference: Array, damping: tuple[float, float]
) -> Complex[Array, "*shape"]:
    """The root of `squared`, with a loss near zero that smooths its branch point.

    The loss sets in as a logistic function; a sharper onset would radiate into every direction.
    `reference` is the squared wavenumber of the medium.
    """
    width, size = damping
    onset = jnp.exp(jnp.clip(squared / (width * reference), -20, 20))
    return decaying_root(squared, 2 * size * reference / (1 + onset))


def shift(wavenumber: Complex[Array, "*#shape"], distance: Array) -> Complex[Array, "*shape"]:
    """exp(-i wavenumber distance), kept clear of subnormal numbers."""
    fall = jnp.exp(jnp.maximum(distance * wavenumber.imag, -30))
    return fall * phasor(distance * wavenumber.real)


class Grid(eqx.Module):
    """The nodes for one frequency. They are periodic in x, with a sponge at each end."""

    x: Float[Array, " node"]
    cell: Float[Array, ""]
    omega: Float[Array, ""]

    @property
    def along(self) -> Float[Array, " node"]:
        """The horizontal wavenumbers of the discrete Fourier transform, radians per cell."""
        return 2 * jnp.pi * jnp.fft.fftfreq(len(self.x)).astype(self.x.dtype)

    def plane_waves(
        self, x: Float[Array, " end"], distance: Float[Array, " end"], velocity: Array
    ) -> tuple[Complex[Array, "end node"], Complex[Array, "end node"]]:
        """Plane waves at `x` after a vertical `distance` at `velocity`, and their kz, 1/m.

        The sum of a row times a field's Fourier transform is that field at the end.
        """
        squared = (self.omega * self.cell / velocity)[:, None] ** 2
        root = vertical_wavenumber(squared - self.along**2, squared, _END_GRAZING)
        wave = shift(root, jnp.maximum(distance, 0)[:, None] / self.cell)
        wave *= phasor(-self.along * (x - self.x[0])[:, None] / self.cell)
        return wave / len(self.x), root / self.cell

    def slab(
        self, model: MacroModel, top: Array, thickness: Array, deepest: Array | int
    ) -> Float[Array, " node"]:
        """ω times the mean slowness in each cell of a slab, in radians per cell.

        The law of layer `deepest` continues downward.
        """
        require_isotropic(model, "extrapolation in depth steps")
        x = self.x + self.cell * jnp.asarray([[-1 / 3], [0], [1 / 3]], self.x.dtype)
        number = jnp.arange(model.layers + 1)[:, None, None]
        above = jnp.clip((model.boundary(number[:-1], x)[0] - top) / thickness, 0, 1)
        above = jnp.where(number[:-1] < deepest, above, 1)
        edges = jnp.concatenate([jnp.zeros_like(above[:1]), above, jnp.ones_like(above[:1])])
        middle = top + thickness * (edges[1:] + edges[:-1]) / 2
        slowness = jnp.diff(edges, axis=0) / model.velocity_law(number, x, middle)[0]
        return self.omega * self.cell * slowness.sum(axis=0).mean(axis=0)


class AbstractSteppingOperator(AbstractWaveOperator):
    """A wave operator that steps through horizontal slabs. A subclass supplies `step`."""

    @abstractmethod
    def step(
        self,
        field: Complex[Array, "field node"],
        wavenumber: Float[Array, " node"],
        thickness: Float[Array, ""],
    ) -> Complex[Array, "field node"]:
        """Extrapolate fields forward through one slab. Lengths are in cells, and x is periodic."""

    def advance(
        self,
        field: Complex[Array, "field node"],
        grid: Grid,
        wavenumber: Float[Array, " node"],
        thickness: Float[Array, ""],
    ) -> Complex[Array, "field node"]:
        """`step` for a thickness in metres, with absorption at the sides."""
        index = jnp.arange(len(grid.x), dtype=grid.x.dtype)
        inside = jnp.maximum(1 - jnp.minimum(index, index[::-1]) / _SPONGE, 0)
        cells = thickness / grid.cell
        return self.step(field, wavenumber, cells) * jnp.exp(-_ABSORPTION * cells * inside**2)

    def grid(self, frequency: Float[Array, ""], max_frequency: float) -> Grid:
        """Nodes at a fixed share of the wavelength, as many as `max_frequency` needs."""
        left, right = self.extent
        count = self.nodes(_NODES * (right - left) * max_frequency / self.velocity + 2 * _SPONGE)
        cell = self.velocity / (_NODES * jnp.minimum(frequency, max_frequency))
        offsets = jnp.arange(count, dtype=frequency.dtype) - (count - 1) / 2
        return Grid((left + right) / 2 + cell * offsets, cell, 2 * jnp.pi * frequency)

    def steps(self, distance: float, max_frequency: float) -> int:
        """The number of slabs in a vertical `distance`, m."""
        return max(math.ceil(_STEPS * distance * max_frequency / self.velocity), 1)

    def waves(
        self,
        model: MacroModel,
        points: Float[Array, "point 2"],
        stations: Float[Array, "station 2"],
        layer: Int[Array, " point"],
        max_frequency: float,
    ) -> "Slabs":
        return Slabs(self, model, points, stations, layer, max_frequency)


class Slabs(AbstractWaves):
    """The ends of a depth-stepping operator. Its steps depend on frequency, so none is kept."""

    operator: AbstractSteppingOperator
    model: MacroModel
    points: Float[Array, "point 2"]
    stations: Float[Array, "station 2"]
    layer: Int[Array, " point"]
    max_frequency: float = eqx.field(static=True)

    def green(self, frequency: Float[Array, ""]) -> Green:
        operator, model, (x, z) = self.operator, self.model, self.points.T
        grid = operator.grid(frequency, self.max_frequency)
        count = operator.steps(operator.depth, self.max_frequency)
        top, bottom = lax.stop_gradient((self.stations[:, 1].max(), z.max()))
        thickness = jnp.maximum(bottom - top, 1e-3 * operator.depth) / (count + 0.5)
        level = jnp.clip(jnp.floor((z - top) / thickness), 0, count)
        # A point's field starts on the level above it, as if the medium were homogeneous.
        rise, velocity = z - top - level * thickness, model.velocity_law(self.layer, x, z)[0]
        start, vertical = grid.plane_waves(x, rise, velocity)
        source = jnp.fft.fft(start / jnp.sqrt(vertical))

        @jax.checkpoint
        def climb(field: Array, number: Array) -> tuple[Array, None]:
            field += jnp.where(level[:, None] == number + 1, source, 0)
            wavenumber = grid.slab(model, top + number * thickness, thickness, self.layer.max())
            return operator.advance(field, grid, wavenumber, thickness), None

        numbers = jnp.arange(count, dtype=z.dtype)
        field = lax.scan(climb, jnp.zeros_like(source), numbers, reverse=True)[0]
        field = jnp.fft.fft(field + jnp.where(level[:, None] == 0, source, 0)) / (2j * grid.cell)
        x, z = self.stations.T
        end, vertical = grid.plane_waves(x, top - z, model.velocity_law(0, x, z)[0])
        pressure, dipole = (
            matmul(field, (end * factor).T)
            for factor in (1 / jnp.sqrt(vertical), 2j * jnp.sqrt(vertical))
        )
        return Green(pressure, dipole)
