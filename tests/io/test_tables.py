import codecs
import csv

import numpy as np
import pytest

from jaxvel.io.tables import read_table, write_table
from jaxvel.io.text import read_text

PLAIN = "x,time,name\n1250.5,0.75,top\n-3,1.125,base\n"


@pytest.fixture
def read(tmp_path):
    def call(content):
        path = tmp_path / "picks.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, required=["x", "time"], optional=["name", "weight"], text=["name"])

    return call


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(PLAIN.encode(c) for c in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", ";"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t").replace(".", ","),
        "sep=,\nPicks of time and x,,\n\n" + PLAIN.replace("\n", ",,\n,,,,\n") + "# done\n",
        'NAME , Time (s),"X [m]",note\n top , 7.5E-1 ,"1,250.5",a\nbase,1.125,−3\n',
        'x,time,name\n"1250,5","0,75",top\n-3,"1,125",base',
        "x;time;name\n1.250,5;0,75;top\nx;time;name\n-3;1,125;base\n",
        PLAIN.replace("name\n", "name\n-,-,\n"),
        "# x time name\n1250.5 0.75 top\n-3 1.125 base\n",
    ],
)
def test_forms_of_one_table(read, content):
    table = read(content)
    assert {name: values.tolist() for name, values in table.columns.items()} == {
        "x": [1250.5, -3],
        "time": [0.75, 1.125],
        "name": ["top", "base"],
    }
    assert "weight" not in table


@pytest.mark.parametrize(
    "header",
    [
        "Depth (ft),TWT [ms],velocity (km/s)",
        "depth_ft,twt_msec,velocity_km_s",
        "depth feet,time/ms,velocity km/s",
        "depth,time,velocity\nft,ms,km/s",
        "depth,time (ms),velocity\n[FT],-,(km s-1)",
    ],
)
def test_stated_units_and_null_values(tmp_path, refused, header):
    path, kinds = tmp_path / "a.csv", {"depth": "length", "time": "time", "velocity": "velocity"}

    def read(text):
        path.write_text(f"{text}\n1000,400,-999.25\n1500,-999.25,2\n2000,700,2.5\n")
        columns = {"required": ["depth", "time"], "optional": ["velocity"], "sparse": ["time"]}
        return read_table(path, **columns, aliases={"twt": "time"}, quantities=kinds)

    values = list(read(header).columns.values())
    np.testing.assert_allclose(values, [[304.8, 609.6], [0.4, 0.7], [np.nan, 2500]])
    refused(lambda: read("depth (ms),time,velocity"), "'depth' is in 'ms'", "unit of length")


def test_lines_and_empty_optional_cells(read):
    table = read("title\nx,time,weight\n\n1,2,\n3,4,5\n")
    assert table.lines.tolist() == [4, 5]
    np.testing.assert_array_equal(table["weight"], [np.nan, 5])


@pytest.mark.parametrize(
    ("content", "phrases"),
    [
        ("x,tme\n1,2\n", ["line 1", "did you mean 'time'"]),
        ("x,time,wieght\n1,2,3\n", ["did you mean 'weight'"]),
        ("1,2\n3,4\n", ["no column 'x'"]),
        ("x,time,Time\n1,2,3\n", ["two columns"]),
        ("x,time (ms)\n1,2\n", ["SI units"]),
        ("x;time\n1;0,5\n1.234;2\n", ["line 3", "'1.234' may be 1234"]),
        ("x\ttime\n1,234\t2\n", ["line 2", "'1,234' may be 1234"]),
        ("x;time\n1.5;2\n3;0,5\n", ["line 3", "decimal mark"]),
        ("x,time\n1,5,0,75\n", ["line 2", "4 cells"]),
        ("x,time\n1,2\n3,\n", ["line 3", "time is empty"]),
        ("x,time\n1,2 s\n", ["line 2", "'2 s'"]),
        ("x,time\n1,1e999\n", ["line 2"]),
        ("x,time\n#REF!,2\n", ["line 2"]),
        ('x,time,name\n1,2,"a\n3,4,b\n', ["quotation mark"]),
        ("x,time\n", ["no rows"]),
        ("", ["no table"]),
        (b"PK\x03\x04", ["workbook"]),
        (bytes(range(256)), ["binary"]),
        (PLAIN.encode("utf-16")[:-1], ["not valid UTF-16"]),
    ],
)
def test_refusals(read, refused, content, phrases):
    refused(lambda: read(content), *phrases)


def test_legacy_code_page_is_read_with_a_warning(tmp_path, refused):
    path = tmp_path / "config.toml"
    refused(lambda: read_text(path), "cannot read")
    path.write_bytes("a = 1\r\n# Grès\r\n".encode("cp1252"))
    with pytest.warns(UserWarning, match="line 2.*Grès"):
        assert read_text(path) == "a = 1\n# Grès\n"


def test_text_stays_text_and_numbers_keep_every_bit(tmp_path):
    names = ["=1+1", "+a", "-b", "@c", "'=d", 'say "a,b"; c', "two\nlines", "#1", "# a", "Grès"]
    values = np.random.default_rng(0).normal(size=10) * 10.0 ** np.arange(-5, 5)
    path = tmp_path / "layers.csv"
    write_table(path, {"name": names, "x": values, "single": values.astype("f4"), "n": range(10)})
    with open(path, encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert not any(row["name"].startswith(tuple("=+-@")) for row in rows)
    assert [float(row["x"]) for row in rows] == values.tolist()
    assert rows[3]["n"] == "3"
    table = read_table(path, required=["name", "x", "single"], text=["name"])
    assert table["name"].tolist() == names
    np.testing.assert_array_equal(table["x"], values)
    np.testing.assert_array_equal(table["single"].astype("f4"), values.astype("f4"))
