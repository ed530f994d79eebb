"""Checks that the records can give horizons, and that the user's hints about them agree."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import horizontal, position
from jaxvel.survey import Survey


def local_picks(picks: ArrayLike, survey: Survey) -> Float[np.ndarray, "pick dim"]:
    """One horizon's picks in the survey's local frame."""
    rows, frame, areal = np.asarray(picks, float), survey.frame, survey.stations.shape[1] == 3
    if rows.shape[1:] == (3,) and not areal:  # a line has no use for y
        rows = rows[:, ::2]
    if rows.shape[1:] != survey.stations.shape[1:] or not (len(rows) and np.isfinite(rows).all()):
        raise InputError(
            f"a horizon's picks do not fit {'an area' if areal else 'a line'}; give finite rows of "
            f"x{', y' if areal else ''} and time"
        )
    x = frame.to_local(*rows.T[:2]) if areal else rows[:, 0] - frame.line_origin
    return position(x, rows[:, -1])


def layer_count(
    layers: int | None,
    times: Sequence[float] | None,
    picks: Sequence | None,
    start: float | Sequence[float] | MacroModel | None,
    gradients: Sequence[float] | None,
) -> int | None:
    """The number of layers on which all hints agree, if any implies one."""
    counts = {"layers": layers}
    for name, hint in (
        ("horizon times", times),
        ("picked horizons", picks),
        ("gradients", gradients),
    ):
        counts[name] = None if hint is None else len(hint)
    if isinstance(start, MacroModel):
        counts["layers in the start model"] = start.layers if start.field is None else None
    elif start is not None:
        if not (np.isfinite(start) & (np.asarray(start) > 0)).all():
            raise InputError(f"the start velocity is {start}; give positive numbers in m/s")
        counts["start velocities"] = np.size(start) if np.size(start) != 1 else None
    given = {name: count for name, count in counts.items() if count is not None}
    if times is not None and picks is not None:
        raise InputError("both horizon times and picks are given; keep one of them")
    if len(set(given.values())) > 1 or min(given.values(), default=1) < 1:
        listed = ", ".join(f"{count} {name}" for name, count in given.items())
        raise InputError(
            f"the hints give {listed}; give one of each per layer, for 1 layer or more"
        )
    if gradients is not None and not np.isfinite(gradients).all():
        raise InputError(f"the gradients are {gradients}; give finite numbers in 1/s")
    return next(iter(given.values()), None)


def check_geometry(survey: Survey) -> None:
    """Refuse records that have no moveout, or too few shots for a gather."""
    live = np.asarray(survey.live)
    x = horizontal(np.asarray(survey.stations))
    offsets = np.abs(
        x[np.asarray(survey.receiver_station)].T - x[np.asarray(survey.source_station)]
    ).T[live]
    if len(offsets) and np.ptp(offsets) <= 1e-3 * offsets.max():
        raise InputError(
            f"every trace has the offset {offsets.max():g} m, so there is no moveout to give a "
            "velocity; give shot records with a range of offsets"
        )
    shots = int(live.any(axis=1).sum())
    if shots < 3:
        raise InputError(
            f"{shots} live shot(s) cannot make a CDP gather, which has one trace for each shot; "
            "give at least 3 overlapping shots"
        )
