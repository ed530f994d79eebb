"""What is assumed of a model besides its moveout: smoothness, the water, wells and anisotropy.

The log velocity is smooth along the image's dips and nearly linear across them. Its vertical
changes are weighed by their size and not by their square, so that a few large ones are allowed.
Lengths are in wavelengths, which makes every weight a plain number.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from jaxvel.tomography.imaging.grid import Grid
from jaxvel.tomography.unknowns import Unknowns

DELTA_STD = 0.05  # of Thomsen's δ about 0, where no well fixes it
_ETA_STD = 0.15
_WATER_STD, _SURFACE_STD = 0.002, 0.02  # the second in each column
_LEVEL, _STRAIGHT, _STEP = 7.5, 9.0, 3.0  # weights of vertical slope, bend and step
_BLIND = 60.0  # that of a bend above the first reflections
_TREND = 0.9  # share of a layer's mean gradient that costs nothing
_GENTLE = 0.03  # change of log velocity over a wavelength, beyond which it costs less
_FALLING = 2.0  # times as dear is a velocity that falls with depth, as multiples would have it
_MIDDLE = 8.0  # depth at which the weights hold; resolution is finer above and coarser below
_DEEPER, _WIDER = 1.3, 0.5  # powers of the depth in the vertical and the lateral weights

Term = tuple[sparse.csr_array, np.ndarray | float, np.ndarray | float]  # matrix, weight, target


@dataclass(frozen=True)
class Well:
    """A layer's base depth (m) or interval velocity (m/s) at local `x`; `std` is relative."""

    x: float
    layer: int
    depth: float | None
    velocity: float | None
    std: float


@dataclass(frozen=True)
class Knowledge:
    """What the user or the first arrival tells.

    Attributes:
        water: The velocity of a top layer of water, m/s, or None.
        anisotropy: Whether the other layers are VTI.
        wells: Measurements in wells.
        surface: The first arrival's velocity, m/s, if it has travelled along the surface.
    """

    water: float | None = None
    anisotropy: bool = False
    wells: tuple[Well, ...] = ()
    surface: float | None = None


@dataclass(frozen=True)
class Penalty:
    """The cost |matrix · step - target|² of a step in the unknowns."""

    matrix: sparse.csr_array
    target: Float[np.ndarray, " term"]


def penalty(
    unknowns: Unknowns,
    knowledge: Knowledge,
    slope: Float[np.ndarray, "x z"],
    grid: Grid,
    bedded: Bool[np.ndarray, "layer z"],
    shallowest: float,
    smoothing: float,
    step: Float[np.ndarray, " unknown"],
) -> Penalty:
    """The prior, reweighted for the model after `step`; `smoothing` is its lateral weight.

    `slope` is the image's dip at the nodes, and `bedded` the rows at which a layer's own
    reflections can show its gradient. `shallowest` is the depth of the first reflections, m.
    """
    options = bedded, shallowest, smoothing, unknowns.values + step
    terms = _roughness(unknowns, slope, grid.wavelength, *options)
    terms += _known(
        unknowns, knowledge, np.interp(unknowns.field.axes[0], grid.origins, grid.surface)
    )
    weight = np.concatenate([np.broadcast_to(w, m.shape[0]) for m, w, _ in terms])
    target = np.concatenate([np.broadcast_to(t, m.shape[0]) for m, _, t in terms])
    matrix = sparse.diags_array(weight) @ sparse.vstack([m for m, _, _ in terms], format="csr")
    return Penalty(matrix, weight * target - matrix @ unknowns.values)


