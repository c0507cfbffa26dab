"""Lines of a text file, however it was compressed, encoded or ended."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.errors import InputError

LONGEST_LINE = 2**24  # Characters: the 16 MiB that the error names.
BATCH = 2**22  # Characters read at once.
COMPRESSED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,  # The level, and then a block or the end.
    rb"\xfd7zXZ": lzma.open,
    # A frame, or the skippable one that pzstd puts first.
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda file: io.BufferedReader(
        pa.CompressedInputStream(file, "zstd")
    ),
}
NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive. Save the sheet as CSV, or unpack the archive",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save the sheet as CSV",
}
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # To ASCII's ! to ~.


class Lines(NamedTuple):
    text: pa.Array
    numbers: NDArray


def _as_windows_1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("snpsel-windows-1252", _as_windows_1252)


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Turn a failure to read a file into a message that names it."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except (
        OSError,
        EOFError,
        zlib.error,
        lzma.LZMAError,
        UnicodeError,
        pa.ArrowException,
    ) as error:
        if isinstance(error, OSError) and error.errno and error.strerror:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
        raise InputError(f"{path} is damaged or cut short ({error}). Copy it again.") from None


def _encoding(start: bytes) -> str:
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    if len(start) >= 4 and (start[0] == start[2] == 0) != (start[1] == start[3] == 0):
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    """Unpacked, if it is compressed."""
    with reading(path), ExitStack() as stack:
        file: Any = stack.enter_context(path.open("rb"))
        for magic, unpack in COMPRESSED.items():
            if re.match(magic, file.peek(10)):
                file = stack.enter_context(unpack(file))
        yield file


@contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    """Bytes that are not UTF-8 read as Windows-1252, and every line ends in a plain newline."""
    with open_bytes(path) as file:
        start = file.peek(8)[:8]
        for magic, what in NOT_TEXT.items():
            if start.startswith(magic):
                raise InputError(f"{path} is {what}.")
        encoding = _encoding(start)
        errors = "snpsel-windows-1252" if encoding == "utf-8-sig" else "strict"
        with io.TextIOWrapper(file, encoding, errors) as text:
            yield text


def read_lines(path: Path) -> Iterator[Lines]:
    """The lines that are not blank, in batches, with their line numbers."""
    with open_text(path) as file:
        first = 1
        while batch := file.read(BATCH):
            batch += file.readline(LONGEST_LINE + 1)
            if len(batch) - batch.rfind("\n", 0, -1) > LONGEST_LINE + 2:
                line = first + batch.count("\n", 0, -1)
                raise InputError(f"{path}, line {line}: longer than the limit of 16 MiB.")
            if "\0" in batch:
                line = first + batch.count("\n", 0, batch.index("\0"))
                raise InputError(f"{path}, line {line}: binary data, where text was expected.")
            if not batch.isascii():
                batch = batch.replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " ")
            lines = pc.split_pattern(pa.array([batch.removesuffix("\x1a")]), "\n").flatten()
            filled = to_mask(pc.binary_length(pc.ascii_trim(lines, ' \t,;"')))
            if filled.any():
                yield Lines(lines.filter(filled), first + np.flatnonzero(filled))
            first += len(lines) - 1


def one_spelling(strings: pa.Array) -> pa.Array:
    """For comparing text that looks alike.

    macOS writes an accent apart from its letter, and East Asian keyboards write wide letters.
    """
    if characters(strings).isascii():
        return strings
    texts = (text.translate(FULL_WIDTH) for text in strings.to_pylist())
    return pa.array([unicodedata.normalize("NFC", text) for text in texts], pa.string())


def to_mask(array: pa.Array) -> NDArray:
    return array.to_numpy(zero_copy_only=False).astype(bool)


def characters(strings: pa.Array) -> bytes:
    """At least all that the strings hold, run together: the quick way to rule a character out."""
    data = strings.buffers()[2]
    return bytes(data.to_pybytes()) if data else b""
