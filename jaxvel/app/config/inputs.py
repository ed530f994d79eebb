"""From a config to a problem: everything that is read or modelled before a run writes anything."""

import dataclasses
import hashlib
import math
import zlib
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxvel.app.config.building import build_operator
from jaxvel.app.config.depth_picks import place_depth_picks, read_depth_table
from jaxvel.app.config.hints import model_for_survey, open_model, picks_on_survey, read_horizons
from jaxvel.app.config.model_check import Stacking, model_doubts
from jaxvel.app.config.modelling import modelled_records
from jaxvel.app.config.processing import build_steps, read_records, step_warnings
from jaxvel.app.config.schema import Config, ProcessingConfig, WellFileConfig
from jaxvel.app.config.wells import PlacedWell, open_wells, place_wells
from jaxvel.app.console import step
from jaxvel.app.runs.grid_scoring import TrueGrid
from jaxvel.app.runs.layer_table import user_origin
from jaxvel.app.runs.scoring import ModelError, Truth, model_error
from jaxvel.app.runs.timing import Stopwatch
from jaxvel.appraisal.wells import check_wells
from jaxvel.errors import InputError
from jaxvel.io.text import shown
from jaxvel.io.velocities.options import GridOptions
from jaxvel.model import MacroModel, WellTimes
from jaxvel.model.horizontal import corners, parts
from jaxvel.model.priors import DepthPicks
from jaxvel.solvers import LayerPrior, Problem, WellTie
from jaxvel.survey import Survey
from jaxvel.survey.conditioning import BYTES_PER_SAMPLE
from jaxvel.survey.memory import memory_budget
from jaxvel.survey.processes import own_rows, own_shots, summed

_PASSED_ON = "layers horizon_times gradients boundaries lateral_order max_angle band mute_velocity"
_SMALL_BUDGET = 1e9  # bytes; with the tables and rays, a commercial line then fits a laptop
_FEWEST_SHOTS = 16  # that a budget holds on each device, so that chunks stay worth their tables


@dataclass(frozen=True)
class Inputs:
    """A problem, with what the report and `--resume` need to know of its sources.

    Attributes:
        problem: The problem.
        title: The name of the records.
        text_header: Their text header, if they have one.
        names: The layers' names; empty if they have none.
        truth: The true model, if it is known.
        warnings: Doubts about the records.
        digests: A hash of each input that decides the result.
        true_grid: The true velocities, if they are known as a grid.
        wells: Those in the fit, and those held out.
        depth_picks: The user's boundaries in depth, from the top down and with x as in layers.csv.
    """

    problem: Problem
    title: str
    text_header: str
    names: tuple[str, ...]
    truth: Truth | None
    warnings: tuple[str, ...]
    digests: dict[str, str]
    true_grid: TrueGrid | None = None
    wells: tuple[PlacedWell, ...] = ()
    depth_picks: tuple[DepthPicks, ...] = ()

    def error_of(self, model: MacroModel) -> ModelError | None:
        """A model's errors, if the truth is known. A true grid counts as one layer."""
        frame = self.problem.frame
        if self.true_grid is not None:
            velocity, depth = self.true_grid.score(model, frame)
            return ModelError((velocity,), (depth,), 0, 0)
        if self.truth is None:
            return None
        return model_error(model, self.truth, user_origin(model, frame))

    @property
    def lit(self) -> tuple[Any, Any]:
        """Where the horizons were tracked, with x or x + iy as in layers.csv, m."""
        (left, right), origin = (
            self.problem.lit,
            user_origin(self.problem.start, self.problem.frame),
        )
        return left + origin, right + origin


