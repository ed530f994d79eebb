"""The elastic modeller against closed forms, and the decomposition of its records."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special

import jaxvel
from jaxvel import MacroModel, synthetic
from jaxvel.app.cli import main
from jaxvel.io import ReadOptions, read_components
from jaxvel.processing import Decomposition, process
from jaxvel.survey import Components

ALPHA, BETA, RHO, DEPTH = 2000.0, 1150.0, 2000.0, 350.0
WAVELET, DT, X = synthetic.Ricker(8.0), 0.008, np.arange(-700, 701, 20.0)
OPTIONS = {"wavelet": WAVELET, "dt": DT}


def layers(contrast):
    return [MacroModel.from_layers([-700, 700], [DEPTH], [v, contrast * v]) for v in (ALPHA, BETA)]


@pytest.fixture(scope="module")
def components():
    options = OPTIONS | {"densities": [RHO, 1.2 * RHO], "duration": 1.1}
    return Components(
        *(
            synthetic.model_elastic_survey(
                *layers(1.15), [(5, 0)], np.c_[X, 0 * X], force=force, **options
            )
            for force in ("vertical", "inline")
        )
    )


def test_a_uniform_solid_gives_the_greens_tensor():
    receivers, source = np.array([[300.0, 100], [-150, 260], [0, 280]]), np.array([3.0, 2])
    options = OPTIONS | {"densities": [RHO, RHO], "duration": 0.6, "line_source": True}
    vertical, inline = synthetic.model_elastic_survey(
        *layers(1), [source], receivers, free_surface=False, **options
    )
    f = np.fft.rfftfreq(512, DT)[1:]
    for k, ray in enumerate(np.asarray(vertical.receivers[0]) - source):
        r = np.hypot(*ray)
        p, s = (special.hankel2([[0], [2]], 2 * np.pi * f * r / v) / v**2 for v in (ALPHA, BETA))
        for records, part, same in (vertical, ray[1], 1), (inline, ray[0], 0):
            green = (p[0] + s[0]) * same - (p[1] - s[1]) * (2 * part * ray[1] / r**2 - same)
            true = np.fft.irfft(np.r_[0, green / (8j * RHO) * WAVELET.spectrum(f)])[:76] / DT
            peak = np.abs(vertical.traces[0, k]).max()
            assert np.abs(records.traces[0, k] - true).max() < 0.015 * peak


def test_the_free_surface_carries_rayleighs_wave(components):
    def miss(c):
        a, b = (np.sqrt(1 - (c / v) ** 2) for v in (ALPHA, BETA))
        return (1 + b**2) ** 2 - 4 * a * b

    speed = optimize.brentq(miss, 0.8 * BETA, 0.99 * BETA)
    vertical, inline = (np.asarray(s.traces[0], float) for s in components.vertical_force)
    far, times = np.flatnonzero((X > 250) & (X < 500)), DT * np.arange(vertical.shape[1])
    window = np.exp(-(((times - X[far, None] / speed) / (1.2 * WAVELET.period)) ** 6))
    wave = window * np.exp(-2j * np.pi * WAVELET.peak_frequency * times)
    down, along = ((v[far] * wave).sum(axis=1) for v in (vertical, inline))
    wavenumber = -np.polyfit(X[far], np.unwrap(np.angle(down)), 1)[0]
    assert 2 * np.pi * WAVELET.peak_frequency / wavenumber == pytest.approx(speed, rel=0.01)
    b = np.sqrt(1 - (speed / BETA) ** 2)
    # The in-line motion falls by a sixth within a quarter of a cell of the surface.
    assert np.median(np.abs(along / down)) == pytest.approx(2 * b / (1 + b**2), rel=0.12)


def loudness(survey, down, up):
    """The rms amplitude along a reflection that goes down and up at these speeds."""
    near, times = np.flatnonzero((np.abs(X) > 100) & (np.abs(X) < 260)), np.asarray(survey.times)
    turn = np.linspace(0, 1, 101)[:, None] * X[near]
    time = (np.hypot(turn, DEPTH) / down + np.hypot(X[near] - turn, DEPTH) / up).min(axis=0)
    inside = np.abs(times - time[:, None]) < WAVELET.period / 4
    return np.sqrt(np.mean(np.asarray(survey.traces[0], float)[near][inside] ** 2))


def ground_roll(survey):
    far = np.abs(np.abs(X) - 160) < 30
    return np.abs(np.asarray(survey.traces[0])[far, : int(0.22 / DT)]).max()


@pytest.mark.parametrize("flipped", [1, -1])
def test_decomposition_keeps_one_kind_of_wave(components, flipped):
    each = (components.vertical_force, components.inline_force)
    components = Components(*((z, replace(x, traces=flipped * x.traces)) for z, x in each))
    raw, found = components.surveys[0], {}
    for wave in "ps":
        done = process(raw, [Decomposition(components=components, wave=wave)])
        figures, found[wave] = done.findings["decomposition"].figures, done.survey
        assert figures["p_velocity"] == pytest.approx(ALPHA, rel=0.06)
        assert figures["s_velocity"] == pytest.approx(BETA, rel=0.03)
        assert ground_roll(done.survey) < 0.15 * ground_roll(raw)
    assert loudness(found["p"], ALPHA, ALPHA) > 4 * loudness(found["p"], ALPHA, BETA)
    assert loudness(found["s"], BETA, BETA) > 3 * loudness(found["s"], ALPHA, BETA)


@pytest.mark.parametrize("name", ["line.sgy", "line.npz"])
def test_components_are_written_and_read_apart(components, tmp_path, name):
    jaxvel.write_survey(tmp_path / name, components)
    for ours, theirs in zip(
        components.surveys, read_components(tmp_path / name).surveys, strict=True
    ):
        np.testing.assert_array_equal(ours.traces, theirs.traces)
    np.testing.assert_array_equal(
        jaxvel.read_survey(tmp_path / name).traces, components.surveys[0].traces
    )
    one = jaxvel.read_survey(tmp_path / name, ReadOptions(component="inline", force="inline"))
    np.testing.assert_array_equal(one.traces, components.surveys[3].traces)


def test_the_command_decomposes_and_refuses_one_component(components, tmp_path, capsys):
    for name, records in (
        ("two", Components(components.vertical_force)),
        ("one", components.surveys[0]),
    ):
        jaxvel.write_survey(tmp_path / f"{name}.sgy", records)
    words = ["--wave", "p", "--processing", "none", "--out", str(tmp_path / "p.npz")]
    assert main(["process", str(tmp_path / "one.sgy"), *words]) == 1
    assert "both vertical and in-line" in capsys.readouterr().err
    assert main(["process", str(tmp_path / "two.sgy"), *words]) == 0
    assert ground_roll(jaxvel.read_survey(tmp_path / "p.npz")) < 0.15 * ground_roll(
        components.surveys[0]
    )


@pytest.mark.slow
@pytest.mark.long
def test_p_and_then_s_velocities_of_three_layers_under_a_free_surface(tmp_path):
    """The layers are level, so one modelled shot of each kind stands for all."""
    depths, x = [420, 800, 1250], np.arange(-1190, 1191, 20.0)
    speeds = {"p": [2100, 2500, 3000, 3500], "s": [1200, 1450, 1700, 2050]}
    models = [MacroModel.from_layers([-1200, 1200], depths, v) for v in speeds.values()]
    options = {"densities": [1900, 2100, 2250, 2450], "duration": 2.1, "dt": DT}
    sources = np.repeat(80.0 * np.arange(20), len(x))[:, None] * [1, 0]
    ends = sources, sources + np.tile(x, 20)[:, None] * [1, 0]

    def line(force):
        shot = synthetic.model_elastic_survey(
            *models,
            [(0, 0)],
            np.c_[x, 0 * x],
            force=force,
            wavelet=synthetic.Ricker(11.0),
            **options,
        )
        return [
            jaxvel.Survey.from_traces(np.tile(v.traces[0], (20, 1)), *ends, dt=DT) for v in shot
        ]

    jaxvel.write_survey(tmp_path / "line.sgy", Components(line("vertical"), line("inline")))
    start = ["--start-model", str(tmp_path / "p"), "--poisson-ratio", "0.3"]
    for wave, hints, tolerance in ("p", [], 0.015), ("s", start, 0.03):
        out = ["--wave", wave, "--out", str(tmp_path / wave), *hints]
        assert main(["invert", str(tmp_path / "line.sgy"), *out]) == 0
        found = jaxvel.load_run(tmp_path / wave).model.top_velocities(np.array([760.0]))
        np.testing.assert_allclose(found[:-1, 0], speeds[wave][:3], rtol=tolerance)
