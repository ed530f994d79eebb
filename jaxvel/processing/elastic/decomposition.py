"""Decomposition of multi-component records into P and S waves at a free surface (Cox 5.2).

Each shot is filtered alone in the wavenumber domain, so a wave is taken to leave with the slowness
at which it returns, as it does under level layers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from jaxtyping import Complex
from scipy import optimize

from jaxvel.errors import InputError
from jaxvel.processing.base import AbstractStep, Finding, Processed
from jaxvel.processing.corrections import Subtraction
from jaxvel.processing.elastic.multiples import Elimination
from jaxvel.processing.elastic.plane_waves import FreeSurface, Plane
from jaxvel.survey import Components, Survey
from jaxvel.survey.blocks import host_offsets, map_shots, read_shots, spread_shots
from jaxvel.survey.scales import analytic_band, default_band
from jaxvel.survey.signals import ramp

_TRIAL_SHOTS = 4
_SINES = {"p": (0.6, 0.9), "s": (0.55, 0.8)}  # between which steep waves fade out
_EDGE = 3.5  # wavelengths of the Rayleigh wave over which a spread's ends are tapered
_RATIOS = 1.55, 4.0  # of α to the Rayleigh wave's velocity
_TRIALS = 1500
_LEFT = 0.1  # share of the surface waves' energy that may survive the right weights


@dataclass(frozen=True, kw_only=True)
class Decomposition(AbstractStep):
    """Replaces the records by the P-P or the S-S waves of their components.

    The velocities at the surface come from the direct P wave and the ground roll. The relative sign
    of the two geophones is the one that cancels the ground roll.

    With one kind of source only the geophones are decomposed.

    Attributes:
        components: Of which the first is the survey that is being processed.
        wave: `p` or `s`.
        p_velocity: At the surface, m/s; give it together with the next, or neither.
        s_velocity: Likewise.
        multiples: Whether to subtract surface multiples, given both sources and a split spread.
    """

    components: Components
    wave: Literal["p", "s"] = "p"
    p_velocity: float | None = None
    s_velocity: float | None = None
    multiples: bool = True
    name: ClassVar[str] = "decomposition"
    areal: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        alpha, beta = self.p_velocity, self.s_velocity
        if self.wave not in _SINES:
            raise InputError(f"the wave is {self.wave!r}; choose p or s")
        if (alpha is None) != (beta is None) or (alpha and not 0 < (beta or 0) < 0.866 * alpha):
            raise InputError(
                f"the surface velocities are {alpha} and {beta}; give both or neither, in m/s and "
                "with S below 0.866 of P"
            )

    def fit(self, records: Processed) -> Finding:
        survey, first = records.survey, self.components.surveys[0]
        if first.traces.shape != survey.traces.shape or not records.scales.receiver_spacing:
            raise InputError("the records are not the first of the components; give those")
        surveys = [survey, *map(records.replay, self.components.surveys[1:])]
        plane, period = Plane(survey, records.scales), records.scales.period
        trial = spread_shots(survey, _TRIAL_SHOTS)
        spectra = plane.spectra(
            np.stack([plane.gridded(read_shots(v, trial), trial) for v in surveys])
        )
        if self.p_velocity and self.s_velocity:
            alpha, beta = self.p_velocity, self.s_velocity
        else:
            alpha, beta = _surface_velocities(survey, surveys[1], period)
        left, sign = min((_left(spectra[:2], plane.slowness, alpha, beta, s), s) for s in (1, -1))

        # Reciprocity fixes the sign and the size of the in-line source.
        factors = np.array([1.0, sign, 1, sign], np.float32)[: len(surveys)]
        if len(surveys) == 4:
            ratio = np.linalg.norm(spectra[1]) / (np.linalg.norm(spectra[2]) + 1e-30)
            factors[2:] *= -sign * ratio * np.sign(np.vdot(spectra[1], spectra[2]).real)
        surface, wave = FreeSurface.of(plane.slowness, alpha, beta), "ps".index(self.wave)
        weights = self._weights(surface, plane.slowness, alpha, beta)

        def responses(shots: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
            """Each shot's waves [up, down, node, time]."""
            each = [
                plane.gridded(read_shots(v, shots), shots, _EDGE * beta * period) for v in surveys
            ]
            for shot, own in zip(
                shots, np.stack(each, axis=1) * factors[:, None, None], strict=True
            ):
                yield plane.traces((weights * plane.spectra(own)).sum(axis=2)), shot

        figures: dict[str, float] = {
            "p_velocity": alpha,
            "s_velocity": beta,
            "ground_roll_left": left,
        }
        figures["shear"] = self.wave == "s"
        message = (
            f"the {self.wave.upper()}-{self.wave.upper()} waves were taken from {len(surveys)} "
            f"components, with {alpha:.0f} and {beta:.0f} m/s at the surface"
        )
        ends = plane.offsets[trial][:, [0, -1]] * [-1, 1]
        elimination = None
        if self.multiples and len(surveys) == 4 and (ends.min(axis=1) > ends.max(axis=1) / 2).all():
            options = (alpha, beta), period, list(responses(trial))
            elimination = Elimination(plane, surface.reflection, *options)
            figures["multiples_share"] = elimination.gain
            message += f"; surface multiples held {elimination.gain:.0%} of the gained energy"

        def removed(block: np.ndarray, shots: np.ndarray) -> np.ndarray:
            kept = [
                own[wave, wave % own.shape[1]]
                - (elimination(own, shot, wave) if elimination else 0)
                for own, shot in responses(shots)
            ]
            return block - plane.records(np.array(kept), shots)

        doubt = (
            f"the decomposition leaves {left:.0%} of the surface waves, so P and S waves may still "
            "be mixed; give surface_p_velocity and surface_s_velocity"
        )
        correction, warning = (
            Subtraction(map_shots(survey, removed)),
            doubt if left > _LEFT else None,
        )
        return Finding(message, correction, figures, warning=warning, details=(alpha, beta)[wave])

    def _weights(
        self, surface: FreeSurface, p: np.ndarray, alpha: float, beta: float
    ) -> Complex[np.ndarray, "up down component k f"]:
        """Tapered to the waves that travel steeply enough. One source has one downgoing wave."""
        limits = np.array(list(_SINES.values())).T[..., None, None]
        taper = ramp(
            (limits[1] - np.multiply.outer([alpha, beta], np.abs(p))) / np.ptp(limits, axis=0)
        )
        if self.components.vertical_force and self.components.inline_force:
            weights = np.einsum("kfug,kfsd->udsgkf", surface.upgoing, surface.force)
            weights = (
                weights.reshape(2, 2, 4, *p.shape) * np.minimum(taper[:, None], taper)[:, :, None]
            )
            return weights.astype(np.complex64)
        # A force sends the other kind of wave to its two sides with opposite signs.
        if (self.wave == "s") == bool(self.components.vertical_force):
            taper = taper * np.tanh(10 * p * beta)
        weights = np.moveaxis(surface.upgoing, (2, 3), (0, 1)) * taper[:, None]
        return weights[:, None].astype(np.complex64)


