"""Sensitivity to noise, shot spacing and maximum offset, from a start that is 10 % too fast.

python experiments/sensitivity.py [--seed N]

Horizons are tracked afresh in each degraded survey. All runs use the full survey's knots.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from solver_study import SOLVERS, command_line, print_head, print_row, run, true_velocities

import jaxvel
from jaxvel.app.report.figures.style import FONT, colour, grid, label, save_figure
from jaxvel.synthetic import add_noise

NOISES = 0.25, 0.5, 1.0  # added rms, over the strongest reflection's amplitude
SHOT_STEPS = 2, 4, 6
OFFSET_SHARES = 2 / 3, 1 / 2, 1 / 3
NAMES = "analytic", "gradient", "image-gather"


def only(survey: jaxvel.Survey, kept: np.ndarray) -> jaxvel.Survey:
    """The survey with all other traces dead, which keeps its shape and the compiled programs."""
    live = np.asarray(survey.live) & kept
    return replace(survey, traces=survey.traces * live[..., None], live=jnp.asarray(live))


def main() -> None:
    case, path = command_line(__doc__, "sensitivity")
    survey, velocities, layers = case.survey, true_velocities(case), case.model.layers
    full = jaxvel.Problem.from_survey(survey, start=list(1.1 * velocities))
    offsets, shots = np.asarray(survey.offsets), np.arange(len(survey.traces))[:, None]
    spacing = float(np.median(np.diff(np.asarray(survey.sources)[:, 0])))

    def outcomes(name: str, records: jaxvel.Survey) -> list:
        problem = jaxvel.Problem.from_survey(records, layers=layers)
        start = problem.map_migrated(full.start, range(layers))
        problem = replace(problem, start=start, shots=full.shots)
        row = [run(case, problem, SOLVERS[name]) for name in NAMES]
        print_row(name, *row)
        return row

    def noisier(ratio: float) -> jaxvel.Survey:
        return add_noise(survey, ratio, wavelet=case.wavelet, direct_velocity=velocities[0], seed=0)

    studies = {
        "Added noise": (0, {ratio: noisier(ratio) for ratio in NOISES}),
        "Shot spacing (m)": (
            spacing,
            {step * spacing: only(survey, shots % step == 0) for step in SHOT_STEPS},
        ),
        "Maximum offset (m)": (
            offsets.max(),
            {
                offsets[near].max(): only(survey, near)
                for near in (offsets <= share * offsets.max() for share in OFFSET_SHARES)
            },
        ),
    }
    print("Worst layer's velocity error, % (redatuming passes)\n")
    print_head("Survey", *NAMES)
    whole = outcomes("As modelled", survey)
    figure, (axes,) = grid(1, 3, 3.0)
    for panel, (title, (first, surveys)) in zip(axes, studies.items(), strict=True):
        rows = [whole, *(outcomes(f"{title}: {v:g}", s) for v, s in surveys.items())]
        for k, name in enumerate(NAMES):
            errors, ink = [row[k].error for row in rows], colour(list(SOLVERS).index(name))
            panel.semilogy([first, *surveys], errors, "o-", color=ink, label=name)
        panel.set_ylim(0.01, 100)
        label(panel, title, "Worst velocity error (%)" if panel is axes[0] else "")
    axes[0].legend(fontsize=FONT - 1)
    save_figure(path, figure)


if __name__ == "__main__":
    main()
