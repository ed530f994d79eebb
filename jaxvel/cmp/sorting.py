"""Common-midpoint gathers, and the sorting of shot records into them."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from jaxvel.errors import InputError
from jaxvel.model.horizontal import require_line
from jaxvel.survey import Reflections, Survey, condition, measure_scales
from jaxvel.survey.memory import require_memory
from jaxvel.survey.storage import take


class CmpGathers(eqx.Module):
    """Gathers in order of offset, padded to one fold.

    Attributes:
        traces: Real or analytic samples; zero in the padding.
        offsets: Full source-receiver offsets, m; never negative.
        mute: The time from which each trace may be used, s; infinite in the padding.
        aside: Each trace's own midpoint less its gather's, m.
        buried: Depth of the source plus that of the receiver below the gather's datum, m.
        x: Each gather's midpoint, in the survey's local frame, m.
        z: Depth of its datum, the mean of its stations' depths, m.
        dt: Sample interval, s.
        t0: Time of the first sample, s.
        period: Dominant period, s.
    """

    traces: Inexact[Array, "gather trace time"]
    offsets: Float[Array, "gather trace"]
    mute: Float[Array, "gather trace"]
    aside: Float[Array, "gather trace"]
    buried: Float[Array, "gather trace"]
    x: Float[Array, " gather"]
    z: Float[Array, " gather"]
    dt: float = eqx.field(static=True)
    t0: float = eqx.field(static=True)
    period: float = eqx.field(static=True)

    @classmethod
    def from_survey(
        cls,
        records: Survey | Reflections,
        *,
        x: Float[ArrayLike, " gather"] | None = None,
        width: float | None = None,
    ) -> "CmpGathers":
        """Sort a line by midpoint.

        Args:
            records: Raw records, or conditioned ones, whose mute and gain are then applied.
            x: Local midpoints, m. By default the line is cut into bins, and empty ones left out.
            width: Each gather holds the midpoints within this length, m; by default half the
                receiver spacing. More makes supergathers.
        """
        if isinstance(records, Survey):
            return sort_traces(records, -np.inf, measure_scales(records).period, x, width)
        period = float(records.period)
        return sort_traces(records.survey, records.mute, period, x, width, gain=records.gain)

    @classmethod
    def from_offsets(
        cls,
        traces: Float[ArrayLike, "trace time"],
        offsets: Float[ArrayLike, " trace"],
        *,
        dt: float,
        t0: float = 0.0,
        conditioned: bool = False,
    ) -> "CmpGathers":
        """One gather at x = 0, from its traces and full offsets in metres.

        If `conditioned`, it is band-passed, muted and gained like a line; see `condition`.
        """
        half = np.abs(np.asarray(offsets, float)) / 2
        if half.ndim != 1 or np.shape(traces)[:1] != half.shape:
            raise InputError(
                f"traces of shape {np.shape(traces)} have offsets of shape {half.shape}; give one "
                "offset for each row of samples"
            )
        receivers = np.stack([half, np.zeros_like(half)], axis=-1)
        survey = Survey.from_traces(traces, receivers * [-1, 1], receivers, dt=dt, t0=t0)
        records = condition(survey, measure_scales(survey)) if conditioned else survey
        return cls.from_survey(records, x=np.zeros(1))

    @property
    def live(self) -> Bool[Array, "gather trace"]:
        """False for the padding."""
        return self.mute < jnp.inf

    @property
    def times(self) -> Float[Array, " time"]:
        """The time of each sample, s."""
        return self.t0 + self.dt * jnp.arange(self.traces.shape[-1], dtype=self.offsets.dtype)

    @property
    def end(self) -> float:
        """The time of the last sample, s."""
        return self.t0 + self.dt * (self.traces.shape[-1] - 1)

    def select(self, gathers: ArrayLike | slice) -> "CmpGathers":
        """The gathers at these indices."""
        index = np.atleast_1d(np.arange(len(self.x))[gathers])  # type: ignore[index]
        return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)[index]), self)

    def with_regular_traces(
        self, traces: Inexact[Array, "gather new time"], offsets: Float[ArrayLike, "#gather new"]
    ) -> "CmpGathers":
        """Other traces, all live, at these gathers' midpoints and on their datums."""
        zero = jnp.zeros(traces.shape[:2], self.offsets.dtype)
        offsets = zero + jnp.asarray(offsets, zero.dtype)
        return replace(
            self, traces=traces, offsets=offsets, mute=zero - jnp.inf, aside=zero, buried=zero
        )


