"""Positions, times and masks made from headers and tables."""

import json

import numpy as np
import pytest

from jaxvel.io import ReadOptions, describe, read_and_describe, read_gather, read_survey

pytestmark = pytest.mark.filterwarnings("error")
FOOT = 0.3048


def on_map(x, angle, origin=(431_250.0, 6_512_300.0)):
    return np.array(origin)[:, None] + np.outer([np.cos(angle), np.sin(angle)], x)


def ricker(t, peak):
    a = (np.pi * peak * t) ** 2
    return (1 - 2 * a) * np.exp(-a)


def test_scalars_differ_between_traces(line):
    factor = np.resize([10, 100, 1000], 48)
    survey = read_survey(line.but(scalco=-factor, sx=line.sx * factor, gx=line.gx * factor).save())
    line.check(survey)
    assert len(survey.stations) == len({*line.sx, *line.gx})


@pytest.mark.parametrize(("scalar", "factor"), [(0, 1), (1, 1), (10, 10)])
def test_scalars_that_multiply(line, scalar, factor):
    line.sx, line.gx = 4 * line.sx, 4 * line.gx
    scaled = line.but(scalco=scalar, sx=line.sx / factor, gx=line.gx / factor)
    line.check(read_survey(scaled.but(offset=line.gx - line.sx).save()))


def test_feet_elevations_and_depths(line):
    words = {name: 1000 * x / FOOT for name, x in (("sx", line.sx), ("gx", line.gx))}
    words |= {"gelev": line.gx + 1000, "selev": line.sx + 1000, "sdepth": 200, "scalel": -10}
    feet = line.but(scalco=-1000, offset=(line.gx - line.sx) / FOOT, **words)
    for survey in (
        read_survey(feet.save(binary={3255: ("h", 2)})),
        read_survey(feet.save(su=True), ReadOptions(units="ft")),
    ):
        line.check(survey)
        assert survey.frame.datum == pytest.approx(178.8 * FOOT)
        assert survey.stations[:, 1].min() == 0
        np.testing.assert_allclose(survey.sources[:, 1], np.array([48.8, 43.8, 38.8, 33.8]) * FOOT)


def test_towed_streamer_lies_below_the_sea_surface(line):
    survey = read_survey(line.but(gelev=-10, sdepth=6).save())
    assert (survey.frame.datum, survey.sources[0, 1], survey.receivers[0, 0, 1]) == (0, 6, 10)


def test_doubtful_elevations(line):
    path = line.but(gelev=50, selev=20).save()
    with pytest.warns(UserWarning, match="30 m above the surface"):
        read_survey(path)
    places = {"receiver_depth": 41, "source_depth": 45}
    places |= {"receiver_elevation": 0, "source_elevation": 0}
    survey = read_survey(path, ReadOptions(header_bytes=places))
    assert (survey.sources[0, 1], survey.receivers[0, 0, 1]) == (20, 50)
    path = line.but(sdepth=6000).save()
    with pytest.warns(UserWarning, match="--elevation-scalar"):
        read_survey(path)
    assert read_survey(path, ReadOptions(elevation_scalar=-1000)).sources[0, 1] == 6


@pytest.mark.parametrize("seed", range(8))
def test_invariant_to_order_origin_and_direction(line, seed):
    rng = np.random.default_rng(seed)
    kept = line.take(np.sort(rng.choice(48, 40, replace=False)))  # uneven trace counts
    angle, origin = rng.uniform(-np.pi, np.pi), rng.uniform(-7e6, 7e6, 2)
    moved = kept.at(on_map(kept.sx, angle, origin), on_map(kept.gx, angle, origin))
    survey = read_survey(moved.take(rng.permutation(40)).save())
    in_order = read_survey(moved.save())
    assert survey.frame == in_order.frame
    np.testing.assert_array_equal(survey.stations, in_order.stations)

    expected, sign = (kept, 1) if np.cos(angle) > 0 else (kept.take(np.arange(40)[::-1]), -1)
    place = survey.frame.to_map(np.asarray(survey.receivers)[np.asarray(survey.live), 0])
    np.testing.assert_allclose(place.T, on_map(expected.gx, angle, origin), atol=0.02, rtol=0)
    expected.sx, expected.gx = sign * expected.sx, sign * expected.gx
    expected.check(survey, atol=0.02)


