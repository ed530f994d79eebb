"""Velocities as other programs hand them over, against three level layers in closed form."""

import numpy as np
import pytest
import segyio
import xarray as xr

from jaxvel.app.config.hints import open_model
from jaxvel.app.config.schema import DataConfig
from jaxvel.io import GridOptions, read_velocity_grid

X, Z, TIME = 500 + 50.0 * np.arange(5), 10.0 * np.arange(121), 0.004 * np.arange(251)
SPEEDS, BASES = np.array([2000.0, 3000.0, 2500.0]), np.array([400.0, 850.0, 1225.0])
TIMES = 2 * np.cumsum(np.diff(BASES, prepend=0) / SPEEDS)  # 0.4, 0.7 and 1.0 s
MOMENTS = np.cumsum(SPEEDS**2 * np.diff(TIMES, prepend=0))
VRMS, SCALE = np.sqrt(MOMENTS / TIMES), (1 + (X - 500) / 2000)[:, None]  # faster along the line
DEPTH = SCALE * SPEEDS[((SCALE * BASES)[..., None] <= Z).sum(axis=1)]
INTERVAL = SCALE * SPEEDS[np.searchsorted(TIMES, TIME - 1e-9)]
RMS = SCALE * np.sqrt(np.r_[4e6, np.interp(TIME, [0, *TIMES], [0, *MOMENTS])[1:] / TIME[1:]])


def segy(values, interval, text):
    def write(path):
        segyio.tools.from_array2D(str(path), values.astype(np.float32), dt=interval)
        with segyio.open(path, "r+", ignore_geometry=True) as file:
            file.text[0] = f"C 1 {text}".ljust(3200)
            for header, x in zip(file.header, X, strict=True):
                header.update({segyio.su.cdpx: int(x)})

    return write


def netcdf(values, name, axis, speed=None, **attributes):
    grid = xr.DataArray(values, [("x", X), (*axis, attributes)], name=name)
    return lambda path: grid.assign_attrs({"units": speed} if speed else {}).to_netcdf(path)


def text(content):
    return lambda path: path.write_text(content)


def table(header, row):
    cases = (
        (k, t, SCALE[k, 0] * v, SCALE[k, 0] * c)
        for k in (4, 0, 1)
        for t, v, c in zip(TIMES, VRMS, SPEEDS, strict=True)
    )
    return text(header + "\n" + "".join(row(*case) + "\n" for case in cases))


def listed(values):
    return ",".join(map(str, values))


SUNMO = "cdp=41,49 \\\n" + "".join(
    f"tnmo={listed(TIMES)} \\\nvnmo={listed(s * VRMS)} \\\n" for s in (1, 1.1)
)
BARE = {"nz": 121, "dz": 10, "dx": 50, "x0": 500}
FORMS = {
    "rms.sgy": (segy(RMS, 4000, "RMS VELOCITY. DOMAIN: TWO-WAY TIME, SAMPLE INTERVAL 4 MS"), {}),
    "interval.sgy": (segy(INTERVAL, 4000, "PSTM INTERVAL VELOCITIES"), {}),
    "silent.sgy": (segy(RMS, 4000, ""), {"kind": "rms"}),
    "feet.sgy": (segy(DEPTH / 0.3048, 10000, "INTERVAL VELOCITY IN FT/S"), {}),
    "null.sgy": (segy(np.where(Z > 1100, [[1e30]] * 4 + [[-999.25]], DEPTH), 10000, ""), {}),
    "ms.nc": (netcdf(RMS, "vp", ("z", 1e3 * TIME), units="ms"), {"kind": "rms"}),
    "twt.nc": (netcdf(RMS / 1e3, "vrms", ("twt", TIME), "km s-1"), {}),
    "up.nc": (netcdf(DEPTH, "vp", ("z", -Z), positive="UP"), {}),
    "little.bin": (DEPTH.astype("<f4").tofile, BARE),
    "rows": (DEPTH.T.astype(">f4").copy().tofile, BARE | {"fastest": "x"}),
    "time.bin": (
        RMS.astype("<f4").tofile,
        BARE | {"nz": 251, "dz": None, "dt": 0.004, "kind": "rms"},
    ),
    "stacking.csv": (table("x,time,vrms", lambda k, t, v, c: f"{X[k]},{t},{v}"), {}),
    "velan.csv": (table("x,time,velocity", lambda k, t, v, c: f"{X[k]},{1e3 * t},{v}"), {}),
    "vint.txt": (
        table("X TWT_ms Vint_ft/s", lambda k, t, v, c: f"{X[k]} {1e3 * t} {c / 0.3048}"),
        {},
    ),
    "sunmo.par": (text(SUNMO), {"dx": 25, "x0": -500}),
}


def check(grid, start=500):
    assert grid.frame.origin[0] == pytest.approx(start)
    for x in 0, 100, 200:
        scale = 1 + x / 2000
        depths = scale * np.array([10, 380, 420, 830, 870, 1200])
        expected = scale * np.repeat(SPEEDS, 2)
        np.testing.assert_allclose(grid.model.sample([x], depths)[0], expected, rtol=0.003)


@pytest.mark.parametrize("name", FORMS)
def test_forms_of_one_model(tmp_path, name):
    write, options = FORMS[name]
    write(tmp_path / name)
    grid = read_velocity_grid(tmp_path / name, GridOptions(**options))
    check(grid)
    assert not grid.has_datum


def test_the_records_place_cdp_numbers(line, refused):
    (path := line.folder / "v.par").write_text(SUNMO)
    numbers = 41 + ((line.sx + line.gx) / 2 - 506.25) / 25
    records = line.but(cdp=numbers).take(numbers % 1 == 0).save()
    check(open_model(path, None, DataConfig(path=records)), 506.25)
    refused(lambda: open_model(path, None, DataConfig(path=line.save())), "CDP numbers", "dx=")


def test_one_function_holds_everywhere_and_a_multiple_is_named(tmp_path):
    (path := tmp_path / "v").write_text("tnmo=0.4,0.7,0.8 vnmo=2000,2478.5,2000")
    grid = read_velocity_grid(path)
    np.testing.assert_allclose(
        grid.model.sample([-1e4, 1e4], [200, 600]), [[2000, 3000]] * 2, rtol=1e-3
    )
    assert "falls too fast" in grid.warnings[0]


@pytest.mark.parametrize(
    ("name", "write", "options", "phrase"),
    [
        ("a.nc", FORMS["ms.nc"][0], {}, "kind=rms"),
        ("a.nc", FORMS["up.nc"][0], {"dz": 5}, "leave dz out"),
        ("a.sgy", segy(RMS, 4000, "PSDM VELOCITIES IN TWT"), {}, "both time and depth"),
        ("a.sgy", segy(RMS, 4000, "RMS VELOCITY IN DEPTH"), {}, "rms velocities against depth"),
        ("a.bin", FORMS["little.bin"][0], {}, "shape and spacing"),
        ("a.bin", FORMS["little.bin"][0], BARE | {"nz": 120}, "no whole columns"),
        ("a.par", text(SUNMO), {}, "by CDP number"),
        ("a.par", text("cdp=1,2 tnmo=1 vnmo=2000"), {}, "2 cdp, 1 tnmo"),
        ("a.csv", text("time,vrms\n1,2000\n1,2100"), {}, "two velocities"),
        ("a.csv", text("x,weather\n1,2"), {}, "no table of velocities"),
    ],
)
def test_refusals(tmp_path, refused, name, write, options, phrase):
    write(tmp_path / name)
    refused(lambda: read_velocity_grid(tmp_path / name, GridOptions(**options)), phrase)
