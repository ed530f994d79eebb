"""Operators that compute a wave field, and the arrivals that follow from it."""

import math
from abc import abstractmethod
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int, PyTree

from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import corners, horizontal, require_line
from jaxvel.model.layers import require_isotropic
from jaxvel.operators.base import AbstractOperator, Arrivals
from jaxvel.operators.rays.fan import RayOperator
from jaxvel.operators.tables import tabulate
from jaxvel.operators.waves.hankel import hankel, phasor
from jaxvel.survey import Scales, Survey

_TONES = 0.8, 1.0, 1.2  # of the dominant frequency; their mean holds back later arrivals
_FLOOR = 0.02  # of the homogeneous amplitude; a field weaker than this gives way to the guide
_PROBES = 1.5  # to a wavelength
_MOST_NODES = 8192
_FAN = RayOperator(fan=True)
_guided_rays = jax.jit(_FAN.guided_times)


class Green(eqx.Module):
    """The Green's function of a line source, or in 3-D of a point: (∇² + ω²/v²) G = -δ.

    Attributes:
        pressure: G between each depth point and each station.
        dipole: 2 ∂G/∂z at the station, 1/m: the kernel of the Rayleigh II integral (Kinneging 4b).
    """

    pressure: Complex[Array, "point station"]
    dipole: Complex[Array, "point station"]


class AbstractWaves(eqx.Module):
    """The frequency-independent parameters from which a wave operator builds Green's functions."""

    @abstractmethod
    def green(self, frequency: Float[Array, ""]) -> Green:
        """The Green's functions at one frequency above 0, Hz."""


class AbstractWaveOperator(AbstractOperator):
    """An operator with a wave field. Build one with `for_survey`.

    A subclass supplies `waves`. Its arrival times are then the phase of that field, and its
    amplitudes the modulus, averaged over three frequencies around the dominant one. Rays choose
    the cycle, carry both from the stations' mean level to each station, and give the directions.
    Stations below the top layer are refused; under `jit` their times are NaN. Anisotropy is
    refused too. In 3-D only an `_areal` operator serves, with its field and no arrival times.

    Attributes:
        frequency: The dominant frequency, Hz.
        velocity: The lowest velocity to be sampled, m/s.
        extent: The least and greatest x of stations and depth points, m.
        depth: About the greatest depth of a point, m.
    """

    frequency: float = eqx.field(static=True, kw_only=True)
    velocity: float = eqx.field(static=True, kw_only=True)
    extent: tuple[float, float] = eqx.field(static=True, kw_only=True)
    depth: float = eqx.field(static=True, kw_only=True)
    _areal: ClassVar[bool] = False

    def __check_init__(self) -> None:
        sizes = self.frequency, self.velocity, self.depth, self.extent[1] - self.extent[0]
        if not all(0 < size < math.inf for size in sizes):
            raise InputError(
                f"an operator cannot have frequency {self.frequency:g}, velocity "
                f"{self.velocity:g}, depth {self.depth:g} and extent {self.extent}; give positive "
                "numbers and a rising extent"
            )

    @classmethod
    def for_survey(
        cls, survey: Survey, scales: Scales, model: MacroModel, *, depth: float | None = None
    ) -> Self:
        """The operator sampled for this survey and for models like this one.

        It reaches the model's deepest boundary, or `depth` (m) if that is given.
        """
        cls._check_layout(survey.stations)
        require_isotropic(model, cls.__name__)
        places = horizontal(np.asarray(survey.stations, float))
        x = places.real
        wavelength = float(np.exp(np.min(model.log_velocity))) * scales.period
        depth = float(np.max(model.depth) if depth is None else depth)
        sampled = model.sample(np.linspace(*corners(places), 64), np.linspace(0, depth, 64))
        return cls(
            frequency=1 / scales.period,
            velocity=float(sampled.min()),
            extent=(float(x.min()) - wavelength, float(x.max()) + wavelength),
            depth=depth,
        )

    @classmethod
    def _check_layout(cls, stations: ArrayLike) -> None:
        if not cls._areal:
            require_line(stations, work=cls.__name__)

    @abstractmethod
    def waves(
        self,
        model: MacroModel,
        points: Float[Array, "point dim"],
        stations: Float[Array, "station dim"],
        layer: Int[Array, " point"],
        max_frequency: float,
    ) -> AbstractWaves:
        """The operator between points and stations, sampled for up to `max_frequency`, Hz."""

    def nodes(self, wanted: float) -> int:
        """`wanted` rounded up to a count that vectorises, unless it is beyond reason."""
        if not wanted <= _MOST_NODES:
            raise InputError(
                f"{type(self).__name__} would need {wanted:,.0f} samples across the model, and "
                f"allows {_MOST_NODES:,}; lower the band, shorten the line or use rays"
            )
        return 16 * math.ceil(wanted / 16)

    def check_stations(self, model: MacroModel, stations: Float[ArrayLike, "*shape dim"]) -> None:
        require_isotropic(model, type(self).__name__)
        if any(isinstance(v, jax.core.Tracer) for v in jax.tree.leaves((model, stations))):
            return
        self._check_layout(stations)
        with jax.ensure_compile_time_eval():
            buried = int(_buried(model, jnp.asarray(stations)).sum(axis=-1).max())
        if buried:
            raise InputError(
                f"{type(self).__name__} needs the stations and their mean level inside the top "
                f"layer, and at {buried} of them the first boundary is not that deep; use rays"
            )

    def traveltimes(
        self,
        model: MacroModel,
        points: Float[Array, "point dim"],
        stations: Float[Array, "*#point station dim"],
        layer: Int[Array, "*#point"] | None = None,
    ) -> Float[Array, "point station"]:
        probes, ends, layer = self._ends(model, points, stations, layer)
        guide = _FAN.traveltimes(model, points, ends, layer)
        ratio = self._ratio(model, points, probes, layer, guide[:, : len(probes)])
        delay = _at_stations(self._delay(ratio), probes, ends)
        return jnp.where(_buried(model, stations), jnp.nan, guide[:, len(probes) :] + delay)

    def arrivals(
        self,
        model: MacroModel,
        points: Float[Array, "point dim"],
        stations: Float[Array, "*#point station dim"],
        layer: Int[Array, "*#point"] | None = None,
    ) -> Arrivals:
        probes, ends, layer = self._ends(model, points, stations, layer)
        guide = _FAN.arrivals(model, points, ends, layer)
        ratio = self._ratio(model, points, probes, layer, guide.time[:, : len(probes)])
        rays = jax.tree.map(lambda v: v[:, len(probes) :], guide)
        size = jnp.sqrt(ratio.real**2 + ratio.imag**2 + _FLOOR**4)
        time = rays.time + _at_stations(self._delay(ratio), probes, ends)
        return Arrivals(
            jnp.where(_buried(model, stations), jnp.nan, time),
            _at_stations(size, probes, ends) * lax.rsqrt(rays.time),
            rays.direction,
            rays.slowness,
        )

    def guide(
        self,
        model: MacroModel,
        points: Float[Array, "point dim"],
        stations: Float[Array, "point station dim"],
        layer: Int[Array, ""] | int,
    ) -> tuple[PyTree, Float[Array, "point station"]]:
        """The rays' guide, and the field's delay behind them, which hardly changes with a model."""
        rays = _FAN.guide(model, points, stations, layer)
        time = tabulate(self, model, points, stations, layer).time
        return rays, time - _guided_rays(
            rays, model, points, stations, jnp.asarray(layer, jnp.int32)
        )

    def guided_times(
        self,
        guide: tuple[PyTree, Float[Array, "point station"]],
        model: MacroModel,
        points: Float[Array, "point dim"],
        stations: Float[Array, "point station dim"],
        layer: Int[Array, ""],
    ) -> Float[Array, "point station"]:
        return _guided_rays(guide[0], model, points, stations, layer) + guide[1]

    def _ends(
        self, model: MacroModel, points: Array, stations: Array, layer: Array | None
    ) -> tuple[Array, Array, Array]:
        """Even probes on the stations' mean level; each point's probes and stations; its layer."""
        require_line(points, stations)
        self.check_stations(model, stations)
        left, right = self.extent
        count = self.nodes(_PROBES * (right - left) * self.frequency / self.velocity + 16)
        x = jnp.linspace(left, right, count, dtype=points.dtype)
        probes = jnp.stack([x, jnp.full_like(x, lax.stop_gradient(stations[..., 1].mean()))], -1)
        ends = [jnp.broadcast_to(v, (len(points), *v.shape[-2:])) for v in (probes, stations)]
        layer = model.layer_at(points) if layer is None else jnp.broadcast_to(layer, len(points))
        return probes, jnp.concatenate(ends, axis=1), layer

    def _ratio(
        self, model: MacroModel, points: Array, probes: Array, layer: Array, guide: Array
    ) -> Complex[Array, "point probe"]:
        """The field over that of a homogeneous medium with the guide's traveltime."""
        tones = self.frequency * np.array(_TONES)
        return field_over_rays(self, model, points, probes, layer, tones, guide).mean(axis=0)

    def _delay(self, ratio: Complex[Array, "point probe"]) -> Float[Array, "point probe"]:
        power = ratio.real**2 + ratio.imag**2
        floor = _FLOOR**3 / (power + _FLOOR**2)
        return -jnp.arctan2(ratio.imag, ratio.real + floor) / (2 * jnp.pi * self.frequency)


