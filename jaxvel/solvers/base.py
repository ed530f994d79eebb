"""The interface that every solver implements."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from jaxvel.analysis.image.view import ImageView
from jaxvel.chain.fit.field import FieldFit
from jaxvel.chain.setup import Setup
from jaxvel.chain.view import View
from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.solvers.problem import Problem

Schedule = Literal["stripping", "cascaded"]
Placement = Literal["map_migration", "tie_points", "image", "mend", "keep"]

# What other work on one boundary costs, in passes; experiments/benchmark_chain.py measures these.
SHIFT = 0.04  # its gathers by phase shifts: one depth of a focus panel, or one trial curve
SHIFT_GRADIENT = 0.16  # the value and gradient of their loss
CHAIN_GRADIENT = 1.1  # the same through the rays and the sums over receivers
DIRECTION = 0.02  # one product of the linearised delays and their transpose


@dataclass(frozen=True, kw_only=True)
class Stage:
    """Rounds of one solver on some layers, repeated until the model stops changing.

    Attributes:
        solver: The solver whose `update` is called.
        layers: The layers that may change, from 0.
        placement: How their boundaries are placed before each round; "image" and "mend" act before
            the first round only.
        final: Whether this stage settles the answer. Lateral variation, well ties and free
            gradients come in here, and the tolerance is tighter.
        rounds: The most rounds to run.
    """

    solver: "AbstractSolver"
    layers: range
    placement: Placement
    final: bool = False
    rounds: int = 12


@dataclass(frozen=True)
class Update:
    """The outcome of one round.

    Attributes:
        model: The new model.
        passes: The work done. One pass is the cost of choosing the apertures of one boundary,
            redatuming to it and measuring the gathers.
    """

    model: MacroModel
    passes: float


class AbstractSolver(eqx.Module):
    """A way to improve a model from its gathers. Subclass it with `update` to add your own.

    Attributes:
        schedule: "stripping" settles one layer at a time from the top; "cascaded" updates all
            layers in every round (Cox 4.1). Both end with a stage on all layers.
        max_rounds: The most rounds in any one stage.
    """

    schedule: Schedule = eqx.field(static=True, default="stripping", kw_only=True)
    max_rounds: int = eqx.field(static=True, default=15, kw_only=True)

    def __check_init__(self) -> None:
        if self.schedule not in ("stripping", "cascaded"):
            raise InputError(f"the schedule is {self.schedule!r}; choose stripping or cascaded")
        if self.max_rounds < 1:
            raise InputError(f"max_rounds is {self.max_rounds}; give 1 or more")

    @property
    def name(self) -> str:
        """What the history calls this solver."""
        return type(self).__name__

    @property
    def phase_blind(self) -> bool:
        """Whether the updates ignore phase. Boundaries are then timed on narrow angles."""
        return False

    @abstractmethod
    def update(
        self, problem: Problem, view: View, stage: Stage, free: Bool[np.ndarray, "layer mode"]
    ) -> Update:
        """One round: a better model than `view.model`.

        `free` marks the lateral modes (`problem.modes`) of each layer's velocity that may change.
        """

    def _field_solver(self) -> "AbstractFieldSolver | None":
        """The solver that fits a field after this one's stages; None to keep plain layers."""
        return None

    def final_placement(self, problem: Problem) -> Placement:
        """How boundaries are placed in the final stage."""
        return "tie_points" if problem.boundaries in ("auto", "tie_points") else problem.boundaries  # type: ignore[return-value]

    def stages(self, problem: Problem) -> Sequence[Stage]:
        """The stages to run, in order."""
        every = range(problem.start.layers)
        groups = [every] if self.schedule == "cascaded" else [range(k, k + 1) for k in every]
        placements: dict[str, tuple[Placement, ...]] = {
            "auto": ("map_migration", "mend"),
            "image": ("map_migration", "image"),
            "map_migration": ("map_migration",),
            "tie_points": ("tie_points",),
        }
        if problem.start.knots.rows > 1:  # the image is followed along a line only
            placements["auto"] = ("map_migration",)
        plan = [(g, p, False) for g in groups for p in placements[problem.boundaries]]
        return [
            Stage(solver=self, layers=layers, placement=place, final=final, rounds=self.max_rounds)
            for layers, place, final in (*plan, (every, self.final_placement(problem), True))
        ]


class AbstractFieldSolver(AbstractSolver):
    """A solver that can also update a field, from the depth points all over an image."""

    def _field_solver(self) -> "AbstractFieldSolver":
        return self

    @property
    def _uses_operator(self) -> bool:
        """Whether its update of a field goes through the problem's own operator."""
        return False

    @abstractmethod
    def _update_field(self, fit: FieldFit, view: ImageView, setup: Setup) -> Update:
        """One round: a better model than that of the fit's zero step."""
