"""Names from users' files that a spreadsheet would run as formulas.

They are IDs, chromosomes and alleles, which other programs must match, so they are written as they
are, and a warning says how to open the table.
"""

from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from snpsel.errors import some
from snpsel.journal import Journal
from snpsel.words import in_prose

FORMULA = r'^[\s"]*[=+@-].*[\pL\pN]'  # A sign alone, such as the allele -, is shown as it is.
NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
MOST_NAMED = 6


def formulas_in(table: pa.Table) -> list[str]:
    """The first few such cells of each column of text."""
    found = []
    for column in table.columns:
        if pa.types.is_string(column.type):
            # Letters and digits are passed over by their order, which is quicker than a pattern.
            is_between = pc.and_(pc.greater(column, "="), pc.less(column, "A"))
            cells = column.filter(pc.or_(pc.less(column, "."), is_between))
            cells = cells.filter(pc.match_substring_regex(cells, FORMULA))
            cells = cells.filter(pc.invert(pc.match_substring_regex(cells, NUMBER)))
            found += cells[:MOST_NAMED].to_pylist()
    return found


def warn_of_formulas(by_file: dict[Path, list[str]], journal: Journal) -> None:
    if by_file:
        cells = dict.fromkeys(cell for cells in by_file.values() for cell in cells)
        files = [path.name for path in by_file]
        more = [f"{len(files) - MOST_NAMED:,} more"] if len(files) > MOST_NAMED else []
        journal.warn(
            f"A spreadsheet would run {some(cells)} as a formula, in "
            f"{in_prose(files[:MOST_NAMED] + more)}. The names are left as they are, for other "
            "programs to match. Import their columns as text, and do not just open the file."
        )
