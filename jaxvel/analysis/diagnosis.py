"""Records that no model can explain, named by what is wrong with them."""

import numpy as np
from scipy import signal

from jaxvel.analysis.horizons.section import Section
from jaxvel.processing import Processed
from jaxvel.processing.base import OFF
from jaxvel.processing.multiples.internal import InternalMultiples, has_internal_multiples
from jaxvel.processing.multiples.step import Multiples, has_multiples, has_reverberation
from jaxvel.processing.nodes.step import Nodes, is_on_sea_floor
from jaxvel.survey import Reflections, Survey
from jaxvel.survey.blocks import host_offsets
from jaxvel.survey.storage import take

_SAMPLED = 64  # traces at short offsets
_WINDOWS = 12
_SWEEP = 1.7  # growth of the frequency through the records
_UNTREATED = (
    (
        Nodes,
        is_on_sea_floor,
        "the receivers lie on the sea floor, and bounces in the water pass for reflections",
    ),
    (Multiples, has_multiples, "the records hold surface multiples, which pass for slow layers"),
    (Multiples, has_reverberation, "shallow water rings, and its peg-legs pass for slow layers"),
    (
        InternalMultiples,
        has_internal_multiples,
        "hard beds ring, and their internal multiples pass for slow rock",
    ),
)


def diagnose(reflections: Reflections, section: Section, processed: Processed | None) -> list[str]:
    """The faults of the records themselves, each with its cure."""
    if processed is not None and is_swept(processed.raw):
        return [
            "the frequency rises steadily with time, as in uncorrelated vibrator records; "
            "correlate them with their sweep first"
        ]
    if _is_moved_out(section, float(reflections.period)):
        return [
            "the reflections are already flat across the offsets, so the moveout has been removed; "
            "give the records from before the NMO correction"
        ]
    return [] if processed is None else untreated(processed)


def untreated(processed: Processed) -> list[str]:
    """The first kind of multiples that the records hold although its step did not run."""
    for step, is_there, fault in _UNTREATED:
        if processed.findings.get(step.name, OFF) is OFF and is_there(processed):
            return [
                f"{fault}; let the processing remove them, by dropping --processing none or "
                f"turning its {step.name} step on"
            ]
    return []


def is_swept(survey: Survey) -> bool:
    """Whether the mean frequency climbs through the nearest traces; the earth only lowers it."""
    offsets = np.where(survey.live, host_offsets(survey), np.inf).ravel()
    rows = np.sort(
        np.argsort(offsets, kind="stable")[: min(_SAMPLED, int(np.count_nonzero(survey.live)))]
    )
    traces = signal.hilbert(signal.detrend(take(survey.traces, rows).real.astype(float)))
    traces /= np.abs(traces).max(axis=1, keepdims=True) + 1e-300
    turns = np.array(
        [
            v.sum()
            for v in np.array_split((traces[:, 1:] * traces[:, :-1].conj()).sum(axis=0), _WINDOWS)
        ]
    )
    frequency = np.angle(turns)[np.abs(turns) > 0.05 * np.abs(turns).max()]
    return len(frequency) >= 4 and bool(
        (np.diff(frequency) > 0).mean() > 0.8 and frequency[-1] > _SWEEP * frequency[0] > 0
    )


def _is_moved_out(section: Section, period: float) -> bool:
    """Whether the clearest events, early ones too, have under half a period of moveout."""
    clearest = section.clarity >= np.percentile(section.clarity, 98)
    time = np.broadcast_to(np.abs(section.times), clearest.shape)[clearest]
    moveout = np.hypot(time, section.max_offset / section.velocity[clearest]) - time
    return bool(
        np.percentile(moveout, 75) < period / 2
        and np.median(section.velocity[clearest]) > 15 * section.max_offset / section.times[-1]
    )
