import hashlib
import os
import re


def folder_of(trait):
    """The trait's name where that is plain. Otherwise a plain form, kept distinct by a hash."""
    plain = re.sub(r"\W", "_", trait, flags=re.ASCII)
    return trait if plain == trait else f"{plain}-{hashlib.sha256(trait.encode()).hexdigest()[:6]}"


TRAITS = {folder_of(trait): trait for trait in config["traits"]}
RESULTS = os.path.join(config["results"], "{trait}")
FINAL_FILES = ["all.scan.tsv", "held_out.scores.tsv", "select.report.html"]
PREFIXES = [config["bfile"]] if isinstance(config["bfile"], str) else config["bfile"]
FILESET = [prefix + suffix for prefix in PREFIXES for suffix in (".bed", ".bim", ".fam")]
TABLES = [config[name] for name in ("pheno", "covar") if name in config]


def cohort_flags(wildcards):
    return [
        *(f"--bfile={prefix}" for prefix in PREFIXES),
        *(f"--{name}={config[name]}" for name in ("pheno", "covar") if name in config),
        f"--pheno-name={TRAITS[wildcards.trait]}",
        *config["cohort_flags"],
    ]


def prefix_of(suffix):
    """The --out that gives a rule's first output."""
    return lambda wildcards, output: output[0].removesuffix(suffix)


def flags_without_keep(wildcards):
    """Lists of --keep add up, so the user's would bring training samples among the held-out."""
    words = [str(word) for word in cohort_flags(wildcards)]
    return [
        word
        for before, word in zip(["", *words], words)
        if "--keep" not in (before, word.split("=")[0])
    ]
