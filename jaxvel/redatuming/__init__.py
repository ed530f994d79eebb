"""The shift-and-sum kernel; CDP gathers, focus panels, image gathers and migration."""

from jaxvel.redatuming.frequency.datum import Redatumed, redatum
from jaxvel.redatuming.frequency.elastic import migrate_elastic
from jaxvel.redatuming.frequency.marine import redatum_marine
from jaxvel.redatuming.frequency.migration import migrate_shots, migrate_target
from jaxvel.redatuming.kirchhoff.gathers import CdpGathers, Gathers
from jaxvel.redatuming.kirchhoff.imaging import (
    cdp_gathers,
    datum_line,
    image_gathers,
    migrate,
)
from jaxvel.redatuming.kirchhoff.panel import FocusPanel, focus_panel
from jaxvel.redatuming.kirchhoff.residual import ResidualMoveout, residual_moveout

__all__ = [
    "CdpGathers",
    "FocusPanel",
    "Gathers",
    "Redatumed",
    "ResidualMoveout",
    "cdp_gathers",
    "datum_line",
    "focus_panel",
    "image_gathers",
    "migrate",
    "migrate_elastic",
    "migrate_shots",
    "migrate_target",
    "redatum",
    "redatum_marine",
    "residual_moveout",
]
