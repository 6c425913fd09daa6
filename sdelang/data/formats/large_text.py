"""The quick way through a large table of plain rows. Anything unusual is left to the careful reader in `text.py`."""

import io
import warnings

import numpy as np
import pandas as pd

from sdelang.data.cells import MISSING, Table
from sdelang.data.encoding import decode
from sdelang.data.formats.text import Layout
from sdelang.data.formats.text_lines import has_decimal_commas
from sdelang.errors import DataError

_SMALL, _END = 1 << 20, 1 << 17


def parse_quickly(content: bytes, source: str) -> Table | None:
    if len(content) < _SMALL or b"\0" in content[:_END]:
        return None
    # Enough for some dozens of rows, however long they are.
    reach = max(_END, 40 * (len(content) - content.rfind(b"\n", 0, -2)))
    head, last = content[: content.rfind(b"\n", 0, reach)], content.find(b"\n", -_END) + 1
    if not last or head.count(b"\n") < 20 or head.count(b"\r") > head.count(b"\n") + 1:
        return None
    try:
        layout = Layout.of(lines := decode(head, source).split("\n"), source, "line")
    except DataError:
        return None
    # Among decimal commas, a point may set thousands apart.
    if has_decimal_commas(lines, layout.separator) and b"." in content:
        return None
    tail = content[last:].rstrip()
    footer = layout.footer(decode(tail, source).split("\n"))
    start = sum(len(line) + 1 for line in head.split(b"\n", layout.start)[: layout.start - 1])
    end = last + len(tail.rsplit(b"\n", len(footer))[0].rstrip(b"\r\n "))
    body = memoryview(content)[start:end]
    frame = (
        None
        if layout.width == 1
        else (_between_blanks if layout.separator == " " else _delimited)(body, layout)
    )
    if frame is None:
        return None
    # Among words, a comment or a line break could pass unnoticed.
    if layout.separator == " " or any(own.kind == "O" for own in frame.dtypes):
        commented = any(content.find(mark, start, end) >= 0 for mark in (b"#", b"%", b"\0", b"\n//"))
        if commented or len(frame) != content.count(b"\n", start, end) + 1:
            return None
    frame.index = pd.RangeIndex(layout.start, layout.start + len(frame))
    return layout.framed(frame, footer)


def _delimited(body: memoryview, layout: Layout) -> pd.DataFrame | None:
    import pyarrow
    from pyarrow import csv

    try:
        table = csv.read_csv(
            pyarrow.BufferReader(body),
            csv.ReadOptions(
                column_names=list(map(str, range(layout.width))), block_size=max(_SMALL, 4096 * layout.width)
            ),
            csv.ParseOptions(delimiter=layout.separator, ignore_empty_lines=False),
            csv.ConvertOptions(null_values=list(MISSING), strings_can_be_null=True),
        )
    except pyarrow.ArrowException:
        return None
    # A blank line gives a row of nulls, and is no gap.
    if all(own.null_count for own in table.columns) or any(
        pyarrow.types.is_binary(own) for own in table.schema.types
    ):
        return None
    frame = table.to_pandas(date_as_object=False, split_blocks=True, self_destruct=True)
    repeats_header = (
        layout.header and frame.dtypes.iloc[0].kind == "O" and (frame["0"] == layout.header[0][0]).any()
    )
    return None if repeats_header else frame


def _between_blanks(body: memoryview, layout: Layout) -> pd.DataFrame | None:
    try:
        with warnings.catch_warnings(action="error"):
            return pd.DataFrame(np.loadtxt(io.BytesIO(body), comments=None)).set_axis(
                range(layout.width), axis=1
            )
    except (ValueError, Warning):
        return None
