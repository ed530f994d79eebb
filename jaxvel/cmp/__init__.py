"""The midpoint methods, for lines: semblance, Dix, Hubral, replacement and deformation."""

from jaxvel.cmp.deformation import ProfileUpdate, correct_profile, deform, ray_parameter_gathers
from jaxvel.cmp.interpolation import interpolate_traces
from jaxvel.cmp.intervals import Intervals, dix, hubral
from jaxvel.cmp.moveout import inverse_nmo, nmo, residual_nmo, stack
from jaxvel.cmp.near_surface import replace_top_layer
from jaxvel.cmp.picking import Picks, measure_events, pick_spectra
from jaxvel.cmp.sorting import CmpGathers
from jaxvel.cmp.spectra import Spectra, velocity_spectra

__all__ = [
    "CmpGathers",
    "Intervals",
    "Picks",
    "ProfileUpdate",
    "Spectra",
    "correct_profile",
    "deform",
    "dix",
    "hubral",
    "interpolate_traces",
    "inverse_nmo",
    "measure_events",
    "nmo",
    "pick_spectra",
    "ray_parameter_gathers",
    "replace_top_layer",
    "residual_nmo",
    "stack",
    "velocity_spectra",
]
