"""A large table within a JSON file: Parquet, in base64."""

import base64

import pyarrow as pa


def encode_table(table: pa.Table) -> str:
    import pyarrow.parquet as pq  # Slow to import.

    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression="zstd", use_dictionary=False, write_page_checksum=True)
    return base64.b64encode(sink.getvalue()).decode()


def decode_table(text: str, what: str) -> pa.Table:
    """Any damage is a ValueError, which says that `what` are damaged."""
    import pyarrow.parquet as pq

    try:
        source = pa.BufferReader(base64.b64decode(text, validate=True))
        return pq.ParquetFile(source, page_checksum_verification=True).read(use_threads=False)
    except (ValueError, OSError, pa.ArrowException):
        raise ValueError(f"{what} are damaged") from None
