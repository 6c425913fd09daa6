"""DataFrames that pandas stored in HDF5, as DeepLabCut does. pandas' own reader would unpickle their attributes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sdelang.data.cells import Table
from sdelang.data.formats.frames import from_frame
from sdelang.data.formats.hdf5 import as_text, loaded, members
from sdelang.data.formats.pickled_names import plain_data
from sdelang.data.options import ReadOptions, asking
from sdelang.errors import DataError

Block = tuple[list[Any], np.ndarray]  # the names of some columns, and their values


def _stores(root: Any) -> dict[str, Any]:
    kinds = ("frame", "frame_table", "series", "series_table")
    return {name: item for name, item in members(root) if as_text(item.attrs.get("pandas_type")) in kinds}


def recognises(root: Any) -> bool:
    return "PYTABLES_FORMAT_VERSION" in root.attrs and bool(_stores(root))


def read(root: Any, source: str, options: ReadOptions) -> Table:
    stores = _stores(root)
    if options.sheet not in stores and (len(stores) > 1 or options.sheet is not None):
        raise asking(
            f"{source} holds the tables {list(stores)}. Choose one with sheet=...", sheet=next(iter(stores))
        )
    store = stores.get(options.sheet) or next(iter(stores.values()))
    try:
        index, blocks = _appendable(store) if "table" in store else _fixed(store)
        columns = {
            tuple(name) if isinstance(name, list) else name: values
            for names, block in blocks
            for name, values in zip(names, block.reshape(len(index), -1).T, strict=True)
        }
    except ValueError as error:
        raise DataError(f"Cannot read {source}: {error}. Save the table as CSV or Parquet.") from None
    return from_frame(pd.DataFrame(columns, index), source)


def _typed(values: np.ndarray, kind: Any) -> np.ndarray:
    kind = as_text(kind)
    if kind.startswith(("datetime64", "timedelta64")):
        return values.view(kind.split(",")[0].rstrip("]") + "]" if "[" in kind else kind + "[ns]")
    return np.char.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values


def _appendable(store: Any) -> tuple[pd.Index, list[Block]]:
    rows, facts = loaded(store["table"]), store["table"].attrs
    first, *others = rows.dtype.names or ()
    blocks = [
        (plain_data(bytes(facts[f"{field}_kind"])), _typed(rows[field], facts.get(f"{field}_dtype")))
        for field in others
    ]
    return pd.Index(_typed(rows[first], facts.get(f"{first}_kind"))), blocks


def _labels(store: Any, axis: str) -> pd.Index:
    def level(name: str) -> pd.Index:
        title = as_text(store[name].attrs.get("name", "N."))
        return pd.Index(
            _typed(loaded(store[name]), store[name].attrs.get("kind")), name=None if title == "N." else title
        )

    if as_text(store.attrs[f"{axis}_variety"]) != "multi":
        return level(axis)
    levels = range(int(store.attrs[f"{axis}_nlevels"]))
    return pd.MultiIndex.from_arrays(
        [level(f"{axis}_level{k}")[loaded(store[f"{axis}_label{k}"])] for k in levels]
    )


def _fixed(store: Any) -> tuple[pd.Index, Iterator[Block]]:
    def blocks() -> Iterator[Block]:
        for k in range(int(store.attrs["nblocks"])):
            values, names = store[f"block{k}_values"], list(_labels(store, f"block{k}_items"))
            if values.dtype.kind == "O":
                raise ValueError(f"its columns {names} are pickled objects, which are never loaded")
            yield names, _typed(loaded(values), values.attrs.get("value_type"))

    if "values" not in store:
        return _labels(store, "axis1"), blocks()
    name, values = as_text(store.attrs.get("name", "N.")), store["values"]
    if values.dtype.kind == "O":
        raise ValueError("its values are pickled objects, which are never loaded")
    return _labels(store, "index"), iter([(["x" if name == "N." else name], loaded(values))])
