"""Modelled surveys: finite differences, and wavelets placed at given times."""

from jaxvel.synthetic.acoustic import model_gridded_survey, model_survey
from jaxvel.synthetic.acquisition import end_on_spread, split_spread
from jaxvel.synthetic.elastic import model_elastic_survey
from jaxvel.synthetic.kinematic import kinematic_survey, plane_layer_times
from jaxvel.synthetic.noise import add_noise
from jaxvel.synthetic.wavelet import MinimumPhase, Ricker

__all__ = [
    "MinimumPhase",
    "Ricker",
    "add_noise",
    "end_on_spread",
    "kinematic_survey",
    "model_elastic_survey",
    "model_gridded_survey",
    "model_survey",
    "plane_layer_times",
    "split_spread",
]
