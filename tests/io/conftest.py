"""A small survey and a SEG-Y encoder that share no code with the reader."""

import copy
import struct
import warnings

import numpy as np
import pytest

PLACES = {
    "fldr": (9, "i"), "tracf": (13, "i"), "cdp": (21, "i"), "trid": (29, "h"), "offset": (37, "i"),
    "gelev": (41, "i"), "selev": (45, "i"), "sdepth": (49, "i"), "scalel": (69, "h"),
    "scalco": (71, "h"), "sx": (73, "i"), "sy": (77, "i"), "gx": (81, "i"), "gy": (85, "i"),
    "counit": (89, "h"), "delrt": (109, "h"), "ns": (115, "H"), "dt": (117, "H"),
    "spare": (181, "i"), "real": (201, "f"), "sctime": (215, "h"), "gdel": (53, "i"),
    "sdel": (57, "i"), "gwdep": (65, "i"), "sstat": (99, "h"), "gstat": (101, "h"),
    "tstat": (103, "h"), "laga": (105, "h"), "lagb": (107, "h"),
}  # fmt: skip
NUMPY_FORMATS = {
    2: "i4", 3: "i2", 5: "f4", 6: "f8", 8: "i1", 9: "i8", 10: "u4", 11: "u2", 12: "u8", 16: "u1",
}  # fmt: skip


def ibm_word(value):
    fraction, exponent = abs(float(value)), 64
    while fraction >= 1:
        fraction, exponent = fraction / 16, exponent + 1
    while 0 < fraction < 1 / 16:
        fraction, exponent = fraction * 16, exponent - 1
    return int(value < 0) << 31 | exponent << 24 | int(fraction * 2**24) if value else 0


def pack_samples(row, code, order):
    if code == 1:
        return struct.pack(f"{order}{len(row)}I", *map(ibm_word, row))
    if code in (7, 15):
        ends = "big" if order == ">" else "little"
        return b"".join(int(value).to_bytes(3, ends, signed=code == 7) for value in row)
    return np.asarray(row).astype(order + NUMPY_FORMATS[code]).tobytes()


