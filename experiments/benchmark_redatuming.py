"""The rate of full prestack redatuming, beside this machine's matrix-product rate.

    python experiments/benchmark_redatuming.py [--stations 1024] [--points 768] [--samples 256]

A complex product counts as the usual 8 operations for each term, although 6 are done. Only the two
products of X = F P Fᵀ are counted, although the times also cover building F for each frequency and,
from traces to traces, the Fourier transforms and sorting. Run it on a quiet machine.
"""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from timing import best

from jaxvel.model import MacroModel
from jaxvel.operators import RayOperator, develop
from jaxvel.redatuming import redatum
from jaxvel.redatuming.frequency.datum import WRAP, redatum_spectra
from jaxvel.redatuming.frequency.inverse import InverseOperator
from jaxvel.redatuming.frequency.spectra import Band
from jaxvel.survey import Survey

DT, BAND, SIZE, LOOP = 0.004, (5.0, 60.0), 2048, 16


def measure(stations: int = 1024, points: int = 768, samples: int = 256) -> dict[str, float]:
    """Rates in GFLOP/s, and their shares of the matrix product's."""
    x = np.linspace(0, 6000, stations)
    model = MacroModel.from_layers(x[::8], [300 + 50 * np.sin(x[::8] / 500)], [2000, 2600])
    index = jnp.arange(stations, dtype=jnp.int32)
    random = np.random.default_rng(0)
    traces = jnp.asarray(random.standard_normal((stations, stations, samples), np.float32))
    positions = jnp.stack([jnp.asarray(x), jnp.zeros(stations)], axis=-1)
    receivers = jnp.tile(index, (stations, 1))
    survey = Survey(traces, positions, index, receivers, receivers >= 0, DT)
    datum = np.stack([np.linspace(500, 5500, points), np.full(points, 600)], axis=-1)
    table = develop(RayOperator(), model, datum, positions, max_frequency=BAND[1])

    square, multiply = (
        jnp.asarray(random.standard_normal((SIZE, SIZE), np.float32)),
        jax.jit(jnp.dot),
    )
    peak = 2 * SIZE**3 / 1e9 / best(lambda: multiply(square, square), 10)
    each = 8 * points * stations * (stations + points) / 1e9

    duration = DT * samples / 2
    band = Band.spanning(BAND, dt=DT, period=WRAP * DT * samples + duration).frequencies
    spectra = jnp.asarray(random.standard_normal((LOOP, 2, stations, stations), np.float32))
    inputs = (
        survey,
        InverseOperator.of(table, 60.0, None, "matched"),
        jnp.ones(stations),
        jnp.linspace(*BAND, LOOP),
        spectra,
    )
    loop = eqx.filter_jit(redatum_spectra)
    inner = LOOP * each / best(lambda: loop(*inputs, prestack=True, by_shot=False), 3)
    whole = (
        len(band)
        * each
        / best(
            lambda: redatum(survey, table, band=BAND, duration=duration, prestack=True).traces, 1
        )
    )
    return {
        "matrix_product_gflops": float(peak),
        "frequency_loop_gflops": float(inner),
        "frequency_loop_share": float(inner / peak),
        "traces_to_traces_gflops": float(whole),
        "traces_to_traces_share": float(whole / peak),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stations", type=int, default=1024, help="each is a shot and a receiver")
    parser.add_argument("--points", type=int, default=768)
    parser.add_argument("--samples", type=int, default=256)
    for name, value in measure(**vars(parser.parse_args())).items():
        print(f"{name:36}{value:8.2f}")


if __name__ == "__main__":
    main()
