"""A batch's tables as plain named arrays, and such arrays as one file. Nothing is pickled."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from backtest.core.arrays import with_prefix
from backtest.core.batch import Batch, Entries, Revisions, Rows
from backtest.distributions import Distributions
from backtest.store.paths import StorePath

Arrays = dict[str, NDArray[Any]]
SUFFIX = ".npz.zst"


def arrays_of(batch: Batch) -> Arrays:
    """Each column of the batch's tables, under a name such as `rows/time`."""
    tables = {name: getattr(batch, name).columns() for name in ("rows", "entries", "revisions")}
    given = tables["entries"].pop("distributions", None)
    if given is not None:
        tables["distributions"] = {"kind": given.kind, "size": given.size, "values": given.values}
    return {f"{table}/{name}": values for table, columns in tables.items() for name, values in columns.items()}


def tables_of(arrays: Arrays) -> dict[str, Any]:
    """The inverse of `arrays_of`, as fields of a batch."""
    given = with_prefix(arrays, "distributions/")
    return {
        "rows": Rows(**with_prefix(arrays, "rows/")),
        "entries": Entries(**with_prefix(arrays, "entries/"), distributions=Distributions(**given) if given else None),
        "revisions": Revisions(**with_prefix(arrays, "revisions/")),
    }


def packed(arrays: Mapping[str, Any]) -> bytes:
    """The contents of a file of arrays. The same arrays give the same bytes."""
    plain = io.BytesIO()
    np.savez(plain, **arrays)
    sink = pa.BufferOutputStream()
    with pa.CompressedOutputStream(sink, "zstd") as stream:
        stream.write(plain.getbuffer())
    return bytes(sink.getvalue())


def read_arrays(file: StorePath) -> Arrays:
    """The arrays in a file that `packed` made."""
    contents = file.read() or b""
    with file.wrap_errors("read"):
        plain = pa.input_stream(pa.py_buffer(contents), compression="zstd").read()
    return dict(np.load(io.BytesIO(plain), allow_pickle=False))
