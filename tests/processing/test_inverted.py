"""Raw records from the command line to the model, the summary and the image."""

import json
from dataclasses import replace

import numpy as np
import pytest

from jaxvel import Problem, invert, write_survey
from jaxvel.app.cli import main
from jaxvel.processing import Finding

pytestmark = pytest.mark.slow


def test_the_doubt_on_time_zero_covers_what_it_does_to_the_velocity(small_survey):
    problem = Problem.from_survey(small_survey.survey, layers=2, processing="none")
    finding = {"wavelet": Finding("", figures={"time_zero_std": 0.02})}
    unsure = replace(problem, processing=replace(problem.processing, findings=finding))
    sure, unsure = (invert(p).uncertainty.velocity_std[0].mean() for p in (problem, unsure))
    # The moveout fixes v²T, so a shift of T = 0.4 s by 0.02 s moves v = 2000 m/s by about 50.
    assert sure < 15 < 25 < unsure < 70


def test_invert_reports_its_processing_and_migrate_repeats_it(small_survey, tmp_path, capsys):
    survey, data, run = small_survey.survey, str(tmp_path / "hum.sgy"), tmp_path / "run"
    write_survey(data, replace(survey, traces=survey.traces + np.sin(314 * survey.times)))
    assert main(["invert", data, "--out", str(run), "--layers", "2"]) == 0
    summary = json.loads((run / "summary.json").read_text())
    assert [row["step"] for row in summary["processing"] if row["status"] == "applied"] == ["hum"]
    assert summary["layers"][0]["interval_velocity"] == pytest.approx(2000, rel=0.01)
    assert "what was taken out" in (run / "report.html").read_text(encoding="utf-8")
    assert main(["migrate", data, "--model", str(run), "--out", str(tmp_path / "image.nc")]) == 0
    assert "as for the model's run, hum" in capsys.readouterr().err
