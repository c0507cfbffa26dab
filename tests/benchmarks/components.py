"""snpsel pca against PLINK 2."""

import numpy as np
from scipy.linalg import subspace_angles

from tests import support
from tests.benchmarks.timing import ours, timed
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
        [
            {"program": name, "seconds": each.seconds, "MB": each.megabytes}
            for name, each in (("`snpsel pca`", run), ("`plink2 --pca 10 approx`", peer))
        ],
    )
