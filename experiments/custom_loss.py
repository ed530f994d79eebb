"""A loss and an optimiser schedule of your own, with no change to jaxvel.

python experiments/custom_loss.py RECORDS [--start VELOCITY]
"""

import argparse

import jax
import jax.numpy as jnp
import optax

import jaxvel
from jaxvel.redatuming import Gathers


class RobustSpread(jaxvel.AbstractLoss):
    """Each trace's distance from its gather's mean, with outliers played down."""

    scale: float = 0.5

    def __call__(self, gathers: Gathers) -> jax.Array:
        trust = gathers.phase_trust  # [point, shot]
        mean = gathers.stack / (trust.sum(axis=1, keepdims=True) + 1e-9)
        miss = gathers.traces - mean[:, None]  # [point, shot, lag], complex
        distance = ((miss.real**2 + miss.imag**2) * gathers.window).sum(axis=-1)
        return (trust * jnp.log1p(distance / self.scale)).sum() / (trust.sum() + 1e-9)


STEPS = 30
schedule = optax.warmup_cosine_decay_schedule(0.02, 0.2, warmup_steps=3, decay_steps=STEPS)
solver = jaxvel.GradientUpdate(optax.adam(schedule, b1=0.5), loss=RobustSpread(), steps=STEPS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("records", help="a file of shot records")
    parser.add_argument("--start", type=float, help="start velocity, m/s; by default from Dix")
    arguments = parser.parse_args()
    survey = jaxvel.read_survey(arguments.records)
    result = jaxvel.invert(jaxvel.Problem.from_survey(survey, start=arguments.start), solver)
    velocities = ", ".join(f"{v:.0f}" for v in result.history[-1].velocities)
    print(f"{result.status} after {len(result.history)} rounds: {velocities} m/s")


if __name__ == "__main__":
    main()
