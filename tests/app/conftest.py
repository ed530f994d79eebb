import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvel import MacroModel, solvers, write_survey
from jaxvel.app.cli import main
from jaxvel.model import Field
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


@pytest.fixture(scope="session")
def varied(finished, line, tmp_path_factory):
    """A run whose solver gave a third layer on top, a field and anisotropy."""

    def invert(problem, *arguments, **options):
        result = solvers.invert(problem, *arguments, **options)
        old, rows = result.model, np.array([0, 0, 1, 2])
        x, z = np.arange(-700, 2601, 100.0), np.arange(0, 1001, 50.0)
        bump = 0.01 * np.sin(x[:, None] / 300) * np.cos(z / 200)
        model = MacroModel(
            old.knots,
            old.depth[rows[:-1]].at[0].set(100.0),
            old.log_velocity[rows],
            old.gradient[rows],
            Field(*map(jnp.asarray, ([x[0], 0.0], [100.0, 50.0], np.stack(4 * [bump])))),
            jnp.array([[0, 0], [0, 0], [0.02, 0.01], [0, 0]]),
        )
        spread = jax.tree.map(lambda v: v[rows[:-1]], dataclasses.astuple(result.uncertainty)[1:])
        last = dataclasses.replace(result.history[-1], velocities=(2000.0, 2000.0, 2500.0))
        return dataclasses.replace(
            result,
            model=model,
            uncertainty=type(result.uncertainty)(result.uncertainty.x, *spread),
            coherence=(0.5, *result.coherence),
            history=(*result.history, last),
        )

    folder = tmp_path_factory.mktemp("varied") / "run"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxvel.app.runs.running.invert", invert)
        assert main(["invert", str(line), "--layers", "2", "--out", str(folder)]) == 0
    return folder
