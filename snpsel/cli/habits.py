"""Flags of PLINK and REGENIE that snpsel spells otherwise, or does without."""

_OURS = {
    "use --pheno": "phenoFile",
    "use --covar": "covarFile",
    "use --pheno-name": "phenoCol phenoColList mpheno pheno-col-nums",
    "use --pheno-name all": "all-pheno",
    "use --covar-name": "covarCol covarColList qCovarCol covar-number covar-col-nums",
    "use --cat-covar-name": "catCovarList",
    "use --family logistic, which is the default for cases and controls": "bt",
    "use --family linear": "qt force-qt",
    "name the time with --pheno-name, and the event with --event-name": "t2e eventColList",
    "use --pfile": "pgen psam pvar bpfile",
    "use --vcf": "bcf",
    "convert the files with plink2 --make-pgen, and use --pfile": (
        "file pedmap ped tfile tped tfam gen haps"
    ),
    "use --mac": "minMAC min-ac",
    "use --maf": "min-af",
    "use --min-info": "minINFO mach-r2-filter minimac3-r2-filter",
    "use --chr": "chrList",
    "use --snps": "snp from to",
    "use --exclude, with a file of IDs": "exclude-snp exclude-snps",
    "use --chr with --from-bp and --to-bp": "range from-kb to-kb from-mb to-mb",
    "use --not-chr X,Y,MT": "autosome-xy autosome-par",
    "use --condition, which takes a file of IDs": "condition-list cojo-cond",
    "use --rank-normal": "quantile-normalize pheno-quantile-normalize",
    "use --missing-values": "missing-phenotype input-missing-phenotype",
    "use --format tsv.gz": "gz",
    "use --quiet": "silent",
    "use --threads": "numThreads",
    "use --mixed, which does both steps": "step lmm lmmInfOnly mlma mlma-loco loocv",
    "use --mixed with --null": "pred",
    "run snpsel scan, which tests every variant and needs no such flag": (
        "glm assoc linear logistic"
    ),
    "run snpsel select": "clump cojo-slct lasso",
    "run snpsel qc": "make-king-table make-king check-sex het genome rel-cutoff",
    "use --coding": "dominant recessive genotypic",
    "use --perm": "mperm",
    "use snpsel select --sumstats": "cojo-file",
    "use --ld-window-kb, with --sumstats": "cojo-wind",
    "use --alpha": "cojo-p",
    "run snpsel polygenic, with --prior normal for GBLUP": "blup reml-pred-rand bayes bslmm",
    "use --mixed with --prior mixture": "lmmForceNonInf",
    "run snpsel predict --model": "score",
    "run snpsel pca, or give scan or select --pcs": "pca",
    "snpsel corrects tails and separation by itself: leave it out": "firth spa approx pThresh",
    "snpsel takes BGEN's second allele as A1: leave it out": "ref-first",
    "no such flag is needed: leave it out": (
        "allow-no-sex allow-extra-chr keep-allele-order covar-variance-standardize bsize lowmem "
        "lowmem-prefix double-id const-fid"
    ),
    "snpsel tells a species' autosomes from the file: leave it out, or use --chr-set": (
        "nauto cow dog horse mouse sheep"
    ),
    "there is no such filter: list the variants, and use --extract": "max-maf max-mac snps-only",
}
ADVICE = {f"--{name.lower()}": advice for advice, names in _OURS.items() for name in names.split()}


def advice_on_several(flag: str) -> str:
    """For a flag that was given several values with spaces between them."""
    if flag in ("--bfile", "--pfile", "--bgen", "--vcf", "--grm-bfile"):
        return "For one file a chromosome, write # for the chromosome in its name, as in chr#."
    if flag in ("--extract", "--exclude"):
        return f"Repeat the flag for each file. For {flag} range FILE, use {flag}-range FILE."
    if flag in ("--pheno", "--covar", "--keep", "--remove", "--condition"):
        return "Repeat the flag for each file."
    return "Join several names with commas, and put quotes around a name that has spaces."
