"""Self-contained HTML pages. Every value is escaped, and figures are embedded."""

import base64
import math
from typing import Any

import jinja2
from matplotlib.figure import Figure

from jaxvel.app.report.figures.style import png
from jaxvel.io.text import shown


def render(template: str, **content: Any) -> str:
    """Fill a file of `templates/`. Its filter `embedded` turns a figure into an image's source."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxvel.app.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"embedded": _embedded, "number": number, "shown": shown}
    return environment.get_template(template).render(**content)


def number(value: float | None, digits: int = 4) -> str:
    """At least `digits` significant digits, with no exponent; a dash for what is unknown."""
    if value is None or not math.isfinite(value):
        return "–"
    decimals = digits - 1 - math.floor(math.log10(abs(value))) if value else 0
    return f"{value:.{min(max(decimals, 0), 9)}f}"


def _embedded(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()
