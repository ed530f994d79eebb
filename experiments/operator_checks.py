"""Each operator against the Hankel function, its adjoint and its Taylor series.

python experiments/operator_checks.py [--operators NAME ...] [--figures FOLDER]

The Hankel function is that of a source 6 to 12 wavelengths deep. Also compares shot-record
redatuming with full prestack redatuming (Kinneging figure 15).
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.special import hankel2

from jaxvel.app.config.choices import OPERATORS
from jaxvel.model import MacroModel
from jaxvel.operators import AbstractOperator, RayOperator, develop, rayleigh_matrix
from jaxvel.redatuming import redatum
from jaxvel.survey import Survey

VELOCITY, DEPTH, FREQUENCIES = 2000.0, 600.0, (20.0, 30.0, 40.0)
X = np.linspace(-2400, 2400, 97)
ANGLES = np.degrees(np.arctan(np.abs(X) / DEPTH))
RANDOM = np.random.default_rng(0)


def on_level(x: np.ndarray, z: np.ndarray | float) -> np.ndarray:
    return np.stack(np.broadcast_arrays(x, z), axis=-1).astype(float)


def make(name: str, reach: float) -> AbstractOperator:
    kind = resolve_name(OPERATORS[name])
    if kind is RayOperator:
        return kind()
    return kind(frequency=20.0, velocity=VELOCITY, extent=(-reach, reach), depth=DEPTH)


def exact(x: np.ndarray, z: np.ndarray | float, frequency: float) -> np.ndarray:
    return -0.25j * hankel2(0, 2 * np.pi * frequency / VELOCITY * np.hypot(x, DEPTH - z))


def hankel_errors(name: str) -> np.ndarray:
    """The complex error at each station, in the worst of the frequencies."""
    along = np.linspace(-2500, 2500, 41)
    depths = [180 + 40 * np.sin(along / 400), 400 + 0.01 * along]
    model = MacroModel.from_layers(along, depths, 3 * [VELOCITY])
    if name == "Rayleigh II":
        x = np.arange(-6000, 6000, 20.0)
        nodes = on_level(x, 300 + 40 * np.sin(x / 400))
        taper = np.sin(np.pi / 2 * np.minimum((6000 - np.abs(x)) / 2000, 1)) ** 2
        fields = [
            rayleigh_matrix(model, nodes, on_level(X, 0), f) @ (taper * exact(*nodes.T, f))
            for f in FREQUENCIES
        ]
    else:
        operator, top = make(name, 2500.0), max(FREQUENCIES)
        table = develop(operator, model, [[0, DEPTH]], on_level(X, 0), max_frequency=top)
        green = eqx.filter_jit(lambda table, f: table.green(f).pressure[0])
        fields = [green(table, jnp.asarray(f)) for f in FREQUENCIES]
    return np.abs(np.array(fields) / [exact(X, 0, f) for f in FREQUENCIES] - 1).max(axis=0)


def small_case() -> tuple[MacroModel, np.ndarray, Survey]:
    x = np.linspace(-400, 400, 33)
    depths = [180 + 30 * np.sin(x / 200), 400 + 0.05 * x]
    model = MacroModel.from_layers(x, depths, [2100, 2500, 2900], gradients=[0.3, 0.5, 0])
    sources, receivers = (v.ravel() for v in np.meshgrid(x[::4], x))
    traces = RANDOM.standard_normal((len(sources), 32))
    survey = Survey.from_traces(traces, on_level(sources, 0), on_level(receivers, 0), dt=0.008)
    return model, on_level(x[8:-8:2], 520 + 0.1 * x[8:-8:2]), survey


def dot_error(linear: Callable, shape: tuple[int, ...]) -> float:
    """The relative difference between (Au)·v and u·(Aᵀv)."""
    u = jnp.asarray(RANDOM.standard_normal(shape))
    v = RANDOM.standard_normal(jax.eval_shape(linear, u).shape)
    product, adjoint = jax.jit(jax.value_and_grad(lambda u: jnp.vdot(linear(u), v)))(u)
    return abs(float(jnp.vdot(u, adjoint) / product) - 1)


def taylor_test(function: Callable, model: MacroModel) -> tuple[float, float]:
    """The order of the first-order remainder, and the error against a central difference."""
    depth, velocity = (RANDOM.standard_normal(v.shape) for v in (model.depth, model.log_velocity))
    gradient = RANDOM.standard_normal(model.gradient.shape)

    @jax.jit
    @jax.value_and_grad
    def along(step: jax.Array) -> jax.Array:
        return function(
            MacroModel(
                model.knots,
                model.depth + step * 50 * depth,
                model.log_velocity + step * 0.2 * velocity,
                model.gradient + step * gradient,
            )
        )

    steps = np.array([8e-3, 4e-3, 2e-3])
    value, slope = along(jnp.asarray(0.0))
    remainders = [abs(along(jnp.asarray(h))[0] - value - h * slope) for h in steps]
    central = (along(jnp.asarray(1e-4))[0] - along(jnp.asarray(-1e-4))[0]) / 2e-4
    return np.polyfit(np.log(steps), np.log(remainders), 1)[0], abs(float(slope / central) - 1)


def derivative_checks(name: str) -> tuple[float, ...]:
    model, points, survey = small_case()
    operator = make(name, 500.0)
    table = develop(operator, model, points, survey.stations, max_frequency=24.0)

    def redatumed(traces: jax.Array) -> jax.Array:
        records = eqx.tree_at(lambda s: s.traces, survey, traces)
        return redatum(records, table, band=(12.0, 24.0), duration=0.1).traces

    # A sum with random weights could have a slope near 0, against which any error looks large.
    target = np.exp(0.5j) * table.green(20.0).dipole

    def misfit(model: MacroModel) -> jax.Array:
        if table.waves is None:
            waves = develop(operator, model, points, survey.stations, max_frequency=24.0)
        else:  # without the rays that a table also holds, which take long to compile
            waves = operator.waves(
                model, table.points, table.stations, model.layer_at(points), 24.0
            )
        miss = waves.green(jnp.asarray(20.0)).dipole - target
        return (miss.real**2 + miss.imag**2).sum()

    return dot_error(redatumed, survey.traces.shape), *taylor_test(misfit, model)


def shots_against_matrices() -> float:
    model, points, survey = small_case()
    table = develop(RayOperator(), model, points, survey.stations, max_frequency=40.0)
    shots, whole = (
        redatum(survey, table, band=(5.0, 40.0), duration=0.2, prestack=True, by_shot=by).traces
        for by in (True, False)
    )
    return float(np.abs(shots - whole).max() / np.abs(whole).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--operators", nargs="+", default=[*OPERATORS, "Rayleigh II"])
    parser.add_argument("--figures", type=Path)
    args = parser.parse_args()
    jax.config.update(
        "jax_disable_most_optimizations", True
    )  # each program is small, and runs once

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for name in args.operators:
        errors = hankel_errors(name)
        widest = ANGLES[ANGLES[errors > 0.02].min(initial=90) > ANGLES].max(initial=0)
        line = f"{name:12} within 2 % to {widest:2.0f}°; {errors[ANGLES <= 45].max():.2%} to 45°"
        if name in OPERATORS:
            with jax.enable_x64(True):
                dot, order, miss = derivative_checks(name)
            line += f"; dot test {dot:.0e}; Taylor order {order:.2f}, slope off by {miss:.0e}"
        print(line, flush=True)
        axes.semilogy(np.sign(X) * ANGLES, 100 * errors, label=name)
    print(f"shot by shot against whole matrices: {shots_against_matrices():.0e} in float32")
    if args.figures:
        axes.axhline(2, color="k", linestyle=":")
        axes.set(xlabel="angle, degrees", ylabel="error against the Hankel function, %")
        axes.legend(ncols=2)
        args.figures.mkdir(parents=True, exist_ok=True)
        figure.savefig(args.figures / "operator-errors.png", dpi=110)


if __name__ == "__main__":
    main()
