"""Writing the parts of a PLINK 1 fileset."""

from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.output.tsv import write_tsv


def sample_ids(n: int) -> dict[str, pa.Array]:
    names = pc.binary_join_element_wise("id", pa.array(np.arange(1, n + 1)).cast(pa.string()), "")
    return {"FID": names, "IID": names}


def write_fam(
    file: BinaryIO, n: int, is_case: NDArray | None, fids: pa.Array | None = None
) -> None:
    unknown = np.zeros(n, np.int8)
    trait = unknown - 9 if is_case is None else is_case.astype(np.int8) + 1
    ids = sample_ids(n) | ({} if fids is None else {"FID": fids})
    columns = {**ids, "PAT": unknown, "MAT": unknown, "SEX": unknown, "TRAIT": trait}
    write_tsv(file, pa.table(columns), header=False)


def write_bim(file: BinaryIO, variants: pa.Table, morgans: NDArray) -> None:
    write_tsv(file, variants.add_column(2, "CM", pa.array(100 * morgans)), digits=8, header=False)
