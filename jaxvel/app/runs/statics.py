"""A run's statics, as a table and as a row of its summary."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxvel.io.tables import read_table, write_table
from jaxvel.model.horizontal import horizontal, parts
from jaxvel.processing import Processed, ResidualStatics
from jaxvel.solvers import Statics
from jaxvel.survey import Frame, Survey


def write_statics(
    path: Path,
    survey: Survey,
    frame: Frame,
    origin: complex,
    done: Processed | None,
    statics: Statics | None,
) -> None:
    """Write each station's delays; `origin` is added to its local position."""
    stations = np.asarray(survey.stations, float)
    x, number = horizontal(stations), np.arange(len(stations))
    columns: dict[str, Any] = dict(zip("xy", parts((x + origin).round(6)), strict=False))
    columns["z"] = stations[:, -1].round(6)
    if not frame.along_x:
        columns["easting"], columns["northing"] = frame.to_map(x).T.round(6)
    replaced: Any = (
        done and "weathering" in done.findings and done.findings["weathering"].correction
    )
    columns |= {
        "source": np.isin(number, survey.source_station).astype(int),
        "receiver": np.isin(number, survey.receiver_station).astype(int),
        "refraction": (replaced.delays if replaced else 0 * number).astype(np.float32),
        "residual": (0 * number if statics is None else statics.delay).astype(np.float32),
    }
    write_table(path, columns)


def read_statics(path: Path, survey: Survey) -> np.ndarray | None:
    """The table's residual statics, s; None if it has none, or is of other stations."""
    if not path.exists():
        return None
    table, stations = (
        read_table(path, required=("x", "residual")),
        np.asarray(survey.stations, float),
    )
    x = stations[:, 0]
    is_same = len(table["x"]) == len(x) and np.ptp(table["x"] - x) < 1e-4 * np.ptp(x)
    return table["residual"] if is_same and table["residual"].any() else None


def with_statics_row(rows: list[dict[str, Any]], statics: Statics | None) -> list[dict[str, Any]]:
    """The summary's rows of processing, with what the inversion found for residual statics."""
    if statics is None:
        return rows
    rms = float(np.sqrt(np.sum(statics.delay**2) / max(statics.used.sum(), 1)))
    before, after = statics.coherence_before, statics.coherence_after
    found = {
        "status": "applied" if rms else "not needed",
        "message": f"residual statics of {rms:.2g} s rms raised the coherence from {before:.2f} to "
        f"{after:.2f}"
        if rms
        else f"station delays do not align the gathers better; their coherence is {before:.2f}",
        "figures": {
            "rms": rms,
            "coherence_before": before,
            "coherence_after": after,
            "held_out_gain": statics.held_out_gain,
        },
    }
    return [row | found if row["step"] == ResidualStatics.name else row for row in rows]
