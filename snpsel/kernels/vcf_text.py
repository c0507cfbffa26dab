"""The samples' columns of a VCF's usual lines: diploid calls of one ALT, with or without DS.

The text is read up to 64 bytes at a time. So it must go on for `PADDING` after the end of a line.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.dosages import SLACK, in_steps
from snpsel.kernels.jit import helper, kernel
from snpsel.kernels.simd import find_bytes, load_word, popcount, trailing_zeros

PADDING = b"\n" * 80
NO_DS = -1
FEWEST_TO_JUDGE = 5  # As in `decoders.fields`, which judges the lines where DS and GT disagree.
FAR = 0.98  # Copies between a dosage and its call. That is a little less than `fields` allows.
MOST_DIGITS = 14  # Of a number, so that a float64 holds them exactly.
TAB, COLON, POINT, ZERO, MINUS, LETTER_E, BAR, SLASH = b"\t:.0-e|/"
NO_CALL = 3
POWERS = 10.0 ** np.arange(23)  # All that are exact.
EACH = np.uint64(0x0101010101010101)  # Times a byte, it repeats it.
TOPS = np.uint64(0x8080808080808080)
U = np.uint64


@helper
def _find_tabs(text: NDArray, start: int, stop: int, tabs: NDArray, n: int) -> bool:
    """List their places, and then `stop`. Returns whether there are n, for `tabs` has n + 80."""
    count = 0
    for at in range(start, stop, 64):
        found = find_bytes(text, at, TAB) & ~U(0) >> U(max(at + 64 - stop, 0))
        more = popcount(found)
        for eight in range(count, count + more, 8):  # A loop of fixed length is well predicted.
            for k in range(8):
                tabs[U(eight + k)] = at + trailing_zeros(found)
                found &= found - U(1)
        count += more
        if count > n:
            return False
    tabs[count] = stop
    return count == n


@helper
def _field_end(text: NDArray, at: int, stop: int) -> int:
    """The place of the next colon, or `stop`."""
    for start in range(at, stop, 64):
        found = find_bytes(text, start, COLON)
        if found:
            return min(start + trailing_zeros(found), stop)
    return stop


@helper
def _digits(text: NDArray, at: int, value: int) -> tuple[int, int]:
    """`value` with the digits from here on put after it, and their end."""
    while ZERO <= text[U(at)] <= ZERO + 9:
        value = 10 * value + text[U(at)] - ZERO
        at += 1
    return value, at


@helper
def _any_number(text: NDArray, start: int) -> tuple[float, int]:
    """A dot, or such as 0.12345678 or 5e-05; and its end. Anything else is infinity."""
    if text[U(start)] == POINT:
        return np.nan, start + 1
    whole, at = _digits(text, start, 0)
    decimals = 0
    if at > start and text[U(at)] == POINT:
        whole, end = _digits(text, at + 1, whole)
        decimals, at = end - at - 1, end
    if not 0 < at - start <= MOST_DIGITS:
        return np.inf, at
    if text[U(at)] == LETTER_E and text[U(at + 1)] == MINUS:
        exponent, end = _digits(text, at + 2, 0)
        if not 0 < end - at - 2 <= 2:
            return np.inf, at
        decimals, at = decimals + exponent, end
    return whole / POWERS[decimals] if decimals < len(POWERS) else np.inf, at


@helper
def _short_digits(word: Any) -> Any:
    """Of a digit with up to five decimals, before a tab or a colon: eight digits, in millionths.

    All are 255 for anything else. It has no branch, so that it vectorises.
    """
    digits = word ^ EACH * U(ZERO)
    has_point = word & U(0xFF00) == U(POINT << 8)
    others = ((digits & ~TOPS) + EACH * U(0x80 - 10) | digits) & TOPS  # A bit for each non-digit.
    others = others & ~U(0x8000) if has_point else others & U(0x8080)
    end = (others & ~others + U(1)) >> U(7)  # The lowest bit of the byte after the number.
    after = word & (end << U(8)) - end
    has_end = (after == end * U(TAB)) | (after == end * U(COLON))
    digits &= end - U(1)
    digits = digits & ~U(0xFFFF) | (digits & U(0xFF)) << U(8)  # The first takes the point's place.
    return digits if has_end & (end > U(1)) else ~U(0)


@helper
def _join(four: Any) -> Any:
    """The number that four digits make, the first in the lowest byte."""
    twos = np.uint32(np.uint32(four * np.uint32(10)) + (four >> np.uint32(8))) & np.uint32(0xFF00FF)
    return np.int32(np.uint32(twos * np.uint32(1 + (100 << 16))) >> np.uint32(16))


@helper
def _read_calls(text: NDArray, tabs: NDArray, words: NDArray, calls: NDArray) -> bool:
    """Each sample's copies of ALT, by its first field. Returns whether all are such as 0|1."""
    n = len(calls)
    for i in range(n):
        words[i] = load_word(text, tabs[i] + 1)
    if tabs[n - 1] + 4 == tabs[n]:
        words[n - 1] = words[n - 1] & U(0xFFFFFF) | U(TAB << 24)
    are_usual: Any = True
    for i in range(n):
        four = np.uint32(words[i])
        first, mark = np.uint8(four), np.uint8(four >> 8)
        second, after = np.uint8(four >> 16), np.uint8(four >> 24)
        are_usual &= ((first | 1 == ZERO + 1) | (first == POINT)) & (
            (mark == BAR) | (mark == SLASH)
        )
        are_usual &= ((second | 1 == ZERO + 1) | (second == POINT)) & (
            (after == COLON) | (after == TAB)
        )
        calls[i] = NO_CALL if (first == POINT) | (second == POINT) else (first & 1) + (second & 1)
    return bool(are_usual)


