import hashlib
import os
import re
import subprocess
from pathlib import Path

from snakemake.exceptions import WorkflowError

# The settings and flags that name files, and what each adds to a name.
ENDINGS = {
    "bfile": [".bed", ".bim", ".fam"],
    "pfile": [".pgen", ".pvar", ".psam"],
    "bgen": [""],
    "vcf": [""],
    "grm_bfile": [".bed", ".bim", ".fam"],
    **dict.fromkeys(["grm_extract", "sample", "pheno", "covar"], [""]),
    **dict.fromkeys(["bed", "bim", "fam", "matrix", "keep", "remove", "extract", "exclude"], [""]),
    **dict.fromkeys(["extract_range", "exclude_range", "condition", "null", "project"], [""]),
    **dict.fromkeys(["sumstats", "genes"], [""]),
}
LARGEST_HASHED = 2**24  # Bytes.
CHROMOSOMES = [*(f"{k:0{width}}" for width in (1, 2) for k in range(100)), "X", "Y", "XY", "PAR1"]
CHROMOSOMES += ["PAR2", "Z", "W", "M", "MT"]

# For environment.yaml, which cannot know where it lies.
os.environ.update(SNPSEL_SOURCE=Path(str(workflow.current_basedir)).resolve().parents[1].as_uri())


def folder_of(trait):
    """The trait's name where that is plain. Otherwise a plain form, kept distinct by a hash."""
    plain = re.sub(r"\W", "_", trait, flags=re.ASCII)
    return trait if plain == trait else f"{plain}-{hashlib.sha256(trait.encode()).hexdigest()[:6]}"


def as_list(value):
    return [value] if isinstance(value, str) else value


def files_of(name, endings):
    """The files that snpsel reads for a name, in which chr# or chr{1:22} stands for several."""
    name = name.removesuffix(endings[0])
    names = [name]
    if not os.path.exists(name + endings[0]):
        if span := re.search(r"\{(\d+)(?::|\.\.)(\d+)\}", name):
            numbers = range(int(span[1]), int(span[2]) + 1)
            names = [name.replace(span[0], str(k).zfill(len(span[1]))) for k in numbers]
        elif "#" in name:
            tried = dict.fromkeys(name.replace("#", each) for each in CHROMOSOMES)
            names = [each for each in tried if os.path.exists(each + endings[0])] or names
    files = [each + ending for each in names for ending in endings]
    is_packed = lambda file: not os.path.exists(file) and os.path.exists(f"{file}.zst")
    return [f"{file}.zst" if is_packed(file) else file for file in files]


def flags_for(keys):
    """Those that name the files of these settings."""
    return [
        f"--{key.replace('_', '-')}={name}" for key in keys for name in as_list(config.get(key, []))
    ]


def inputs_of(settings, words):
    """The settings' files, and those that flags name, which to Snakemake would be mere text."""
    words = [str(word) for word in words]
    named = []
    for word, following in zip(words, [*words[1:], ""]):
        flag, has_value, value = word.partition("=")
        if flag.startswith("--") and (endings := ENDINGS.get(flag[2:].replace("-", "_"))):
            named += files_of(value if has_value else following, endings)
    own = [
        file
        for key in settings
        for name in as_list(config.get(key, []))
        for file in files_of(name, ENDINGS[key])
    ]
    return list(dict.fromkeys([*own, *filter(os.path.isfile, named)]))


def inputs_with(words):
    """Those of a trait's job."""
    of_traits = [word for own in config["trait_flags"].values() for word in own]
    return inputs_of(COHORT, config["cohort_flags"] + of_traits + words)


def contents_of(files):
    """A param that changes with them. Snakemake goes by dates, and a copy may keep an old one."""
    digest = hashlib.sha256()
    for path in filter(Path.is_file, map(Path, files)):
        size = path.stat().st_size
        digest.update(path.read_bytes() if size <= LARGEST_HASHED else str(size).encode())
    return digest.hexdigest()


def flags(*more):
    """The cohort's, a trait's and these."""
    return lambda wildcards: [
        *flags_for(COHORT),
        *WITHOUT_FAILED,
        f"--pheno-name={TRAITS[wildcards.trait]}",
        *config["cohort_flags"],
        *config["trait_flags"].get(TRAITS[wildcards.trait], []),
        *more,
    ]


def has_polygenic_model(trait):
    """polygenic takes linear and logistic traits only."""
    line = " ".join(map(str, config["cohort_flags"] + config["trait_flags"].get(trait, [])))
    return not re.search(r"--event-name|--family[ =](?!auto|linear|logistic)", line)


def flags_of_fit(wildcards, input):
    """Those that reuse the mixed model and the components, where a rule has them as input."""
    return [f"--{name}={input[name]}" for name in FITTED if name in input.keys()]


