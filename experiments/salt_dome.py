"""A faulted reflector under a salt dome (Kinneging figures 12, 13 and 17), by finite differences.

python experiments/salt_dome.py [--operators NAME ...] [--out FOLDER]

Measures each operator's Green's functions against modelled ones, under the dome and at a caustic,
and then the reflector's depth after redatuming and migrating the target zone. The folder holds the
figures, and the modelled records for the next run.
"""

import argparse
import dataclasses
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.signal import hilbert

from jaxvel.app.config.building import build_operator
from jaxvel.app.imaging.inputs import muted
from jaxvel.io import read_survey, write_survey
from jaxvel.model import MacroModel
from jaxvel.operators import OperatorTable, develop
from jaxvel.operators.rays.shooting import shoot
from jaxvel.redatuming import migrate_target, redatum
from jaxvel.survey import Survey, measure_scales
from jaxvel.synthetic import Ricker, model_gridded_survey

PEAK, DT, BAND = 25.0, 0.004, (5.0, 65.0)
X = np.linspace(0, 2400, 97)
STATIONS = np.stack([np.arange(0, 2401, 15.0), np.zeros(161)], axis=1)
DATUM, HOST, BASEMENT = 800.0, 3000.0, 3600.0
FAULT, DEPTHS = 1250.0, (900.0, 980.0)
WAVELENGTH = HOST / PEAK


def dome() -> MacroModel:
    """Sediments, a salt dome on a thin salt layer, and the rock that holds the target."""
    top = 560 - 270 * np.exp(-(((X - 1200) / 380) ** 2))
    return MacroModel.from_layers(X, [130 + 0.02 * X, top, 680], [2000, 2500, 4000, HOST])


def syncline() -> MacroModel:
    """A slow basin, which focuses waves from below."""
    base = 330 + 170 * np.exp(-(((X - 1200) / 170) ** 2))
    return MacroModel.from_layers(X, [130 + 0.02 * X, base, 680], [2000, 2100, 3400, 3400])


GREEN_CASES = {"crest": (dome, 1200.0), "flank": (dome, 750.0), "caustic": (syncline, 1200.0)}


def modelled(model: MacroModel, sources: np.ndarray, *, target: bool) -> Survey:
    """Reflection records with the target, or Green's functions without it."""
    x, z = np.arange(0, 2401, 3.0), np.arange(-1.0, 1060, 2.0)
    velocity = np.array(model.sample(x, z))
    if target:
        velocity[z > np.where(x < FAULT, *DEPTHS)[:, None]] = BASEMENT
    record = {"wavelet": Ricker(PEAK), "duration": 1.4, "dt": DT, "line_source": not target}
    return model_gridded_survey(velocity, x, z, sources, STATIONS, **record)


@eqx.filter_jit
def spectra(table: OperatorTable, frequencies: jax.Array) -> jax.Array:
    return jax.lax.map(lambda f: table.green(f).pressure[0], frequencies)


def seismograms(table: OperatorTable, samples: int) -> np.ndarray:
    """The table's Green's functions, convolved with the Ricker wavelet."""
    f = np.fft.rfftfreq(samples, DT)
    inside = (f > 0) & (f <= BAND[1])
    ricker = 2 * f**2 / (np.sqrt(np.pi) * PEAK**3) * np.exp(-((f / PEAK) ** 2))
    green = np.zeros((len(STATIONS), len(f)), complex)
    green[:, inside] = spectra(table, jnp.asarray(f[inside])).T
    return np.fft.irfft(green * ricker / DT, samples)


def green_functions(survey: Survey, names: list[str], out: Path) -> None:
    """Errors in each trace's envelope peak, for stations within 45 degrees of the vertical."""
    scales, figure = measure_scales(survey), Figure(figsize=(13, 4), layout="constrained")
    for axes, (case, (make, x)) in zip(figure.subplots(1, 3), GREEN_CASES.items(), strict=True):
        model, point = make(), np.array([[x, DATUM]])
        fan = shoot(model, jnp.asarray(point), jnp.array([3]), jnp.linspace(-0.6, 0.6, 241), 0.0)
        touching = int((fan.caustics * fan.transmission > 0).sum())
        print(f"{case}: {touching} of 241 rays have touched a caustic")
        near = np.abs(STATIONS[:, 0] - x) <= DATUM
        true = np.asarray(modelled(model, point, target=False).traces[0])[near]
        peak = np.abs(hilbert(true)).max(axis=1)
        axes.plot(STATIONS[near, 0], peak, "k", linewidth=3, label="finite differences")
        for name in names:
            operator = build_operator(name, survey, scales, model, depth=DATUM)
            table = develop(operator, model, point, STATIONS, max_frequency=BAND[1])
            traces = seismograms(table, true.shape[1])[near]
            found = np.abs(hilbert(traces)).max(axis=1)
            print(
                f"  {name:12} amplitude: {np.linalg.norm(found - peak) / np.linalg.norm(peak):5.1%}"
                f" rms, {(found / peak - 1)[peak.argmax()]:+6.1%} on the strongest trace; waveform:"
                f" {np.linalg.norm(traces - true) / np.linalg.norm(true):5.1%} rms",
                flush=True,
            )
            axes.plot(STATIONS[near, 0], found, linewidth=1, label=name)
        axes.set(title=case, xlabel="x, m", ylabel="envelope peak", ylim=(0, 1.5 * peak.max()))
    axes.legend(fontsize="small")
    figure.savefig(out / "green-functions.png", dpi=100)


