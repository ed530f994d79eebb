"""What the solver studies share: one finite-difference survey, the solvers and the score."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from random_models import CACHE, Case, random_case

import jaxvel
from jaxvel.app.runs.scoring import Truth, model_error

SEED = 16  # three curved layers of constant velocity, under an end-on spread
SOLVERS = {
    "analytic": jaxvel.FocusingUpdate(),
    "gradient": jaxvel.GradientUpdate(),
    "hybrid": jaxvel.Hybrid(jaxvel.FocusingUpdate(), jaxvel.GradientUpdate()),
    "image-gather": jaxvel.ImageGatherUpdate(),
}


@dataclass(frozen=True)
class Outcome:
    """One inversion: its worst layer's velocity error in percent, its work and its status."""

    error: float
    passes: float
    status: str

    def __str__(self) -> str:
        status = "" if self.status == "converged" else f", {self.status}"
        return f"{self.error:.2f} ({self.passes:.0f}{status})"


def command_line(description: str, name: str) -> tuple[Case, Path]:
    """The case that the flags name, and where the figure goes."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--seed", type=int, default=SEED, help="seed of the random model")
    parser.add_argument("--cache", type=Path, default=CACHE, help="folder of modelled surveys")
    parser.add_argument("--figure", type=Path, default=Path(f"runs/{name}.png"))
    arguments = parser.parse_args()
    arguments.figure.parent.mkdir(parents=True, exist_ok=True)
    return random_case(arguments.seed, arguments.cache), arguments.figure


def true_velocities(case: Case) -> np.ndarray:
    """Each layer's mean velocity where the line is fully lit, m/s."""
    return _truth(case).velocity.mean(axis=1)


def run(case: Case, problem: jaxvel.Problem, solver: jaxvel.AbstractSolver) -> Outcome:
    """Invert and score."""
    result = jaxvel.invert(problem, solver)
    error = model_error(result.model, _truth(case)).worst_velocity
    return Outcome(error, result.passes, result.status)


def print_row(*cells: object) -> None:
    """One row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_head(*names: str) -> None:
    """The head of a Markdown table."""
    print_row(*names)
    print("|---" * len(names) + "|")


def _truth(case: Case) -> Truth:
    return Truth.from_model(case.model, np.linspace(*case.lit, 41))
