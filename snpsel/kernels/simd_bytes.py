"""The inner loops of `integers`, written as LLVM: products of unsigned with signed bytes.

AVX-512 with VNNI adds four such products to a 32-bit lane in one instruction. AVX2 and earlier
AVX-512 take three. Any other CPU gets plain vector arithmetic. All give the same whole numbers.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from snpsel.kernels.simd import FEATURES, INT, call, intrinsic, pointer, prefetch

WIDTH = 64 if "+avx512bw" in FEATURES else 32  # Bytes in a register.
HAS_VNNI = WIDTH == 64 and "+avx512vnni" in FEATURES
LANES = WIDTH // 4
COLUMNS = 4  # Of digits, which share each decoded register of genotypes.
TOGETHER = 4 if WIDTH == 64 else 2  # Such registers whose sums fit in the other registers.
STRIP = 64  # Bytes of each variant that `interleave` takes.
BYTE = ir.IntType(8)
BYTES = ir.VectorType(BYTE, WIDTH)
SHORTS = ir.VectorType(ir.IntType(16), WIDTH // 2)
INTS = ir.VectorType(INT, LANES)


def _shuffled(builder: Any, vector: Any, order: list[int], other: Any = None) -> Any:
    mask = ir.VectorType(INT, len(order))(order)
    return builder.shuffle_vector(vector, vector if other is None else other, mask)


def _add_twos(builder: Any, total: Any, levels: Any, digits: Any) -> Any:
    """Add two products to each 16-bit lane."""
    name = "avx512.pmaddubs.w.512" if WIDTH == 64 else "avx2.pmadd.ub.sw"
    return builder.add(total, call(builder, f"llvm.x86.{name}", SHORTS, levels, digits))


def _widened(builder: Any, twos: Any) -> Any:
    name = "avx512.pmaddw.d.512" if WIDTH == 64 else "avx2.pmadd.wd"
    return call(builder, f"llvm.x86.{name}", INTS, twos, SHORTS([1] * SHORTS.count))


def _add_products(builder: Any, total: Any, levels: Any, digits: Any) -> Any:
    """No level is over 128, so two products cannot overflow the 16 bits that AVX2 gives them."""
    if HAS_VNNI:
        fours = (builder.bitcast(each, INTS) for each in (levels, digits))
        return call(builder, "llvm.x86.avx512.vpdpbusd.512", INTS, total, *fours)
    if "+avx2" in FEATURES:
        return builder.add(
            total, _widened(builder, _add_twos(builder, SHORTS(None), levels, digits))
        )
    wide = ir.VectorType(ir.IntType(16), WIDTH)
    products = builder.mul(builder.zext(levels, wide), builder.sext(digits, wide))
    twos = builder.add(*(_shuffled(builder, products, [*range(k, WIDTH, 2)]) for k in (0, 1)))
    for k in (0, 1):
        halves = _shuffled(builder, twos, [*range(k, SHORTS.count, 2)])
        total = builder.add(total, builder.sext(halves, INTS))
    return total


def _levels(builder: Any, calls: Any, plane: int, tables: Any, is_interleaved: bool) -> Any:
    """The level of one of the four calls in each byte.

    `tables` repeats four tables of four levels. Byte i takes the first, or if `is_interleaved`
    number i % 4.
    """
    shifted = builder.lshr(builder.bitcast(calls, INTS), INTS([2 * plane] * LANES))
    codes = builder.and_(builder.bitcast(shifted, BYTES), BYTES([3] * WIDTH))
    starts = [4 * (i % 4) * is_interleaved for i in range(WIDTH)]
    if "+avx2" in FEATURES:
        name = "avx512.pshuf.b.512" if WIDTH == 64 else "avx2.pshuf.b"
        return call(builder, f"llvm.x86.{name}", BYTES, tables, builder.or_(codes, BYTES(starts)))
    found = _shuffled(builder, tables, starts)
    for code in (1, 2, 3):
        is_code = builder.icmp_unsigned("==", codes, BYTES([code] * WIDTH))
        entries = _shuffled(builder, tables, [start + code for start in starts])
        found = builder.select(is_code, entries, found)
    return found


def _places(context: Any, builder: Any, signature: Any, args: Any, count: int) -> list[Callable]:
    """For each of the first arguments, which are arrays: a pointer from a type and byte offsets."""

    def of(kind: Any, array: Any) -> Callable:
        def place(to: Any, *offsets: Any) -> Any:
            at = pointer(context, builder, kind, array, INT(0), BYTE)
            for offset in offsets:
                at = builder.gep(at, [INT(offset) if isinstance(offset, int) else offset])
            return builder.bitcast(at, to.as_pointer())

        return place

    return list(map(of, signature.args[:count], args))


def _repeated(builder: Any, place: Callable, size: int, *offsets: Any) -> Any:
    """A register that is filled with copies of `size` bytes."""
    loaded = builder.load(place(ir.VectorType(INT, size // 4), *offsets), align=1)
    copies = _shuffled(builder, loaded, [lane % (size // 4) for lane in range(LANES)])
    return builder.bitcast(copies, BYTES)


def _times(builder: Any, value: Any, factor: int) -> Any:
    return builder.mul(value, value.type(factor))


def _zeros(builder: Any, rows: range, kind: Any = INTS) -> dict[tuple[int, int], Any]:
    totals = {(r, c): cgutils.alloca_once(builder, kind) for r in rows for c in range(COLUMNS)}
    for total in totals.values():
        builder.store(kind(None), total)
    return totals


@intrinsic
def multiply_tile(
    _: Any, data: Any, tables: Any, panel: Any, sums: Any, starts: Any, rows: Any, planes: Any
) -> Any:
    """Set sums[r, c], of (4, COLUMNS), to the product of variant rows[r] with column c.

    Its genotypes begin at byte starts[r] of `data`. `panel` is (groups, planes, COLUMNS, WIDTH).
    The length of the tuple `planes`, 4 for 2-bit calls and 1 for bytes, is known when compiling.
    """
    return _multiplying(False, data, tables, panel, sums, starts, rows, planes)


@intrinsic
def multiply_counts(
    _: Any, data: Any, tables: Any, panel: Any, sums: Any, starts: Any, rows: Any, planes: Any
) -> Any:
    """The same, for levels so small and so few that their sums can stay in 16-bit lanes."""
    is_short = "+avx2" in FEATURES and not HAS_VNNI
    return _multiplying(is_short, data, tables, panel, sums, starts, rows, planes)


def _multiplying(is_short: bool, *kinds: Any) -> Any:
    data, _, panel, *_, planes = kinds
    add = _add_twos if is_short else _add_products

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        in_data, in_tables, in_panel, in_sums = _places(context, builder, signature, args, 4)
        groups = builder.extract_value(
            context.make_array(panel)(context, builder, args[2]).shape, 0
        )
        stride = builder.extract_value(
            context.make_array(data)(context, builder, args[0]).strides, 0
        )
        ahead = _times(builder, stride, 4)  # The next four variants.
        for some in (range(first, first + TOGETHER) for first in range(0, 4, TOGETHER)):
            totals = _zeros(builder, some, SHORTS if is_short else INTS)
            start = {r: builder.extract_value(args[4], r) for r in some}
            row = {r: _times(builder, builder.extract_value(args[5], r), 4) for r in some}
            table = {r: _repeated(builder, in_tables, 4, row[r]) for r in some}
            with cgutils.for_range(builder, groups) as group:
                byte = _times(builder, group.index, WIDTH)
                at = _times(builder, byte, len(planes) * COLUMNS)
                for r in () if is_short else some:
                    prefetch(builder, in_data(BYTE, start[r], byte, ahead))
                for plane in range(len(planes)):
                    offsets = [(plane * COLUMNS + c) * WIDTH for c in range(COLUMNS)]
                    digits = [builder.load(in_panel(BYTES, at, k), align=1) for k in offsets]
                    for r in some:
                        g = builder.load(in_data(BYTES, start[r], byte), align=1)
                        g = _levels(builder, g, plane, table[r], False) if len(planes) > 1 else g
                        for c in range(COLUMNS):
                            after = add(builder, builder.load(totals[r, c]), g, digits[c])
                            builder.store(after, totals[r, c])
            for (r, c), total in totals.items():
                name = f"llvm.vector.reduce.add.v{LANES}i32"
                lanes = _widened(builder, builder.load(total)) if is_short else builder.load(total)
                whole = call(builder, name, INT, lanes)
                builder.store(whole, in_sums(INT, 4 * (r * COLUMNS + c)))

    return types.none(*kinds), emit


@intrinsic
def combine_tile(
    _: Any, fours: Any, tables: Any, panel: Any, sums: Any, offset: Any, planes: Any
) -> Any:
    """Add to sums[c], of (COLUMNS, a strip's samples), WIDTH samples' levels times column c.

    `fours` is (variants / 4, bytes), and each of its 32-bit words has a byte of four variants. The
    samples begin at word `offset` of a row. `panel` is (variants / 4, COLUMNS, 4 variants).
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        in_fours, in_tables, in_panel, in_sums = _places(context, builder, signature, args, 4)
        count = builder.extract_value(context.make_array(panel)(context, builder, args[2]).shape, 0)
        stride = builder.extract_value(
            context.make_array(fours)(context, builder, args[0]).strides, 0
        )
        is_packed = len(planes) > 1
        totals: dict[tuple[int, int], Any] = {}
        for some in (range(first, first + TOGETHER) for first in range(0, 4, TOGETHER)):
            totals |= _zeros(builder, some)
            with cgutils.for_range(builder, count) as four:
                start = builder.mul(four.index, stride), _times(builder, args[4], 4)
                table = _repeated(builder, in_tables, 16, _times(builder, four.index, 16))
                at = _times(builder, four.index, 4 * COLUMNS)
                digits = [_repeated(builder, in_panel, 4, at, 4 * c) for c in range(COLUMNS)]
                for r in some:
                    g = builder.load(
                        in_fours(BYTES, *start, 0 if is_packed else r * WIDTH), align=1
                    )
                    g = _levels(builder, g, r, table, True) if is_packed else g
                    for c in range(COLUMNS):
                        before = builder.load(totals[r, c])
                        builder.store(_add_products(builder, before, g, digits[c]), totals[r, c])
        # Register r has samples r, r + 4 and so on of calls, but the r-th quarter of bytes.
        order = [i % 4 * LANES + i // 4 if is_packed else i for i in range(WIDTH)]
        for c in range(COLUMNS):
            a, b, d, e = (builder.load(totals[r, c]) for r in range(4))
            low, high = (_shuffled(builder, x, [*range(2 * LANES)], y) for x, y in ((a, b), (d, e)))
            joined = _shuffled(builder, low, order, high)
            at = _times(builder, args[4], 4 * len(planes)), 4 * STRIP * len(planes) * c
            place = in_sums(joined.type, *at)
            builder.store(builder.add(builder.load(place, align=4), joined), place, align=4)

    return types.none(fours, tables, panel, sums, types.intp, planes), emit


@intrinsic
def interleave(_: Any, data: Any, fours: Any, starts: Any, row: Any) -> Any:
    """Fill fours[row] from the STRIP bytes of `data` at each of four `starts`, a byte at a time."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        in_data, in_fours = _places(context, builder, signature, args, 2)
        starts = [builder.extract_value(args[2], r) for r in range(4)]
        a, b, c, d = (
            builder.load(in_data(ir.VectorType(BYTE, STRIP), start), align=1) for start in starts
        )
        for start in starts:
            prefetch(builder, in_data(BYTE, start, 2 * STRIP))
        low, high = (_shuffled(builder, x, [*range(2 * STRIP)], y) for x, y in ((a, b), (c, d)))
        words = _shuffled(builder, low, [i % 4 * STRIP + i // 4 for i in range(4 * STRIP)], high)
        builder.store(words, in_fours(words.type, _times(builder, args[3], 4 * STRIP)), align=1)

    return types.none(data, fours, starts, types.intp), emit
