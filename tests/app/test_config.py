import re
from pathlib import Path

import numpy as np
import optax
import pytest

from jaxvel import FocusingUpdate, Hybrid, InputError, Semblance
from jaxvel.app.config.building import build_solver
from jaxvel.app.config.files import config_text, load_config, tables
from jaxvel.app.config.hints import read_picks, read_wells
from jaxvel.app.config.modelling import modelled_records
from jaxvel.app.config.schema import Config, SolverConfig, SyntheticConfig

CHECKOUT = Path(__file__).parents[2]
DATA = '[data]\npath = "line.sgy"\n'
FULL = """[data]
path = "../données/line.sgy"
geometry = "xy.csv"
header_bytes = { source_x = 181 }

[problem]
start_velocity = 2000
layer_names = ["Grès", "Salt"]
mute_velocity = inf

[[problem.priors]]
layer = 1
velocity = [1500, inf]

[[problem.wells]]
x = 0
layer = 2
depth = 700
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_configs_load_as_editors_save_them(tmp_path, encoding, end):
    path = tmp_path / "configs" / "a.toml"
    path.parent.mkdir()
    path.write_bytes(FULL.replace("\n", end).encode(encoding))
    config = load_config(path)
    assert config.data.path == tmp_path / "données" / "line.sgy"
    assert config.data.geometry == tmp_path / "configs" / "xy.csv"
    assert config.problem.layer_names == ("Grès", "Salt")
    assert config.problem.priors[0].velocity == (1500, np.inf)

    (tmp_path / "b.toml").write_text(config_text(config), encoding="utf-8")
    assert load_config(tmp_path / "b.toml") == config


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (DATA + "[problem]\nlayer = 2", "problem.layer is not a known key; did you mean 'layers'"),
        (DATA + "[problem]\nHorizon-Times = [1]", "did you mean 'horizon_times'"),
        (DATA + "[problem]\nvelocity = 2000", "did you mean"),
        (DATA + "[solvr]\nname = 'hybrid'", "did you mean 'solver'"),
        (DATA + "layers = 2", "move it to [problem]"),
        (DATA + "out = 'runs'", "move it above the first table"),
        ("[data]\npth = 'a.sgy'", "did you mean 'path'"),
        (DATA + "[[problem.priors]]\nlayer = 1\nvelocty = [1, 2]", "did you mean 'velocity'"),
        (DATA + "[solver]\nloss = 'semblence'", "did you mean 'semblance'"),
        (DATA + "[problem]\nlayers = '2'", "integer"),
        (DATA + "[problem]\nlayers = true", "integer"),
        (DATA + "[problem]\nhorizon_times = [0.4, -1]", "greater than 0"),
        (DATA + "[problem]\nmax_angle = nan", "problem.max_angle"),
        (DATA + "[problem]\nband = [5]", "problem.band"),
        (DATA + "[problem]\nmax_angle = 50,5", "decimals with a point"),
        ("[data]\npath = “a.sgy”", "curly"),
        ('[data]\npath = "C:\\data\\line.sgy"', "single quotation marks"),
        ("[data]\npath = line.sgy", "quotation marks"),
        (DATA + "[processing]\nsurface_wave_velocity = 1.2", "give m/s, and not km/s"),
        (DATA + "[problem]\nstart_velocity = [2000, 2.5]", "give m/s, and not km/s"),
        ("version = 2\n" + DATA, "upgrade"),
        ("[data]", "data.path is missing"),
        ("", "no records are named"),
    ],
)
def test_slips_are_named_with_their_cure(jaxvel, tmp_path, text, words):
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    assert words in jaxvel("run", tmp_path / "a.toml", "--out", tmp_path / "run").error


def test_values_with_one_reading_are_taken(tmp_path):
    (tmp_path / "a.toml").write_text(
        DATA + "[processing]\nhum = true\nswell = 'Off'\nhum_frequencies = 50\n"
        "[problem]\nhorizon_times = 0.4\nlayer_names = 'Off'\nanisotropy = 'Yes'\n"
        "[solver]\nname = 'Hybrid'"
    )
    config = load_config(tmp_path / "a.toml")
    steps, problem = config.processing, config.problem
    assert (steps.hum, steps.swell, steps.hum_frequencies) == ("on", "off", (50,))
    assert (problem.horizon_times, problem.layer_names) == ((0.4,), ("Off",))
    assert (problem.anisotropy, config.solver.name) == (True, "hybrid")


@pytest.mark.parametrize("path", sorted(CHECKOUT.glob("configs/*.toml")), ids=lambda p: p.name)
def test_the_shipped_configs_are_valid(path):
    config = load_config(path)
    on_layers = "gradient" if config.solver.name == "auto" else config.solver.name
    assert build_solver(config.solver).name == on_layers


def test_the_manual_names_every_key():
    manual = "".join(page.read_text("utf-8") for page in CHECKOUT.glob("docs/*.md"))
    named = {word.replace("-", "_") for word in re.findall(r"`-*(\w[\w-]*)[` ]", manual)}
    keys = {k for _, t in tables(Config) for k, f in t.model_fields.items() if f.description}
    assert keys - named == set()


def test_solver_keys_reach_the_solvers():
    keys = {"loss": "semblance", "optimiser": "sgd", "learning_rate": 0.25, "steps": 3}
    solver = build_solver(SolverConfig(name="hybrid", envelopes_only=True, max_rounds=4, **keys))
    assert isinstance(solver, Hybrid)
    assert solver.first == FocusingUpdate(envelopes_only=True, max_rounds=4)
    assert (solver.second.loss, solver.second.steps) == (Semblance(), 3)
    assert solver.second.optimiser.update(np.ones(1), optax.sgd(1).init(np.ones(1)))[0] == -0.25


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"optimiser": "adam"}, "needs a learning_rate"),
        ({"learning_rate": 0.1}, "lbfgs finds its own steps"),
        ({"name": "analytic", "steps": 3}, "no use for steps"),
        ({"name": "hybrid", "first": "hybrid"}, "within itself"),
    ],
)
def test_solver_keys_that_would_do_nothing_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        build_solver(SolverConfig(**keys))


def test_picks_and_wells_from_a_spreadsheet(tmp_path):
    path = tmp_path / "table.csv"
    text = "Line 7 picks\r\n\r\nHorizon;X (m);TWT (s)\r\n2;50;0,7\r\n1;90;0,41\r\n1;10;0,4\r\n"
    path.write_bytes(text.encode("utf-16"))
    assert [p.tolist() for p in read_picks(path)] == [[[10, 0.4], [90, 0.41]], [[50, 0.7]]]
    path.write_text("\ufeffX;Layer;Depth;Velocity\n10;1;400,5;\n20;2;;2500\n", encoding="utf-8")
    wells = [(w.x, w.layer, w.depth, w.velocity) for w in read_wells(path)]
    assert wells == [(10, 1, 400.5, None), (20, 2, None, 2500)]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("2,0,0.7", "no row for layer 1"),
        ("0,0,0.7", "count layers 1, 2, 3"),
        ("1,0,-0.7", "line 2: time"),
        ("1,0,0.4\n1,0,0.5", "two times"),
        ("1,0,0.4\nl,9,0.4", "line 3: the horizon 'l'"),
        ("".join(f"{n},{x},0.4\n" for x, n in enumerate("AAABBBb")), "line 8: the horizon 'b'"),
    ],
)
def test_impossible_picks_are_refused(tmp_path, rows, words):
    (tmp_path / "picks.csv").write_text("layer,x,time\n" + rows)
    with pytest.raises(InputError, match=words):
        read_picks(tmp_path / "picks.csv")


def test_beds_and_a_lens_enter_the_truth_below_the_top_layer():
    config = SyntheticConfig.model_validate(
        {"x": (0, 600), "depths": (150, 450), "velocities": (1500, 2000, 2400), "beds": 0.02}
        | {"lens": (300, 300, 400, 90, -0.2), "shots": 2, "first_shot": 200, "shot_spacing": 200}
        | {"channels": 16, "receiver_spacing": 40, "peak_frequency": 8, "tow_depth": 20}
        | {"duration": 0.6, "dt": 0.008}
    )
    survey, truth = modelled_records(config)
    assert np.abs(survey.traces).max() > 0
    profile, z = truth.velocity.mean(axis=0), -truth.elevation
    np.testing.assert_allclose(profile[z < 140], 1500, rtol=1e-5)
    beds = np.log(profile / 2000) + 0.2 * np.exp(-(((z - 300) / 90) ** 2))
    assert 0.01 < np.sqrt(np.mean(beds[(z > 160) & (z < 440)] ** 2)) < 0.035


@pytest.mark.parametrize(
    ("table", "name"),
    [
        ({}, "auto"),
        ({"max_rounds": 3}, "auto"),
        ({"loss": "semblance"}, "gradient"),
        ({"name": "gradient"}, "gradient"),
    ],
)
def test_the_solver_is_chosen_unless_it_or_a_key_of_its_descent_is_named(table, name):
    assert SolverConfig(**table).name == name
