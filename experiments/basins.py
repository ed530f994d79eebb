"""Convergence basins: each solver from starts that are 40 % too slow to 60 % too fast.

python experiments/basins.py [--seed N]
"""

from solver_study import SOLVERS, command_line, print_head, print_row, run, true_velocities

import jaxvel
from jaxvel.app.report.figures.style import FONT, colour, grid, label, save_figure

STARTS = -40, -20, 0, 20, 40, 60  # percent, in every layer


def main() -> None:
    case, path = command_line(__doc__, "basins")
    solvers = SOLVERS | {"image-gather, al-yahya": jaxvel.ImageGatherUpdate(equation="al-yahya")}
    problem = jaxvel.Problem.from_survey(case.survey, layers=case.model.layers)

    print("Worst layer's velocity error, % (redatuming passes)\n")
    print_head("Start", *solvers)
    rows = []
    for start in STARTS:
        started = problem.with_start(list(true_velocities(case) * (1 + start / 100)))
        rows.append([run(case, started, solver) for solver in solvers.values()])
        print_row(f"{start:+d} %", *rows[-1])

    figure, ((errors, work),) = grid(1, 2, 3.2)
    for k, name in enumerate(solvers):
        errors.semilogy(STARTS, [row[k].error for row in rows], "o-", color=colour(k))
        work.plot(STARTS, [row[k].passes for row in rows], "o-", color=colour(k), label=name)
    label(errors, "Start error (%)", "Worst velocity error (%)")
    label(work, "Start error (%)", "Redatuming passes")
    errors.set_ylim(0.01, 100)
    work.set_ylim(bottom=0)
    errors.legend(*work.get_legend_handles_labels(), fontsize=FONT - 1)
    save_figure(path, figure)


if __name__ == "__main__":
    main()
