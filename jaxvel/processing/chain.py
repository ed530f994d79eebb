"""The default steps, and running a chain of steps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from jaxvel.errors import InputError
from jaxvel.processing.base import OFF, AbstractStep, Finding, Processed
from jaxvel.processing.editing.bursts import Bursts
from jaxvel.processing.editing.channels import Channels
from jaxvel.processing.editing.gains import Gains
from jaxvel.processing.editing.steady import Hum, Swell
from jaxvel.processing.multiples.internal import InternalMultiples
from jaxvel.processing.multiples.step import Multiples
from jaxvel.processing.near_surface.first_breaks import FirstBreaks
from jaxvel.processing.near_surface.residual import ResidualStatics
from jaxvel.processing.near_surface.surface_waves import SurfaceWaves
from jaxvel.processing.near_surface.weathering import Weathering
from jaxvel.processing.nodes.step import Nodes
from jaxvel.processing.wavelet.step import Wavelet
from jaxvel.survey import Survey, measure_scales
from jaxvel.survey.blocks import read_shots, spread_shots
from jaxvel.survey.processes import shared

Steps = Literal["auto", "none"] | Sequence[AbstractStep]


def default_steps() -> tuple[AbstractStep, ...]:
    """The chain that `auto` stands for."""
    return (
        Nodes(),
        Hum(),
        Bursts(),
        FirstBreaks(),  # before any zero-phase filter gives them forerunners
        Swell(),
        Channels(),
        Gains(),
        Multiples(),
        Wavelet(),
        Weathering(),
        SurfaceWaves(),
        InternalMultiples(),
        ResidualStatics(),
    )


def process(survey: Survey, steps: Steps = "auto") -> Processed:
    """Fit each step to what the steps before it have left, and apply those that are needed.

    Args:
        survey: Raw records. Under `jax.distributed` every process makes the same call.
        steps: The default chain, none, or steps of your own.
    """
    if isinstance(steps, str):
        if steps not in ("auto", "none"):
            raise InputError(f"processing is {steps!r}; choose auto or none, or give steps")
        steps = default_steps() if steps == "auto" else ()
    survey = shared(survey)
    records = Processed(survey, survey, measure_scales(survey))
    for step in steps:
        if step.mode == "off":
            finding = OFF
        elif survey.stations.shape[1] == 3 and not step.areal:
            finding = Finding("it works along a line, and the stations cover an area", skipped=True)
        else:
            finding = step.fit(records)
        repeats = sum(name.split("#")[0] == step.name for name in records.findings)
        name = f"{step.name}#{repeats + 1}" if repeats else step.name
        records = replace(records, findings={**records.findings, name: finding})
        if finding.correction is not None:
            survey = finding.correction(survey)
            if finding.correction.is_noise:
                is_same_layout = survey.live.shape == records.raw.live.shape
                middle = spread_shots(records.raw if is_same_layout else survey, 1)
                noise = (read_shots(records.survey, middle) - read_shots(survey, middle))[0]
                earlier = 0 if records.removed is None else records.removed
                records = replace(records, removed=earlier + noise)
            scales = measure_scales(survey)
            # Under a free surface the direct wave is too faint to be found anew for the mute.
            if velocity := finding.figures.get("direct_velocity", records.details("decomposition")):
                scales = replace(scales, direct_velocity=velocity, direct_delay=0.0)
            records = replace(records, survey=survey, scales=scales)
    return records