def natural_width(survey: Survey) -> float:
    """Half the median distance between neighbouring channels, m; 0 if no shot has two."""
    gaps = np.abs(np.diff(np.asarray(survey.receivers)[..., 0], axis=1))
    return float(np.median(gaps[gaps > 0])) / 2 if (gaps > 0).any() else 0.0


def full_fold_width(survey: Survey) -> float:
    """The narrowest supergather in which every channel of a rolling spread appears, m."""
    gaps = np.diff(np.unique(np.asarray(survey.sources)[:, 0]))
    return max(float(np.median(gaps)) if len(gaps) else 0.0, 2 * natural_width(survey))


def sort_traces(
    survey: Survey,
    mute: Float[ArrayLike, "#shot #channel"],
    period: float,
    x: Float[ArrayLike, " gather"] | None,
    width: float | None,
    *,
    gain: Float[Array, "shot channel time"] | None = None,
) -> CmpGathers:
    """`CmpGathers.from_survey`, for any traces with their mute times and dominant period."""
    require_line(survey.stations, work="midpoint analysis")
    if width is not None and not 0 < width < np.inf:
        raise InputError(f"the gather width is {width}; give a length in metres above 0")
    shot, channel = np.nonzero(np.asarray(survey.live))
    if not len(shot):
        raise InputError("every trace is dead or empty; check that this is the right file")
    stations = np.asarray(survey.stations, float)
    source = stations[np.asarray(survey.source_station)[shot]]
    receiver = stations[np.asarray(survey.receiver_station)[shot, channel]]
    offset, (along, depth) = np.abs(receiver - source)[:, 0], ((receiver + source) / 2).T
    width = width or natural_width(survey) or 1e-3 * max(offset.max(), np.ptp(along), 1e-9)

    # The nudge keeps rounding from splitting the midpoints of a regular line at a bin's edge.
    nudged = along + 1e-3 * width
    if x is None:
        x = along.min() + width * np.unique(np.round((nudged - along.min()) / width))
    centres = np.atleast_1d(np.asarray(x, float))
    order = np.argsort(along, kind="stable")
    first, last = (np.searchsorted(nudged[order], centres + s * width / 2) for s in (-1, 1))
    if not len(centres) or not (last > first).any():
        origin = survey.frame.line_origin
        raise InputError(
            f"no trace has its midpoint at the positions given; choose between "
            f"{along.min() + origin:g} and {along.max() + origin:g} m, or widen the gathers"
        )
    fold, count = 8 * -(-int((last - first).max()) // 8), survey.traces.shape[-1]
    require_memory(
        32 * len(centres) * fold * count, what="these gathers", cure="take fewer or narrower ones"
    )
    slots = first[:, None] + np.arange(fold)
    live, rows = slots < last[:, None], order[np.minimum(slots, len(order) - 1)]
    by_offset = np.argsort(np.where(live, offset[rows], np.inf), axis=1, kind="stable")
    rows = np.take_along_axis(rows, by_offset, axis=1)

    z = (depth[rows] * live).sum(axis=1) / np.maximum(live.sum(axis=1), 1)
    start = np.broadcast_to(np.asarray(mute, float), survey.live.shape)[shot, channel]
    geometry = (
        offset[rows] * live,
        np.where(live, start[rows], np.inf),
        (along[rows] - centres[:, None]) * live,
        2 * (depth[rows] - z[:, None]) * live,
        centres,
        z,
    )
    rows = np.ravel_multi_index((shot[rows], channel[rows]), survey.live.shape)
    traces = take(survey.traces, rows) * live[..., None]
    if gain is not None:
        traces *= take(gain, rows)
    offsets, start_times, aside, buried, midpoints, datum = (
        jnp.asarray(v, float) for v in geometry
    )
    return CmpGathers(
        jnp.asarray(traces),
        offsets,
        start_times,
        aside,
        buried,
        midpoints,
        datum,
        dt=survey.dt,
        t0=survey.t0,
        period=period,
    )
