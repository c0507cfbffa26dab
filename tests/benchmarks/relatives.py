"""Components against PLINK 2, and the mixed model against BOLT-LMM."""

import itertools

import numpy as np
from scipy import stats
from scipy.linalg import subspace_angles

from snpsel.methods.relatedness.markers import MOST_FOR_MIXED
from tests import support
from tests.benchmarks.timing import SAMPLES, VARIANTS, cohort, ours, race, timed, with_covariates
from tests.figures import Figure, Findings

LEADING = ["PC1", "PC2"]  # Three populations span a plane.


def components(folder):
    """PLINK uses every variant, and snpsel's time includes thinning them for LD."""
    options, _ = support.sibships(folder / "sibships")
    bfile, out = options["bfile"], folder / "peer"
    run = ours("pca", {"bfile": bfile}, pcs=10)
    peer = timed(["plink2", "--bfile", bfile, "--pca", 10, "approx", "--threads", 2, "--out", out])
    planes = (support.read_tsv(f"{each}.eigenvec")[LEADING].to_numpy() for each in (run.out, out))
    correlation = float(np.cos(subspace_angles(*planes)).min())
    return Findings(
        [
            Figure("times as fast", peer.seconds / run.seconds, ">= 3"),
            Figure("least canonical correlation of PC1 and PC2", correlation, ">= 0.99"),
        ],
        [race("`pca`", run.seconds, "`plink2 --pca 10 approx`", peer.seconds)],
    )


def against_bolt(folder):
    """BOLT-LMM's infinitesimal model, which is the one that --mixed fits."""
    options, majors = support.sibships(folder / "sibships")
    ours("scan", cohort(folder, 5000, 1000), 1, mixed=True)  # So that no timing includes compiling.
    run = ours("scan", options, pheno_name="QUANT", mixed=True)
    words = ["--bfile", options["bfile"], "--phenoFile", options["pheno"], "--phenoCol=QUANT"]
    words += ["--lmmInfOnly", "--numThreads=2", "--verboseStats", f"--statsFile={folder}/bolt.tsv"]
    peer = timed(["bolt", *words])
    scan = support.read_tsv(f"{run.out}.scan.tsv").set_index("SNP")
    theirs = support.read_tsv(folder / "bolt.tsv").set_index("SNP")["CHISQ_BOLT_LMM_INF"]
    even = scan.index[scan["CHR"].astype(int) % 2 == 0]
    chi2 = scan["STAT"] ** 2
    inflation, of_peer = (each[even].median() / stats.chi2.median(1) for each in (chi2, theirs))
    power = chi2[majors].mean() / theirs[majors].mean()
    return Findings(
        [
            Figure("times as fast", peer.seconds / run.seconds, ">= 10"),
            Figure("χ² at the major SNPs, over BOLT-LMM's", power, ">= 0.97"),
            Figure("inflation on even chromosomes", inflation),
            Figure("BOLT-LMM's", of_peer),
        ],
        [race("`scan --mixed`", run.seconds, "`bolt --lmmInfOnly`", peer.seconds)],
    )


def mixed_growth(folder):
    """The fit is projected by samples x markers, and all the rest by samples x variants."""
    table = []
    for samples, variants in itertools.product(
        (SAMPLES // 10, SAMPLES), (VARIANTS // 10, VARIANTS)
    ):
        options = with_covariates(cohort(folder, samples, variants)) | {"pheno_name": "QUANT"}
        plain = ours("scan", options)
        run = ours("scan", options, 1, mixed=True)
        record = run.record
        fit = record["timings"]["mixed model"]
        size = {"samples": samples, "variants": variants, "plain scan, s": plain.seconds}
        table.append(size | {"`--mixed`, s": run.seconds, "its fit, s": fit, "MB": run.megabytes})
    more_markers = MOST_FOR_MIXED / record["mixed"]["QUANT"]["markers"]
    seconds = 368_000 / SAMPLES * (fit * more_markers + (run.seconds - fit) * 690_000 / VARIANTS)
    return Findings(
        [
            Figure("largest: times the plain scan", run.seconds / plain.seconds, "< 60"),
            Figure("largest: GB", run.megabytes / 1024, "< 2"),
            Figure("projection for 368,000 x 690,000, CPU-hours", 2 * seconds / 3600, "< 3"),
        ],
        table,
    )
