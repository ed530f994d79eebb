"""What a config may say. Each description is also the key's comment and its flag's help."""

import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ByteSize,
    ConfigDict,
    Field,
    TypeAdapter,
    model_validator,
)

from jaxvel.app.config import choices
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.text import suggestion
from jaxvel.io.units import KILOMETRES_BELOW
from jaxvel.io.velocities.options import GridOptions

VERSION = 1


def _one_of(names: Collection[str]) -> AfterValidator:
    def check(name: str) -> str:
        if (name := name.strip().lower()) not in names:
            cure = f"{suggestion(name, names)} Choose from {', '.join(names)}".strip()
            raise ValueError(f"{name!r} is unknown; {cure}")
        return name

    return AfterValidator(check)


def _check_size(size: str) -> str:
    if not re.fullmatch(r"(?i)(?=.*[1-9])\d+(\.\d+)? ?[KMGT](i?B)?", size):
        raise ValueError(f"{size!r} is no size; give a number and a unit, as in 500MB or 2GB")
    return size


def _check_speed(velocity: float) -> float:
    if velocity < KILOMETRES_BELOW:
        raise ValueError(f"{velocity:g} m/s is slower than any wave; give m/s, and not km/s")
    return velocity


def _key(description: str, default: Any = None, **limits: Any) -> Any:
    return Field(default=default, description=description, **limits)


Positive = Annotated[float, Field(gt=0)]
Bound = Annotated[float, Field(allow_inf_nan=True)]
Positives = Annotated[tuple[Positive, ...], Field(min_length=1)]
Speed = Annotated[Positive, AfterValidator(_check_speed)]
Speeds = Annotated[tuple[Speed, ...], Field(min_length=1)]
SpeedOrInf = Annotated[Bound, Field(gt=0), AfterValidator(_check_speed)]
StepMode = Literal["auto", "on", "off"] | None
SolverName = Annotated[str, _one_of(choices.SOLVERS)]
LossName = Annotated[str, _one_of(choices.LOSSES)]
OptimiserName = Annotated[str, _one_of(choices.OPTIMISERS)]
OperatorName = Annotated[str, _one_of(choices.OPERATORS)]


