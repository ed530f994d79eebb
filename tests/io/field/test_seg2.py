"""SEG-2 records, and tables for folders of records."""

import struct

import numpy as np
import pytest

from jaxvel.io import ReadOptions, describe, read_components, read_survey, read_traces


def records(line, encode, names=("1.dat", "2.dat", "3.dat", "4.dat")):
    folder = line.folder / "records"
    folder.mkdir(exist_ok=True)
    for shot, name in enumerate(names):
        (folder / name).write_bytes(encode(line.take(np.arange(12) + 12 * shot)))
    return folder


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("code", "ending"), [(1, b"\0"), (2, b""), (3, b"\0"), (4, b"\r\n"), (5, b"\0")]
)
def test_every_sample_format(line, noted, order, code, ending):
    line = line.but(2 * line.data)
    line.check(noted(records(line, lambda shot: shot.seg2(order, code, ending=ending))))


def test_keywords(line, noted):
    def encode(shot):
        def own(k):
            x = f"{shot.gx[k] / 0.3048:.4f}".replace(".", ",")
            scale = [f"DESCALING_FACTOR {2.0**-k:E}", f"polarity {(-1) ** k}"]
            return [f"RECEIVER_LOCATION  {x} 0 100", "DELAY -0.010", *scale]

        common = "UNITS FEET", f"SOURCE_LOCATION {shot.sx[0] / 0.3048} 0 100", "DELAY 5"
        return shot.seg2(common=common, own=own)

    folder = records(line, encode)
    np.testing.assert_array_equal(read_traces(folder).samples, line.data)
    survey = noted(folder)
    expected = line.data.reshape(4, 12, -1) * (-0.5) ** np.arange(12)[:, None]
    np.testing.assert_allclose(survey.traces, expected, rtol=1e-6)
    np.testing.assert_allclose(survey.offsets.ravel(), np.abs(line.gx - line.sx), atol=1e-3)
    assert (survey.t0, survey.frame.datum) == (-0.01, pytest.approx(30.48))
    assert (describe(folder).format.kind, describe(folder).format.units) == ("SEG-2", "ft")


def test_trace_types_and_sensors(line):
    extra = ["TRACE_TYPE DEAD", "TRACE_TYPE UPHOLE", "RECEIVER HORIZONTAL_GEOPHONE"]
    extra += ["RECEIVER VERTICAL_GEOPHONE"] * 45
    path = line.folder / "a.sg2"
    for first, counts in (0, (45, 1, 2)), (2, (48, 0, 0)):
        own = (lambda k: [extra[k]]) if first == 0 else (lambda k: extra[2:3])
        path.write_bytes(line.seg2(own=own))
        facts = describe(path)
        assert (facts.live_traces, facts.dead_traces, facts.auxiliary_traces) == counts


def test_each_kind_of_geophone_is_a_component(line, noted, refused):
    sensors = "VERTICAL_GEOPHONE", "SH_HORIZONTAL_GEOPHONE", "SV_HORIZONTAL_GEOPHONE"
    sensors += ("HORIZONTAL_OTHER",)

    def encode(shot):
        four = shot.take(np.tile(np.arange(12), 4))
        four.data = four.data * np.repeat([1, 2, 3, 4], 12)[:, None]
        places = [(f"SOURCE_LOCATION {shot.sx[0]}", f"RECEIVER_LOCATION {x}") for x in four.gx]
        return four.seg2(own=lambda k: [*places[k], f"RECEIVER {sensors[k // 12]}"])

    folder = records(line, encode)
    line.check(noted(folder, "the vertical one is used"))
    for gain, component in enumerate(("vertical", "crossline", "inline"), 1):
        line.but(gain * line.data).check(noted(folder, component=component))
    vertical, inline = read_components(folder).vertical_force
    np.testing.assert_array_equal(inline.traces, 3 * vertical.traces)
    for options in {"component": "inline"}, {"force": "inline"}:
        for path in line.save(), records(line, lambda shot: shot.seg2()):
            assert "marked as inline" in describe(path, ReadOptions(**options)).problem


