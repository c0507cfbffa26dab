"""Words for what left every variant untested."""

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.scan.scores import Skip

CAUSES = {
    Skip.ALL_MISSING: "with no call",
    Skip.MONOMORPHIC: "with one allele only",
    Skip.GENO: "left out by --geno",
    Skip.MAC: "left out by --mac",
    Skip.MAF: "left out by --maf",
    Skip.COLLINEAR: "collinear with --covar, --pcs or --condition",
    Skip.CONSTANT_TRAIT: "called only where the trait does not vary",
    Skip.INFO: "left out by --min-info",
    Skip.MULTIALLELIC: "with several ALTs that the file does not give apart",
    Skip.HWE: "left out by --hwe, which inbred lines and mixed populations fail",
}


def why_untested(skipped: NDArray) -> str:
    """Each `Skip` among these with its count, the commonest first."""
    skips, counts = np.unique(skipped, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    return "; ".join(f"{counts[k]:,} {CAUSES[Skip(skips[k])]}" for k in order)
