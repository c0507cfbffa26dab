"""Vector and bit instructions that Numba does not expose, written as LLVM.

Offsets count elements from the start of a contiguous array, and are not checked.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen, config

intrinsic: Any = extending.intrinsic  # Callers leave out the first parameter, the typing context.

ONE = np.uint64(1)
_CHOSEN: str | None = config.CPU_FEATURES  # type: ignore[attr-defined]
FEATURES = (codegen.get_host_cpu_features() if _CHOSEN is None else _CHOSEN).split(",")
LANES = 16 if "+avx512f" in FEATURES else 8
GROUP_BYTES = 4 * LANES  # Of calls: what one register holds.
PAIRED = 8 if LANES == 16 else 4  # Up to this many columns, two variants go at once.
PLANES = 16  # Calls in a 32-bit lane.
COMBINED = 6  # Weighted sums of variants that are taken together.
PREFETCH_BYTES = 256  # How far ahead of the calls in use the next are fetched.
MULTIPLY_ADD = f"llvm.fmuladd.v{LANES}f32"
INT = ir.IntType(32)
INTS = ir.VectorType(INT, LANES)
FLOATS = ir.VectorType(ir.FloatType(), LANES)
DOUBLES = ir.VectorType(ir.DoubleType(), LANES)


def pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any, to: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), to.as_pointer())


def call(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    kind = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def prefetch(builder: Any, address: Any) -> None:
    """It may lie outside any array."""
    call(builder, "llvm.prefetch.p0", ir.VoidType(), address, INT(0), INT(2), INT(1))


@intrinsic
def load_word(_: Any, array: Any, offset: Any) -> Any:
    """Load eight bytes from any alignment."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        place = pointer(context, builder, array, args[0], args[1], ir.IntType(64))
        return builder.load(place, align=1)

    return types.uint64(array, types.intp), emit


