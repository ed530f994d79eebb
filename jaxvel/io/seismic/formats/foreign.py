"""Files that jaxvel does not read, by name and with what to do about them."""

import re

_STARTS = {
    b"version https://git-lfs": "a Git LFS pointer, not the data; run `git lfs pull`",
    b"\x1f\x8b\x08": "compressed with gzip more than once; unpack it",
    b"BZh9": "compressed with bzip2; unpack it",
    b"\xfd7zXZ": "compressed with xz; unpack it",
    b"\x89HDF": "HDF5 or NetCDF; give shot records as SEG-Y, SU, SEG-2 or .npz",
    b"\x93NUMPY": "a bare .npy array with no geometry; save traces, source_x, receiver_x and dt "
    "as .npz",
    b"<!DOCTYPE": "a web page, not the data; download the file again",
}
# General header 1 of SEG-D in hexadecimal: file number, format code, constants, year, and day.
_SEGD = re.compile(r"(\d{4}|ffff)[089]0(15|22|24|36|38|42|44|48|58|80).{12}\d\d.[0-3]\d\d[0-2]\d")
_SEGD_LABEL = re.compile(rb".{4}SD\d\.\d(RECORD|FIXREC)", re.DOTALL)


def foreign_format(head: bytes) -> str | None:
    """What a file that starts with `head` is, and the cure; None if it is nothing known."""
    for start, verdict in _STARTS.items():
        if head.startswith(start):
            return verdict
    if head[257:262] == b"ustar":
        return "a tar archive; unpack it and give the folder"
    if _SEGD_LABEL.match(head) or _SEGD.match(head[:16].hex()):
        return (
            "SEG-D, which jaxvel does not read; convert it, as with Seismic Unix's `segdread "
            "tape=FILE use_stdio=1 > shots.su`, and give its positions with --geometry"
        )
    return None
