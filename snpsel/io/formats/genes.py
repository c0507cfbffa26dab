"""Genes, from GFF3, GTF or BED, plain or compressed."""

import re
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from snpsel.errors import InputError, some
from snpsel.io.text.lines import open_text

SCHEMA = pa.schema(
    {
        "CHR": pa.string(),
        "START": pa.int64(),  # Counted from 1,
        "END": pa.int64(),  # and included.
        "STRAND": pa.string(),
        "GENE": pa.string(),
    }
)
GFF_COLUMNS = 9
NAME_KEYS = ("gene_name", "Name", "gene", "gene_id", "ID")  # The best first.
ATTRIBUTE = re.compile(r'(\w+)(?:=([^;]*)| +"([^"]*)")')
PSEUDOGENE = re.compile(r'\b(gene_type|gene_biotype|biotype)(=| +")\w*pseudogene')
START = re.compile(r'"?\d[\d.eE+]*"?')  # In the place of a GFF's source.
ROUND = re.compile(r"\d(\.\d{1,4}0*)?[eE]\+\d\d?|\d+\.0")  # As R and pandas write whole numbers.
LONGEST_NUMBER = 18  # Digits.


class GeneFile(NamedTuple):
    path: Path
    genes: pa.Table
    lengths: dict[str, int]  # Of the chromosomes, where the file gives them.


def read_genes(path: Path) -> GeneFile:
    """A gene's lines are joined: the transcripts of a BED, or the exons of a GTF without genes."""
    genes: dict[tuple[str, str], list] = {}  # By chromosome and ID: a row of the table.
    parts: dict[tuple[str, str], list] = {}
    lengths = {}
    with open_text(path) as file:
        for number, line in enumerate(file, 1):
            if line.startswith("##FASTA"):
                break
            if region := re.match(r"##sequence-region\s+(\S+)\s+1\s+(\d{1,18})\s*$", line):
                lengths[region[1]] = int(region[2])
            if not line.strip() or re.match(r"#|(track|browser)\s", line):
                continue
            cells = [c.strip() for c in line.rstrip().split("\t" if "\t" in line else None)]
            is_gff = len(cells) >= GFF_COLUMNS and not START.fullmatch(cells[1])
            if not is_gff:
                cells = [cell.strip('"') for cell in cells]
                cells[1:3] = (f"{float(c):.0f}" if ROUND.fullmatch(c) else c for c in cells[1:3])
            is_gene = not is_gff or cells[2].endswith("gene")
            if genes and not is_gene:
                continue
            if is_gff and ("pseudo" in cells[2] or PSEUDOGENE.search(cells[8])):
                continue
            ends = cells[3:5] if is_gff else cells[1:3]
            if len(cells) < 4 or not all(e.isdecimal() and len(e) <= LONGEST_NUMBER for e in ends):
                if len(cells) >= 4 and not (genes or parts) and "start" in cells[1].lower():
                    continue  # A header.
                raise InputError(
                    f"{path}, line {number}: {some([line.strip()])} is not GFF3, GTF, or BED with "
                    "a chromosome, a start, an end and a name."
                )
            start, end = int(ends[0]) + (not is_gff), int(ends[1])
            if end < start - 1:
                raise InputError(f"{path}, line {number}: the gene ends before it starts.")
            if is_gff:
                found = {k: unquote(a) or b for k, a, b in ATTRIBUTE.findall(cells[8])}
                name = next((found[key] for key in NAME_KEYS if found.get(key)), "")
                identity = found.get("gene_id") or found.get("ID", name) * is_gene
                strand = cells[6]
            else:
                name = identity = cells[3]
                strand = cells[5] if len(cells) > 5 else "."
            if name and identity:
                kept = genes if is_gene else parts
                row = kept.setdefault((cells[0], identity), [cells[0], start, end, strand, name])
                if is_gff or max(start - row[2], row[1] - end) <= 0:
                    row[1:3] = min(row[1], start), max(row[2], end)
                else:  # Another gene of that name, as small RNAs have.
                    kept[cells[0], f"{identity} {number}"] = [cells[0], start, end, strand, name]
    if not (rows := list((genes or parts).values())):
        raise InputError(f"{path} has no genes with names. --genes takes GFF3, GTF or BED.")
    return GeneFile(path, pa.table(list(zip(*rows, strict=True)), schema=SCHEMA), lengths)
