"""P-P and S-S inversions of an elastic land line, and what decomposition does to a focus panel.

    python experiments/multicomponent.py [--folder runs/multicomponent]

The line has three layers under a free surface, and both vertical and in-line sources and geophones.
It is modelled once, into the folder. The figure corresponds to Cox's 5.8 and 5.13.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxvel
from jaxvel import synthetic
from jaxvel.app.cli import main as command
from jaxvel.app.runs.scoring import Truth, model_error
from jaxvel.redatuming import datum_line, focus_panel
from jaxvel.survey import Components, condition, measure_scales

X = np.linspace(-900, 2300, 17)
DEPTHS = [330 + 15 * np.sin(X / 450), 650 + 0.04 * (X - 700), 1030 - 25 * np.cos((X - 700) / 600)]
VELOCITIES = {"p": [2000, 2600, 3100, 3800], "s": [1150, 1420, 1800, 2250]}
DENSITIES, WAVELET = [2000, 2150, 2300, 2500], synthetic.Ricker(13.0)
MODELS = {k: jaxvel.MacroModel.from_layers(X, DEPTHS, v) for k, v in VELOCITIES.items()}
LIT = np.linspace(350, 1050, 29)


def records() -> Components:
    sources = np.arange(0, 1401, 70.0)[:, None] * [1, 0]
    receivers = synthetic.split_spread(sources, channels=144, spacing=15.0)
    options = {"densities": DENSITIES, "wavelet": WAVELET, "duration": 1.8, "dt": 0.004}
    return Components(
        *(
            synthetic.model_elastic_survey(*MODELS.values(), sources, receivers, force=f, **options)
            for f in ("vertical", "inline")
        )
    )


def draw(files: dict[str, Path], out: Path) -> None:
    """Focus panels in the true P model, at mid-line."""
    figure, z = Figure(figsize=(8, 5), layout="constrained"), np.arange(150, 1250, 8.0)
    for ax, (title, path) in zip(figure.subplots(1, 2, sharey=True), files.items(), strict=True):
        survey = jaxvel.read_survey(path)
        gained = condition(survey, measure_scales(survey), mute_velocity=2000.0).gained()
        x = 700 - survey.frame.line_origin
        model = jaxvel.MacroModel.from_layers(X - 700 + x, DEPTHS, VELOCITIES["p"])
        panel = focus_panel(gained, model, datum_line(model, x, z), max_lag=0.3)
        ax.pcolormesh(np.asarray(panel.lags), z, np.asarray(panel.envelope), cmap="magma")
        ax.plot(np.zeros(3), np.asarray(model.depths(np.array([x]))), "c+", markersize=14)
        ax.set(title=title, xlabel="Time (s)", ylim=z[[-1, 0]])
    figure.axes[0].set_ylabel("Depth (m)")
    figure.savefig(out, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path, default=Path("runs/multicomponent"))
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    if not (line := folder / "line.sgy").exists():
        jaxvel.write_survey(line, records())
    start = {"p": [], "s": ["--start-model", str(folder / "p"), "--poisson-ratio", "0.25"]}
    for wave, model in MODELS.items():
        words = [str(line), "--wave", wave, "--overwrite", "--out"]
        command(["invert", *words, str(folder / wave), *start[wave]])
        command(["process", *words, str(folder / f"{wave}.sgy")])
        found = jaxvel.load_model(folder / wave / "model.json")
        error = model_error(found.model, Truth.from_model(model, LIT), found.frame.line_origin)
        print(f"{wave.upper()} velocities: {error}")
    slow = "none,surface_waves=on"
    command(["process", str(line), "--processing", slow, "--overwrite", "--out", f"{folder}/z.sgy"])
    titles = "Vertical geophones, less ground roll", "P-P, less surface multiples"
    draw(
        dict(zip(titles, (folder / "z.sgy", folder / "p.sgy"), strict=True)), folder / "panels.png"
    )


if __name__ == "__main__":
    main()
