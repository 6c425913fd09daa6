"""Records of doses and concentrations, in the layout of NONMEM and Monolix."""

from dataclasses import replace

import numpy as np

from sdelang.data.cells import Table
from sdelang.data.options import ReadOptions
from sdelang.errors import DataError

_OF_THE_EVENT = ("evid", "mdv", "cmt")
_UNSUPPORTED = {"addl": "further doses", "ss": "a steady state"}


def interpret(table: Table, options: ReadOptions) -> tuple[Table, ReadOptions] | None:
    """Return the table in which a dose's row has no observation, and other rows have a dose of zero."""
    names = {name.casefold().lstrip("#"): k for k, name in enumerate(table.names)}
    if not {"amt", "dv"} <= names.keys():
        return None

    # A row without any number is layout, and no dose of zero.
    glance = replace(table, lenient=True)
    table = replace(
        table, frame=table.frame[np.isfinite([glance.numbers(k) for k in table.filled]).any(axis=0)]
    )

    def filled(name: str) -> np.ndarray:
        return np.nan_to_num(table.numbers(names[name])) if name in names else np.zeros(len(table.frame))

    for name, what in _UNSUPPORTED.items():
        if filled(name).any():
            raise DataError(
                f"{table.source} uses {name.upper()} for {what}. Give each dose a row of its own."
            )
    unobserved = (filled("mdv") != 0) | (filled("evid" if "evid" in names else "amt") != 0)
    columns = {"dv": np.where(unobserved, np.nan, table.numbers(names["dv"]))}
    columns |= {name: filled(name) for name in ("amt", "rate") if name in names}
    for name, values in columns.items():
        table = table.with_column(names[name], values, table.names[names[name]])
    spent = {names[name] for name in _OF_THE_EVENT if name in names}
    beside = {k: "an input" for k in table.filled if k != names["dv"]} | {names["amt"]: "doses, an input"}
    table = replace(table, program="NONMEM", spent=table.spent | spent, beside=beside)
    note = (
        f"{table.names[names['dv']]} is missing in the {np.count_nonzero(unobserved):,} rows of other events"
    )
    return table.noting(note), options