class Table(BaseModel):
    """One table of a config."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def with_paths(self, change: Callable[[Path], Any]) -> Self:
        """A copy with `change` applied to every path in this table and those within it."""
        paths = {key: change(value) for key, value in self if isinstance(value, Path)}
        tables = {key: value.with_paths(change) for key, value in self if isinstance(value, Table)}
        lists = {
            key: tuple(entry.with_paths(change) for entry in value)
            for key, value in self
            if isinstance(value, tuple) and value and isinstance(value[0], Table)
        }
        return self.model_copy(update=paths | tables | lists)


class DataConfig(Table, ReadOptions):
    """The shot records, and overrides for headers that are wrong or silent."""

    path: Path = _key("SEG-Y, SU, SEG-2 or .npz records: a file, a folder or a glob.", ...)


class SyntheticConfig(Table):
    """Records modelled by finite differences, in place of [data]. The model is also the truth."""

    x: tuple[float, ...] = _key("Increasing positions at which the model is given, m.", ...)
    depths: tuple[Positive | Positives, ...] = _key(
        "For each boundary, one depth or one for each x, m.", ...
    )
    velocities: tuple[Positive | Positives, ...] = _key(
        "Top velocities in the same form, m/s: of each layer, then of the half-space.", ...
    )
    gradients: tuple[float, ...] | None = _key("One vertical gradient for each velocity, 1/s.")
    shots: int = _key("Number of shots.", ..., ge=1, le=100_000)
    first_shot: float = _key("Position of the first shot, m.", ...)
    shot_spacing: Positive = _key("Distance between shots, m.", ...)
    channels: int = _key("Receivers for each shot.", ..., ge=1, le=100_000)
    receiver_spacing: Positive = _key("Distance between receivers, m.", ...)
    near_offset: float | None = _key(
        "Signed offset of an end-on spread's nearest receiver, m. By default the spread is split."
    )
    peak_frequency: Positive = _key("Of the wavelet, Hz.", ...)
    phase: float = _key("Phase rotation of the wavelet, degrees.", 0.0)
    duration: Positive = _key("Record length, s.", ...)
    dt: Positive = _key("Sample interval, s.", ...)
    noise: float = _key("The noise's rms over the reflections' amplitude.", 0.0, ge=0)
    seed: int = _key("Seed of the noise and the beds.", 0, ge=0)
    beds: float | None = _key(
        "The rms change of velocity in thin beds below the top layer, as a share.", gt=0, le=0.2
    )
    lens: tuple[float, float, Positive, Positive, float] | None = _key(
        "A Gaussian lens: its x, z, half-width and half-height, m, and its change of log velocity."
    )
    tow_depth: Positive | None = _key("Put the stations this far below a free surface, m.")
    bubble: float | None = _key(
        "Use a causal wavelet with a bubble of this size, in place of Ricker's.",
        ge=0,
        lt=1,
    )

    @model_validator(mode="after")
    def _check_half_space(self) -> Self:
        if len(self.velocities) != len(self.depths) + 1:
            raise ValueError(
                f"{len(self.depths)} boundaries need {len(self.depths) + 1} velocities, or the "
                "deepest would not reflect; give one for each layer and one for the half-space"
            )
        return self


class ProcessingConfig(Table):
    """What is done to the raw records. Each step is "auto", "on" or "off"."""

    mode: Literal["auto", "none"] = _key(
        "With auto each step decides whether it is needed; with none only those set below run.",
        "auto",
    )
    nodes: StepMode = _key("Carry the upgoing waves at sea-floor receivers up to the surface.")
    hum: StepMode = _key("Subtract steady sinusoids.")
    hum_frequencies: Positives | None = _key("Their frequencies, Hz. By default they are found.")
    bursts: StepMode = _key("Scale down bursts and spikes.")
    swell: StepMode = _key("Filter out low-frequency noise.")
    swell_corner: Positive | None = _key("That filter's corner, Hz. By default the data decide.")
    channels: StepMode = _key("Turn reversed traces over, and drop noisy ones and misfires.")
    gains: StepMode = _key("Even out the strengths of shots and receivers.")
    first_breaks: StepMode = _key("Pick the first breaks.")
    multiples: StepMode = _key("Predict and subtract surface multiples.")
    wavelet: StepMode = _key("Make the wavelet zero-phase, and put its peak at time zero.")
    wavelet_delay: float | None = _key("How late the wavelet peaks, s. By default it is measured.")
    signature: Path | None = _key(
        "A text file of the recorded wavelet's samples, from time zero at the records' interval, "
        "or beside their times."
    )
    weathering: StepMode = _key("Find a slow top layer in the first breaks, and correct for it.")
    surface_waves: StepMode = _key("Subtract surface and guided waves.")
    surface_wave_velocity: Speed | None = _key(
        "Waves slower than this are subtracted, m/s. By default the first arrival decides."
    )
    internal_multiples: StepMode = _key("Subtract the multiples that ring between hard beds.")
    residual_statics: StepMode = _key("Fit a delay for each station during the inversion.")
    wave: Literal["p", "s"] | None = _key(
        "Decompose vertical and in-line geophones, and keep the P-P or the S-S waves."
    )
    surface_p_velocity: Speed | None = _key("For that, m/s. By default the ground roll decides.")
    surface_s_velocity: Speed | None = _key("The same for S waves, m/s.")

    @model_validator(mode="after")
    def _check_wave(self) -> Self:
        if self.wave is None and (self.surface_p_velocity or self.surface_s_velocity):
            raise ValueError("the surface velocities serve a decomposition; give a wave too")
        return self


class PriorConfig(Table):
    """Limits on one layer. Equal bounds fix a value, and inf leaves one side open."""

    layer: int = _key("The layer's number, from 1.", ..., ge=1)
    velocity: tuple[Bound, SpeedOrInf] | None = _key("Bounds on its top velocity, m/s.")
    depth: tuple[Bound, Bound] | None = _key("Bounds on the depth of its base, m.")
    gradient: tuple[Bound, Bound] | None = _key("Bounds on its vertical gradient, 1/s.")
    gradient_std: Positive | None = _key(
        "Estimate the gradient, under a normal prior of this standard deviation, 1/s."
    )


class WellConfig(Table):
    """A depth or a velocity measured in one layer at one position."""

    x: float = _key("Position on the line as in layers.csv, m.", ...)
    y: float | None = _key("The second coordinate in 3-D, m.")
    layer: int = _key("The layer's number, from 1.", ..., ge=1)
    depth: Positive | None = _key("Depth of its base, m.")
    velocity: Speed | None = _key("Its interval velocity, m/s.")
    relative_std: Positive | None = _key("Standard deviation, as a share of the value.")


class WellFileConfig(Table):
    """A sonic log in LAS, or a table of check shots or ties; and what the file does not say."""

    path: Path = _key("The file.", ...)
    x: float | None = _key("Position on the line as in layers.csv or, with y, easting, m.")
    y: float | None = _key("Northing, m.")
    reference: float | None = _key("Elevation of its depth zero, such as the kelly bushing, m.")
    curve: str | None = _key("The LAS curve to take. By default the first sonic log.")
    relative_std: Positive | None = _key("Standard deviation, as a share of each value.")
    held_out: bool | None = _key("Keep the well out of the fit, and only report its misfit.")


class ProblemConfig(Table):
    """The horizons, the start model and what is known beforehand."""

    layers: int | None = _key("Number of boundaries to find. By default the data decide.", ge=1)
    horizon_times: Positives | None = _key(
        "Rough zero-offset time of each boundary at mid-line, s."
    )
    picks: Path | None = _key("CSV of rough zero-offset times, with layer, x, time; in 3-D y.")
    depth_picks: Path | None = _key(
        "CSV of rough boundaries in depth, with boundary, x, depth and any fixed velocity below."
    )
    layer_names: tuple[str, ...] | None = _key("A name for each layer, from the top.")
    start_velocity: Speed | Speeds | None = _key(
        "One start velocity, or one for each layer, m/s. By default Dix velocities from the stack."
    )
    start_model: Path | None = _key(
        "A model.json, a run folder, or a grid or table of velocities from which to start."
    )
    poisson_ratio: float | tuple[float, ...] | None = _key(
        "Turn a P-wave start model into an S-wave one: one ratio, or one for each layer."
    )
    gradients: tuple[float, ...] | None = _key("Each layer's vertical velocity gradient, 1/s.")
    boundaries: Literal["auto", "map_migration", "tie_points", "image"] = _key(
        "How boundaries are placed: auto, map_migration, tie_points or image.", "auto"
    )
    lateral_order: int | None = _key(
        "Degree of each layer's velocity along the line. By default what the data demand.", ge=0
    )
    operator: OperatorName = _key(f"The operator: {', '.join(choices.OPERATORS)}.", "rays")
    max_angle: float = _key("The widest reflection angle used, degrees.", 60.0, gt=0, lt=90)
    band: tuple[Positive, Positive] | None = _key(
        "Corners of the band-pass, Hz. By default they follow from the dominant frequency."
    )
    mute_velocity: SpeedOrInf | None = _key(
        "Slope of the direct-wave mute, m/s, or inf for none. By default the first arrival's."
    )
    uniform_layers: bool | None = _key("Keep plain layers, with no smooth field inside them.")
    all_traces: bool | None = _key("Keep every trace of a large streamer line, and do not thin it.")
    sharp_boundaries: bool | None = _key(
        "Whether further boundaries are sought in the depth image, as they are by default."
    )
    anisotropy: bool | None = _key("Give each layer Thomsen's epsilon and delta (VTI).")
    wells_table: Path | None = _key("A table of well ties or check shots, or a sonic log in LAS.")
    priors: tuple[PriorConfig, ...] = ()
    wells: tuple[WellConfig, ...] = ()
    well_files: tuple[WellFileConfig, ...] = ()

    @model_validator(mode="after")
    def _check_start(self) -> Self:
        if self.start_model is not None and self.start_velocity is not None:
            raise ValueError("both a start model and a start velocity are given; keep one of them")
        if self.poisson_ratio is not None and self.start_model is None:
            raise ValueError("a Poisson ratio converts a P-wave model; give a start model too")
        return self


class SolverConfig(Table):
    """How the model is updated. A key that the chosen solver has no use for is refused."""

    name: SolverName = _key(
        f"The solver: {', '.join(choices.SOLVERS)}. Without a name it is auto, or gradient if a "
        "loss, an optimiser or another key of the descent is given.",
        "gradient",
    )
    first: SolverName | None = _key("The solver that hybrid runs first; analytic by default.")
    schedule: Literal["stripping", "cascaded"] | None = _key(
        "stripping settles one layer at a time; cascaded updates all in every round."
    )
    max_rounds: int | None = _key("The most rounds in any one stage.", ge=1)
    loss: LossName | None = _key(f"What gradient descent minimises: {', '.join(choices.LOSSES)}.")
    optimiser: OptimiserName | None = _key("An optax optimiser's name; lbfgs by default.")
    learning_rate: Positive | None = _key(
        "Needed by every optimiser but lbfgs. On layers, a step of 1 is an eighth of a period."
    )
    steps: int | None = _key("The most optimiser steps in a round.", ge=1, le=1_000_000)
    exact: bool | None = _key("Sum the receivers again at every step, and not once a round.")
    envelopes_only: bool | None = _key("Pick foci on envelopes, for polarities that reverse.")
    equation: Literal["cox", "cox-small-offset", "al-yahya"] | None = _key(
        "The curve that image-gather fits: cox, cox-small-offset or al-yahya."
    )

    @model_validator(mode="before")
    @classmethod
    def _choose(cls, table: Any) -> Any:
        if not isinstance(table, dict) or table.get("name") is not None:
            return table
        given = {key for key, value in table.items() if value is not None}
        return table | {"name": "gradient" if given - {"schedule", "max_rounds"} else "auto"}


class ComputeConfig(Table):
    """Where the work is done. None of this changes the model beyond rounding."""

    memory: Annotated[str, AfterValidator(_check_size)] | None = _key(
        'What traces may take in each process, such as "2GB"; larger surveys are streamed from '
        "disk. By default 1GB for the default solver on a CPU, and otherwise half the memory."
    )
    devices: int = _key("How many of each process's devices share the shots.", 1, ge=1)
    distributed: bool = _key("Share the shots between processes, with jax.distributed.", False)
    coordinator: str | None = _key("The host:port of process 0. Under Slurm, leave it out.")
    processes: int | None = _key("The number of processes. Under Slurm, leave it out.", ge=1)

    @property
    def bytes(self) -> int | None:
        """The memory budget."""
        return None if self.memory is None else TypeAdapter(ByteSize).validate_python(self.memory)

    @model_validator(mode="after")
    def _check_cluster(self) -> Self:
        if not self.distributed and (self.coordinator or self.processes):
            raise ValueError("a coordinator or processes are named; set distributed = true too")
        return self


class CompareConfig(Table):
    """What `jaxvel compare` varies. Every combination is run."""

    solvers: tuple[SolverName, ...] = _key("The solvers.", ("analytic", "gradient"), min_length=1)
    losses: tuple[LossName, ...] | None = _key(
        "The losses, for those solvers that take one; by default that of [solver].", min_length=1
    )
    starts: tuple[Speed | Speeds | Literal["default"], ...] = _key(
        'Each is a velocity, one for each layer, or "default" for the start of [problem].',
        ("default",),
        min_length=1,
    )


class ExtrapolationConfig(Table):
    """What redatuming and migration share."""

    model: Path | None = _key(
        "A model.json, a run folder, or a grid or table of velocities. By default a config's run."
    )
    out: Path | None = _key("The file to write: .sgy, .su, or .npz for traces and .nc for images.")
    byte_order: Literal["little", "big"] | None = _key(
        "Of an .su file: little (the default), or big for Seismic Unix as it is built by default."
    )
    operator: Annotated[str, _one_of([*choices.OPERATORS, "marine"])] | None = _key(
        f"The operator: {', '.join(choices.OPERATORS)}, or marine for parallel cables in 3-D. By "
        "default rays, but phase-shift for zero-offset migration."
    )
    x_range: tuple[float, float] | None = _key(
        "First and last x as in layers.csv, m. By default those of the midpoints."
    )
    y_range: tuple[float, float] | None = _key("The same for y, in 3-D.")
    dx: Positive | None = _key("Horizontal spacing, m. By default it follows from the wavelength.")
    max_angle: float | None = _key(
        "Waves further from the vertical are left out, degrees; 60 by default.", gt=0, le=90
    )
    band: tuple[Positive, Positive] | None = _key(
        "Lowest and highest frequency, Hz. By default they follow from the dominant frequency."
    )
    mute_velocity: SpeedOrInf | None = _key(
        "Slope of the direct-wave mute, m/s, or inf for none. By default the first arrival's."
    )


class RedatumConfig(ExtrapolationConfig):
    """What `jaxvel redatum` does. The datum is one of depth, boundary and datum_table."""

    depth: Positive | None = _key("A flat datum at this depth, m.")
    boundary: int | None = _key("A datum on this boundary of the model, counted from 1.", ge=1)
    datum_table: Path | None = _key("CSV of a curved datum, with the columns x and z.")
    duration: Positive | None = _key("Length of the traces, s. By default all that was recorded.")
    prestack: bool | None = _key("Write a shot record for each point, and not only zero offset.")
    residual_moveout: bool | None = _key(
        "Flatten the reflection nearest the datum before stacking."
    )
    inverse: Literal["matched", "least-squares"] | None = _key(
        "The inverse operator: matched (the default), or least-squares to restore transmission."
    )
    operator_table: Path | None = _key(
        "An .npz of the operator: used if it exists, and otherwise written."
    )


class MigrateConfig(ExtrapolationConfig):
    """What `jaxvel migrate` does."""

    zero_offset: bool | None = _key(
        "Migrate the output of jaxvel redatum below its datum, in place of shot records."
    )
    imaging: Literal["deconvolution", "correlation"] | None = _key(
        "The imaging condition for shot records: deconvolution (the default) or correlation."
    )
    z_range: tuple[float, float] | None = _key(
        "First and last depth, m. By default down to three wavelengths below the model."
    )
    dz: Positive | None = _key("Vertical spacing, m. By default a tenth of the wavelength.")


class Config(Table):
    """A whole run. Paths are relative to the config file."""

    version: Literal[1] = _key("The version of this format.", VERSION)
    out: Path | None = _key("The run folder. By default runs/NAME, for a config NAME.toml.")
    truth: Path | None = _key(
        "The true model, as layers.csv or an .npz grid, only to measure errors."
    )
    data: DataConfig | None = None
    synthetic: SyntheticConfig | None = None
    problem: ProblemConfig = ProblemConfig()
    solver: SolverConfig = SolverConfig()
    compute: ComputeConfig = ComputeConfig()
    compare: CompareConfig | None = None
    redatum: RedatumConfig | None = None
    migrate: MigrateConfig | None = None
    processing: ProcessingConfig = ProcessingConfig()
    grid: GridOptions | None = None

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if (self.data is None) == (self.synthetic is None):
            found = "no records are named" if self.data is None else "two sources are named"
            raise ValueError(f"{found}; give either a [data] table with a path, or [synthetic]")
        if self.data is None and self.processing.wave is not None:
            raise ValueError("modelled records have one component; leave the wave out")
        return self