def field_over_rays(
    operator: AbstractWaveOperator,
    model: MacroModel,
    points: Float[Array, "point dim"],
    stations: Float[Array, "station dim"],
    layer: Int[Array, "*#point"],
    frequencies: Float[np.ndarray, " frequency"],
    time: Float[Array, "point station"] | None = None,
) -> Complex[Array, "frequency point station"]:
    """The field over that of a homogeneous medium with the rays' time: G / (-i/4 H₀(ω time))."""
    layer = jnp.broadcast_to(layer, len(points))
    rays = _FAN.traveltimes(model, points, stations, layer) if time is None else time
    waves = operator.waves(model, points, stations, layer, float(frequencies.max()))

    @jax.checkpoint
    def one(frequency: Array) -> Array:
        phase = 2 * jnp.pi * frequency * rays
        plain = -0.25j * hankel(0, phase)
        if points.shape[-1] == 3:
            plain = phasor(phase) / (4 * jnp.pi * operator.velocity * rays)
        return waves.green(frequency).pressure * plain.conj() / (plain.real**2 + plain.imag**2)

    return lax.map(one, jnp.asarray(frequencies, rays.dtype))


@jax.jit
def _buried(model: MacroModel, stations: Array) -> Array:
    x, z = horizontal(stations), stations[..., -1]
    return jnp.maximum(z, z.mean(axis=-1, keepdims=True)) > model.boundary(0, x)[0]


def _at_stations(values: Float[Array, "point probe"], probes: Array, ends: Array) -> Array:
    count, x = len(probes), probes[:, 0]
    position = jnp.clip((ends[:, count:, 0] - x[0]) / (x[1] - x[0]), 0, count - 1)
    cell = jnp.minimum(position.astype(jnp.int32), count - 2)
    left, right = (jnp.take_along_axis(values, cell + k, axis=1, mode="clip") for k in (0, 1))
    return left + (position - cell.astype(position.dtype)) * (right - left)
