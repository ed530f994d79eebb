"""The gallery in docs/examples. Each script leaves its relative `error` against the truth."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).resolve().parents[2] / "docs" / "examples"
LARGEST_ERROR = {
    "closed_form": 0.005,
    "optax_loop": 0.005,
    "lens": 0.45,
    "many_starts": 0.005,
    "neural_network": 0.01,
    "source_delays": 0.05,
    "elastic_migration": 0.05,
}
LONG = "many_starts", "neural_network"
NEEDS_ANOTHER_PACKAGE = ("devito_start",)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=pytest.mark.long) if k in LONG else k for k in LARGEST_ERROR]
)
def test_an_example_finds_the_truth_and_draws_it(name, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(EXAMPLES / f"{name}.py"))["error"] < LARGEST_ERROR[name]
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_every_example_is_short_is_run_and_has_its_picture_in_the_gallery():
    gallery = (EXAMPLES / "README.md").read_text("utf-8")
    for script in set(EXAMPLES.glob("*.py")) - {EXAMPLES / "small_line.py"}:
        assert len(script.read_text("utf-8").splitlines()) < 60
        assert script.stem in (*LARGEST_ERROR, *NEEDS_ANOTHER_PACKAGE)
        assert script.with_suffix(".png").exists()
        assert f"({script.name})" in gallery
        assert f"({script.stem}.png)" in gallery
