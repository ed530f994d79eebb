"""Shots that were fired more than once: true repeats are stacked, and misfires left out."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvel.errors import InputError
from jaxvel.io.seismic.access import LazySamples
from jaxvel.survey.records import distinct_rows

_MOST_RECORDS = 1000  # at one source position
_COMPARED_RECEIVERS, _CANDIDATES, _WINDOWS = 48, 8, 32
_ALIKE = 0.3  # correlation; below it a stack loses signal, or adds mostly noise
_WORTH_STACKING = 1 / 3  # of the best signal-to-noise energy; the mean of two gains from there up


@dataclass(frozen=True)
class Repeats:
    """What becomes of each trace.

    Attributes:
        target: The trace into which it is stacked: itself if it is kept, and -1 if it is left out.
        rejected: How many traces are left out that are no plain copies of another.
        notes: One line for each kind of thing that was done.
    """

    target: Int[np.ndarray, " trace"]
    rejected: int
    notes: tuple[str, ...]

    @property
    def kept(self) -> Bool[np.ndarray, " trace"]:
        """The traces that stand for their source and receiver."""
        return self.target == np.arange(len(self.target))

    def stacked(self, samples: LazySamples) -> LazySamples:
        """The kept traces, each the mean of those that are stacked into it."""
        kept = np.flatnonzero(self.kept)
        extra = np.flatnonzero((self.target >= 0) & ~self.kept)
        extra = extra[np.argsort(self.target[extra], kind="stable")]
        into = self.target[extra]

        def read(which: np.ndarray) -> np.ndarray:
            total = samples[kept[which]]
            first, stop = (np.searchsorted(into, kept[which], side) for side in ("left", "right"))
            if (first == stop).all():
                return total
            fold = total.any(axis=1).astype(total.dtype)
            for k in range((stop - first).max()):
                more = first + k < stop
                values = samples[extra[first[more] + k]]
                total[more] += values
                fold[more] += values.any(axis=1)
            return total / np.maximum(fold, 1)[:, None]

        return LazySamples((len(kept), samples.shape[1]), samples.dtype, read)


@dataclass(frozen=True)
class _Record:
    """The traces of one firing, with samples at some of the receivers that others share."""

    rows: Int[np.ndarray, " trace"]
    polarity: float
    probes: Float[np.ndarray, "form receiver time"]  # as recorded, and differenced; unit energy
    contrast: Float[np.ndarray, " receiver"]  # log signal-to-noise energy; NaN with no trace
    checksum: int


def resolve_repeats(
    samples: LazySamples,
    places: Float[np.ndarray, "2 trace 3"],
    records: Int[np.ndarray, " trace"],
    polarity: Float[np.ndarray, " trace"],
    name: str,
    *,
    by_samples: bool,
) -> Repeats:
    """Decide between records that share a source and receivers, whatever their order.

    Args:
        samples: On one time axis, with their polarity applied.
        places: Source and receiver positions.
        records: Which field record each trace belongs to.
        polarity: The sign that was applied to each trace.
        name: What to call the data in messages.
        by_samples: If False, the first of a record's traces at one receiver is kept unread.
    """
    source, receiver = (distinct_rows(end)[1] for end in places)
    target, pair = np.arange(len(source)), distinct_rows(np.c_[source, receiver])[1]
    turn = occurrence(np.c_[pair, records])
    counts = dict.fromkeys(("stacked", "misfired", "reversed"), 0)
    rejected, notes = 0, []
    if not by_samples and turn.any():
        target[turn > 0] = -1
        notes.append(f"masked {(turn > 0).sum()} trace(s) with the positions of an earlier one")
    repeated = np.bincount(pair, target >= 0)[pair] > 1
    for rows in _groups(source, np.isin(source, source[repeated]) & (target >= 0)):
        firing = distinct_rows(np.c_[records[rows], turn[rows]])[1]
        if firing.max() >= _MOST_RECORDS:
            raise InputError(
                f"over {_MOST_RECORDS:,} traces of {name} share their source and receiver "
                "positions; give the true ones with --geometry"
            )
        shared = np.unique(receiver[rows[repeated[rows]]])
        shared = shared[:: -(-len(shared) // _COMPARED_RECEIVERS)]
        fired = [
            _probed(samples, own, receiver[own], shared, float(np.median(polarity[own])))
            for own in (rows[part] for part in _groups(firing, np.ones(len(rows), bool)))
        ]
        holder: dict[int, int] = {}  # the kept trace at each receiver
        for record, verdict in _verdicts(fired):
            stations = receiver[record.rows].tolist()
            held = np.array([holder.get(station, -1) for station in stations])
            taken = held >= 0
            if verdict == "stacked":
                target[record.rows[taken]] = held[taken]
            else:
                whole = verdict in ("misfired", "reversed") and taken.mean() > 0.5
                target[record.rows[taken | whole]] = -1
                rejected += 0 if verdict == "copy" else int((taken | whole).sum())
            if verdict in counts:
                counts[verdict] += 1
            for station, row in zip(stations, record.rows.tolist(), strict=True):
                if target[row] == row:
                    holder[station] = row
    phrases = {
        "stacked": "stacked {} record(s) with another of the same shot point",
        "misfired": "left out {} record(s) for a better one of the same shot point, which they do "
        "not match",
        "reversed": "left out {} record(s) that repeat a shot point with the opposite sign; to "
        "subtract opposite blows, give each record's polarity with --geometry TABLE.csv",
    }
    notes += [phrases[verdict].format(count) for verdict, count in counts.items() if count]
    return Repeats(target, rejected, tuple(notes))


def occurrence(keys: np.ndarray) -> Int[np.ndarray, " row"]:
    """How many earlier rows equal each row."""
    group = distinct_rows(keys)[1]
    order = np.argsort(group, kind="stable")
    turn = np.empty(len(group), int)
    turn[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return turn


def _groups(labels: np.ndarray, use: np.ndarray) -> list[np.ndarray]:
    """The `use` rows, split by label."""
    rows = np.flatnonzero(use)
    rows = rows[np.argsort(labels[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(labels[rows])) + 1) if len(rows) else []


def _probed(
    samples: LazySamples, rows: np.ndarray, stations: np.ndarray, shared: np.ndarray, sign: float
) -> _Record:
    """A record with its quality: the energy of its second-loudest window over that of a quiet one.

    A misfire holds steady noise, however loud, and perhaps one spike from the trigger. Differenced
    traces count as much as the recorded ones, so that swell does not hide the signal.
    """
    among = np.isin(stations, shared)
    values = np.zeros((len(shared), samples.shape[1]))
    values[np.searchsorted(shared, stations[among])] = samples[rows[among]]
    checksum = zlib.crc32(values.data)
    values /= np.abs(values).max(axis=1, keepdims=True) + 1e-300
    values -= np.median(values, axis=1, keepdims=True)
    probes = np.stack([values, np.diff(values, prepend=values[:, :1])])
    probes /= np.linalg.norm(probes, axis=-1, keepdims=True) + 1e-300
    windows = np.array_split(probes**2, min(_WINDOWS, max(values.shape[1] // 8, 1)), axis=-1)
    energy = np.sort([window.mean(axis=-1) for window in windows], axis=0)
    loud = energy[-2:][0] + 1e-300
    quiet = np.where(energy > 0, energy, loud)  # a muted window says nothing of the noise
    quiet = np.maximum(np.quantile(quiet, 0.25, axis=0), 1e-8 * loud)
    contrast = np.where(values.any(axis=1), np.log(loud / quiet).mean(axis=0), np.nan)
    return _Record(rows, sign, probes.astype(np.float32), contrast, checksum)


def _verdicts(fired: list[_Record]) -> Iterator[tuple[_Record, str]]:
    """Each record with what it is to the best one that it overlaps, which comes before it.

    Of the best few, the one that most others match leads, so that one mistimed blow does not.
    """

    def quality(record: _Record) -> tuple[float, int]:
        known = record.contrast[~np.isnan(record.contrast)]
        return (float(np.median(known)) if len(known) else -np.inf), record.checksum

    fired = sorted(fired, key=quality, reverse=True)
    while fired:
        choices = [(lead, [_compare(lead, r) for r in fired]) for lead in fired[:_CANDIDATES]]
        rivals = [c for c in choices if "outshone" not in c[1]] or choices[:1]
        lead, verdicts = max(rivals, key=lambda choice: choice[1].count("stacked"))
        yield lead, "best"
        others = [(r, v) for r, v in zip(fired, verdicts, strict=True) if r is not lead]
        for record, verdict in sorted(others, key=lambda other: other[1] != "stacked"):
            if verdict != "apart":
                yield record, "misfired" if verdict == "outshone" else verdict
        fired = [record for record, verdict in others if verdict == "apart"]


def _compare(lead: _Record, other: _Record) -> str:
    both = ~np.isnan(lead.contrast + other.contrast)
    if not both.any():
        return "apart"
    if np.array_equal(lead.probes[:, both], other.probes[:, both]) and (
        lead.polarity == other.polarity
    ):
        return "copy"
    gain = np.median((other.contrast - lead.contrast)[both])
    if abs(gain) > -np.log(_WORTH_STACKING):
        return "outshone" if gain > 0 else "misfired"
    alike = max(np.median((lead.probes * other.probes).sum(axis=-1)[:, both], axis=1), key=abs)
    least = max(_ALIKE, 5 / np.sqrt(both.sum() * lead.probes.shape[-1]))  # beyond chance
    if alike > least or lead.polarity != other.polarity:  # opposite blows differ in their P waves
        return "stacked"
    return "reversed" if alike < -least else "misfired"
