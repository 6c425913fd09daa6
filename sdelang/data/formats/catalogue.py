"""Every format, and how it is recognised: by its content, since names often mislead."""

import gzip
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sdelang.data.arrays import Arrays
from sdelang.data.cells import Table
from sdelang.data.encoding import decode, marked_encoding
from sdelang.data.files import TEXT_COPIES, library_of, reading, require_room
from sdelang.data.formats import (
    calendar,
    cellprofiler,
    clock_numbers,
    deeplabcut,
    frames,
    gromacs,
    hdf5,
    lammps,
    matlab,
    months,
    netcdf,
    nonmem,
    numpy_files,
    pandas_store,
    plumed,
    prices,
    sleap,
    text,
    trackmate,
    trackmate_xml,
    trackpy,
    workbook,
    xyz,
)
from sdelang.data.formats.large_text import parse_quickly
from sdelang.data.options import ReadOptions
from sdelang.errors import DataError

Content = Table | Arrays
_HEAD, _PIECE = 1 << 16, 1 << 22


def _archive(file: Path, options: ReadOptions) -> Content:
    names = numpy_files.members(file)
    if names and all(name.endswith(".npy") for name in names):
        return numpy_files.read_npz(file)
    if not any(name.startswith("xl/") for name in names):
        raise DataError(
            f"{file} is an archive, but neither xlsx nor npz. Unpack it, or save the table as CSV."
        )
    return workbook.from_workbook(file, options.sheet)


def _hdf5(file: Path, options: ReadOptions) -> Content:
    with hdf5.opened(file) as root:
        found = (own.read(root, str(file), options) for own in _IN_HDF5 if own.recognises(root))
        return next(found)


# By a file's first bytes.
_BINARY: dict[str, tuple[bytes, Callable[[Path, ReadOptions], Content]]] = {
    "parquet": (b"PAR1", frames.read_parquet),
    "npy": (b"\x93NUM", numpy_files.read_npy),
    "zip": (b"PK\x03\x04", _archive),
    "hdf5": (b"\x89HDF", _hdf5),
    "matlab 7.3": (b"MATLAB 7.3 MAT", matlab.read_hdf5),
    "matlab": (b"MATLAB 5.0 MAT", matlab.read_old),
    "netcdf 1": (b"CDF\x01", netcdf.read_classic),
    "netcdf 2": (b"CDF\x02", netcdf.read_classic),
}
# Sound files that cannot be read, by their first bytes: what each is, and what to do.
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old Excel file. Save it as .xlsx or CSV",
    b"CDF\x05": "NetCDF in the CDF-5 format, which is not supported. Convert it with: nccopy -k nc4",
    b"\x0e\x03\x13\x01": "HDF4, which is not supported. Convert it with h4toh5",
    b"ARROW1": "a Feather file, which is not supported. Pass pandas.read_feather(file) to sl.read",
    b"SQLite format 3": "a database, which is not supported. Pass the result of pandas.read_sql to sl.read",
    b"SIMPLE  =": "a FITS file, which is not supported. Save its table as CSV",
    b"\xfd7zXZ": "compressed with xz, which is not supported. Unpack it, or use gzip",
    b"BZh9": "compressed with bzip2, which is not supported. Unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard, which is not supported. Unpack it, or use gzip",
}
# Each has `recognises(root)` and `read(root, source, options)`.
_IN_HDF5: tuple[Any, ...] = (netcdf, sleap, pandas_store, hdf5)
# By a pattern at the start of the text. Any other text is a table.
_TEXTS: dict[str, tuple[re.Pattern[str], Callable[[str, str], Table]]] = {
    "xml": (trackmate_xml.START, trackmate_xml.parse),
    "xvg": (gromacs.START, gromacs.parse),
    "plumed": (plumed.START, plumed.parse),
    "lammps": (lammps.START, lammps.parse),
    "xyz": (xyz.START, xyz.parse),
}
# For the formats that may have a file for each frame, what puts those files in order.
_SNAPSHOTS = {"lammps": lammps.snapshot_time, "xyz": xyz.snapshot_time}
_OBJECTS: dict[str, Callable[[Any, ReadOptions], Table]] = {
    "pandas": frames.from_pandas,
    "polars": frames.from_polars,
    "xarray": netcdf.from_xarray,
}
# The conventions of programs and agencies, in a table from any of the above. Each gives None for another's table.
_CONVENTIONS: tuple[Callable[[Table, ReadOptions], tuple[Table, ReadOptions] | None], ...] = (
    deeplabcut.interpret,
    trackmate.interpret,
    trackpy.interpret,
    cellprofiler.interpret,
    nonmem.interpret,
    prices.interpret,
    months.interpret,
    calendar.interpret,
    clock_numbers.interpret,
)


