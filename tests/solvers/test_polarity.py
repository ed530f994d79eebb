"""Events whose polarity reverses with angle (Cox 5.2.2), on the surveys of the polarity study."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

import jaxvel

STUDY = Path(__file__).resolve().parents[2] / "experiments" / "polarity.py"
study = SimpleNamespace(**runpy.run_path(str(STUDY)))


@pytest.mark.slow
def test_stacking_splits_the_focus_and_envelopes_do_not():
    steady, split = (study.wide_survey(reverses=r) for r in (False, True))
    (single,) = study.foci(study.panel(steady, envelopes_first=False))
    above, below = study.foci(study.panel(split, envelopes_first=False))
    (joined,) = study.foci(study.panel(split, envelopes_first=True))
    half_wavelength = 2000 / 40 / 2
    assert max(abs(single), abs(joined)) < half_wavelength < min(-above, below)


@pytest.fixture(scope="module")
def reversing():
    return study.problem(study.survey(study.REVERSING))


@pytest.mark.parametrize("name", ["gradient, alignment", "analytic"])
@pytest.mark.slow
@pytest.mark.long
def test_measures_of_phase_are_biased_and_say_so(reversing, name):
    result = jaxvel.invert(reversing, study.SOLVERS[name])
    assert study.errors(result)[0] > 10
    assert result.status != "converged"


@pytest.mark.parametrize("name", ["gradient, envelope-stack", "analytic, envelopes_only"])
@pytest.mark.slow
@pytest.mark.long
def test_envelopes_recover_the_model(reversing, name):
    result = jaxvel.invert(reversing, study.SOLVERS[name])
    assert max(study.errors(result)) < 1
    assert result.status == "converged"