def _surface_velocities(vertical: Survey, inline: Survey, period: float) -> tuple[float, float]:
    """α from the direct P wave, and then β from the Rayleigh wave's velocity c:

    (2 - c² / β²)² = 4 √(1 - c² / α²) √(1 - c² / β²).
    """
    shots, times = spread_shots(vertical, _TRIAL_SHOTS), np.asarray(vertical.times)
    offsets = host_offsets(vertical)[shots][np.asarray(vertical.live)[shots], None]

    def clearest(survey: Survey, slownesses: np.ndarray, before: np.ndarray | float) -> float:
        """The velocity of the loudest straight event through the origin."""
        traces = read_shots(survey, shots)[np.asarray(survey.live)[shots]]
        envelope = np.abs(analytic_band(traces, survey.dt, default_band(period))) * (times < before)
        envelope /= envelope.max(axis=1, keepdims=True) + 1e-30
        each = zip(offsets, envelope, strict=True)
        score = sum(np.interp(x * slownesses, times, v, right=0) * x for x, v in each)
        return float(1 / slownesses[np.argmax(score)])

    slownesses = np.geomspace(period, 4 * times[-1], _TRIALS) / offsets.max()
    rayleigh = clearest(vertical, slownesses, np.inf)
    slownesses = np.linspace(1 / _RATIOS[0], 1 / _RATIOS[1], _TRIALS) / rayleigh
    alpha = clearest(inline, slownesses, offsets / rayleigh - 1.5 * period)

    def miss(ratio: float) -> float:
        return (2 - ratio) ** 2 - 4 * np.sqrt((1 - ratio) * (1 - (rayleigh / alpha) ** 2))

    return alpha, rayleigh / optimize.brentq(miss, 0.5, 1) ** 0.5


def _left(spectra: np.ndarray, p: np.ndarray, alpha: float, beta: float, sign: int) -> float:
    """The share of the waves around the Rayleigh wave's slowness that pass for upgoing ones."""
    slow = (np.abs(p) * beta > 1) & (np.abs(p) * beta < 1.25)
    weights = (FreeSurface.of(p[slow], alpha, beta).upgoing[:, 1] * [1, sign]).T
    passed = (weights[:, None] * spectra[:, :, slow]).sum(axis=0) / np.linalg.norm(weights, axis=0)
    return float(np.linalg.norm(passed) / (np.linalg.norm(spectra[:, :, slow]) + 1e-30)) ** 2