def kind_of(file: Path) -> str:
    with open(file, "rb") as opened:
        head = opened.read(_HEAD)
    if not head:
        raise DataError(f"{file} is empty.")
    if head.startswith(b"\x1f\x8b\x08"):
        return "gzip"
    if what := next((what for mark, what in _UNSUPPORTED.items() if head.startswith(mark)), None):
        raise DataError(f"{file} is {what}.")
    if matlab.is_version_4(head):
        return "matlab"
    return next((kind for kind, (mark, _) in _BINARY.items() if head.startswith(mark)), None) or _text_kind(
        head
    )


def _text_kind(head: bytes) -> str:
    start = re.sub("\r+\n?", "\n", head.decode(marked_encoding(head) or "utf-8", "ignore")).lstrip("\ufeff")
    return next((kind for kind, (pattern, _) in _TEXTS.items() if pattern.match(start)), "text")


def open_source(source: Any, options: ReadOptions) -> Content:
    if library := library_of(source):
        return _OBJECTS[library](source, options)
    with reading(source):
        if (kind := kind_of(source)) in _BINARY:
            return _BINARY[kind][1](source, options)
        require_room(source, source.stat().st_size * TEXT_COPIES)
        content = _unzipped(source) if kind == "gzip" else source.read_bytes()
        if (kind := _text_kind(content[:_HEAD])) in _TEXTS:
            return _TEXTS[kind][1](decode(content, str(source)), str(source))
    return parse_quickly(content, str(source)) or text.parse_text(decode(content, str(source)), str(source))


def open_snapshots(sources: list[Any]) -> Table | None:
    """Return the one run of which these files hold a frame each, if they do."""
    if len(sources) < 2 or not all(isinstance(source, Path) for source in sources):
        return None
    texts, kinds = [], set()
    for file in sources:
        with reading(file):
            kinds.add(kind := kind_of(file))
            if kind not in _SNAPSHOTS or len(kinds) > 1:
                return None
            require_room(file, len(sources) * file.stat().st_size * TEXT_COPIES)
            content = decode(file.read_bytes(), str(file))
            if (time := _SNAPSHOTS[kind](content)) is None:
                return None
        texts.append((time, content.strip()))
    if kind == "lammps" and len({time for time, _ in texts}) < len(texts):
        return None
    with reading(sources[0]):
        whole = "\n".join(content for _, content in sorted(texts, key=lambda pair: pair[0]))
        return _TEXTS[kind][1](whole, f"{sources[0]} and {len(sources) - 1:,} more snapshot(s)")


def _unzipped(file: Path) -> bytes:
    """A piece at a time, since nothing in the file says reliably how large it will be."""
    pieces = []
    with gzip.open(file) as opened:
        while piece := opened.read(_PIECE):
            pieces.append(piece)
            require_room(file, sum(map(len, pieces)) * TEXT_COPIES)
    return b"".join(pieces)


def interpreted(table: Table, options: ReadOptions) -> tuple[Table, ReadOptions]:
    """With the conventions of whatever wrote it filled in."""
    return next(filter(None, (own(table, options) for own in _CONVENTIONS)), (table, options))
