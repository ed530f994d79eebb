"""What an inversion returns, and what it needs to carry on after a break."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from jaxvel.chain.fit.layers import Uncertainty
from jaxvel.model import MacroModel

Status = Literal["converged", "not_converged", "doubtful", "diverged"]


@dataclass(frozen=True)
class Round:
    """One line of the history.

    Attributes:
        stage: The stage's number, from 0.
        solver: The solver's name.
        first_layer: The first layer that could change, from 1.
        last_layer: The last one.
        misalignment: The mean `Alignment` loss of those layers' gathers, before the update.
        focus_time: Their largest mean focus time in size, before the update, s.
        change: The largest relative change of a velocity that the update made.
        velocities: Every layer's mean top velocity after the update, m/s.
        passes: The round's work, in redatumings to every depth point of one boundary.
        seconds: The round's duration, compilation included.
    """

    stage: int
    solver: str
    first_layer: int
    last_layer: int
    misalignment: float
    focus_time: float
    change: float
    velocities: tuple[float, ...]
    passes: float
    seconds: float


@dataclass(frozen=True)
class Statics:
    """Surface-consistent residual statics.

    Attributes:
        delay: How late the waves are at each of the survey's stations, s. All are 0 if the records
            showed no need for them.
        used: The stations that took part in some gather.
        coherence_before: The mean correlation between a gather's traces without the delays.
        coherence_after: The same with them.
        held_out_gain: How much delays from half of the traces lowered the misalignment
            of the other half.
    """

    delay: Float[np.ndarray, " station"]
    used: Bool[np.ndarray, " station"]
    coherence_before: float
    coherence_after: float
    held_out_gain: float


@dataclass(frozen=True)
class FieldProgress:
    """How far the rounds on a field have come.

    Attributes:
        water: The velocity of a top layer of water, m/s, or None.
        rounds: The rounds done.
        finished: Whether no more rounds follow.
    """

    water: float | None
    rounds: int
    finished: bool


@dataclass(frozen=True)
class Checkpoint:
    """The whole state between two rounds. Resuming from it gives the model of an unbroken run.

    Attributes:
        model: The model so far.
        stage: The next stage to run; all are done when it equals `stages`.
        stages: The number of stages.
        free: The lateral modes of each layer's velocity that have been admitted.
        settled: Whether the latest stage ended because the model had stopped changing.
        history: The rounds so far.
        statics: The residual statics, once they have been fitted.
        refinement: The state of the rounds on a field, which follow those stages, once begun.
    """

    model: MacroModel
    stage: int
    stages: int
    free: Bool[np.ndarray, "layer mode"]
    settled: bool
    history: tuple[Round, ...]
    statics: Statics | None = None
    refinement: FieldProgress | None = None


@dataclass(frozen=True)
class Explained:
    """How much of the processed records' energy the model's primaries explain, in a few shots.

    Attributes:
        share: That of all their energy.
        shares: That in even bins of offset and of time; NaN where the records are muted.
        offset: The largest offset, m.
        time: The times of the samples, s.
        shot: The number of one of the shots, from 0.
        channels: Some of its channels, from 0.
        records: Their gained traces.
        primaries: The model's.
    """

    share: float
    shares: Float[np.ndarray, "offset time"]
    offset: float
    time: Float[np.ndarray, " time"]
    shot: int
    channels: Int[np.ndarray, " channel"]
    records: Float[np.ndarray, "channel time"]
    primaries: Float[np.ndarray, "channel time"]


@dataclass(frozen=True)
class Appraisal:
    """How wrong a model may be, judged also on what it was not fitted to.

    The grids hold NaN beyond the line and below the last reflections. A run that is doubtful or
    has diverged expects errors of at least 5 % in velocity and 2 % in depth.

    Attributes:
        x: Local positions of their columns, m. In 3-D they are x + iy, on a grid.
        z: Depths of their rows, m.
        velocity_std: Of the velocity averaged over a few wavelengths, m/s.
        depth_std: Of the depth to which the model converts a point's vertical time, m.
        moveout: The rms residual moveout of the nearby gathers, in periods.
        velocity_error: The expected rms error of that velocity over the illuminated part, %.
        depth_error: Likewise of that depth, %.
        checks: The measures on which the verdict rests, by name.
        solved: The share of the recorded section, in time, in which the model is constrained.
        explained: The records beside the model's primaries, if the model has an image.
    """

    x: Inexact[np.ndarray, " x"]
    z: Float[np.ndarray, " z"]
    velocity_std: Float[np.ndarray, "x z"]
    depth_std: Float[np.ndarray, "x z"]
    moveout: Float[np.ndarray, "x z"]
    velocity_error: float
    depth_error: float
    checks: dict[str, float]
    solved: float | None = None
    explained: Explained | None = None


@dataclass(frozen=True)
class Result:
    """The outcome of `invert`.

    Attributes:
        model: The estimate, or the last good model, in the survey's local frame.
        status: "converged"; "not_converged" if the rounds ran out; "doubtful" if the model settled
            but the data do not support some layer; "diverged" after a NaN or a runaway.
        warnings: The reasons for any other status than "converged", and lesser cautions.
        flagged: The layers, from 1, that the warnings concern.
        uncertainty: Standard deviations of the velocities and depths.
        misalignment: The final `Alignment` loss, averaged over the boundaries.
        coherence: The mean correlation between the traces of each boundary's final gathers.
        history: Every round.
        appraisal: The expected errors, and their maps.
        statics: The residual statics, if they were sought.
        replaced: If layer 1 is a weathering, the result without it. That is the one which fits the
            problem's records, and whose layers the history counts.
    """

    model: MacroModel
    status: Status
    warnings: tuple[str, ...]
    flagged: tuple[int, ...]
    uncertainty: Uncertainty
    misalignment: float
    coherence: tuple[float, ...]
    history: tuple[Round, ...]
    appraisal: Appraisal | None = None
    statics: Statics | None = None
    replaced: "Result | None" = None

    @property
    def passes(self) -> float:
        """The work of all rounds, in redatumings to every depth point of one boundary."""
        return sum(entry.passes for entry in self.history)
