"""The inputs of redatuming and migration: a model, muted records and regular axes."""

import glob
import math
from pathlib import Path
from typing import cast

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxvel.app.config.files import load_config
from jaxvel.app.config.hints import model_for_survey, open_model
from jaxvel.app.config.inputs import modelled_records
from jaxvel.app.config.processing import build_steps, step_rows
from jaxvel.app.config.schema import (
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
from jaxvel.io import read_and_describe
from jaxvel.io.results.models import SavedModel
from jaxvel.io.text import shown
from jaxvel.model import MacroModel
from jaxvel.operators import Arrivals
from jaxvel.processing import process
from jaxvel.processing.near_surface.residual import advanced
from jaxvel.solvers.start import without_weathering
from jaxvel.survey import Reflections, Survey
from jaxvel.survey.conditioning import mute_taper
from jaxvel.survey.memory import require_memory
from jaxvel.survey.records import held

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


def stored_model(own: ExtrapolationConfig) -> SavedModel:
    """The model of a file or a run folder, with a warning if its run did not converge."""
    path = cast(Path, own.model)
    if not path.exists():
        raise InputError(f"{shown(path)} does not exist; run the inversion first, or give --model")
    path = path / "model.json" if path.is_dir() else path
    saved, summary = open_model(path), path.with_name(SUMMARY)
    of_run = path.suffix == ".json" and summary.exists()
    if of_run and (status := read_record(summary).get("status")) != "converged":
        warn(f"the status of the model's run is {status}; see its report before you use the result")
    return saved


def load_records(
    config: Config, own: ExtrapolationConfig, saved: SavedModel
) -> tuple[Survey, MacroModel]:
    """The config's records in memory, processed if those of the model's run were; and their model.

    If processing has replaced the weathering, the model is the one beneath it.
    """
    survey, path = _raw_records(config), cast(Path, own.model)
    summary = (path if path.is_dir() else path.parent) / SUMMARY
    rows = read_record(summary).get("processing", ()) if summary.exists() else ()
    if not any(row["status"] == "applied" for row in rows):
        return survey, model_for_survey(saved, survey)
    table = config.processing
    if table == ProcessingConfig() and (used := summary.with_name("config.toml")).exists():
        table = load_config(used).processing
    with step("Processing"):
        done = process(survey, build_steps(table))
    for row in step_rows(done):
        if row["status"] == "applied":
            say(f"as for the model's run, {row['message']}")
    survey, model = done.survey, model_for_survey(saved, done.survey)
    if (delay := read_statics(summary.with_name("statics.csv"), survey)) is not None:
        survey = advanced(survey, delay)
        say("as for the model's run, residual statics were taken out")
    return survey, without_weathering(model, done.weathering)


def _raw_records(config: Config) -> Survey:
    if config.synthetic is not None:
        return modelled_records(config.synthetic)[0]
    source = cast(DataConfig, config.data)
    with step("Reading the records"):
        read = read_and_describe(source.path, source)
    for doubt in read.description.warnings:
        warn(doubt)
    size = 16 * math.prod(read.survey.traces.shape)
    require_memory(size, what="holding the records", cure="use fewer shots")
    return held(read.survey)


def muted(survey: Survey, reflections: Reflections) -> Survey:
    """The records at their own amplitude and sampling, under the mute of their conditioned form."""
    taper = mute_taper(survey.times - reflections.mute[..., None], reflections.period)
    return eqx.tree_at(lambda s: s.traces, survey, survey.traces * taper)


def axis(ends: tuple[float, float], step: float, name: str) -> Float[np.ndarray, " position"]:
    """The multiples of `step` from one end to the other, m."""
    first, last = np.ceil(ends[0] / step - 1e-6), np.floor(ends[1] / step + 1e-6)
    if not 1 <= last - first < _MOST_POSITIONS:
        raise InputError(
            f"{name} from {ends[0]:g} to {ends[1]:g} m in steps of {step:g} m makes "
            f"{max(last - first + 1, 0):,.0f} position(s); give a --{name}-range and a "
            f"--d{name} that make 2 to {_MOST_POSITIONS:,}"
        )
    return step * np.arange(int(first), int(last) + 1)


def x_range(own: ExtrapolationConfig, survey: Survey) -> tuple[float, float]:
    """The wanted stretch of the line, with x as users see it; by default that of the midpoints."""
    origin = survey.frame.line_origin
    if own.x_range is None:
        midpoints = origin + np.asarray(survey.midpoints, float)[np.asarray(survey.live), 0]
        return float(midpoints.min()), float(midpoints.max())
    x = origin + np.asarray(survey.stations, float)[:, 0]
    slack = 1e-6 * np.ptp(x)
    if own.x_range[0] < x.min() - slack or own.x_range[1] > x.max() + slack:
        raise InputError(
            f"x from {own.x_range[0]:g} to {own.x_range[1]:g} m leaves the line, which spans "
            f"{x.min():.8g} to {x.max():.8g} m; give an --x-range within it, as in layers.csv"
        )
    return own.x_range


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