def fitted_fault(x: np.ndarray, depth: np.ndarray) -> float:
    """Where the step lies that best fits the picked depths."""

    def misfit(k: int) -> float:
        return sum(np.abs(side - np.median(side)).sum() for side in (depth[:k], depth[k:]))

    best = min(range(1, len(x)), key=misfit)
    return float(x[best - 1] + x[best]) / 2


def restoration(survey: Survey, names: list[str], out: Path) -> None:
    model, scales = dome(), measure_scales(survey)
    records = muted(survey, scales, None)
    along = np.arange(300, 2101, 15.0)
    points = np.stack([along, np.full_like(along, DATUM)], axis=1)
    x, z = np.arange(600, 1801, 10.0), np.arange(DATUM, 1100, 2.0)
    true = np.where(x < FAULT, *DEPTHS)
    stepping = build_operator("phase-shift", survey, scales, model)
    stepping = dataclasses.replace(stepping, velocity=HOST)

    figure = Figure(figsize=(12, 2.6 * (len(names) + 1)), layout="constrained")
    rows = figure.subplots(len(names) + 1, 2)

    def show(axes: object, values: np.ndarray, x: np.ndarray, bottom: float, top: float) -> None:
        clip, extent = np.percentile(np.abs(values), 99.7), (x[0], x[-1], bottom, top)
        axes.imshow(values.T, cmap="gray", vmin=-clip, vmax=clip, extent=extent, aspect="auto")

    rows[0, 0].imshow(model.sample(X, np.arange(0, 1100, 5.0)).T, extent=(0, 2400, 1100, 0))
    rows[0, 0].plot(x, true, "r")
    rows[0, 0].set(title="overburden and target", ylabel="z, m", aspect="auto")
    nearest = np.asarray(survey.offsets).argmin(axis=1)
    show(rows[0, 1], np.asarray(records.traces)[np.arange(len(nearest)), nearest], X, 1.4, 0)
    rows[0, 1].set(title="zero offset at the surface", ylabel="t, s", ylim=(1, 0))
    for name, (left, right) in zip(names, rows[1:], strict=True):
        operator = build_operator(name, survey, scales, model, depth=DATUM)
        table = develop(operator, model, points, survey.stations, max_frequency=BAND[1])
        data = redatum(records, table, band=BAND, duration=0.3)
        image = np.asarray(migrate_target(data, model, x, z, band=BAND, operator=stepping))
        depth = z[image.argmax(axis=1)]
        miss = np.abs(depth - true)[np.abs(x - FAULT) > WAVELENGTH / 4]
        print(
            f"{name:12} reflector within {miss.max():.0f} m ({np.sqrt(np.mean(miss**2)):.1f} m "
            f"rms), fault {fitted_fault(x, depth) - FAULT:+.0f} m; a quarter wavelength is "
            f"{WAVELENGTH / 4:.0f} m",
            flush=True,
        )
        show(left, np.asarray(data.traces), along, 0.3, 0)
        left.set(title=f"zero offset at the datum: {name}", ylabel="t, s")
        show(right, image, x, z[-1], z[0])
        right.plot(x, true, "r:")
        right.set(title=f"target image: {name}", ylabel="z, m")
    figure.savefig(out / "salt-dome.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--operators", nargs="+", default=["rays", "beams", "recursive"])
    parser.add_argument("--out", type=Path, default=Path("runs/salt-dome"))
    args = parser.parse_args()

    path = args.out / "records.npz"
    if not path.exists():
        write_survey(path, modelled(dome(), STATIONS[::2], target=True))
    survey = read_survey(path)
    green_functions(survey, args.operators, args.out)
    restoration(survey, args.operators, args.out)


if __name__ == "__main__":
    main()
