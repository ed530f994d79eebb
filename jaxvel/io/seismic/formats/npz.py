"""Reading shot records from a numpy .npz archive."""

import math
import tokenize
import zipfile
import zlib

import numpy as np

from jaxvel.errors import InputError
from jaxvel.io.seismic.access import Source
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.seismic.segy.layout import NotSeismicError
from jaxvel.io.seismic.traces import FileFormat, Traces, require_room
from jaxvel.io.text import shown, suggestion
from jaxvel.survey.memory import require_memory

VERSION = 1
_REQUIRED = "traces", "source_x", "receiver_x"
_POSITIONS = [
    f"{end}_{part}"
    for end in ("source", "receiver")
    for part in ("x", "y", "z", "elevation", "depth")
]
_NOTES = "source_uphole_time", "source_water_depth"
_KNOWN = "traces", *_POSITIONS, *_NOTES, "dt", "t0", "version", "trace_kind", "source_kind"
_IN_SECONDS = {"dt": "exact_dt", "t0": "exact_delay", _NOTES[0]: f"exact_{_NOTES[0]}"}
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError),
    *(ValueError, TypeError, SyntaxError, RuntimeError),
)


def read_npz(source: Source, options: ReadOptions) -> Traces:
    """The traces of an archive. docs/files.md lists its arrays."""
    name = source.name
    if options.header_bytes or options.sample_format:
        raise InputError(f"{name} is .npz, with no headers; drop --header-byte and --sample-format")
    try:
        with zipfile.ZipFile(source.path) as archive:
            stored = {member.removesuffix(".npy"): member for member in archive.namelist()}
            _check_names(list(stored), name, options)
            arrays = {k: _load(archive, stored[k], name) for k in _KNOWN if k in stored}
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{name} is a damaged .npz ({shown(error)}); copy it again") from None
    if ((version := arrays.pop("version", np.array(VERSION))) > VERSION).any():
        raise InputError(
            f"{name} has format version {version.max()}, and this jaxvel reads up to {VERSION}; "
            "upgrade jaxvel"
        )

    samples = arrays.pop("traces")
    if samples.ndim not in (2, 3) or not samples.size:
        raise InputError(
            f"{name}: traces has shape {samples.shape}; give (trace, time) or (shot, channel, time)"
        )
    headers = {}
    for key, values in arrays.items():
        word = _IN_SECONDS.get(key, key.replace("_z", "_depth"))
        if word in headers:
            raise InputError(f"{name} has both {key} and {key.replace('depth', 'z')}; keep one")
        headers[word] = _for_each_trace(values, key, samples.shape, name)
    hints = ((key, suggestion(key, set(_KNOWN) - set(stored))) for key in stored)
    return Traces(
        name=name,
        samples=samples.reshape(-1, samples.shape[-1]),
        headers=headers,
        format=FileFormat(kind="npz", sample_format=samples.dtype.name),
        warnings=tuple(
            f"{name}: the array {key!r} is not used; {hint}"
            for key, hint in hints
            if hint and key not in _KNOWN
        ),
    )


def _check_names(stored: list[str], name: str, options: ReadOptions) -> None:
    for key in _REQUIRED[:1] if options.geometry else _REQUIRED:
        if key not in stored:
            error = InputError if set(stored) & set(_KNOWN) else NotSeismicError
            raise error(
                f"{name} has no array {key!r} (it holds {shown(', '.join(stored))[:80]}); save "
                "traces, source_x, receiver_x, dt and t0 with numpy.savez, or unpack it if it is "
                "a zip of other files"
            )


def _load(archive: zipfile.ZipFile, member: str, name: str) -> np.ndarray:
    """One array, after its header has shown that it is numeric and fits in memory."""
    form, key = np.lib.format, member.removesuffix(".npy")
    with archive.open(member) as file:
        old = form.read_magic(file) == (1, 0)
        shape, _, kind = (form.read_array_header_1_0 if old else form.read_array_header_2_0)(file)
        if kind.kind not in "iuf":
            raise InputError(f"{name}: {key} holds {kind.name} values; save real numbers")
        size = math.prod(shape) * kind.itemsize
        if key == "traces" and shape:
            require_room(name, math.prod(shape[:-1]), shape[-1])
        require_memory(size, what=f"{key} in {name}", cure="save it again")
        if size > archive.getinfo(member).file_size:
            raise ValueError(f"{key} claims {size:,} bytes, more than it holds")
        file.seek(0)
        return form.read_array(file, allow_pickle=False)


def _for_each_trace(values: np.ndarray, key: str, shape: tuple[int, ...], name: str) -> np.ndarray:
    count = math.prod(shape[:-1])
    if key in ("dt", "t0") and values.dtype == np.float32:  # 0.004, not 0.0040000002
        values = values.astype(str)
    values = values.astype(float)
    if values.size == 1 or values.shape in ((count,), (count, 1)):
        return np.broadcast_to(values.ravel(), count)
    if len(shape) == 3:
        if values.ndim == 1 and not key.startswith("receiver"):
            values = values[:, None]
        if values.shape in (shape[:2], (shape[0], 1), (1, shape[1]), (shape[1],)):
            return np.broadcast_to(values, shape[:2]).ravel()
    raise InputError(
        f"{name}: {key} has shape {values.shape} but traces has {shape}; give one value for each "
        "trace, with time as the last axis of traces"
    )
