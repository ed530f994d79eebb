import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvel import MacroModel, Result, write_survey
from jaxvel.app.cli import main
from jaxvel.appraisal.result import Appraisal
from jaxvel.chain.fit.layers import Uncertainty
from jaxvel.model import Field
from jaxvel.solvers import Round
from jaxvel.survey import Frame


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def error(self):
        """The message of a refusal, checked to be one line with a non-zero exit."""
        assert self.code in (1, 2), self
        assert self.err.startswith("error: "), self.err
        assert self.err.count("\n") == 1, self.err
        return self.err


@pytest.fixture
def jaxvel(capsys):
    """Run the command line in this process."""

    def call(*words):
        capsys.readouterr()
        return Outcome(main([str(word) for word in words]), *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def line(small_survey, tmp_path_factory):
    """The small survey as SEG-Y, with x moved by 5000 m. truth.csv lies beside it."""
    path = tmp_path_factory.mktemp("line") / "line.sgy"
    write_survey(path, dataclasses.replace(small_survey.survey, frame=Frame((5000.0, 0.0))))
    rows = ["layer,x,z_top,z_base,velocity_top,gradient"]
    for x in range(400, 1500, 50):
        rows.append(f"1,{5000 + x},0,400,2000,0")
        rows.append(f"2,{5000 + x},400,{700 + x * np.tan(np.radians(3))},2500,0")
    path.with_name("truth.csv").write_text("\n".join(rows))
    return path


@pytest.fixture(scope="session")
def finished(line, tmp_path_factory):
    """The folder of `jaxvel invert line.sgy --layers 2`. Tests must not change it."""
    jax.clear_caches()  # unoptimised programs of other tests would round unlike a new process
    folder = tmp_path_factory.mktemp("finished") / "run"
    assert main(["invert", str(line), "--layers", "2", "--out", str(folder)]) == 0
    return folder


def made_up_result(problem, *_, **__):
    """The true layers under a third, with a faint field, anisotropy and an appraisal."""
    old, rows = problem.with_start([2000, 2500]).start, np.array([0, 0, 1, 2])
    x, z = np.arange(-700, 2601, 100.0) + 5000 - problem.frame.origin[0], np.arange(0, 1001, 50.0)
    bump = 0.01 * np.sin(x[:, None] / 300) * np.cos(z / 200)
    model = MacroModel(
        old.knots,
        old.depth[rows[:-1]].at[0].set(100.0),
        old.log_velocity[rows],
        old.gradient[rows],
        Field(*map(jnp.asarray, ([x[0], 0.0], [100.0, 50.0], np.stack(4 * [bump])))),
        jnp.array([[0, 0], [0, 0], [0.02, 0.01], [0, 0]]),
    )
    spread = np.outer([0.3, 5, 8], np.ones(old.knots.count))
    uncertainty = Uncertainty(np.asarray(old.knots.x), spread, spread, np.zeros(3))
    history = [Round(0, "made up", 1, n, 0.1, 0, 0.01, n * (2e3,), 1, 0) for n in (2, 3)]
    lit = np.where((x[:, None] > x[8]) & (x[:, None] < x[-9]) & (z <= 750), 1, np.nan)
    maps = lit * (10 + z / 10), lit * (1 + z / 100), lit * 0.05
    appraisal = Appraisal(x, z, *maps, 1.24, 0.004, {"residual_moveout": 0.05})
    return Result(model, "converged", (), (), uncertainty, 0.1, (0.9,) * 3, (*history,), appraisal)


@pytest.fixture
def made_up():
    return made_up_result


@pytest.fixture(scope="session")
def varied(line, tmp_path_factory):
    """The folder of a run with the `made_up_result`, from a start that is 15 % slow.

    It was given depth picks on a part of the first reflector.
    """
    folder = tmp_path_factory.mktemp("varied") / "run"
    picks = folder.with_name("picks.csv")
    picks.write_text("horizon,x,elevation\nsand,5400,-390\nsand,5900,-410\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxvel.app.runs.running.invert", made_up_result)
        words = "invert", line, "--start-velocity", 1700, "--out", folder
        assert main(list(map(str, (*words, "--depth-picks", picks)))) == 0
    return folder
