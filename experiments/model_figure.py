"""A run's velocity and boundaries beside the true grid, as in docs/gallery.md.

python experiments/model_figure.py RUN TRUTH.npz OUT.png
"""

import sys
from pathlib import Path

import numpy as np

import jaxvel
from jaxvel.app.report.figures.style import grid, label, save_figure, show
from jaxvel.app.runs.grid_scoring import TrueGrid

run, truth = jaxvel.load_run(sys.argv[1]), TrueGrid.read(Path(sys.argv[2]))
x, z = truth.x - run.frame.line_origin, run.frame.datum - truth.elevation
figure, axes = grid(1, 2, 3.8, gaps=(0.6, 0), right=0.91)
panels = {"truth": truth.velocity, "jaxvel": np.asarray(run.model.sample(x, z))}
is_ground = truth.velocity > 0
style = {"cmap": "viridis", "vmin": truth.velocity[is_ground].min(), "vmax": truth.velocity.max()}
for cell, (title, velocity) in zip(axes[0], panels.items(), strict=True):
    image = show(cell, np.where(is_ground, velocity, np.nan), truth.x, z, **style)
    label(cell, "x (m)", "depth (m)" * (title == "truth"), title)
axes[0, 1].plot(truth.x, np.asarray(run.model.depths(x)).T, "k", linewidth=0.8, scaley=False)
figure.colorbar(image, cax=axes[0, 1].inset_axes((1.03, 0, 0.04, 1)), label="velocity (m/s)")
save_figure(Path(sys.argv[3]), figure)
