"""From trajectories back to tables."""

import io
import os
import re
from typing import TextIO

import numpy as np
import pandas as pd

from sdelang.data.trajectories import Trajectories, default_names
from sdelang.errors import DataError
from sdelang.safe_writing import replacing


def as_frame(data: Trajectories) -> pd.DataFrame:
    names, crowd = data.names or default_names(data.dim), data.particles or 1
    leading = {"path": np.arange(len(data)).repeat(data._lengths * crowd)}
    if data.particles:
        leading["particle"] = np.tile(np.arange(crowd), len(data._rows))
    leading["time"] = data._row_times().repeat(crowd)
    for name in set(leading) & set(names):
        raise DataError(
            f"A state is named {name!r}, as is the table's own column for that. Rename the state."
        )
    return pd.DataFrame(leading | dict(zip(names, data._rows.reshape(-1, data.dim).T, strict=True)))


def _write(data: Trajectories, opened: TextIO) -> None:
    # A spreadsheet would run a name like =A1 as a formula.
    frame = as_frame(data)
    names = (re.sub(r"^(?='*[-=+@])", "'", " ".join(name.split())) for name in frame.columns)
    # Any mark in a name could be taken for the separator, so such names are quoted.
    opened.write(
        ",".join(name if name.isidentifier() else '"' + name.replace('"', '""') + '"' for name in names)
        + "\n"
    )
    frame.to_csv(opened, index=False, header=False, lineterminator="\n")


def csv_text(data: Trajectories) -> str:
    _write(data, text := io.StringIO())
    return text.getvalue()


def write_csv(data: Trajectories, file: str | os.PathLike[str]) -> None:
    with replacing(file) as temporary, open(temporary, "w", encoding="utf-8", newline="") as opened:
        _write(data, opened)


def write_parquet(data: Trajectories, file: str | os.PathLike[str]) -> None:
    frame = as_frame(data)
    with replacing(file) as temporary:
        frame.to_parquet(temporary, index=False)
