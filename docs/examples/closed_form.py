"""Cox's closed-form updates against gradient descent, on one problem from 20 % too fast."""

import numpy as np
from small_line import VELOCITIES, line_problem, panels

import jaxvel

problem = line_problem(start=1.2 * VELOCITIES)
solvers = {
    "foci (4.18, 4.19)": jaxvel.FocusingUpdate(schedule="cascaded"),
    "image gathers (4.38)": jaxvel.ImageGatherUpdate(schedule="cascaded"),
    "L-BFGS": jaxvel.GradientUpdate(schedule="cascaded"),
}

figure, (left, right) = panels(2)
error = 0.0
for name, solver in solvers.items():
    result = jaxvel.invert(problem, solver)
    velocities = np.array([1.2 * VELOCITIES, *(entry.velocities for entry in result.history)])
    errors = 100 * np.abs(velocities / VELOCITIES - 1).max(axis=1)
    work = np.cumsum([0, *(entry.passes for entry in result.history)])
    print(f"{name}: {result.status}, within {errors[-1]:.2f} % after {work[-1]:.0f} passes")
    error = max(error, errors[-1] / 100)
    left.semilogy(errors, ".-")
    right.semilogy(work, errors, ".-", label=name)

left.set(xlabel="Round", ylabel="Worst velocity error (%)")
right.set(xlabel="Work (passes)")
right.legend(fontsize="small")
figure.savefig("closed_form.png")
