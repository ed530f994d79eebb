"""From a [processing] table to steps, and from their findings to the summary."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxvel.app import console
from jaxvel.app.config.schema import ComputeConfig, DataConfig, ProcessingConfig
from jaxvel.errors import InputError
from jaxvel.io import read_and_describe
from jaxvel.io.seismic.components import read_and_describe_components, read_geophones
from jaxvel.io.seismic.reading import DescribedSurvey
from jaxvel.io.signature import read_signature
from jaxvel.processing import AbstractStep, Decomposition, Nodes, Processed, default_steps
from jaxvel.survey import Survey

_BEFORE = ("wavelet",)  # a decomposition, which takes the direct wave away
_AFTER = "hum", "bursts", "swell", "gains", "multiples", "residual_statics"


def read_records(
    source: DataConfig, table: ProcessingConfig, compute: ComputeConfig, budget: float | None = None
) -> tuple[DescribedSurvey, list[AbstractStep]]:
    """The records, and the steps that process them. A `budget`, in bytes, stands for `memory`."""
    memory = compute.bytes if budget is None else budget
    build_steps(table)  # the small files are checked first
    with console.step("Reading the records"):
        if table.wave is None:
            screen = not compute.distributed
            read = read_and_describe(source.path, source, memory=memory, screen=screen)
            steps = build_steps(table, read.survey.dt)
            geophones = partial(read_geophones, source.path, source, read.survey, memory, screen)
            return read, [_with_geophones(step, source, geophones) for step in steps]
        if compute.distributed:
            raise InputError(
                "components are decomposed by one process; write the waves with `jaxvel process "
                "--wave` first"
            )
        read, components = read_and_describe_components(source.path, source, memory)
    split = Decomposition(
        components=components,
        wave=table.wave,
        p_velocity=table.surface_p_velocity,
        s_velocity=table.surface_s_velocity,
        multiples=table.multiples != "off"
        and (table.mode == "auto" or table.multiples is not None),
    )
    steps = build_steps(table, read.survey.dt)
    named = {step.name: step for step in steps}
    others = [step for step in steps if step.forced and step.name not in _BEFORE + _AFTER]
    steps = [*map(named.__getitem__, _BEFORE), split, *others, *map(named.__getitem__, _AFTER)]
    return read, steps


def _with_geophones(
    step: AbstractStep, source: DataConfig, geophones: Callable[[], Survey | None]
) -> AbstractStep:
    """The nodes step with its second component. It needs hydrophones as the first."""
    if not isinstance(step, Nodes):
        return step
    if source.component is None:
        return replace(step, geophones=geophones)
    if step.forced:
        raise InputError("the nodes step needs the hydrophones; leave the component out")
    return replace(step, mode="off")


def build_steps(config: ProcessingConfig, dt: float | None = None) -> list[AbstractStep]:
    """The default chain, set as the table says. A value for a step turns that step on.

    A signature with times is resampled to the records' interval `dt`, s, if that is given.
    """
    signature = None
    if config.signature is not None:
        wavelet = read_signature(config.signature)
        signature = tuple((wavelet.samples if dt is None else wavelet.at_interval(dt)).tolist())
    values: dict[str, dict[str, Any]] = {
        "hum": {"frequencies": config.hum_frequencies},
        "swell": {"corner": config.swell_corner},
        "wavelet": {"delay": config.wavelet_delay, "signature": signature},
        "surface_waves": {"velocity": config.surface_wave_velocity},
    }
    steps = []
    for step in default_steps():
        given = {key: v for key, v in values.get(step.name, {}).items() if v is not None}
        usual = "on" if given else "auto" if config.mode == "auto" else "off"
        mode: Any = getattr(config, step.name, None) or usual
        steps.append(replace(step, mode=mode, **given))
    named = {step.name: step for step in steps}
    return [
        replace(step, editing=tuple(named[edit.name] for edit in step.editing))
        if isinstance(step, Nodes)
        else step
        for step in steps
    ]


def step_rows(processed: Processed | None) -> list[dict[str, Any]]:
    """What each step found, for JSON."""
    return [
        {
            "step": name,
            "status": finding.status,
            "message": finding.message,
            "figures": {key: np.asarray(v).tolist() for key, v in finding.figures.items()},
        }
        for name, finding in (processed.findings.items() if processed else ())
    ]


def step_warnings(processed: Processed | None) -> tuple[str, ...]:
    """The doubts that the steps leave."""
    findings = processed.findings.values() if processed else ()
    return tuple(finding.warning for finding in findings if finding.warning)
