"""Following a boundary in the depth image (Cox 4.3.3)."""

import numpy as np
from scipy import ndimage

from jaxvel.analysis.horizons.map_migration import with_boundary
from jaxvel.analysis.horizons.tracking import follow, sample_along
from jaxvel.model import MacroModel
from jaxvel.operators import AbstractOperator
from jaxvel.redatuming.kirchhoff.columns import image_chunks
from jaxvel.redatuming.kirchhoff.depth_points import outline
from jaxvel.redatuming.streaming import Chunks

_PERIOD = 8  # image samples in a period
_HALF = 3 * _PERIOD
_MAX_ANGLE = 45.0
_CLEARLY_BETTER = 4.0


def retrack(
    chunks: Chunks,
    operator: AbstractOperator,
    model: MacroModel,
    layer: int,
    *,
    lit: tuple[float, float],
    reach: float,
    only_broken: bool,
) -> MacroModel:
    """Migrate a strip around one boundary, and move the boundary onto its image.

    With `only_broken` it moves only where it has left its reflector and the image is clearly
    stronger elsewhere, as beside a fault, where map migration bridges the shadow with an arc.
    """
    period = chunks.reflections.period
    points = outline(model, np.array(layer, np.int32), period).points
    x, step = np.asarray(points.x), np.asarray(points.above).mean() * float(period) / 2 / _PERIOD
    tops = np.maximum.accumulate(np.pad(model.depth, ((1, 0), (0, 0))))
    depth = tops[layer + 1]
    z = depth[:, None] + step * np.arange(-_HALF, _HALF + 1)
    image = image_chunks(
        chunks,
        model,
        x,
        z,
        operator,
        _MAX_ANGLE,
        reach=reach,
        layer=layer,
        stride=_PERIOD,
        real=False,
    )
    # The reflectors above and below are the other boundaries' to follow.
    below = tops[layer + 2] if layer + 2 < len(tops) else np.full_like(depth, np.inf)
    ceiling = np.minimum(tops[layer] + _PERIOD * step, depth)
    floor = np.maximum(below - _PERIOD * step, depth)
    image = image * ((z >= ceiling[:, None]) & (z <= floor[:, None]))
    inside = (x >= lit[0]) & (x <= lit[1]) & (depth - tops[layer] > 1.5 * _PERIOD * step)
    if inside.sum() < 4 or not image[inside].any():
        return model

    strip = image[inside] / np.percentile(np.abs(image[inside, _HALF]), 75) * 10
    spacing = np.diff(x[inside])
    track = follow(strip, period=_PERIOD, steepest=spacing / step)
    shift, moved = track.position - _HALF, track.seen
    if only_broken:
        present = np.abs(sample_along(strip, np.full((len(strip), 1), _HALF), _PERIOD)[:, 0])
        astray, count = ndimage.label(np.abs(shift) > _PERIOD / 5)
        runs = np.arange(1, count + 1)
        better = ndimage.maximum(track.strength * moved / (present + 1), astray, runs)
        moved = np.isin(astray, runs[np.asarray(better) > _CLEARLY_BETTER]) & (
            np.mean(astray > 0) < 0.5
        )
    if not moved.any():
        return model
    depth = depth.copy()
    depth[inside] += step * np.where(moved, shift, 0)
    return with_boundary(model, np.array(layer, np.int32), depth)