@pytest.mark.parametrize(
    ("angle", "direction"),
    [(0, (1, 0)), (np.pi, (1, 0)), (np.pi / 2, (0, 1)), (-np.pi / 2, (0, 1))],
)
def test_map_axes_are_exact(line, angle, direction):
    receivers = on_map(line.gx, angle)
    frame = read_survey(line.at(on_map(line.sx, angle), receivers).save()).frame
    assert frame.direction == direction
    assert frame.origin == tuple(receivers.min(axis=1).round(2))


def test_slight_rotation_is_kept(line):
    frame = read_survey(line.at(on_map(line.sx, 0.01), on_map(line.gx, 0.01)).save()).frame
    assert frame.direction[1] == pytest.approx(0.01, abs=1e-4)


def winding(line, amplitude, wavelength):
    ends = [
        np.stack([x, amplitude * np.cos(2 * np.pi * (x - line.sx.mean()) / wavelength)])
        for x in (line.sx, line.gx)
    ]
    return line.at(*ends), np.hypot(*(ends[1] - ends[0]))


def test_crooked_line_keeps_its_distances(make_line):
    line = make_line(shots=30, channels=24, samples=4)
    crooked, distance = winding(line, 60, 1500)
    with pytest.warns(UserWarning, match=r"crooked: stations lie up to \d+.* m off"):
        survey = read_survey(crooked.save())
    projected = np.abs(line.gx - line.sx)
    assert projected.sum() / distance.sum() < 0.99
    offsets = np.asarray(survey.offsets).ravel()
    assert offsets.sum() / distance.sum() == pytest.approx(1, abs=1e-3)
    assert np.std(offsets - distance) < np.std(projected - distance) / 3
    assert len(survey.stations) == len({*line.sx, *line.gx})
    assert survey.frame.along_x


def test_too_crooked(make_line, refused):
    line = make_line(shots=10, channels=24, samples=4)
    side = np.resize([0, 0, 0, 0, 0, 0, 0, 0, 0, 150], 10).repeat(24)  # one shot far off the line
    path = line.at([line.sx, side], [line.gx, 0 * side]).save()
    refused(lambda: read_survey(path), "too crooked", "--dimensions 2")
    with pytest.warns(UserWarning, match="crooked"):
        assert read_survey(path, ReadOptions(dimensions=2)).stations.shape[1] == 2
    assert read_survey(path, ReadOptions(dimensions=3)).stations.shape[1] == 3


@pytest.mark.parametrize("layout", ["cross", "grid"])
def test_areal_surveys(make_line, layout):
    line = make_line(shots=9, channels=16, samples=4)
    shot, channel = line.words["fldr"] - 1, line.words["tracf"] - 1
    sources, receivers = {
        "cross": ([0 * shot + 190, 50 * shot], [25 * channel, 0 * shot + 210]),
        "grid": (100 * np.array(np.divmod(shot, 3)), 70 * np.array(np.divmod(channel, 4))),
    }[layout]
    corner = np.array([[5e5], [6e6]])
    survey = read_survey(line.at(sources + corner, receivers + corner).save())
    assert (survey.frame.origin, survey.frame.direction) == ((5e5, 6e6), (1, 0))
    np.testing.assert_array_equal(np.asarray(survey.receivers).reshape(-1, 3).T[:2], receivers)
    np.testing.assert_array_equal(np.asarray(survey.traces).reshape(-1, 4), line.data)


