import numpy as np
import pytest

from jaxvel.io.signature import read_signature

WAVELET = [0.0, 0.25, 1.0, -0.5, -0.125]


@pytest.fixture
def read(tmp_path):
    def call(text):
        (tmp_path / "gun.txt").write_text(text)
        return read_signature(tmp_path / "gun.txt").at_interval(0.004)

    return call


def rows(form, step=0.004):
    return "".join(form.format(t=f"{step * k:g}", a=a) + "\n" for k, a in enumerate(WAVELET))


@pytest.mark.parametrize(
    "text",
    [
        rows("{a}"),
        rows("{a}").replace(".", ","),
        ",".join(map(str, WAVELET)),
        "0 0.25 1\n-0.5 -0.125\n",
        "# far field\n" + rows("{t} {a}"),
        "time,amplitude\n" + rows("{t},{a}"),
        rows("{t};{a}").replace(".", ","),
        rows("{t}\t{a}").replace(".", ","),
        rows("{t}, {a}", step=4),
        "Time (us)  Pressure (bar m)\n" + rows("{t} {a}", step=4000),
        rows("{t} {a}").partition("\n")[2],
    ],
)
def test_forms_of_one_signature(read, text):
    assert read(text).tolist() == WAVELET


def test_a_finer_signature_is_resampled(read):
    def pulse(time):
        return np.exp(-(((time - 0.06) / 0.015) ** 2))

    text = "".join(f"{k / 2} {pulse(k / 2000):.6f}\n" for k in range(241))
    np.testing.assert_allclose(read(text), pulse(0.004 * np.arange(31)), atol=1e-3)


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        (rows("{t} {a} {a}"), "3 columns"),
        (rows("{a} {t}"), "2 columns"),
        (rows("{t} {a}", step=1), "state their unit"),
        ("-0.004 1\n0 2\n0.004 1\n", "from time zero"),
        ("1\n2\nend\n", "line 3"),
        ("", "0 lines"),
    ],
)
def test_refusals(read, refused, text, phrase):
    refused(lambda: read(text), phrase)
