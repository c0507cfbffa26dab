"""adelie's lasso path on a fileset. It runs in an environment of its own: python lasso.py PREFIX.

The best model is the one whose score is nearest the true genetic value, which favours the lasso.
"""

import json
import sys
import time
from pathlib import Path

import adelie
import numpy as np
from bed_reader import open_bed

prefix, threads = sys.argv[1], 2
y, genetic = np.loadtxt(f"{prefix}.pheno", skiprows=1, usecols=(2, 4), unpack=True)

start = time.perf_counter()
with open_bed(f"{prefix}.bed", num_threads=threads) as bed:
    calls = bed.read(dtype="int8", order="F")
stored = adelie.io.snp_unphased(f"{prefix}.snpdat")
stored.write(calls, impute_method="mean", n_threads=threads)
stored.read()
conversion = time.perf_counter() - start
scale = calls[:5000].clip(0).std(axis=0)  # A penalty in proportion standardises the SNPs.
del calls

matrix, reached = adelie.matrix.snp_unphased(stored, n_threads=threads), []


def enough(state):
    reached.append(time.perf_counter() - start)
    return state.active_set_size > 640


start = time.perf_counter()
path = adelie.grpnet(
    matrix,
    adelie.glm.binomial(y - 1),
    penalty=scale,
    n_threads=threads,
    exit_cond=enough,
    progress_bar=False,
)
scores = adelie.diagnostic.predict(matrix, path.betas, path.intercepts, n_threads=threads)
r2 = [np.corrcoef(score, genetic)[0, 1] ** 2 if score.std() > 1e-9 else 0 for score in scores]
best = int(np.argmax(r2))
assert best < len(r2) - 1, "The path stopped before its best model."
figures = {
    "conversion": conversion,
    "path": reached[best],
    "snps": path.betas[best].nnz,
    "r2": r2[best],
}
Path(f"{prefix}.lasso.json").write_text(json.dumps(figures))
Path(f"{prefix}.snpdat").unlink()
