"""PLUMED's COLVAR files."""

import re
from dataclasses import replace

from sdelang.data.cells import Table
from sdelang.data.formats.text import parse_text
from sdelang.data.repeats import restart_note, superseded
from sdelang.errors import DataError

START = re.compile(r"(#.*\n|[ \t]*\n)*#!\s*FIELDS")
_OF_THE_BIAS = re.compile(r".*\.(r?bias|force2|work|rct|acc|zed|neff|nker|.+_(cntr|work|kappa))")


def parse(text: str, source: str) -> Table:
    names, *later = dict.fromkeys(tuple(line.split()) for line in re.findall(r"(?m)^#!\s*FIELDS(.*)", text))
    table = parse_text(re.sub(r"(?m)^#.*", "#", text), source)
    if later or len(names) != len(table.names):
        raise DataError(
            f"The FIELDS of {source} change, or do not match its columns. Keep each run in a file of its own."
        )
    table = table.renamed(dict(enumerate(names)))
    if names[0] == "time":
        stale = superseded(table.numbers(0))[1]
        table = replace(table, frame=table.frame[~stale])
        table = table.noting(restart_note(stale)) if stale.any() else table
    for name, low, high in re.findall(r"#! SET min_(\S+) (\S+)\s+#! SET max_\1 (\S+)", text[:65536])[
        : len(names)
    ]:
        table = (
            table
            if f"{name} is periodic" in str(table.notes)
            else table.noting(f"{name} is periodic from {low} to {high}")
        )
    # A field is named action.component, and no component of a biasing action is a state.
    actions = tuple(name.partition(".")[0] + "." for name in names if _OF_THE_BIAS.fullmatch(name))
    biases = frozenset(k for k, name in enumerate(names) if name.startswith(actions))
    table = table.noting("the run was biased, so a fit includes that force") if biases else table
    return replace(table, program="PLUMED", spent=biases)
