"""A cohort in each genotype format, as PLINK 2 and bcftools write them."""

import subprocess
from pathlib import Path

import numpy as np

from tests.support import needs_program, plink

BGENS = {
    f"BGEN {version}, {bits} bits": (f"bgen-{version}", f"bits={bits}")
    for version in ("1.2", "1.3")
    for bits in (8, 16)
}
FORMATS = ["pgen", *BGENS, "VCF", "bgzipped VCF", "BCF"]


def write_vcf(path, dosages, chromosomes=None):
    """With the names that `write_fileset` gives. `dosages` are of ALT, (samples, variants)."""
    n, m = dosages.shape
    chromosomes = 1 + 3 * np.arange(m) // m if chromosomes is None else chromosomes
    columns = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
    lines = [
        "##fileformat=VCFv4.3",
        *(f"##contig=<ID={name}>" for name in dict.fromkeys(chromosomes)),
        '##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">',
        "\t".join([*columns, *(f"f{i}_i{i}" for i in range(n))]),
    ]
    for j, values in enumerate(dosages.T):
        site = f"{chromosomes[j]} {1000 * (j + 1)} v{j} G A . . . DS".split()
        lines.append("\t".join([*site, *map(str, values.tolist())]).replace("nan", "."))
    path.write_text("\n".join(lines) + "\n")


def write_formats(prefix, *source):
    """From PLINK 2's flags for a source, to snpsel's options for each format."""
    pgen = Path(f"{prefix}-pgen")
    plink("plink2", *source, "--make-pgen", "--out", pgen)
    files = {"pgen": {"pfile": pgen}}
    for k, (name, words) in enumerate(BGENS.items()):
        plink("plink2", "--pfile", pgen, "--export", *words, "ref-first", "--out", f"{prefix}-{k}")
        files[name] = {"bgen": Path(f"{prefix}-{k}.bgen")}
        if words[1] == "bits=8":  # The others take their IDs from the file itself.
            files[name]["sample"] = Path(f"{prefix}-{k}.sample")
    plink("plink2", "--pfile", pgen, "--export", "vcf", "vcf-dosage=DS", "--out", f"{prefix}-text")
    files["VCF"] = {"vcf": Path(f"{prefix}-text.vcf")}
    for name, kind, path in (("bgzipped VCF", "z", "-z.vcf.gz"), ("BCF", "b", "-b.bcf")):
        files[name] = {"vcf": Path(f"{prefix}{path}")}
        view = [needs_program("bcftools"), "view", f"-O{kind}", "-o", files[name]["vcf"]]
        subprocess.run([*view, files["VCF"]["vcf"]], check=True, capture_output=True)
    return files
