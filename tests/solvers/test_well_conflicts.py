"""Wells that contradict the records are named, with the size of the miss and its cause."""

import numpy as np
import pytest

from jaxvel import GaussNewtonUpdate, InputError, MacroModel, Problem, WellTie, WellTimes, invert
from jaxvel.analysis.horizons.finding import Horizons
from jaxvel.appraisal.wells import check_wells, well_conflicts
from jaxvel.chain.fit.knowledge import Priors
from jaxvel.survey import Frame

DEPTHS, SPEEDS = np.array([400.0, 750, 1300]), np.array([2000.0, 2700, 2400])
TIMES = 2 * np.cumsum(np.diff(DEPTHS, prepend=0) / SPEEDS)


@pytest.fixture(scope="module")
def stack():
    """Level horizons, whose stacking velocities are 4 % too fast."""
    rms = np.sqrt(np.cumsum(SPEEDS**2 * np.diff(TIMES, prepend=0)) / TIMES)
    times = np.column_stack([TIMES, TIMES])
    return Horizons(np.array([0, 1800.0]), np.zeros(2), times, times > 0, 1.04 * rms, rms, 0.05)


def tops(depths, name="A-1"):
    return [WellTie(x=900, layer=k + 1, depth=z, name=name) for k, z in enumerate(depths)]


def conflicts(wells, stack, depths=DEPTHS, ending="converged"):
    model = MacroModel.from_layers([0, 1800], list(depths), [*SPEEDS, 3000])
    return well_conflicts(Priors.collect(wells, model, Frame(), 0.05), model, stack, ending)


@pytest.mark.parametrize(
    ("wells", "words"),
    [
        (tops([424, 775, 1326]), "25 m below the fitted model; its datum"),
        (tops(DEPTHS - 25), "57.7 m above the stack's rough estimate, and 25 m above the fitted"),
        (tops(DEPTHS[1:]), "its layer 1 lies on horizon 2, so the layer numbers"),
        (tops([400, 790, 1300]), "40 m below the fitted model; check that depth"),
        (tops(0.95 * DEPTHS), "or add --anisotropy"),
        ([WellTie(x=900, layer=2, velocity=2970, name="A-1")], "layer 2 is 10.0% faster"),
        ([WellTimes(x=900, depths=DEPTHS, times=TIMES / 1.9, name="A-1")], "1300 m is 5.0% slower"),
    ],
)
def test_the_well_its_miss_and_the_cause_are_named(stack, wells, words):
    right = [*tops(1.01 * DEPTHS, "B"), WellTimes(x=300, depths=DEPTHS, times=TIMES / 2)]
    (message,) = conflicts([*right, *wells], stack)
    assert message.startswith("the well A-1 contradicts the records")
    assert words in message


def test_wrong_layer_numbers_are_named_even_if_the_model_follows_them(stack):
    (message,) = conflicts(tops(DEPTHS[1:]), stack, [750, 1300, 1800])
    assert "layer numbers" in message


def test_the_limit_depends_on_how_the_rounds_ended(stack):
    assert conflicts(tops(1.01 * DEPTHS), stack, ending="not_converged")
    assert not conflicts(tops(1.1 * DEPTHS), stack, ending="diverged")


def test_one_gross_depth_is_refused(stack):
    check_wells(tops(DEPTHS + 100), Frame(), stack)
    with pytest.raises(InputError, match=r"A-1 has depths of 3\.2 times .* in feet"):
        check_wells(tops(DEPTHS / [1, 1, 0.3048]), Frame(), stack)
    with pytest.raises(InputError, match="layer 3 lies on horizon 1"):
        check_wells([WellTie(x=900, layer=3, depth=400)], Frame(), stack)


def test_feet_never_reach_the_rounds(small_survey):
    with pytest.raises(InputError, match="in feet"):
        Problem.from_survey(small_survey.survey, layers=2, priors=tops([1312, 2451]))


@pytest.mark.slow
def test_a_wrong_datum_is_named_ahead_of_the_rounds_that_ran_out(small_survey):
    problem = Problem.from_survey(small_survey.survey, layers=2, priors=tops([425, 772]))
    result = invert(problem, GaussNewtonUpdate(max_rounds=2))
    assert result.status == "doubtful"
    assert "well A-1" in result.warnings[0]
    assert "datum" in result.warnings[0]
    assert "raise max_rounds" in result.warnings[1]
