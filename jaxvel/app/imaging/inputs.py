"""The inputs of redatuming and migration: a model, muted records and regular axes."""

import glob
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from jaxtyping import Float
from scipy import fft

from jaxvel.analysis.horizons.start import without_weathering
from jaxvel.app.config.files import load_config
from jaxvel.app.config.hints import model_for_survey, open_model
from jaxvel.app.config.model_check import model_doubts, scan_stacking
from jaxvel.app.config.modelling import modelled_records
from jaxvel.app.config.processing import build_steps, read_records, step_rows
from jaxvel.app.config.schema import (
    ComputeConfig,
    Config,
    DataConfig,
    ExtrapolationConfig,
    ProcessingConfig,
    RedatumConfig,
)
from jaxvel.app.console import say, step, warn
from jaxvel.app.runs.folder import SUMMARY, read_record
from jaxvel.app.runs.statics import read_statics
from jaxvel.errors import InputError
from jaxvel.io.results.models import SavedModel
from jaxvel.io.seismic.access import in_blocks
from jaxvel.io.text import shown
from jaxvel.model import MacroModel
from jaxvel.operators import Arrivals
from jaxvel.processing import AbstractStep, process
from jaxvel.processing.near_surface.residual import advanced
from jaxvel.redatuming.frequency.spectra import band_taper
from jaxvel.survey import Scales, Survey, measure_scales
from jaxvel.survey.blocks import map_shots
from jaxvel.survey.conditioning import mute_taper, mute_times
from jaxvel.survey.storage import StoredTraces, take

MAX_ANGLE = 60.0
_MOST_POSITIONS = 1_000_000


def checked_output(config: Config, own: ExtrapolationConfig, *, overwrite: bool) -> Path:
    """The file to write, if that loses nothing."""
    out = cast(Path, own.out)
    if out.exists():
        records = (
            []
            if config.data is None
            else [str(config.data.path), *glob.glob(str(config.data.path))]
        )
        if any(Path(path).exists() and out.samefile(path) for path in records):
            raise InputError(f"{shown(out)} is the input; give another --out")
        if not overwrite:
            raise InputError(f"{shown(out)} exists; add --overwrite, or give another --out")
    return out


def stored_model(config: Config, own: ExtrapolationConfig) -> SavedModel:
    """The model of a file or a run folder, with a warning if its run did not converge."""
    path = cast(Path, own.model)
    if not path.exists():
        raise InputError(f"{shown(path)} does not exist; run the inversion first, or give --model")
    path = path / "model.json" if path.is_dir() else path
    saved, summary = open_model(path, config.grid, config.data), path.with_name(SUMMARY)
    of_run = path.suffix == ".json" and summary.exists()
    if of_run and (status := read_record(summary).get("status")) != "converged":
        warn(f"the status of the model's run is {status}; see its report before you use the result")
    return saved


def load_records(
    config: Config, own: ExtrapolationConfig, saved: SavedModel
) -> tuple[Survey, MacroModel]:
    """The config's records, processed if those of the model's run were; and their model.

    If processing has replaced the weathering, the model is the one beneath it.
    """
    path, table = cast(Path, own.model), config.processing
    summary = (path if path.is_dir() else path.parent) / SUMMARY
    rows = read_record(summary).get("processing", ()) if summary.exists() else ()
    if not any(row["status"] == "applied" for row in rows):
        survey = _raw_records(config, ProcessingConfig())[0]
        return survey, checked(model_for_survey(saved, survey), survey)
    if table == ProcessingConfig() and (used := summary.with_name("config.toml")).exists():
        table = load_config(used).processing
    survey, steps = _raw_records(config, table)
    with step("Processing"):
        done = process(survey, steps)
    for row in step_rows(done):
        if row["status"] == "applied":
            say(f"as for the model's run, {row['message']}")
    survey, model = done.survey, model_for_survey(saved, done.survey)
    if (delay := read_statics(summary.with_name("statics.csv"), survey)) is not None:
        survey = advanced(survey, delay)
        say("as for the model's run, residual statics were taken out")
    return survey, checked(without_weathering(model, done.weathering), survey)


def checked(model: MacroModel, survey: Survey) -> MacroModel:
    """The model, with a warning if it contradicts the records."""
    with step("Checking the model against the records"):
        doubts = model_doubts(model, measure_scales(survey), scan_stacking(survey))
    for doubt in doubts:
        warn(doubt)
    return model


def require_finite(traces: Any, what: str) -> None:
    """Refuse to write a result, held or stored, that has a NaN or an infinity."""
    count = math.prod(traces.shape[:-1])
    traces = traces if isinstance(traces, StoredTraces) else np.asarray(traces)
    for block in in_blocks(count, traces.shape[-1]):
        if not np.isfinite(take(traces, np.arange(*block.indices(count)))).all():
            raise InputError(
                f"{what} holds values that are no numbers, so nothing was written; check the model "
                "and the records for wild values"
            )