def test_geometry_refusals(line, refused):
    def check(changed, *phrases):
        path = changed.save()
        refused(lambda: read_survey(path), *phrases)
        assert phrases[0] in describe(path).problem
        assert describe(path).dt == 0.004

    check(line.but(sx=0, gx=0, offset=0), "no shot geometry", "--geometry", "--header-byte")
    check(line.but(gx=0, offset=0), "no receiver coordinates")
    check(line.but(sx=0, offset=0), "no source coordinates")
    check(line.but(sx=line.words["gx"], offset=0), "stacked")
    check(line.but(scalco=-1000), "coordinates and offsets disagree", "--coordinate-scalar -10 ")
    check(line.but(offset=line.words["offset"] / FOOT), "disagree", "offset=0")
    check(line.but(scalco=82, offset=0), "no power of ten", "--coordinate-scalar")
    check(line.but(scalco=-10000, offset=0), "within one sample", "--coordinate-scalar")
    check(line.but(counit=3, offset=0), "off the globe", "--units")
    check(line.but(sx=10, gx=900, offset=0), "share their source and receiver")
    check(line.but(delrt=np.resize([0, 30000], 48)), "recording delays", "--t0")


def test_the_user_settles_a_disagreement(line):
    line.check(read_survey(line.but(scalco=-1000).save(), ReadOptions(coordinate_scalar=-10)))
    line.check(read_survey(line.but(counit=3).save(), ReadOptions(units="m")))
    path = line.but(offset=7777).save()
    line.check(read_survey(path, ReadOptions(header_bytes={"offset": 0})))
    with pytest.warns(UserWarning, match="disagree"):
        line.check(read_survey(path, ReadOptions(coordinate_scalar=-10)))


def test_delays(line):
    early = line.but(np.pad(line.data, ((0, 0), (5, 0))), delrt=-200, sctime=-10)
    survey = read_survey(early.save(binary={3501: ("B", 1)}))
    assert survey.t0 == -0.02
    np.testing.assert_array_equal(np.asarray(survey.traces)[..., 5:].reshape(48, -1), line.data)

    delay = np.resize([8, 16, 10, 13], 48)  # whole and fractional samples
    pulse = ricker(1e-3 * delay[:, None] + 0.004 * np.arange(40) - 0.09, 25)
    survey = read_survey(line.but(pulse, delrt=delay).save())
    assert (survey.t0, survey.traces.shape[-1]) == (0.008, 42)
    assert (
        np.abs(np.asarray(survey.traces) - ricker(np.asarray(survey.times) - 0.09, 25)).max() < 1e-3
    )


@pytest.mark.parametrize("seed", range(3))
def test_bad_traces_are_masked_and_counted(line, seed):
    more = line.take(np.r_[:48, 0, 1, 20, 21])
    more.words["trid"][[48, 49, 4]] = 4, 14, 2
    more.words["gx"][[48, 30]] = 0
    more.words["dt"][48], more.words["delrt"] = 250, np.where(np.arange(52) == 48, -999, 0)
    more.data[5], more.data[6, 3], more.data[7, 0] = 0, np.nan, np.inf
    found = read_and_describe(more.take(np.random.default_rng(seed).permutation(52)).save())
    line.take(np.setdiff1d(np.arange(48), [4, 5, 6, 7, 30])).check(found.survey)
    assert not found.survey.live[0, 4:8].any()  # dead traces keep their channels
    facts = json.loads(found.description.model_dump_json())
    counts = {"live": 43, "dead": 2, "auxiliary": 2, "nan": 2, "duplicate": 2, "misplaced": 1}
    assert {kind: facts[f"{kind}_traces"] for kind in counts} == counts
    assert sum(counts.values()) == facts["traces"]
    assert [facts[k] for k in ("shots", "dt", "t0", "max_offset")] == [4, 0.004, 0, 137.5]


