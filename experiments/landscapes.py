"""Loss landscapes: every loss against the middle layer's velocity, under the true overburden.

python experiments/landscapes.py [--seed N]

The layer's base either follows its reflection, as in the solvers, or stays at its true depth. The
records are redatumed afresh, at all angles, for every velocity.
"""

from dataclasses import replace
from pkgutil import resolve_name

import jax
import numpy as np
from solver_study import command_line, print_head, print_row, true_velocities

import jaxvel
from jaxvel.app.config.choices import LOSSES
from jaxvel.app.report.figures.style import FONT, colour, grid, label, save_figure
from jaxvel.redatuming import Gathers
from jaxvel.solvers import observe

LAYER = 1
ERRORS = np.arange(-40, 61, 2)  # percent


@jax.jit
def losses(gathers: Gathers) -> list[jax.Array]:
    return [resolve_name(name)()(gathers) for name in LOSSES.values()]


def basin(values: np.ndarray) -> tuple[int, int, int]:
    """The minimum downhill from the truth, and the ends of the slopes that lead to it."""
    least = int(np.abs(ERRORS).argmin())
    while True:
        near = range(max(least - 1, 0), min(least + 2, len(values)))
        if values[lower := min(near, key=values.__getitem__)] >= values[least]:
            break
        least = lower
    low = high = least
    while low > 0 and values[low - 1] > values[low]:
        low -= 1
    while high < len(values) - 1 and values[high + 1] > values[high]:
        high += 1
    return ERRORS[least], ERRORS[low], ERRORS[high]


def main() -> None:
    case, path = command_line(__doc__, "landscapes")
    problem = jaxvel.Problem.from_survey(case.survey, layers=case.model.layers)
    true = problem.with_start(list(true_velocities(case))).start

    found: dict[str, list] = {"base follows": [], "base held": []}
    for error in ERRORS:
        held = replace(true, log_velocity=true.log_velocity.at[LAYER].add(np.log1p(error / 100)))
        following = problem.map_migrated(held, range(LAYER, LAYER + 1))
        for rows, model in zip(found.values(), (following, held), strict=True):
            rows.append(losses(observe(problem, model, boundaries=LAYER + 1).gathers[LAYER]))
    curves = {mode: np.array(rows).T for mode, rows in found.items()}

    print("Velocity errors, %, from which the loss falls steadily (and where it is then least)\n")
    print_head("Loss", *curves)
    figure, axes = grid(2, 3, 4.6)
    for k, (name, panel) in enumerate(zip(LOSSES, axes.flat, strict=True)):
        basins = [basin(values[k]) for values in curves.values()]
        print_row(name, *(f"{low:+d} to {high:+d} ({least:+d})" for least, low, high in basins))
        for n, (mode, values) in enumerate(curves.items()):
            panel.plot(ERRORS, values[k], color=colour(n), label=mode)
        panel.axvline(0, color="grey", linewidth=0.5)
        label(panel, "Velocity error (%)" if k >= 3 else "", title=name)
    axes[0, 0].legend(fontsize=FONT - 1)
    save_figure(path, figure)


if __name__ == "__main__":
    main()
