"""The figures of the report, for notebooks and papers.

Each function draws on the matplotlib axes `ax`, or else on new ones, and returns them. Positions
on the axes are in SI units, with x as in layers.csv, whichever unit the labels show.
"""

from jaxvel.app.report.figures.focusing import focus_panel, image_gather, profile
from jaxvel.app.report.figures.layers import boundaries, interval_velocities
from jaxvel.app.report.figures.sections import image, section, stack
from jaxvel.app.report.pictures import depth_images

__all__ = [
    "boundaries",
    "depth_images",
    "focus_panel",
    "image",
    "image_gather",
    "interval_velocities",
    "profile",
    "section",
    "stack",
]
