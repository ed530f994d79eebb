"""Whether a given model fits the records' own direct wave and stacking velocities."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxvel.cmp import CmpGathers, pick_spectra, velocity_spectra
from jaxvel.io.units import FOOT
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import horizontal
from jaxvel.model.laws import vertical_times
from jaxvel.survey import Scales, Survey
from jaxvel.survey.storage import take

# A ratio of velocities. A dip of 45 degrees, water multiples, or a top layer that is too thin for
# the model can each put the records this far from the right model.
_EXPLAINED = 1.5
_DIVING = 0.25  # of the largest offset: the depth that a first arrival can reach
_FOLD = 96  # traces in the supergather that is scanned


@dataclass(frozen=True)
class Stacking:
    """Reflections at one local position x, timed from the depth z of the stations there, m."""

    x: complex
    z: float
    times: Float[np.ndarray, " event"]
    velocities: Float[np.ndarray, " event"]


def scan_stacking(survey: Survey) -> Stacking:
    """Pick the semblance of the traces whose midpoints are nearest to the survey's middle."""
    stations, rows = np.asarray(survey.stations, float), np.flatnonzero(survey.live)
    sources = stations[np.asarray(survey.source_station)[rows // survey.live.shape[1]]]
    receivers = stations[np.ravel(survey.receiver_station)[rows]]
    places, depths = horizontal(sources + receivers) / 2, (sources + receivers)[:, -1] / 2
    near = np.argsort(np.abs(places - places.mean()), kind="stable")[:_FOLD]
    offsets, middle = np.abs(horizontal(receivers - sources))[near], places[near].mean()
    if len(np.unique(offsets)) < 2:
        return Stacking(middle, depths[near].mean(), np.zeros(0), np.zeros(0))
    traces = take(survey.traces, rows[near])
    gather = CmpGathers.from_offsets(traces, offsets, dt=survey.dt, t0=survey.t0, conditioned=True)
    picks = pick_spectra(gather, velocity_spectra(gather))
    times, velocities = (
        np.asarray(v)[np.asarray(picks.found)] for v in (picks.times, picks.velocities)
    )
    return Stacking(middle, depths[near].mean(), times, velocities)


def model_doubts(model: MacroModel, scales: Scales, stacking: Stacking) -> tuple[str, ...]:
    """A warning, with its likely cause, if the model contradicts the records."""
    deepest = max(float(np.max(model.depth)), stacking.z + scales.max_offset)
    place = np.array([stacking.x], model.knots.start.dtype)
    z, times = vertical_times(model, place, deepest)
    velocity, z = z[1] / np.diff(times[0]), z[1:]

    def ratios(column: np.ndarray) -> tuple[float, float]:
        """Of the model's velocity to the records': for the first arrival, and for the stack."""
        below = column[z > stacking.z]
        shallow = below[: max(round(_DIVING * scales.max_offset / z[0]), 1)]
        direct = scales.direct_velocity or shallow[0]
        time, moment = np.cumsum(2 * z[0] / below), np.cumsum(2 * z[0] * below)
        beyond = below[-1] ** 2 * np.maximum(stacking.times - time[-1], 0)
        moments = np.interp(stacking.times, np.r_[0, time], np.r_[0, moment]) + beyond
        stack = np.sqrt(moments / stacking.times) / stacking.velocities
        nearest = np.clip(direct, shallow.min(), shallow.max())
        return nearest / direct, float(np.median(stack)) if len(stack) else 1.0

    def fits(column: np.ndarray) -> bool:
        return bool((np.abs(np.log(ratios(column))) <= np.log(_EXPLAINED)).all())

    if fits(velocity):
        return ()
    direct, stack = ratios(velocity)
    facts = []
    if abs(np.log(direct)) > np.log(_EXPLAINED):
        facts.append(
            f"{direct:.2g} times that of the first arrival ({scales.direct_velocity:.0f} m/s)"
        )
    if abs(np.log(stack)) > np.log(_EXPLAINED):
        facts.append(f"{stack:.2g} times the records' stacking velocities")
    inside = int((z <= np.max(model.depth)).sum())
    slips = {
        "it would fit if its velocities were ft/s; for a grid, give --grid units=ft/s": velocity
        * FOOT,
        "it would fit if its velocities were m/s, and not ft/s": velocity / FOOT,
        "it would fit if it were upside down, so reverse its depth axis": np.pad(
            velocity[:inside][::-1], (0, len(z) - inside), mode="edge"
        )
        if inside
        else velocity,
    }
    cure = "check its units, its datum, and whether it is in depth or in time"
    cure = next((slip for slip, column in slips.items() if fits(column)), cure)
    return (f"the given model's velocity is {' and '.join(facts)}; {cure}",)