def prefix_of(suffix):
    """The --out that gives a rule's first output."""
    return lambda wildcards, output: output[0].removesuffix(suffix)


def scans_of_chromosomes(wildcards):
    with checkpoints.fit.get(**wildcards).output.chromosomes.open() as names:
        indices = range(1, len(names.readlines()) + 1)
    return expand(rules.scan.output, **wildcards, index=indices)


def start_of(command):
    return lambda wildcards, threads, resources: launched(command, threads, resources)


def launched(command, threads, resources):
    """The launcher and the threads of a rank. A local run keeps to the cores that it was given."""
    launcher = resources.get("launcher") or resources.get("mpi")
    ranks, each = config["ranks"], config["threads"]
    if ranks == 1:
        return f"snpsel {command} --threads {threads}"
    if launcher == "mpiexec":
        ranks = min(ranks, threads)
        each = threads // ranks
    elif launcher == "srun":  # The Slurm plugin clears the variables that would tell it these.
        launcher += f" --cpus-per-task={each} --kill-on-bad-exit{srun_mpi_flag()}"
    return f"{launcher} -n {ranks} snpsel {command} --threads {each}"


def srun_mpi_flag():
    """As configured; else the cluster's default holds, or pmi2 if it has none."""
    if "mpi_type" in config:
        return f" --mpi={config['mpi_type']}"
    settings = subprocess.run("scontrol show config", shell=True, capture_output=True, text=True)
    has_default = re.search(r"^MpiDefault += (?!none|\(null\))", settings.stdout, re.MULTILINE)
    return "" if has_default else " --mpi=pmi2"


TRAITS = {folder_of(trait): trait for trait in config.get("traits", [])}
if strays := config["trait_flags"].keys() - TRAITS.values():
    raise WorkflowError(f"trait_flags names {sorted(strays)}, which traits does not list.")
RESULTS = os.path.join(config["results"], "{trait}")
QC, SUMSTATS = (os.path.join(config["results"], name) for name in ("qc", "sumstats"))
GENOTYPES = ["bfile", "pfile", "bgen", "vcf", "sample"]
COHORT = [*GENOTYPES, "grm_bfile", "grm_extract", "pheno", "covar"]
FAILED = [f"{QC}.remove.txt"] * config["qc"]
WITHOUT_FAILED = [f"--remove={path}" for path in FAILED]
INPUTS = inputs_with([])
SCAN_INPUTS = inputs_with(config["scan_flags"])
SELECT_INPUTS = inputs_with(config["select_flags"])
POLYGENIC_INPUTS = inputs_with(config["polygenic_flags"])
QC_INPUTS = inputs_of(GENOTYPES, config["qc_flags"])
SUMSTATS_INPUTS = inputs_of([*GENOTYPES, "sumstats"], config["sumstats_flags"])
PCS = ["--pcs", config["pcs"]] * bool(config["pcs"])
MODEL_FLAGS = ["--mixed"] * config["mixed"] + PCS
FITTED = {"null": f"{RESULTS}/all.null.npz"}
if config["pcs"]:
    FITTED["project"] = f"{RESULTS}/all.loadings.tsv"
# Held-out samples must have no part in select's model, so with those it fits its own.
OWN_FLAGS = [str(word) for word in config["scan_flags"] + config["select_flags"]]
CHANGES_FIT = any(word.startswith(("--holdout", "--grm-", "--pcs")) for word in OWN_FLAGS)
SHARES_FIT = config["mixed"] and not (config["holdout"] or CHANGES_FIT)
SELECT_TABLES = [".selected.tsv", ".weights.tsv", ".proxies.tsv"]
FINAL_FILES = ["all.scan.tsv", "select.report.html"]
if config["holdout"]:
    SELECT_TABLES.append(".holdout.txt")
    FINAL_FILES.append("held_out.scores.tsv")
TARGETS = expand(f"{RESULTS}/{{name}}", trait=TRAITS, name=FINAL_FILES)
if config["polygenic"]:
    fitted = [folder for folder, trait in TRAITS.items() if has_polygenic_model(trait)]
    TARGETS += expand(f"{RESULTS}/polygenic.report.html", trait=fitted)
TARGETS += [f"{QC}.report.html"] * config["qc"] + [f"{SUMSTATS}.report.html"] * ("sumstats" in config)
# The Slurm plugin refuses an MPI job of one task.
MPI_RESOURCES = {}
if config["ranks"] > 1:
    MPI_RESOURCES = {"mpi": "mpiexec", "tasks": config["ranks"]}


wildcard_constraints:
    trait=r"[\w-]+",
    index=r"\d+",
