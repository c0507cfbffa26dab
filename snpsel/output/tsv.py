"""Arrow tables as tab-separated text."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

LOG_P = "negative log10 of P"  # A hidden column, from which P is printed.
ROWS_AT_ONCE = 2**17


def rounded(values: NDArray, digits: int) -> NDArray:
    """To significant digits, such that the shortest form of each result has no more."""
    magnitude = np.log10(
        np.abs(values), out=np.zeros(len(values)), where=np.isfinite(values) & (values != 0)
    )
    shift = np.clip(digits - 1 - np.floor(magnitude), -300, 300)
    up, down = 10.0 ** np.maximum(shift, 0), 10.0 ** np.maximum(-shift, 0)
    return np.rint(values * up / down) * down / up + 0.0


def _numbers(values: NDArray, digits: int | None) -> pa.Array:
    values = rounded(values, digits) if digits else values
    return pa.array(values, mask=np.isnan(values)).cast(pa.string())


def p_text(neg_log10: NDArray) -> pa.Array:
    """P-values of any smallness, to six digits, such as 3.1e-812."""
    tiny = neg_log10 > 4
    text = _numbers(10.0 ** -np.where(tiny, 0, neg_log10), 6)
    exponent = np.ceil(neg_log10[tiny] - 2e-7)  # A mantissa that would round to 10 becomes 1.
    mantissa = _numbers(np.maximum(10.0 ** (exponent - neg_log10[tiny]), 1), 6)
    small = pc.binary_join_element_wise(
        mantissa, pa.array(exponent.astype(int)).cast(pa.string()), "e-"
    )
    return pc.replace_with_mask(text, pa.array(tiny), small)


def _text(table: pa.Table, name: str, digits: int | None) -> pa.Array:
    column = table[name].combine_chunks()
    source = next(
        (log for log in (LOG_P + name[1:], "NEG_LOG10_" + name) if log in table.column_names), None
    )
    if source and (name == "P" or name.startswith("P_")):
        return p_text(table[source].to_numpy())
    if pa.types.is_floating(column.type):
        return _numbers(column.to_numpy(zero_copy_only=False), digits)
    data = column.buffers()[2] if pa.types.is_string(column.type) else None
    if data and np.frombuffer(data, np.uint8).min() < ord(" "):
        return pc.replace_substring_regex(column, r"[\t\r\n]", " ")
    return column.cast(pa.string())


def public(table: pa.Table) -> pa.Table:
    """Without its hidden columns."""
    return table.select([name for name in table.column_names if not name.startswith(LOG_P)])


def write_tsv(file: Any, table: pa.Table, digits: int | None = 6, header: bool = True) -> None:
    """With `digits` None, numbers keep their full precision."""
    names = public(table).column_names
    if header:
        file.write(("\t".join(names) + "\n").encode())
    for start in range(0, len(table), ROWS_AT_ONCE):
        part = table.slice(start, ROWS_AT_ONCE)
        cells = [_text(part, name, digits) for name in names]
        lines = pc.binary_join_element_wise(
            *cells, "\t", null_handling="replace", null_replacement="NA"
        )
        whole = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
        file.write(whole[0].as_buffer())
        file.write(b"\n")
