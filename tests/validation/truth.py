"""A selection judged against the simulator's truth."""

from dataclasses import dataclass

import numpy as np
import statsmodels.api as sm

from tests.support import imputed, read_genotypes, read_tsv, variant_ids

TAGS = 0.8  # The r^2 at which a selected variant stands for a causal one.
UNRELATED = 0.1


class Truth:
    def __init__(self, prefix):
        self.prefix = prefix
        self.index = {name: j for j, name in enumerate(variant_ids(prefix))}
        self.pheno = read_tsv(f"{prefix}.pheno")
        self.names = list(read_tsv(f"{prefix}.truth.tsv")["SNP"])
        self.causal = self.genotypes(self.names)

    def genotypes(self, names):
        return imputed(
            read_genotypes(self.prefix, np.array([self.index[name] for name in names], int))
        )

    def detectable(self):
        """Mark the causal variants that reach 5e-8 in the true model."""
        fit = sm.Logit(self.pheno["BINARY"].to_numpy() - 1, sm.add_constant(self.causal)).fit(
            disp=0
        )
        return fit.pvalues[1:] <= 5e-8

    def judge(self, names):
        chosen = self.genotypes(names)
        a, b = ((g - g.mean(axis=0)) / g.std(axis=0) for g in (self.causal, chosen))
        r2 = (a.T @ b / len(a)) ** 2
        return Judgement(r2.max(axis=1, initial=0) > TAGS, int((r2.max(axis=0) < UNRELATED).sum()))

    def r2(self, score):
        return np.corrcoef(score, self.pheno["GENETIC"])[0, 1] ** 2


@dataclass
class Judgement:
    tagged: np.ndarray  # For each causal variant.
    unrelated: int
