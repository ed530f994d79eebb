import jax
import numpy as np


def taylor_order(function, at, steps=(2e-2, 5e-3, 1.25e-3), seed=0):
    """The order at which the first-order Taylor remainder falls: 2 if the gradient is right."""
    evaluate = jax.jit(jax.value_and_grad(function))
    value, gradient = evaluate(at)
    direction = np.random.default_rng(seed).normal(size=at.shape).astype(at.dtype)
    slope = (gradient * direction).sum()
    remainders = [abs(evaluate(at + h * direction)[0] - value - h * slope) for h in steps]
    return np.min(np.diff(np.log(remainders)) / np.diff(np.log(steps)))