def _roughness(
    unknowns: Unknowns,
    slope: np.ndarray,
    wavelength: float,
    bedded: Bool[np.ndarray, "layer z"],
    shallowest: float,
    smoothing: float,
    values: np.ndarray,
) -> list[Term]:
    index, (layer, column, row) = unknowns.index, np.nonzero(unknowns.active)
    hx, hz = np.asarray(unknowns.field.spacing, float) / wavelength
    shift = (slope * hx / hz)[column, row]

    def at(across: int, down: np.ndarray | int) -> tuple[sparse.csr_array, np.ndarray]:
        """The values at an offset from every node, and whether that stays in its layer."""
        i = np.clip(column + across, 0, index.shape[1] - 1)
        place = np.clip(row + down, *unknowns.rows[:, layer, i])
        j = np.minimum(place.astype(int), index.shape[2] - 2)
        where = np.tile(np.arange(len(i)), 2), np.r_[index[layer, i, j], index[layer, i, j + 1]]
        entries = np.r_[1 + j - place, place - j], where
        inside = (i == column + across) & ((place == row + down) | (across != 0))
        return sparse.csr_array(entries, shape=(len(i), unknowns.size)), inside

    def by_size(change: np.ndarray) -> np.ndarray:
        return (1 + (change / _GENTLE) ** 2) ** -0.25

    def one_sided(change: np.ndarray) -> np.ndarray:
        return by_size(change) * np.where(change < 0, _FALLING, 1)

    here = at(0, 0)[0]
    (left, has_left), (right, has_right) = at(-1, -shift), at(1, shift)
    (up, has_up), (down, has_down) = at(0, -1), at(0, 1)
    depth = np.maximum(hz * row, 2) / _MIDDLE
    length, cell = hx * np.hypot(1, slope[column, row]), np.sqrt(hx * hz)
    along, across = cell * smoothing * depth**_WIDER, cell * depth**_DEEPER
    # Above the first reflections only their wide angles tell of vertical changes, and falsely so.
    blind = (layer == 0) & (unknowns.field.axes[1][row] < shallowest)
    straight = np.where(blind, cell * _BLIND, across * _STRAIGHT)
    across = np.where(blind, np.maximum(across, cell), across)
    rise, bend = (down - here) / hz, (up + down - 2 * here) / hz**2
    # Compaction follows depth and not the beds, so a layer's trend is free along the dips too.
    counted = has_down & bedded[layer, row]
    total, count = (np.bincount(layer, counted * v) for v in (rise @ values, 1))
    trend = counted * _TREND * np.maximum(total / np.maximum(count, 1), 0)[layer]
    terms: list[Term] = [
        (right - here, has_right * along / length, trend * shift * hz),
        (left + right - 2 * here, has_left * has_right * along / length**2, 0.0),
        (rise, has_down * across * _LEVEL * one_sided(rise @ values), trend),
        (bend, has_up * has_down * straight * by_size(bend @ values / 2), 0.0),
    ]
    for k, base in enumerate(unknowns.tops[1:-1]):
        jump = unknowns.at_depths(k + 1, base) - unknowns.at_depths(k, base)
        terms.append((jump, np.sqrt(hx) * _STEP * one_sided(np.median(jump @ values)), 0.0))
    return terms


def _known(unknowns: Unknowns, knowledge: Knowledge, ground: np.ndarray) -> list[Term]:
    unit = sparse.eye_array(unknowns.size, format="csr")
    terms: list[Term] = []
    if knowledge.water is not None:
        own = np.log(knowledge.water) - float(unknowns.model.log_velocity[0, 0])
        terms.append((unit[[unknowns.index[0, 0, 0]]], 1 / _WATER_STD, own))
    elif knowledge.surface is not None:
        own = np.log(knowledge.surface) - float(unknowns.model.log_velocity[0, 0])
        terms.append((unknowns.at_depths(0, ground), 1 / _SURFACE_STD, own))
    deepest = max((well.layer for well in knowledge.wells), default=-1)
    for layer in np.flatnonzero(unknowns.anisotropic):
        epsilon, delta = (unit[[unknowns.thomsen_index[layer] + k]] for k in (0, 1))
        terms.append((epsilon - delta, 1 / _ETA_STD, 0.0))
        terms.append((delta, 1 / (3 * DELTA_STD if layer <= deepest else 1e-3), 0.0))
    for well in knowledge.wells:
        terms += _well_terms(unknowns, well)
    return terms


def _well_terms(unknowns: Unknowns, well: Well) -> list[Term]:
    """The vertical times stay as they are, so a depth and an interval velocity change alike."""
    x, model = unknowns.field.axes[0], unknowns.model
    share = np.clip(1 - np.abs(x - well.x) / (x[1] - x[0]), 0, 1)
    at = np.array([well.x], np.float32)
    depth, time = (
        np.pad(np.ravel(v), (1, 0)) for v in (model.depths(at), model.vertical_integrals(at)[0])
    )
    base = np.arange(model.layers) == well.layer
    thickness = base - 1.0 * (np.arange(model.layers) == well.layer - 1)
    interval = np.diff(time)[well.layer] / 2
    measures = (
        (base, depth[well.layer + 1], well.depth),
        (thickness, np.diff(depth)[well.layer], well.velocity and well.velocity * interval),
    )
    terms: list[Term] = []
    for boundaries, present, measured in measures:
        if measured:
            row = sparse.csr_array(np.outer(boundaries, share).reshape(1, -1)) @ unknowns.sinking
            terms.append(
                (row, 1 / (well.std * measured), measured - present + row @ unknowns.values)
            )
    return terms