@helper
def _before_ds(text: NDArray, tabs: NDArray, i: int, has_gt: bool, ds: int) -> int:
    """The tab or colon before a sample's field number `ds`. Its end, if it leaves that out."""
    at = tabs[U(i)] + 4 * has_gt
    for _ in range(has_gt, ds):
        at = _field_end(text, at + 1, tabs[U(i + 1)])
    return at


@helper
def _read_dosages(
    text: NDArray, tabs: NDArray, has_gt: bool, ds: int, words: NDArray, given: NDArray
) -> bool:
    """Each sample's DS. Returns whether all are numbers or dots, or left out."""
    for i in range(len(given)):
        at = tabs[i] + 4 * has_gt if ds == has_gt else _before_ds(text, tabs, i, has_gt, ds)
        words[i] = load_word(text, at + 1) * U(at < tabs[i + 1])
    for i in range(len(given)):
        words[i] = _short_digits(words[i])
    for i in range(len(given)):
        millionths = _join(np.uint32(words[i])) * 10_000 + _join(np.uint32(words[i] >> U(32)))
        given[i] = np.float32(np.int32(millionths)) / np.float32(1e6)
    for i in range(len(given)):
        if words[i] == ~U(0):
            at, stop = _before_ds(text, tabs, i, has_gt, ds), tabs[i + 1]
            given[i], at = _any_number(text, at + 1) if at < stop else (np.nan, stop)
            if at != stop and text[at] != COLON:
                return False
    return True


@helper
def _agree(calls: NDArray, given: NDArray) -> bool:
    """Whether so few dosages are far from their calls that DS surely counts ALT."""
    far = along = 0
    for call in range(NO_CALL):
        size = own_far = 0
        for i in range(len(calls)):
            size += (calls[i] == call) & (given[i] == given[i])
            own_far += (calls[i] == call) & (abs(given[i] - np.float32(call)) > np.float32(FAR))
        if own_far >= FEWEST_TO_JUDGE and 2 * own_far > size:
            return False
        far += own_far
        along += (size - own_far) * (call != 1)
    return far <= along


@kernel
def read_lines(text: NDArray, lines: NDArray, out: NDArray, is_read: NDArray) -> None:
    """Fill out[j] with `Dosages`, from DS where a sample has it and else from GT; and mark it.

    lines[j] has the place of the tab before the first sample, the end of the line, whether it has
    GT, and DS's place among the fields. A line with anything unusual in it is left unmarked.
    """
    n = out.shape[1]
    tabs = np.empty(n + 80, np.intp)
    words = np.empty(n, np.uint64)
    calls = np.empty(n, np.uint8)
    given = np.empty(n, np.float32)
    for j in range(len(lines)):
        start, stop, has_gt, ds = lines[j, 0], lines[j, 1], lines[j, 2] != 0, lines[j, 3]
        for i in range(n):
            calls[i], given[i] = NO_CALL, np.nan
        if not (
            _find_tabs(text, start, stop, tabs, n)
            and (not has_gt or _read_calls(text, tabs, words, calls))
            and (ds == NO_DS or _read_dosages(text, tabs, has_gt, ds, words, given))
        ):
            continue
        to = out[j]
        is_far: Any = False
        is_beyond: Any = False
        for i in range(len(to)):
            call, value = np.float32(np.int32(calls[i])), given[i]
            has_call = call != np.float32(NO_CALL)
            is_far |= has_call & (abs(value - call) > np.float32(FAR))
            is_beyond |= value - np.float32(1) > np.float32(1 + SLACK)
            to[i] = in_steps(call if value != value else value, (value != value) > has_call)
        is_read[j] = not is_beyond and (not is_far or _agree(calls, given))
