"""Redatuming in the frequency domain (Kinneging 14 to 17).

With F the inverse of the Rayleigh II matrix and P the data matrix, the response at the
datum is X = F P Fᵀ: what the survey's sources and receivers would have recorded there. Summing the
records' contributions one by one (17a to 17d) gives the same X.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxvel.devices import matmul
from jaxvel.errors import InputError
from jaxvel.operators import OperatorTable
from jaxvel.redatuming.frequency.inverse import Inverse, InverseOperator
from jaxvel.redatuming.frequency.spectra import (
    Band,
    Parts,
    by_station,
    joined,
    product,
    weighted_records,
)
from jaxvel.redatuming.weights import position_weights
from jaxvel.survey import Frame, Survey
from jaxvel.survey.blocks import in_parts
from jaxvel.survey.memory import how_many_fit, require_memory

_CHUNK_BYTES = 1 << 28
_SPARSEST = 8  # stations for each channel, beyond which the data matrix is mostly zeros
_SHOT_EDGE = 0.05  # share of the shots tapered at each end of the line
WRAP = 1.25  # record lengths kept clear for the overburden's events, which move to negative times


class Redatumed(eqx.Module):
    """Traces as if recorded on the datum, from time 0.

    Attributes:
        traces: Zero-offset data [point, time], or the prestack response [source, receiver, time].
        points: The datum, m.
        dt: Sample interval, s.
        frame: Where the local axes lie on the map.
    """

    traces: Float[Array, "*source point time"]
    points: Float[Array, "point dim"]
    dt: float = eqx.field(static=True)
    frame: Frame = eqx.field(static=True)

    @property
    def prestack(self) -> bool:
        """Whether every pair of points has a trace."""
        return self.traces.ndim == 3

    @property
    def zero_offset(self) -> Float[Array, "point time"]:
        """The traces whose source and receiver coincide."""
        return jnp.diagonal(self.traces).T if self.prestack else self.traces

    def survey(self) -> Survey:
        """The traces as shot records, with one shot at each point."""
        count = len(self.points)
        source = jnp.arange(count, dtype=jnp.int32)
        receiver = jnp.tile(source, (count, 1)) if self.prestack else source[:, None]
        traces = self.traces.reshape(*receiver.shape, -1)
        return Survey(
            traces, self.points, source, receiver, receiver >= 0, self.dt, 0.0, self.frame
        )


def redatum(
    survey: Survey,
    table: OperatorTable,
    *,
    band: tuple[float, float],
    duration: float,
    dt: float | None = None,
    prestack: bool = False,
    by_shot: bool | None = None,
    max_angle: float = 60.0,
    delay: Float[Array, "point station"] | None = None,
    inverse: Inverse = "matched",
    memory: float | None = None,
) -> Redatumed:
    """Move sources and receivers to the table's points, below a line or an area.

    Linear in the traces, and differentiable in them and in the table. Frequencies and shots are
    taken in chunks, so the memory needed beyond the input, the table and the output is bounded.

    Args:
        survey: The records, with the direct wave muted. Of analytic traces the real part is used.
        table: From `develop`, for the datum and `survey.stations`.
        band: Lowest and highest frequency, Hz. The spectrum fades over a fifth of each.
        duration: The time of the last output sample, s.
        dt: The output's sample interval, s; by default the survey's.
        prestack: Whether to give every pair of points, and not only zero offset.
        by_shot: Whether to redatum one record at a time (17a to 17d), and not by whole matrices
            (14a, 16). The result is the same. It is the default when shots share few stations.
        max_angle: Waves further than this from the vertical at the datum are left out, degrees.
        delay: Added to the operator's traveltimes, s, such as that of `residual_moveout`.
        inverse: The `matched` filter (Cox 2.11), or the `least-squares` inverse (2.10), which also
            undoes transmission losses and the aperture's edges. It needs a datum that is
            sampled without aliasing, and is wider than the target.
        memory: Bytes that the records may take at one time; by default half the machine's.
    """
    dt = survey.dt if dt is None else dt
    if not (0 <= duration < math.inf and 0 < dt < math.inf):
        raise InputError(
            f"the duration is {duration} and dt is {dt}; give seconds, with dt above 0"
        )
    record = survey.t0 + survey.dt * survey.traces.shape[-1]
    period = WRAP * (record - min(survey.t0, 0)) + duration
    spectrum = Band.spanning(band, dt=max(dt, survey.dt), period=period)
    check_table(survey, table, min(band[1], 0.5 / max(dt, survey.dt)))

    (shots, channels, samples), stations = survey.traces.shape, len(survey.stations)
    by_shot = stations > _SPARSEST * channels if by_shot is None else by_shot
    lags, points = math.floor(duration / dt + 1e-6) + 1, len(table.points)
    word, rows = table.points.dtype.itemsize, channels if by_shot else stations
    most = how_many_fit(memory, 4 * word * rows * samples, shots)
    inputs, outputs = most * rows, points ** (1 + prestack)
    normal = 16 * points**2 * (inverse != "matched")
    require_memory(
        word * (2 * inputs * samples + 3 * outputs * lags + normal) + 2 * _CHUNK_BYTES,
        what=f"redatuming to {outputs:,} traces of {lags:,} samples",
        cure="use fewer points or a shorter duration",
    )
    chunks = spectrum.in_chunks(_CHUNK_BYTES // (2 * word * (inputs + outputs)))
    times = dt * jnp.arange(lags, dtype=table.points.dtype)
    operator = InverseOperator.of(table, max_angle, delay, inverse)
    shares = position_weights(survey.sources, survey.live.any(axis=1), _SHOT_EDGE)
    traces = sum(
        _redatum(part, operator, shares[own], chunks, times, prestack, by_shot)
        for own, part in in_parts(survey, most)
    )
    return Redatumed(jnp.asarray(traces), table.points, dt, survey.frame)


def require_below(depths: Float[ArrayLike, "*point"], survey: Survey) -> None:
    """Refuse a datum that does not lie below every station."""
    highest, deepest = float(np.min(depths)), float(np.asarray(survey.stations)[:, -1].max())
    if not deepest < highest < math.inf:
        raise InputError(
            f"the datum rises to z = {highest:g} m, and stations lie as deep as {deepest:g} m; "
            "put it below every station"
        )


def check_table(survey: Survey, table: OperatorTable, max_frequency: float) -> None:
    """Refuse a table that was developed for other stations, or for a lower band."""
    ours, theirs = survey.stations, table.stations
    same = ours.shape == theirs.shape
    if same and not any(isinstance(v, jax.core.Tracer) for v in (ours, theirs)):
        same = np.allclose(ours, theirs, rtol=0, atol=1e-6 * np.abs(np.asarray(ours)).max())
    if not same:
        raise InputError(
            f"the table's {len(theirs)} stations are not this survey's {len(ours)}; develop it for "
            "survey.stations"
        )
    if table.waves is not None and max_frequency > table.max_frequency * (1 + 1e-6):
        raise InputError(
            f"the band reaches {max_frequency:g} Hz and the table {table.max_frequency:g} Hz; "
            "lower the band, or develop the table for a higher max_frequency"
        )


@eqx.filter_jit
def _redatum(
    survey: Survey,
    operator: InverseOperator,
    shares: Array,
    chunks: Band,
    times: Array,
    prestack: bool,
    by_shot: bool,
) -> Array:
    records = weighted_records(survey) if by_shot else by_station(survey)

    def add(total: Array, band: Band) -> tuple[Array, None]:
        spectra = band.analyse(records, dt=survey.dt, t0=survey.t0)
        responses = redatum_spectra(
            survey, operator, shares, band.frequencies, spectra, prestack=prestack, by_shot=by_shot
        )
        return total + band.synthesise(responses, times), None

    shape = (len(operator.table.points),) * (1 + prestack)
    return lax.scan(jax.checkpoint(add), jnp.zeros((*shape, len(times)), times.dtype), chunks)[0]


def redatum_spectra(
    survey: Survey,
    operator: InverseOperator,
    shares: Float[Array, " shot"],
    frequencies: Float[Array, " frequency"],
    spectra: Float[Array, "frequency 2 _ _"],
    *,
    prestack: bool,
    by_shot: bool,
) -> Float[Array, "frequency 2 *source point"]:
    """The frequency loop of `redatum`: build the operator, and apply it to both sides of the data.

    `spectra` holds the two parts of `weighted_records` if `by_shot`, and else of `by_station`.
    `shares` is the length or area that each shot stands for.
    """

    @jax.checkpoint
    def one(inputs: tuple[Array, Array]) -> Array:
        frequency, data = inputs
        inverse = operator(frequency)
        real, imaginary = (part[:, survey.source_station].T * shares[:, None] for part in inverse)
        if by_shot:
            return _shot_by_shot(survey, inverse, (real, imaginary), data, prestack)
        received = product(inverse, (data[0], data[1]))
        if prestack:
            return jnp.stack(product((real.T, imaginary.T), (received[0].T, received[1].T)))
        response = (joined(received) * joined((real, imaginary)).T).sum(axis=1)
        return jnp.stack([response.real, response.imag])

    return lax.map(one, (frequencies, spectra))


def _shot_by_shot(
    survey: Survey, inverse: Parts, sources: Parts, data: Array, prestack: bool
) -> Float[Array, "2 *source point"]:
    rows = joined(inverse).T

    def add(total: Array, shot: tuple[Array, Array, Array]) -> tuple[Array, None]:
        record, receivers, source = shot
        received = matmul(record, rows[receivers])  # 17a
        return total + (source[:, None] if prestack else source) * received, None  # 17c, 17d

    zero = jnp.zeros((rows.shape[1],) * (1 + prestack), rows.dtype)
    total = lax.scan(add, zero, (joined(data), survey.receiver_station, joined(sources)))[0]
    return jnp.stack([total.real, total.imag])