def test_damage_is_named(line, refused):
    path, clean = line.folder / "a.dat", line.seg2()
    first = struct.unpack_from("<I", clean, 32)[0]

    def changed(at, kind, value):
        return clean[:at] + struct.pack(kind, value) + clean[at + struct.calcsize(kind) :]

    for content, phrase in (
        (clean[:-10], "trace 48 of 48 claims 40 samples"),
        (clean[:20], "ends within its header"),
        (changed(6, "<H", 60_000), "claims 60,000 traces"),
        (changed(36, "<I", first), "should start at"),
        (changed(first + 8, "<I", 4_000_000_000), "4,000,000,000 samples"),
        (changed(first + 12, "B", 9), "no valid descriptor"),
        (line.seg2(own=lambda k: ["DELAY soon"]), "DELAY 'soon'"),
    ):
        path.write_bytes(content)
        refused(lambda: read_survey(path), phrase)


def write(path, **columns):
    rows = zip(*columns.values(), strict=True)
    path.write_text("\n".join(",".join(map(str, row)) for row in [columns, *rows]), "utf-8")
    return path


@pytest.mark.parametrize(
    "encode",
    [
        lambda shot: shot.but(fldr=1, sx=0, gx=0, offset=0).encode(),
        lambda shot: shot.seg2(own=lambda k: []),
    ],
)
def test_one_file_a_shot_with_one_shot_number(line, noted, refused, encode):
    names = "l2_s7.sg2", "l2_s9.sg2", "l2_s10.sg2", "l2_s11.sg2"
    folder, table = records(line, encode, names), line.folder / "table.csv"
    shot, place = line.words["fldr"] - 1, {"channel": line.words["tracf"], "gx": line.gx}
    place["sx"] = line.sx
    write(table, shot=np.take([7, 9, 10, 11], shot), **place)
    line.check(noted(folder, "number in each file's name", geometry=table))
    line.take(shot < 2).check(noted(folder / "l2_s?.sg2", "file's name", geometry=table))
    write(table, shot=101 + shot, **place)
    line.check(noted(folder, "matched in order", geometry=table))
    options = ReadOptions(geometry=table)
    refused(lambda: read_survey(folder / "l2_s1*", options), "2 records apart", "lists 4 shots")
    write(
        table, file=np.take(["L2_S7", *(f"D:\\day\\{name}" for name in names[1:])], shot), **place
    )
    line.check(noted(folder, geometry=table))


def test_records_joined_into_one_file(line, noted):
    columns = {"shot": line.words["fldr"], "channel": line.words["tracf"]}
    table = write(line.folder / "table.csv", **columns, sx=line.sx, gx=line.gx)
    line.check(noted(line.but(fldr=1, sx=0, gx=0).save(), "matched in order", geometry=table))


def test_table_whose_receiver_column_is_not_recognised(line, noted):
    table = write(line.folder / "table.csv", trace=range(1, 49), sx=line.sx, phone=line.gx)
    line.check(noted(line.but(sx=0).save(), "no column receiver_x", geometry=table))


def test_table_with_a_row_for_each_record(line, noted, refused):
    def encode(shot):
        return shot.seg2(own=lambda k: ["SOURCE_LOCATION 0", f"RECEIVER_LOCATION {shot.gx[k]}"])

    folder, table = records(line, encode), line.folder / "table.csv"
    write(table, file=[1, 2, 3, 4], source_x=line.sx[::12], polarity=[1, -1, 1, -1])
    signs = np.repeat([1, -1, 1, -1], 12)[:, None]
    line.but(line.data * signs).check(noted(folder, geometry=table))
    write(table, file=[1, 2, 3, 4], **{"sx (ft)": line.sx[::12] / 0.3048}, polarity="+-+−")
    line.but(line.data * signs).check(noted(folder, geometry=table))
    write(table, file=["1.dat", "2.dta", "3.dat", "4.dat"], source_x=line.sx[::12])
    noted(folder, "line 3 has file '2.dta' (did you mean '2.dat'?)", "masked 12", geometry=table)
    for columns, phrase in (
        ({"file": [1, 2], "polarity": [1, 0]}, "line 3: polarity is 0"),
        ({"file": [8, 9], "polarity": [1, 1]}, "no row"),
        ({"file": [1, 2], "weather": [1, 1]}, "names source_x and receiver_x"),
    ):
        options = ReadOptions(geometry=write(table, **columns))
        refused(lambda options=options: read_survey(folder, options), phrase)