def load_inputs(config: Config, clock: Stopwatch) -> Inputs:
    """Read or model the records, and set up the problem. The small files are checked first."""
    own, compute = config.problem, config.compute
    horizons = {} if own.picks is None else read_horizons(own.picks)
    depth_table = None if own.depth_picks is None else read_depth_table(own.depth_picks)
    priors: list[LayerPrior | WellTie | WellTimes] = [
        LayerPrior(**prior.model_dump(exclude_none=True)) for prior in own.priors
    ]
    ties = [WellTie(**well.model_dump(exclude_none=True)) for well in own.wells]
    doubts: list[str] = []
    files = [*([WellFileConfig(path=own.wells_table)] if own.wells_table else []), *own.well_files]
    opened = [open_wells(file, config.processing.wave, doubts.append) for file in files]
    saved = (
        None if own.start_model is None else open_model(own.start_model, config.grid, config.data)
    )
    if (
        saved is None
        and config.grid not in (None, GridOptions())
        and not (config.migrate or config.redatum)
    ):
        raise InputError("[grid] describes a file of velocities; give a start_model, or drop it")
    is_grid = config.truth is not None and config.truth.suffix.lower() == ".npz"
    grid = TrueGrid.read(config.truth) if config.truth and is_grid else None
    truth = None if config.truth is None or is_grid else Truth.read(config.truth)

    with clock.timing("records"):
        if config.synthetic is not None:
            survey, modelled = modelled_records(config.synthetic)
            steps, title, header = build_steps(config.processing, survey.dt), "Modelled survey", ""
            if config.truth is None:
                truth, grid = (
                    (None, modelled) if isinstance(modelled, TrueGrid) else (modelled, None)
                )
            warnings: tuple[str, ...] = ()
        elif config.data is not None:
            budget = _trace_budget(config)
            read, steps = read_records(config.data, config.processing, compute, budget)
            survey, title, warnings = read.survey, config.data.path.name, read.description.warnings
            header = read.description.format.text_header

    picks = None if own.picks is None else picks_on_survey(horizons, survey, own.picks)
    depth_picks = []
    if own.depth_picks is not None and depth_table is not None:
        depth_picks = place_depth_picks(depth_table, survey, own.depth_picks)
    wells: list[PlacedWell] = []
    bases = [name for name in horizons if not name.isdigit()] or own.layer_names or ()
    for file, each in zip(files, opened, strict=True):
        wells += place_wells(each, survey, bases, doubts.append, held_out=bool(file.held_out))
    priors += [*ties, *(prior for well in wells for prior in well.priors)]
    wells += [
        PlacedWell(f"at {x:.8g}", False, tuple(t for t in ties if (t.x, t.y) == (x, y)))
        for x, y in dict.fromkeys((tie.x, tie.y) for tie in ties)
    ]
    start: Any = own.start_velocity
    if saved is not None:
        start = model_for_survey(saved, survey)
        start = start if own.poisson_ratio is None else start.shear(own.poisson_ratio)
    with clock.timing("horizons"), step("Processing, and tracking the horizons"):
        options = {key: getattr(own, key) for key in _PASSED_ON.split()}
        options |= {"uniform_layers": bool(own.uniform_layers), "anisotropy": bool(own.anisotropy)}
        options |= {"depth_picks": depth_picks, "all_traces": bool(own.all_traces)}
        options |= {"sharp_boundaries": own.sharp_boundaries is not False}
        options |= {"devices": compute.devices, "processing": steps}
        options |= {"memory": _trace_budget(config, survey)}
        problem = Problem.from_survey(survey, picks=picks, start=start, priors=priors, **options)
        operator = build_operator(own.operator, survey, problem.scales, problem.start)
        problem = dataclasses.replace(problem, operator=operator)

    tracked = problem.horizons
    check_wells((v for well in wells if well.held_out for v in well.data), survey.frame, tracked)
    if saved is not None:
        level, times = tracked.z.mean(), tracked.times.mean(axis=1)
        stacking = Stacking(tracked.x.mean(), level, times, tracked.stacking_velocity)
        doubts += model_doubts(start, problem.scales, stacking)

    inherited = saved.names if saved and saved.model.layers == problem.start.layers else ()
    names = own.layer_names or inherited[: problem.start.layers]
    if names:
        problem = dataclasses.replace(problem, fixed_boundaries=True)
    if names and len(names) != problem.start.layers:
        raise InputError(
            f"there are {len(names)} layer_names for {problem.start.layers} layers; give one for "
            "each, or set layers"
        )
    settings = config.with_paths(lambda _: None).model_dump(
        include={"problem", "solver", "compare"},
        exclude={"problem": {"well_files"}},
        exclude_none=True,
    )
    if config.processing != ProcessingConfig():
        settings["processing"] = repr(build_steps(config.processing, survey.dt))
    if config.processing.wave is not None:
        settings["wave"] = config.processing.model_dump(exclude_none=True, exclude={"signature"})
    warnings += (*step_warnings(problem.processing), *doubts)
    digests = {
        "data": _survey_digest(survey),
        "settings": _digest(repr(settings)),
        "picks, wells or start values": _digest(picks, repr(priors), start),
    }
    if depth_picks:
        digests["depth picks"] = _digest(repr(depth_picks))
    if held_out := [well for well in wells if well.held_out]:
        digests["held-out wells"] = _digest(repr(held_out))
    given = grid, tuple(wells), tuple(depth_picks)
    inputs = Inputs(problem, shown(title), header, tuple(names), truth, warnings, digests, *given)
    if (known := grid or truth) is not None:
        _check_overlap(known, *inputs.lit)
    return inputs


def _trace_budget(config: Config, survey: Survey | None = None) -> float | None:
    """Bytes for the raw traces or, given the `survey`, for its conditioned ones.

    Unless the user sets it, a default run on a CPU takes a small budget. The system caches the
    files, so streaming costs it little time. Other solvers may need all the records in memory, an
    accelerator would wait for them, and each chunk of an area reaches most of its tiles.
    """
    compute, is_default = config.compute, config.solver.name == "auto" and config.compare is None
    if compute.memory is not None or not is_default or jax.default_backend() != "cpu":
        return compute.bytes
    if survey is not None and survey.stations.shape[1] == 3:
        return None
    shot = 0 if survey is None else BYTES_PER_SAMPLE * math.prod(survey.traces.shape[1:])
    return min(max(_SMALL_BUDGET, _FEWEST_SHOTS * compute.devices * shot), memory_budget(None))


def _check_overlap(truth: Truth | TrueGrid, first: Any, last: Any) -> None:
    if np.iscomplexobj(truth.x) != np.iscomplexobj(first):
        raise InputError(
            "the truth does not fit the survey; give it a y column in 3-D, and only then"
        )
    spans = zip("xy", *map(parts, (*corners(truth.x), first, last)), strict=False)
    for axis, low, high, left, right in spans:
        if high < left or low > right:
            raise InputError(
                f"the truth spans {axis} = {low:g} to {high:g} m, off the line at {left:g} to "
                f"{right:g} m; give {axis} as in layers.csv"
            )


def _survey_digest(survey: Survey) -> str:
    """The same whether the records are held, streamed or shared between processes."""
    sums = np.zeros(len(survey.live), np.uint32)
    for shot in own_shots(len(sums)):
        sums[shot] = zlib.crc32(own_rows(survey.traces, np.array([shot])).data)
    geometry = survey.stations, survey.source_station, survey.receiver_station
    return _digest(summed(sums), geometry, survey.dt, survey.t0, repr(survey.frame))


def _digest(*values: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(values):
        array = np.ascontiguousarray(leaf)
        digest.update(repr(array.shape).encode())
        digest.update(array.data)
    return digest.hexdigest()[:16]