def test_geometry_table(line, refused):
    path, table = line.but(sx=0, gx=0).save(), line.folder / "geometry.csv"
    rows = np.c_[line.words["fldr"], line.words["tracf"], np.arange(48) + 1, line.sx, line.gx]

    def read(header, values, **options):
        np.savetxt(table, values, "%g", ",", header=header, comments="")
        return read_survey(path, ReadOptions(geometry=table, **options))

    line.check(read("source_x,receiver_x", rows[:, 3:]))
    line.check(read("Trace,Source X,Receiver X", rows[::-1, 2:]))
    line.check(read("ffid,channel,n,sx,gx", rows[::-1]))
    line.check(read("sx,gx,sdepth", np.c_[rows[:, 3:], rows[:, 0]]))
    assert read("sx,gx,sdepth", np.c_[rows[:, 3:], rows[:, 0]]).sources[3, 1] == 4
    with pytest.warns(UserWarning, match="masked 8 trace"):
        line.take(np.arange(40)).check(read("trace,sx,gx", rows[:40, 2:]))
    refused(lambda: read("sx,gx", rows[:40, 3:]), "40 rows for 48 traces")
    refused(lambda: read("trace,sx,gx", rows[:, 2:] - [1, 0, 0]), "count from 1")
    refused(lambda: read("trace,sx,gx", rows[[0, 1, 0], 2:]), "line 4 repeats")
    refused(lambda: read("sx,gx", rows[:, 3:], coordinate_scalar=1), "drop --coordinate-scalar")
    line.save(binary={3255: ("h", 2)})
    refused(lambda: read("sx,gx", rows[:, 3:]), "--units")


@pytest.mark.parametrize(
    ("peak", "seconds", "expected"),
    [(15, 1, []), (45, 1, ["spatial aliasing"]), (15, 4, ["short offsets"])],
)
def test_sampling_warnings(make_line, peak, seconds, expected):
    line = make_line(shots=2, channels=48)
    time = 0.004 * np.arange(250 * seconds)
    direct = ricker(time - np.abs(line.gx - line.sx)[:, None] / 1600, peak)
    facts = describe(line.but(direct).save())
    assert [doubt.split(":")[0] for doubt in facts.warnings] == expected
    assert (facts.receiver_spacing, facts.shot_spacing) == (25, 50)
    assert facts.direct_velocity == pytest.approx(1600, rel=0.05)


def test_radar_is_plausible(make_line):
    line, dt = make_line(shots=2, channels=48), 4e-10
    sx, gx, path = line.sx / 125, line.gx / 125, line.folder / "radar.npz"
    air_wave = ricker(dt * np.arange(150) - np.abs(gx - sx)[:, None] / 3e8, 2e8)
    np.savez(path, traces=air_wave, source_x=100 * sx, receiver_x=100 * gx, dt=dt)
    facts = describe(path, ReadOptions(units="cm"))
    assert facts.direct_velocity == pytest.approx(3e8, rel=0.05)
    assert (facts.receiver_spacing, facts.warnings) == (pytest.approx(0.2, rel=1e-4), ())


def test_gather_with_only_offsets(line, refused):
    offsets = 100.0 * np.arange(48)[::-1] - 1000
    gather = line.but(sx=0, gx=0, offset=offsets, cdp=7)
    found = read_gather(gather.save(binary={3255: ("h", 2)}))
    np.testing.assert_allclose(found.offsets, offsets[::-1] * FOOT)
    np.testing.assert_array_equal(found.traces, line.data[::-1])
    assert describe(gather.save()).max_offset == 3700
    path = gather.but(cdp=line.words["fldr"]).save()
    np.testing.assert_array_equal(read_gather(path, cdp=2).traces, line.data[23:11:-1])
    refused(lambda: read_gather(path), "4 gather(s), numbered 1 to 4")
    refused(lambda: read_gather(path, cdp=9), "no CDP 9")
    refused(lambda: read_gather(gather.but(offset=0).save()), "stacked")
    path = gather.but(sx=-5 * offsets, gx=5 * offsets).save()
    refused(lambda: read_survey(path), "single CMP gather")