@intrinsic
def store_word(_: Any, array: Any, offset: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        place = pointer(context, builder, array, args[0], args[1], ir.IntType(64))
        builder.store(args[2], place, align=1)

    return types.none(array, types.intp, types.uint64), emit


@intrinsic
def find_bytes(_: Any, array: Any, offset: Any, byte: Any) -> Any:
    """A bit for each of 64 bytes, which is set where they are this one."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        kind = ir.VectorType(ir.IntType(8), 64)
        loaded = builder.load(pointer(context, builder, array, args[0], args[1], kind), align=1)
        one = builder.insert_element(kind(None), args[2], INT(0))
        copies = builder.shuffle_vector(one, one, ir.VectorType(INT, 64)(None))
        return builder.bitcast(builder.icmp_unsigned("==", loaded, copies), ir.IntType(64))

    return types.uint64(array, types.intp, types.uint8), emit


@intrinsic
def popcount(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _c, builder, _s, args: builder.ctpop(args[0])


@intrinsic
def trailing_zeros(_: Any, word: Any) -> Any:
    """64 for a word of zeros."""
    defined = ir.IntType(1)(0)
    return types.int64(types.uint64), lambda _c, builder, _s, args: builder.cttz(args[0], defined)


def _look_up(builder: Any, table: Any, codes: Any) -> Any:
    """In each lane, the entry that its lowest two bits choose. The table repeats its four."""
    if "+avx" in FEATURES:
        name = "avx512.vpermilvar.ps.512" if LANES == 16 else "avx.vpermilvar.ps.256"
        return call(builder, f"llvm.x86.{name}", FLOATS, table, codes)
    low, high = (
        builder.icmp_unsigned("!=", builder.and_(codes, INTS([bit] * LANES)), INTS(None))
        for bit in (1, 2)
    )
    entry = [builder.shuffle_vector(table, table, INTS([code] * LANES)) for code in range(4)]
    return builder.select(
        high, builder.select(low, entry[3], entry[2]), builder.select(low, entry[1], entry[0])
    )


@intrinsic
def multiply_tile(
    _: Any,
    addresses: Any,
    groups: Any,
    tables: Any,
    row: Any,
    panel: Any,
    at: Any,
    width: Any,
    sums: Any,
) -> Any:
    """Add to sums[row + r, c] the products of column c with the calls at addresses[r].

    r is 0, and also 1 up to a width of PAIRED. Calls count as tables[row + r][code], and column 0
    takes their squares. `panel[at:]` is (groups, PLANES, len(width), LANES). A tuple's length is
    part of its type, so the loops below unroll and every running sum keeps its own register.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        names = "addresses", "groups", "tables", "row", "panel", "at", "width", "sums"
        given = dict(zip(names, args, strict=True))
        kinds = dict(zip(names, signature.args, strict=True))

        def vectors(array: str, offset: Any) -> Any:
            first = pointer(context, builder, kinds[array], given[array], offset, FLOATS)
            return lambda index: builder.gep(first, [INT(index)])

        def times(value: Any, factor: int) -> Any:
            return builder.mul(value, value.type(factor))

        rows = range(2 if len(width) <= PAIRED else 1)
        columns = range(len(width))
        table = [
            builder.load(vectors("tables", times(given["row"], LANES))(r), align=4) for r in rows
        ]
        totals = [[cgutils.alloca_once_value(builder, FLOATS(None)) for _ in columns] for _ in rows]
        codes = [cgutils.alloca_once(builder, INTS) for _ in rows]
        with cgutils.for_range(builder, given["groups"]) as group:
            for r in rows:
                start = builder.extract_value(given["addresses"], r)
                address = builder.add(start, times(group.index, GROUP_BYTES))
                loaded = builder.load(builder.inttoptr(address, INTS.as_pointer()), align=1)
                builder.store(loaded, codes[r])
                later = builder.add(address, address.type(PREFETCH_BYTES))
                prefetch(builder, builder.inttoptr(later, cgutils.voidptr_t))
            with cgutils.for_range(builder, group.index.type(PLANES)) as plane:
                step = builder.add(times(group.index, PLANES), plane.index)
                column = vectors("panel", builder.add(given["at"], times(step, len(width) * LANES)))
                for r in rows:
                    calls = builder.load(codes[r])
                    g = _look_up(builder, table[r], calls)
                    builder.store(builder.lshr(calls, INTS([2] * LANES)), codes[r])
                    for c in reversed(columns):
                        factor = g if c else builder.fmul(g, g)
                        entries = builder.load(column(c), align=4)
                        before = builder.load(totals[r][c])
                        total = call(builder, MULTIPLY_ADD, FLOATS, factor, entries, before)
                        builder.store(total, totals[r][c])
        stored = vectors("sums", times(given["row"], len(width) * LANES))
        for r in rows:
            for c in columns:
                place = stored(r * len(width) + c)
                total = builder.fadd(builder.load(place, align=4), builder.load(totals[r][c]))
                builder.store(total, place, align=4)

    index = types.intp
    return types.none(addresses, index, tables, index, panel, index, width, sums), emit


@intrinsic
def combine_tile(_: Any, codes: Any, count: Any, tables: Any, weights: Any, sums: Any) -> Any:
    """Add to sums[plane, c] the sum over j < count of weights[j, c] times variant j's calls.

    `codes` is (variants, GROUP_BYTES), and its calls count as tables[j][code]. `weights` is
    (variants, COMBINED), and `sums` is (PLANES, COMBINED, LANES), in float64. Two planes go at
    once, so that each weight that is loaded serves twice.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        names = "codes", "count", "tables", "weights", "sums"
        given = dict(zip(names, args, strict=True))
        kinds = dict(zip(names, signature.args, strict=True))

        def place(array: str, index: Any, kind: Any) -> Any:
            first = pointer(context, builder, kinds[array], given[array], INT(0), kind)
            return builder.gep(first, [index])

        columns = range(COMBINED)
        for planes in zip(range(0, PLANES, 2), range(1, PLANES, 2), strict=True):
            totals = {(p, c): cgutils.alloca_once(builder, FLOATS) for p in planes for c in columns}
            for total in totals.values():
                builder.store(FLOATS(None), total)
            with cgutils.for_range(builder, given["count"]) as variant:
                j = variant.index
                calls = builder.load(place("codes", j, INTS), align=1)
                table = builder.load(place("tables", j, FLOATS), align=4)
                shifted = {p: builder.lshr(calls, INTS([2 * p] * LANES)) for p in planes}
                g = {p: _look_up(builder, table, shifted[p]) for p in planes}
                for c in columns:
                    at = builder.add(builder.mul(j, j.type(COMBINED)), j.type(c))
                    weight = builder.load(place("weights", at, ir.FloatType()))
                    weight = builder.insert_element(FLOATS(None), weight, INT(0))
                    weight = builder.shuffle_vector(weight, weight, INTS(None))
                    for p in planes:
                        before = builder.load(totals[p, c])
                        after = call(builder, MULTIPLY_ADD, FLOATS, g[p], weight, before)
                        builder.store(after, totals[p, c])
            for (p, c), total in totals.items():
                stored = place("sums", INT(p * COMBINED + c), DOUBLES)
                wide = builder.fpext(builder.load(total), DOUBLES)
                builder.store(builder.fadd(builder.load(stored, align=8), wide), stored, align=8)

    return types.none(codes, types.intp, tables, weights, sums), emit