class Line:
    """Split-spread shots along x, stored in decimetres, in order of position."""

    def __init__(self, folder, shots=4, channels=12, samples=40):
        shot, channel = np.divmod(np.arange(shots * channels), channels)
        self.folder = folder
        self.sx = 500.0 + 50 * shot
        self.gx = self.sx + 25.0 * (channel - (channels - 1) / 2)
        self.data = np.random.default_rng(1).integers(-120, 120, (len(shot), samples)).astype(float)
        self.words = {
            "fldr": shot + 1, "tracf": channel + 1, "trid": 1, "offset": self.gx - self.sx,
            "scalco": -10, "sx": 10 * self.sx, "gx": 10 * self.gx, "dt": 4000,
        }  # fmt: skip

    def but(self, data=None, **words):
        other = copy.copy(self)
        other.data, other.words = self.data if data is None else data, self.words | words
        return other

    def take(self, rows):
        words = {name: np.broadcast_to(v, len(self.data))[rows] for name, v in self.words.items()}
        other = self.but(self.data[rows], **words)
        other.sx, other.gx = self.sx[rows], self.gx[rows]
        return other

    def at(self, sources, receivers):
        """The same traces at other map positions, stored in centimetres."""
        (sx, sy), (gx, gy) = 100 * np.asarray(sources), 100 * np.asarray(receivers)
        offset = np.hypot(gx - sx, gy - sy) / 100
        return self.but(sx=sx, sy=sy, gx=gx, gy=gy, scalco=-100, offset=offset)

    def encode(self, order=">", code=5, su=False, text="cp037", binary=None, texts=(), extra=None):
        """`binary` maps a byte to (struct code, value); `extra` gives each trace's extensions."""
        head = bytearray("C 1 A TEST LINE".ljust(3200).encode(text) + bytes(400))
        fields = {3217: ("H", 4000), 3221: ("H", len(self.data[0]) % 65536), 3225: ("h", code)}
        fields |= {3255: ("h", 1), 3505: ("h", len(texts))} | (binary or {})
        for byte, (kind, value) in fields.items():
            struct.pack_into(order + kind, head, byte - 1, value)
        parts = [] if su else [head, *(page.ljust(3200).encode(text) for page in texts)]
        words = {name: np.broadcast_to(v, len(self.data)) for name, v in self.words.items()}
        for k, row in enumerate(self.data):
            header = bytearray(240)
            for name, value in ({"ns": len(row) % 65536} | {n: words[n][k] for n in words}).items():
                byte, kind = PLACES[name]
                number = value if kind == "f" else round(float(value))
                struct.pack_into(order + kind, header, byte - 1, number)
            parts += [header, extra[k] if extra else b"", pack_samples(row, code, order)]
        return b"".join(parts)

    def save(self, name="line.sgy", **form):
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(self.encode(**form))
        return path

    def seg2(self, order="<", code=4, common=("UNITS METERS",), own=None, ending=b"\0"):
        """One SEG-2 file. `own` gives each trace's strings; by default its place and interval."""

        def strings(lines):
            parts = [text.encode() + ending for text in lines]
            block = b"".join(struct.pack(order + "H", len(p) + 2) + p for p in parts) + bytes(2)
            return block + bytes(-len(block) % 4)

        count, blocks = len(self.data), []
        for k, row in enumerate(self.data):
            placed = [f"SOURCE_LOCATION {self.sx[k]}", f"RECEIVER_LOCATION {self.gx[k]}"]
            text = strings(["SAMPLE_INTERVAL 0.004", *(own(k) if own else placed)])
            if code == 3:  # each mantissa with an exponent of 1, in one's complement
                halves = (row // 2 - (row < 0)).reshape(-1, 4)
                row = np.c_[np.full(len(halves), 0x1111), halves]
            samples = row.astype(order + {1: "i2", 2: "i4", 3: "i2", 4: "f4", 5: "f8"}[code])
            sizes = 32 + len(text), samples.nbytes, len(self.data[k])
            fixed = struct.pack(order + "HHIIB19x", 0x4422, *sizes, code)
            blocks.append(fixed + text + samples.tobytes())
        head = struct.pack(order + "4HB2s21x", 0x3A55, 1, 4 * count, count, len(ending), ending)
        text = strings(common)
        starts = 32 + 4 * count + len(text) + np.cumsum([0, *map(len, blocks[:-1])])
        return b"".join([head, starts.astype(order + "u4").tobytes(), text, *blocks])

    def sps(self, revision="2.1"):
        """The S, R and X files of this line, by suffix. A point's number is its x over 12.5 m."""
        header = f"H00 SPS format version number    SPS{revision}\n"
        name = (lambda x: f"{7:10.2f}{x / 12.5:10.2f}") if revision == "2.1" else (
            lambda x: f"{'LINE 7':16}{x / 12.5:8.0f}"
        )  # fmt: skip

        def point(kind, x, depth):
            start = f"  1G1{0:4}{depth:4.1f}{0:4}{0:2}{0:6.1f}"
            start = start if revision == "2.1" else start[2:-6] + " 0.0"
            return f"{kind}{name(x)}{start}{4e5 + x:9.1f}{6e6:10.1f}{x / 50:6.1f}  1120000\n"

        relations = []
        for shot, x in enumerate(np.unique(self.sx), 1):
            spread = self.gx[self.sx == x]
            wide = (8, 5, 10) if revision == "2.1" else (4, 4, 8)
            relations.append(
                f"X{1:6}{shot:{wide[0]}}11{name(x)}1{1:{wide[1]}}{len(spread):{wide[1]}}1"
                f"{name(spread[0])}{name(spread[-1])[-wide[2] :]}1\n"
            )
        return {
            "sps": header + "".join(point("S", x, 6) for x in np.unique(self.sx)),
            "rps": header + "".join(point("R", x, 0) for x in np.unique(self.gx)),
            "xps": header + "".join(relations),
        }

    def check(self, survey, atol=1e-3):
        """Assert that `survey` holds these traces, with these signed offsets."""
        live = np.asarray(survey.live)
        np.testing.assert_array_equal(np.asarray(survey.traces)[live], self.data)
        x = np.asarray(survey.stations)[:, 0]
        offsets = (
            x[np.asarray(survey.receiver_station)] - x[np.asarray(survey.source_station), None]
        )
        np.testing.assert_allclose(offsets[live], self.gx - self.sx, atol=atol)
        assert len(live) == len(set(self.sx))
        assert (survey.dt, survey.t0) == (0.004, 0)


@pytest.fixture
def line(tmp_path):
    return Line(tmp_path)


@pytest.fixture
def make_line(tmp_path):
    return lambda **sizes: Line(tmp_path, **sizes)


@pytest.fixture
def noted():
    """Read a survey, and assert that its warnings are one for each given phrase."""
    from jaxvel.io import ReadOptions, read_survey

    def read(path, *phrases, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            survey = read_survey(path, ReadOptions(**options))
        notes = [str(warning.message) for warning in caught]
        assert len(notes) == len(phrases), notes
        for phrase, note in zip(phrases, notes, strict=True):
            assert phrase in note
        return survey

    return read


@pytest.fixture
def refused():
    """Call a function, and assert a one-line InputError that holds every given phrase."""
    from jaxvel.errors import InputError

    def check(call, *phrases):
        with pytest.raises(InputError) as caught:
            call()
        message = str(caught.value)
        assert "\n" not in message
        for phrase in phrases:
            assert phrase in message

    return check
