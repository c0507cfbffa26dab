"""What a file is, when it is not what its flag takes, and what to do with it."""

import glob
import re
import shlex
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path

from snpsel.errors import InputError
from snpsel.io.text.lines import open_bytes, reading

# What each flag's files are called, and how they start once they are unpacked.
STARTS = {
    "--bfile": ("a PLINK 1 .bed", rb"\x6c\x1b[\x00\x01]"),
    "--pfile": ("a PLINK 2 .pgen", rb"\x6c\x1b[\x02-\x2f]"),
    "--bgen": ("a BGEN file", rb"(?s).{16}bgen|.{6}\x00\x00.{8}\x00{4}"),
    "--vcf": ("a VCF or BCF file", rb"BCF\x02|(\xef\xbb\xbf)?\s*##fileformat=VCF|\xff\xfe#\x00#"),
    "--matrix": ("a Parquet file", rb"PAR1"),
}
PREFIXED = {"--bfile": ".bed", "--pfile": ".pgen"}
# Formats that snpsel does not read: what each is, the end of its name or else its start, the
# command that converts it, and the flag for the result.
OTHERS = (
    (
        "a PLINK text fileset",
        r"\.(ped|map)$",
        "plink2 --pedmap {stem} --make-pgen --out {new}",
        "--pfile {new}",
    ),
    (
        "an Oxford .gen file",
        r"\.(gen|impute2)(\.gz|\.zst)?$",
        "plink2 --gen {path} ref-first --sample {sample} --make-pgen --out {new}",
        "--pfile {new}",
    ),
    (
        "a HapMap table, as TASSEL writes them",
        r"\.hmp(\.txt)?(\.gz)?$|\.hapmap$",
        "run_pipeline.pl -h {path} -export {new} -exportType VCF",
        "--vcf {new}.vcf",
    ),
    (
        "a BIMBAM table of mean genotypes",
        r"\.(geno\.txt|geno|bimbam|mgf)(\.txt)?(\.gz)?$",
        "gzip -cdf {path} | tr , ' ' > {new}.txt && plink2 --import-dosage {new}.txt noheader "
        "format=1 --fam {fam} --make-pgen --out {new}",
        "--pfile {new}",
    ),
    (
        "a Savvy .sav file",
        r"\.sav$",
        "sav export {path} {new}.vcf",
        "--vcf {new}.vcf",
    ),
)
FIRST_LINES = {rb"rs#?\s+alleles\s": ".hapmap", rb"[^\s,]+, ?[A-Z]+, ?[A-Z]+, ?[\dN]": ".bimbam"}
FLAGS = {".bed": "--bfile", ".pgen": "--pfile", ".bgen": "--bgen", ".parquet": "--matrix"}
FLAGS |= dict.fromkeys([".vcf", ".vcf.gz", ".bcf"], "--vcf")
ENDINGS: tuple[str, ...] = (*FLAGS, ".ped", ".gen", ".gen.gz", ".sav", ".bimbam")
ENDINGS += (".hmp.txt", ".hmp.txt.gz", ".geno.txt", ".geno.txt.gz")
COMPANIONS = r"\.(bim|fam|pvar|pvar\.zst|psam|sample|bgen\.bgi)$"
LOOKED_AT = 256  # Bytes.


def first_bytes(path: Path) -> bytes:
    with open_bytes(path) as file:
        return bytes(file.read(LOOKED_AT))


def require(name: str | Path, flag: str, *suffixes: str) -> Path:
    """The file of that name, or with one of the suffixes, if it is what the flag takes."""
    with reading(Path(name)):
        paths = [path for end in ("", *suffixes) if (path := Path(f"{name}{end}")).is_file()]
    if paths and re.match(STARTS[flag][1], first_bytes(paths[0])):
        return paths[0]
    raise not_found(paths[0] if paths else name, flag, "", STARTS[flag][0])


def not_found(name: str | Path, flag: str, suffix: str, takes: str) -> InputError:
    """The error for a name under which `flag` finds nothing that it can read."""
    for path in _candidates(str(name)):
        if advice := what_to_do(path, flag):
            return InputError(advice)
    if Path(name).is_file():
        return InputError(f"{name} is damaged, or not of a known format. {flag} takes {takes}.")
    if Path(name).exists() and not suffix:
        return InputError(f"{name} is a folder or a pipe, not a file. {flag} takes {takes}.")
    return InputError(
        f"{str(name).removesuffix(suffix)}{suffix}: no such file. {flag} takes {takes}."
    )


def _candidates(name: str) -> Iterator[Path]:
    stems = dict.fromkeys([name, re.sub(COMPANIONS, "", name)])
    for each in (name, *(stem + ending for stem in stems for ending in ENDINGS)):
        with suppress(OSError):
            if Path(each).is_file():
                yield Path(each)


def what_to_do(path: Path, flag: str) -> str | None:
    """If the file is of a known format that is not this flag's."""
    start = first_bytes(path)
    known = [other for other, (_, pattern) in STARTS.items() if re.match(pattern, start)]
    for other in known or [FLAGS[end] for end in FLAGS if path.name.endswith(end)]:
        what = STARTS[other][0]
        name = str(path).removesuffix(PREFIXED.get(other, ""))
        if other == flag:
            return None
        if other in PREFIXED and name == str(path):
            return f"{path} is {what}. Rename it to end in {PREFIXED[other]}, and give {other}."
        return f"{path} is {what}. Give it with {other} {shlex.quote(name)}, not with {flag}."
    by_content = [ending for pattern, ending in FIRST_LINES.items() if re.match(pattern, start)]
    for what, ending, command, use in OTHERS:
        if any(re.search(ending, name) for name in (str(path), *by_content)):
            return _conversion(path, what, re.sub(ending, "", str(path)), command, use)
    return None


def _conversion(path: Path, what: str, stem: str, command: str, use: str) -> str:
    """The command writes under a prefix that no file has, and names only files that are there."""
    prefixes = (f"{stem}_converted{k if k > 1 else ''}" for k in count(1))
    new = next(
        p for p in prefixes if not any(Path(p).parent.glob(f"{glob.escape(Path(p).name)}.*"))
    )
    names = {"path": str(path), "stem": stem, "new": new}
    needs = ""
    for companion in (each for each in ("sample", "fam") if f"{{{each}}}" in command):
        names[companion] = f"{stem}.{companion}"
        if not Path(names[companion]).exists():
            names[companion] = f"YOUR_{companion.upper()}_FILE"
            needs = f" It needs a .{companion} file that lists its samples in order."
    quoted = {key: shlex.quote(value) for key, value in names.items()}
    return (
        f"{path} is {what}, which snpsel does not read.{needs} Give {use.format(**quoted)} after "
        f"converting it with: {command.format(**quoted)}"
    )