def _raw_records(config: Config, table: ProcessingConfig) -> tuple[Survey, list[AbstractStep]]:
    if config.synthetic is not None:
        return modelled_records(config.synthetic)[0], build_steps(table, config.synthetic.dt)
    alone = ComputeConfig(memory=config.compute.memory)
    read, steps = read_records(cast(DataConfig, config.data), table, alone)
    for doubt in read.description.warnings:
        warn(doubt)
    return read.survey, steps


def muted(
    survey: Survey, scales: Scales, velocity: float | None, band: tuple[float, float] | None = None
) -> Survey:
    """The records at their own amplitude, muted as `condition` would, and in a `band` if given."""
    mute, count = mute_times(survey, scales, velocity), survey.traces.shape[-1]
    times, length = (
        survey.t0 + survey.dt * np.arange(count),
        fft.next_fast_len(3 * count // 2, True),
    )

    def block(records: np.ndarray, shots: np.ndarray) -> np.ndarray:
        late = (times - mute[shots, :, None]).astype(records.dtype)
        records = records * mute_taper(late, scales.period)
        if band is None:
            return records
        response = band_taper(fft.rfftfreq(length, survey.dt), *band).astype(records.dtype)
        return fft.irfft(fft.rfft(records, length) * response, length)[..., :count]

    return replace(survey, traces=map_shots(survey, block))


def axis(ends: tuple[float, float], step: float, name: str) -> Float[np.ndarray, " position"]:
    """The multiples of `step` from one end to the other, m."""
    first, last = np.ceil(ends[0] / step - 1e-6), np.floor(ends[1] / step + 1e-6)
    if not 1 <= last - first < _MOST_POSITIONS:
        raise InputError(
            f"{name} from {ends[0]:g} to {ends[1]:g} m in steps of {step:g} m makes "
            f"{max(last - first + 1, 0):,.0f} position(s); give a --{name}-range and a "
            f"--d{'z' if name == 'z' else 'x'} that make 2 to {_MOST_POSITIONS:,}"
        )
    return step * np.arange(int(first), int(last) + 1)


def ranges(own: ExtrapolationConfig, survey: Survey) -> list[tuple[float, float]]:
    """The wanted x, and in 3-D y, as users see them; by default those of the midpoints."""
    stations, origin = np.asarray(survey.stations, float)[:, :-1], user_origins(survey)
    if own.y_range is not None and len(origin) == 1:
        raise InputError("y_range is for a 3-D survey, and this is a line; leave it out")
    ends = stations[survey.receiver_station] + stations[np.asarray(survey.source_station), None]
    midpoints, found = origin + ends[np.asarray(survey.live)] / 2, []
    axes = zip("xy", (own.x_range, own.y_range), midpoints.T, (origin + stations).T, strict=False)
    for name, given, middle, at in axes:
        slack = 1e-6 * np.ptp(at)
        if given is not None and (given[0] < at.min() - slack or given[1] > at.max() + slack):
            raise InputError(
                f"{name} from {given[0]:g} to {given[1]:g} m leaves the "
                f"{'line' if len(origin) == 1 else 'area'}, which spans {at.min():.8g} to "
                f"{at.max():.8g} m; give a --{name}-range within it, as in layers.csv"
            )
        found.append(given or (float(middle.min()), float(middle.max())))
    return found


def user_origins(survey: Survey) -> Float[np.ndarray, " axis"]:
    """What to add to each local horizontal coordinate for that of layers.csv, m."""
    frame = survey.frame
    return np.array(frame.origin if survey.stations.shape[1] == 3 else [frame.line_origin])


def local_axes(own: ExtrapolationConfig, survey: Survey, step: float) -> list[np.ndarray]:
    """Local x, and in 3-D y, at round values within the `ranges`, m."""
    each = zip(ranges(own, survey), "xy", user_origins(survey), strict=False)
    return [axis(ends, step, name) - origin for ends, name, origin in each]


def refuse_keys(own: ExtrapolationConfig, keys: str, reason: str) -> None:
    """Refuse those of these keys that are set."""
    if given := [key for key in keys.split() if getattr(own, key)]:
        raise InputError(f"{', '.join(given)} cannot be used {reason}; leave that out")


def datum_depths(own: RedatumConfig, model: MacroModel, x: np.ndarray) -> np.ndarray:
    """The depth, at local `x`, of a datum that is level or follows a boundary, m."""
    if own.boundary is None:
        return np.full(len(x), own.depth)
    if own.boundary > model.layers:
        raise InputError(f"the model has no boundary {own.boundary}; give 1 to {model.layers}")
    return np.asarray(model.depths(x), float)[own.boundary - 1]


def time_left(survey: Survey, arrivals: Arrivals) -> float:
    """How long the records go on after the first wave returns from the datum, s."""
    left = float(survey.times[-1]) - 2 * float(arrivals.time.min())
    if left <= 0:
        raise InputError(
            f"the records end {-left:.3g} s before any wave returns from the datum; give a "
            "shallower one"
        )
    return left
