"""The shift-and-sum kernel; CDP gathers, focus panels, image gathers and migration."""

from jaxvel.redatuming.gathers import Gathers
from jaxvel.redatuming.imaging import (
    CdpGathers,
    FocusPanel,
    cdp_gathers,
    datum_line,
    focus_panel,
    image_gathers,
    migrate,
)

__all__ = [
    "CdpGathers",
    "FocusPanel",
    "Gathers",
    "cdp_gathers",
    "datum_line",
    "focus_panel",
    "image_gathers",
    "migrate",
]
