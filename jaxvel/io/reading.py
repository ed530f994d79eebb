"""Shot records from files."""

from pathlib import Path

import numpy as np
import segyio

from jaxvel.io.options import ReadOptions
from jaxvel.survey import Frame, Survey


def read_survey(path: str | Path, options: ReadOptions | None = None) -> Survey:
    """Read a line along x from SEG-Y or .npz."""
    options = options or ReadOptions()
    if Path(path).suffix == ".npz":
        with np.load(path) as f:
            traces, dt, t0 = f["traces"], float(f["dt"]), float(f["t0"])
            x = np.stack([f["source_x"], f["receiver_x"]])
        surface = elevation = np.zeros_like(x)
    else:
        with segyio.open(path, ignore_geometry=True) as f:
            w = {b: f.attributes(b)[:].astype(float) for b in (29, 41, 45, 49, 69, 71, 73, 81, 109)}
            traces, dt, t0 = f.trace.raw[:], f.bin[3217] / 1e6, w[109][0] / 1e3
            unit = 0.3048 if f.bin[3255] == 2 else 1.0
        traces[w[29] > 1] = 0
        scalar = w[71] if options.coordinate_scalar is None else options.coordinate_scalar
        xy, z = (np.maximum(abs(s), 1) ** np.sign(s) * unit for s in (scalar, w[69]))
        x, surface = np.stack([w[73], w[81]]) * xy, np.stack([w[45], w[41]]) * z
        elevation = np.stack([w[45] - w[49], w[41]]) * z
    frame = Frame(origin=(float(x.min()), 0.0), datum=float(surface.max()))
    sources, receivers = np.stack([x - x.min(), frame.datum - elevation], axis=-1)
    return Survey.from_traces(traces, sources, receivers, dt=dt, t0=t0, frame=frame)
