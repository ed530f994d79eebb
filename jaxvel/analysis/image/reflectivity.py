"""How loud each reflection of a depth image is, and whether velocity rises or falls across it."""

import numpy as np
from jaxtyping import Complex, Float, Inexact
from scipy import ndimage

from jaxvel.model import MacroModel
from jaxvel.model.lattice import Lattice
from jaxvel.model.nodes import boundaries_at, velocities_around
from jaxvel.redatuming.offsets.grid import ROWS_PER_PERIOD
from jaxvel.redatuming.offsets.reflectors import FINER

PERIOD = FINER * ROWS_PER_PERIOD  # samples of an analytic image
LOUD = 2.0  # reflectivity that thin beds seldom reach
_NEARBY = 32, 8 * PERIOD  # columns and samples over which the background is taken
_QUIET = 0.25  # share of the whole image's rms that is added to it, for noise is no reflection
_SHALLOW = 0.3  # the least share of that, near the surface
_RISE = 0.05  # step in log velocity that is assumed at a boundary, since most rock compacts


def reflectivity(
    stack: Complex[np.ndarray, "column fine"],
    depths: Float[np.ndarray, " fine"],
    columns: Lattice,
    model: MacroModel,
) -> Complex[np.ndarray, "column fine"]:
    """The image, turned to zero phase and divided by its background.

    The background is the squared mean root of the envelope, which a few loud events hardly raise.
    The wavelet's phase is the mean of those on the model's boundaries, weighted by their steps.
    Thin beds would give another, since their top and base interfere.
    """
    envelope, x = np.abs(stack), columns.x
    background = columns.filtered(ndimage.uniform_filter, np.sqrt(envelope), *_NEARBY) ** 2
    # Down to the middle of the records, the Fresnel zone and the fold make the image louder.
    growth = np.minimum(np.linspace(0, 2, len(depths)), 1).clip(_SHALLOW)
    scaled = stack / (background + _QUIET * growth * np.sqrt(np.mean(envelope**2)) + 1e-30)
    along = on_curves(scaled, depths, boundaries_at(model, x))
    return scaled * np.exp(-1j * np.angle((along * (steps(model, x) + _RISE)).sum()))


def on_curves(
    image: Inexact[np.ndarray, "column fine"],
    depths: Float[np.ndarray, " fine"],
    curves: Float[np.ndarray, "curve column"],
) -> Inexact[np.ndarray, "curve column"]:
    """The value of greatest size within half a period of each curve; 0 beyond the image."""
    at = np.rint(np.interp(curves, depths, np.arange(len(depths)))).astype(int)
    around = np.clip(at[..., None] + np.arange(PERIOD) - PERIOD // 2, 0, len(depths) - 1)
    values = image[np.arange(len(image))[:, None], around]
    extreme = np.take_along_axis(values, np.abs(values).argmax(axis=-1)[..., None], axis=-1)
    return extreme[..., 0] * (curves < depths[-1])


def steps(
    model: MacroModel, x: Inexact[np.ndarray, " column"]
) -> Float[np.ndarray, "boundary column"]:
    """The change of log velocity across each boundary; 0 where the layer beneath is missing."""
    depth = boundaries_at(model, x)
    margin = float(model.knots.spacing) / 20
    above, below = velocities_around(model, x, depth, margin, margin)
    return np.log(below / above) * (np.diff(depth, axis=0, append=np.inf) > margin)
