"""A top layer from a table of its base, such as a bathymetry or a refraction survey."""

from pathlib import Path

import numpy as np

from jaxvel.errors import InputError
from jaxvel.io.tables import read_table
from jaxvel.io.text import shown
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import require_line
from jaxvel.survey import Survey

_MOST_KNOTS = 512


def read_base(path: Path, survey: Survey, velocity: float) -> MacroModel:
    """One layer in the survey's frame, from x and depth as in layers.csv."""
    require_line(survey.stations, work="midpoint analysis")
    table = read_table(
        path,
        required=("x", "depth"),
        aliases={"z_base": "depth", "z": "depth"},
        quantities={"x": "length", "depth": "length"},
        sparse=["depth"],
    )
    order, origin = np.argsort(table["x"]), survey.frame.line_origin
    x, depth = table["x"][order], table["depth"][order]
    if len(twice := x[1:][np.diff(x) == 0]):
        raise InputError(f"{shown(path)} has two depths at x = {twice[0]:.7g}; keep one")
    if not (depth > 0).all():
        raise InputError(
            f"{shown(path)} has a depth of {depth.min():g}; give metres below the datum"
        )
    along = np.asarray(survey.stations, float)[:, 0] + origin
    if len(x) < 2 or x[0] >= along.max() or x[-1] <= along.min():
        raise InputError(
            f"{shown(path)} does not describe the line from x = {along.min():.7g} to "
            f"{along.max():.7g} m; give two or more depths along it"
        )
    knots = int(np.clip(np.ptp(x) / np.median(np.diff(x)) + 3, 32, _MOST_KNOTS))
    return MacroModel.from_layers(x - origin, [depth], [velocity], knots=knots)
