"""A small study, its summary statistics as other programs write them, and a panel of others."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import snpsel
from tests.support import imputed, random_genotypes, write_fileset, write_table

CAUSAL = [2, 4, 61, 121, 176, 230]
PAIRS = [("A", "G"), ("C", "T"), ("T", "G"), ("A", "T"), ("C", "A"), ("AT", "A"), ("G", "C")]


@dataclass
class SummaryStudy:
    prefix: Path
    panel: Path
    genotypes: np.ndarray
    y: np.ndarray
    scan: pd.DataFrame  # Of QUANT.

    def options(self, trait="QUANT"):
        return {"bfile": self.prefix, "pheno": f"{self.prefix}.pheno", "pheno_name": trait}

    def select(self, table, folder, **more):
        """From a table in any layout, with the panel."""
        return snpsel.select(**{"bfile": self.panel} | more, sumstats=saved(table, folder / "s"))


def saved(table, path, sep="\t", **more):
    table.to_csv(path, sep=sep, index=False, na_rep="NA", **more)
    return path


def summary_study(prefix, n=5000, panel=1000, m=240, seed=0):
    rng = np.random.default_rng(seed)
    g = random_genotypes(rng, n + panel, m, missing=0.005, ld=0.93)
    a1, a2 = zip(*(PAIRS[j % len(PAIRS)] for j in range(m)), strict=True)
    described = {"sid": [f"rs{j}" for j in range(m)], "allele_1": a1, "allele_2": a2}
    write_fileset(prefix, g[:n], **described)
    others = write_fileset(prefix.with_name("panel"), g[n:], **described)
    causes = stats.zscore(imputed(g[:n, [j for j in CAUSAL if j < m]]))
    signal = causes @ np.array([0.3, -0.25, 0.2, -0.15, 0.15, 0.15])[: causes.shape[1]]
    y = (10 + 2 * (signal + rng.normal(size=n))).round(6)
    write_table(f"{prefix}.pheno", QUANT=y, BINARY=1 + (1.5 * signal + rng.logistic(size=n) > 0))
    study = SummaryStudy(prefix, others, g[:n], y, pd.DataFrame())
    study.scan = snpsel.scan(**study.options()).table.to_pandas()
    return study


def turned(scan, which):
    """The same tests, with these rows' effects given for the other allele."""
    changes = {"A1": scan["A2"], "A2": scan["A1"], "A1_FREQ": 1 - scan["A1_FREQ"]}
    changes |= {"BETA": -scan["BETA"], "STAT": -scan["STAT"]}
    return scan.assign(**{name: new.where(which, scan[name]) for name, new in changes.items()})


def complemented(scan, which):
    def other(alleles):
        strand = alleles.str.translate(str.maketrans("ACGT", "TGCA"))
        return strand.where(which & (scan["A1"].str.len() == scan["A2"].str.len()), alleles)

    return scan.assign(A1=other(scan["A1"]), A2=other(scan["A2"]))


def in_layout(scan, writer):
    """With the header that each program's manual shows. A third of the effects are of A2."""
    s = turned(scan, np.arange(len(scan)) % 3 == 0)
    chrom, bp, snp, a1, a2 = (s[name] for name in ("CHR", "BP", "SNP", "A1", "A2"))
    freq, n, beta, se, p = (s[name] for name in ("A1_FREQ", "N", "BETA", "SE", "P"))
    metal = {"MarkerName": snp, "Allele1": a1.str.lower(), "Allele2": a2.str.lower(), "Freq1": freq}
    layouts = {
        "snpsel": s,
        "GWAS-SSF": {"chromosome": chrom, "base_pair_location": bp, "effect_allele": a1}
        | {"other_allele": a2, "beta": beta, "standard_error": se, "effect_allele_frequency": freq}
        | {"neg_log_10_p_value": s["NEG_LOG10_P"], "rsid": "#NA", "n": n},
        "PLINK 2": {"#CHROM": chrom, "POS": bp, "ID": snp, "REF": scan["A2"], "ALT": scan["A1"]}
        | {"A1": a1, "TEST": "ADD", "OBS_CT": n, "BETA": beta, "SE": se, "T_STAT": s["STAT"]}
        | {"P": p, "ERRCODE": "."},
        "REGENIE": {"CHROM": chrom, "GENPOS": bp, "ID": snp, "ALLELE0": a2, "ALLELE1": a1}
        | {"A1FREQ": freq, "N": n, "TEST": "ADD", "BETA": beta, "SE": se, "CHISQ": s["STAT"] ** 2}
        | {"LOG10P": s["NEG_LOG10_P"], "EXTRA": "NA"},
        "SAIGE": {"CHR": chrom, "POS": bp, "MarkerID": snp, "Allele1": a2, "Allele2": a1}
        | {"AC_Allele2": 2 * n * freq, "AF_Allele2": freq, "MissingRate": 0, "BETA": beta, "SE": se}
        | {"Tstat": beta / se**2, "var": 1 / se**2, "p.value": p, "N": n},
        "BOLT-LMM": {"SNP": snp, "CHR": chrom, "BP": bp, "GENPOS": 0.1, "ALLELE1": a1}
        | {"ALLELE0": a2, "A1FREQ": freq, "F_MISS": 0, "P_LINREG": 0.5, "BETA": beta, "SE": se}
        | {"P_BOLT_LMM_INF": p},
        "GCTA": {"SNP": snp, "A1": a1, "A2": a2, "freq": freq, "b": beta, "se": se, "p": p, "N": n},
        "METAL": metal | {"Effect": beta, "StdErr": se, "P-value": p, "Direction": "+-"},
        "METAL by z": metal | {"Weight": n, "Zscore": s["STAT"], "P-value": p, "Direction": "+-"},
    }
    return pd.DataFrame(layouts[writer])
