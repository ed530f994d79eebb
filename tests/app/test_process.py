import numpy as np
import pytest
from marine import WAVELET, marine_line, node_line

from jaxvel import read_survey, write_survey
from jaxvel.app.config.processing import build_steps
from jaxvel.app.config.schema import ProcessingConfig
from jaxvel.processing import default_steps, process


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    path = tmp_path_factory.mktemp("raw") / "raw.sgy"
    write_survey(path, marine_line(-100 - 25.0 * np.arange(40), 25.0 * np.arange(3)))
    return path


def test_process_writes_what_the_chain_gives(jaxvel, raw, tmp_path):
    out, plot = tmp_path / "clean.sgy", tmp_path / "shot.png"
    done = jaxvel("process", raw, "--out", out, "--plot", plot)
    assert "multiples: applied" in done.out
    assert plot.read_bytes().startswith(b"\x89PNG")
    np.testing.assert_array_equal(read_survey(out).traces, process(read_survey(raw)).survey.traces)
    assert "--overwrite" in jaxvel("process", raw, "--out", out).error
    assert "the input" in jaxvel("process", raw, "--out", raw, "--overwrite").error


def test_nodes_take_their_geophones_from_a_second_file(jaxvel, tmp_path):
    (folder := tmp_path / "nodes").mkdir()
    components = node_line(100.0 * np.arange(3), 25.0 * np.arange(-24, 25))[:2]
    for code, survey in zip((11, 12), components, strict=True):
        write_survey(path := folder / f"{code}.sgy", survey)
        content = np.fromfile(path, np.uint8)
        content[3600:].reshape(int(survey.live.sum()), -1)[:, 29] = code
        content.tofile(path)
    options = "--out", tmp_path / "up.npz", "--plot", tmp_path / "up.png"
    done = jaxvel("process", folder, *options, "--processing", "none,nodes=on,multiples=on")
    assert "3 receivers, 3 with a geophone" in done.out
    assert np.ptp(read_survey(tmp_path / "up.npz").stations[:, 1]) == 0


def test_none_leaves_the_records_and_a_value_turns_its_step_on(jaxvel, raw, tmp_path):
    jaxvel("process", raw, "--out", tmp_path / "same.npz", "--processing", "none")
    np.testing.assert_array_equal(
        read_survey(tmp_path / "same.npz").traces, read_survey(raw).traces
    )
    np.savetxt(signature := tmp_path / "gun.txt", WAVELET(0.004 * np.arange(200)))
    keys = f"none,signature={signature}"
    lines = jaxvel("process", raw, "--out", tmp_path / "a.npz", "--processing", keys).out.split(
        "\n"
    )
    assert [line.split(":")[0] for line in lines if ": applied" in line] == ["wavelet"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("multples=on", "did you mean 'multiples'"),
        ("all", "'auto' or 'none'"),
        ("swell_corner=-3", "swell_corner has -3"),
        ("hum_frequencies=50+600", "Nyquist"),
        ("signature=nowhere.txt", "cannot read"),
    ],
)
def test_bad_keys_get_one_line(jaxvel, raw, tmp_path, keys, words):
    assert words in jaxvel("process", raw, "--out", tmp_path / "a.sgy", "--processing", keys).error


def test_the_table_can_turn_off_every_step():
    for step in default_steps():
        modes = {s.name: s.mode for s in build_steps(ProcessingConfig(**{step.name: "off"}))}
        assert [name for name, mode in modes.items() if mode == "off"] == [step.name]
