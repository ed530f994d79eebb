"""The differentiable chain from a model and the records to the loss.

Whatever is discrete, such as which traces make up which gather, is chosen once, in a `Plan`.
Whatever is continuous (boundaries, rays, sums and the loss) is a pure function of arrays.
"""

from jaxvel.solvers.chain.loss import gathers, misalignment
from jaxvel.solvers.chain.plan import Plan, plan_gathers

__all__ = ["Plan", "gathers", "misalignment", "plan_gathers"]
