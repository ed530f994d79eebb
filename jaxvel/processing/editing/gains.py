"""Surface-consistent gains."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, spatial

from jaxvel.processing.base import AbstractStep, Finding, Processed
from jaxvel.processing.corrections import Scaling
from jaxvel.survey.blocks import host_offsets, measure_shots

_NEIGHBOURS = 9
_LEAST_FOLD = 3
_UNEVEN = 0.12  # rms of the log gains; geology alone gives a few hundredths
_SWEEPS = 4


@dataclass(frozen=True, kw_only=True)
class Gains(AbstractStep):
    """Evens out the strength of shots and the coupling of receivers.

    Each trace's log amplitude is split by medians into log A = s(shot) + r(receiver) + h(offset).
    What s and r share with the neighbouring stations may be geology, and stays.
    """

    name = "gains"

    def fit(self, records: Processed) -> Finding:
        survey = records.survey
        live, stations = np.asarray(survey.live), np.asarray(survey.stations, float)
        ramp = np.linspace(0, 1, survey.traces.shape[-1])
        size = measure_shots(survey, lambda block, _: np.abs(block) @ ramp, live.shape[1])
        live = live & (size > 0)
        offsets = host_offsets(survey)[live]
        width = max(records.scales.receiver_spacing, offsets.max() / 200, 1e-30)
        shot = np.broadcast_to(np.asarray(survey.source_station)[:, None], live.shape)[live]
        keys = np.rint(offsets / width), shot, np.asarray(survey.receiver_station)[live]
        groups = [np.unique(key, return_inverse=True, return_counts=True) for key in keys]
        left, terms = np.log(size[live]), [np.zeros(len(names)) for names, _, _ in groups]
        for _ in range(_SWEEPS):
            for term, (names, member, _) in zip(terms, groups, strict=True):
                change = np.asarray(ndimage.median(left, member, np.arange(len(names))))
                term += change
                left -= change[member]

        factor, figures = np.ones(live.shape), {}
        for kind, term, (names, member, fold) in zip(
            ("source", "receiver"), terms[1:], groups[1:], strict=True
        ):
            places = stations[names]
            nearest = spatial.KDTree(places).query(places, np.arange(_NEIGHBOURS)[: len(names)] + 1)
            rough = (term - np.median(term[nearest[1]], axis=1)) * (fold >= _LEAST_FOLD)
            figures[f"{kind}_rms_db"] = float(20 / np.log(10) * np.sqrt(np.mean(rough**2)))
            factor[live] *= np.exp(-rough)[member]
        found = "shots differ by {:.1f} dB rms and receivers by {:.1f} dB".format(*figures.values())
        if max(figures.values()) < 20 / np.log(10) * _UNEVEN and not self.forced:
            return Finding(found, figures=figures)
        return Finding(f"{found}, which was evened out", Scaling(factor), figures)
