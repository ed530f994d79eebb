"""Self-contained HTML pages. Every value is escaped, and figures and scripts are embedded."""

import base64
import hashlib
import io
import math
from importlib import resources
from typing import Any

import jinja2
import numpy as np
from jaxtyping import Float
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from PIL import Image

from jaxvel.app.report.figures.style import DPI
from jaxvel.io.text import shown

_LEVELS = 64  # of a picture that a script draws


def render(template: str, *, scripts: tuple[str, ...] = (), **content: Any) -> str:
    """Fill a file of `templates/`. The page may run the named `scripts` there, and no others."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxvel.app.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {f.__name__: f for f in (embedded, number, deviation, shown)}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    folder = resources.files("jaxvel.app.report") / "templates"
    sources = [(folder / name).read_text(encoding="utf-8") for name in scripts]
    hashed = {base64.b64encode(hashlib.sha256(s.encode()).digest()).decode(): s for s in sources}
    return environment.get_template(template).render(scripts=hashed, **content)


def number(value: float | None, digits: int = 4) -> str:
    """At least `digits` significant digits, with no exponent; a dash for what is unknown."""
    if value is None or not math.isfinite(value):
        return "–"
    decimals = digits - 1 - math.floor(math.log10(abs(value))) if value else 0
    return f"{value:.{min(max(decimals, 0), 9)}f}"


def deviation(value: float | None) -> str:
    """Two digits of a standard deviation or an error. It is never 0: nothing is known exactly."""
    if value is None or not 0 < value < math.inf:
        return "?"
    return number(value, 2) if value >= 1e-6 else f"{value:.1e}"


def embedded(figure: Figure, *, photographic: bool = False) -> str:
    """A figure as an image's source. A `photographic` one is a JPEG, a fifth of the size."""
    buffer, kind = io.BytesIO(), "jpeg" if photographic else "png"
    options = {"quality": 88, "subsampling": 0} if photographic else {"compress_level": 3}
    figure.savefig(buffer, format=kind, dpi=DPI, pil_kwargs=options)
    return _source(buffer, kind)


def embedded_levels(values: Float[np.ndarray, "row column"], colours: Colormap) -> str:
    """Values from 0 to 1 as an image's source, with one pixel for each."""
    picture = Image.fromarray(np.rint(_LEVELS * values).astype(np.uint8, order="C"))
    picture.putpalette(colours(np.linspace(0, 1, _LEVELS + 1), bytes=True)[:, :3].tobytes())
    picture.save(buffer := io.BytesIO(), "png", compress_level=3)
    return _source(buffer, "png")


def _source(buffer: io.BytesIO, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
