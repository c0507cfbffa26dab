"""Arrow tables as tab-separated text."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

LOG_P = "negative log10 of P"  # A hidden column, from which P is printed.
ROWS_AT_ONCE = 2**17
DIGITS = 6  # Significant, where a table asks for no other number.
PRECISE_DIGITS = 10  # For the selected variants' effects, and for scores.
LARGEST_SHIFT = 300  # Powers of ten by which a value is scaled: a float64 ends near 1e308.
SCIENTIFIC_FROM = 4  # As -log10. A smaller P is put together from a mantissa and an exponent.
ROUNDS_TO_TEN = 2e-7  # As log10: a mantissa this close to 10 would round to it, and becomes 1.


def rounded(values: NDArray, digits: int) -> NDArray:
    """To significant digits, such that the shortest form of each result has no more."""
    has_magnitude = np.isfinite(values) & (values != 0)
    magnitude = np.log10(np.abs(values), out=np.zeros(len(values)), where=has_magnitude)
    shift = np.clip(digits - 1 - np.floor(magnitude), -LARGEST_SHIFT, LARGEST_SHIFT)
    up = 10.0 ** np.maximum(shift, 0)
    down = 10.0 ** np.maximum(-shift, 0)
    return np.rint(values * up / down) * down / up + 0.0


def _numbers(values: NDArray, digits: int | None) -> pa.Array:
    values = rounded(values, digits) if digits else values
    return pa.array(values, mask=np.isnan(values)).cast(pa.string())


def p_text(neg_log10: NDArray) -> pa.Array:
    """P-values of any smallness, to six digits, such as 3.1e-812."""
    tiny = neg_log10 > SCIENTIFIC_FROM
    text = _numbers(10.0 ** -np.where(tiny, 0, neg_log10), DIGITS)
    exponent = np.ceil(neg_log10[tiny] - ROUNDS_TO_TEN)
    mantissa = _numbers(np.maximum(10.0 ** (exponent - neg_log10[tiny]), 1), DIGITS)
    exponent_text = pa.array(exponent.astype(int)).cast(pa.string())
    small = pc.binary_join_element_wise(mantissa, exponent_text, "e-")
    return pc.replace_with_mask(text, pa.array(tiny), small)


def _text(table: pa.Table, name: str, digits: int | None) -> pa.Array:
    column = table[name].combine_chunks()
    logs = (LOG_P + name[1:], "NEG_LOG10_" + name)
    source = next((log for log in logs if log in table.column_names), None)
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


def write_tsv(
    file: Any,
    table: pa.Table,
    digits: int | None = DIGITS,
    header: bool = True,
    each: Callable = map,
) -> None:
    """With `digits` None, numbers keep their full precision. `each` may map over threads."""
    names = public(table).column_names
    if header:
        file.write(("\t".join(names) + "\n").encode())
    for start in range(0, len(table), ROWS_AT_ONCE):
        part = table.slice(start, ROWS_AT_ONCE)
        cells = list(each(partial(_text, part, digits=digits), names))
        lines = pc.binary_join_element_wise(
            *cells, "\t", null_handling="replace", null_replacement="NA"
        )
        whole = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
        file.write(whole[0].as_buffer())
        file.write(b"\n")
