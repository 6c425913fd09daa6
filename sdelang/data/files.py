"""Listing the sources, and guarding the reading of each."""

import glob
import os
import re
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sdelang.errors import DataError, SdelangError
from sdelang.memory import shortfall

# Reading holds about this many times the size of the text, or of the unpacked data.
TEXT_COPIES, BINARY_COPIES = 12, 4
_LIBRARIES = ("pandas", "polars", "xarray")


def listed(source: Any, verb: str = "read") -> list[Any]:
    """Each file or DataFrame. A pattern gives its matches in natural order: run2 before run10."""
    if isinstance(source, list | tuple) and source:
        return [item for part in source for item in listed(part, verb)]
    if library_of(source):
        return [source]
    if not isinstance(source, str | os.PathLike):
        raise DataError(
            f"{verb} takes a file name, a pattern, a DataFrame or a list of them, not {type(source).__name__}. "
            "For an array, use sl.Trajectories."
        )
    file = Path(source).expanduser()
    if file.exists() or not glob.has_magic(str(file)):
        return [file]
    if not (matches := glob.glob(str(file), recursive=True)):
        raise DataError(f"No file matches {source}.")
    return [Path(name) for name in sorted(matches, key=natural_order)]


def natural_order(name: str) -> list[Any]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", name))]


@contextmanager
def reading(file: Path) -> Iterator[None]:
    """Each library has its own errors for a damaged file."""
    try:
        yield
    except SdelangError:
        raise
    except OSError as error:
        problem = error.strerror or f"it is damaged or cut short ({error})"
        raise DataError(f"Cannot read {file}: {problem}.") from error
    except (
        ValueError,
        LookupError,
        RuntimeError,
        OverflowError,
        EOFError,
        SyntaxError,
        TypeError,
        zipfile.BadZipFile,
        zlib.error,
        tokenize.TokenError,
    ) as error:
        raise DataError(f"Cannot read {file}: it is damaged or cut short ({str(error)[:120]}).") from error


@contextmanager
def within_memory(source: str) -> Iterator[None]:
    """Turn running out of memory into an error that names the remedy."""
    try:
        yield
    except MemoryError:
        raise DataError(
            f"Reading {source} takes more memory than is free. Use sl.scan, or split it into smaller files."
        ) from None


def require_room(file: Path | str, needed: float) -> None:
    if too_large := shortfall(needed):
        raise DataError(f"Reading {file} whole takes {too_large}. Use sl.scan, which reads it in pieces.")


def library_of(source: Any) -> str:
    """Of a table or labelled array, without importing any."""
    for kind in type(source).__mro__:
        library = kind.__module__.split(".")[0]
        if library in _LIBRARIES and kind.__name__ in (
            "DataFrame",
            "LazyFrame",
            "Series",
            "Dataset",
            "DataArray",
        ):
            return library
    return ""
