import runpy
from pathlib import Path

import pytest

import jaxvel

EXAMPLE = Path(__file__).resolve().parents[2] / "experiments" / "custom_loss.py"


@pytest.mark.slow
def test_a_loss_and_a_schedule_from_outside_the_package(problem, worst_error):
    example = runpy.run_path(str(EXAMPLE))
    assert isinstance(example["solver"].loss, example["RobustSpread"])
    result = jaxvel.invert(problem.with_start(2200.0), example["solver"])
    assert result.status == "converged"
    assert worst_error(result.model) < 0.005


def test_the_manual_quotes_the_example():
    source, manual = EXAMPLE.read_text("utf-8"), EXAMPLE.parents[1] / "docs" / "solvers.md"
    quoted = source[source.index("class RobustSpread") : source.index("def main")].strip()
    assert quoted in manual.read_text("utf-8")
