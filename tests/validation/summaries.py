"""Selection from summary statistics, judged on the study's own genotypes."""

from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import open_bed
from scipy import stats

import snpsel
from tests.figures import Figure, Findings
from tests.support import (
    chosen,
    read_tsv,
    run_simulator,
    thousand_genomes,
    variant_ids,
    write_fileset,
    write_table,
)
from tests.validation.finemapping import COPIES, Mapping, draw_trait, n2finemapping, run_r, share
from tests.validation.reference import PolygenicTrait, mosaics
from tests.validation.truth import TAGS

FALSE_Z = 3.5
SMALL_PANEL = 503

# Prints a line for each trait: each set's columns, counted from 0.
SUSIE_RSS = """
z <- as.matrix(read.table("z"))
for (name in c("calls", "panel")) {
    R <- suppressWarnings(cor(as.matrix(read.table(name))))
    R[is.na(R)] <- 0
    diag(R) <- 1
    for (k in seq_len(ncol(z))) {
        fit <- try(suppressWarnings(susieR::susie_rss(z[, k], R, n = %d, L = 5)), silent = TRUE)
        sets <- if (is.list(fit)) fit$sets$cs
        cat("sets", unlist(lapply(sets, function(set) paste(set - 1, collapse = ","))), "\\n")
    }
}
"""


def standardised(prefix, columns, samples=np.s_[:]):
    with open_bed(f"{prefix}.bed", num_threads=1) as bed:
        g = bed.read(np.s_[samples, columns], dtype="float32")
    g = np.nan_to_num(g - np.nanmean(g, axis=0))
    return g / np.maximum(g.std(axis=0), 1e-9)


def first_people(prefix, count):
    """A list for --keep."""
    path = Path(f"{prefix}.first{count}")
    lines = Path(f"{prefix}.fam").read_text().splitlines()[:count]
    path.write_text("".join(" ".join(line.split()[:2]) + "\n" for line in lines))
    return path


def judged(result, options, causal):
    """False is |z| under 3.5 in the joint least-squares fit. Tagged is r2 over 0.8."""
    prefix = options["bfile"]
    place = {name: j for j, name in enumerate(variant_ids(prefix))}
    selected = [place[name] for name in chosen(result)]
    x = standardised(prefix, selected)
    y = read_tsv(options["pheno"])["QUANT"].to_numpy()
    y = y - y.mean()
    inverse = np.linalg.pinv((x.T @ x).astype(float))
    effects = inverse @ (y.astype(np.float32) @ x)
    z = effects / np.sqrt(inverse.diagonal() * np.var(y - x @ effects.astype(np.float32)))
    some = np.s_[:20_000]
    causes = standardised(prefix, causal, some)
    r = causes.T @ standardised(prefix, selected, some) / len(causes)
    notes = [] if result.harmonised is None else result.harmonised["NOTE"].to_pylist()
    return {
        "selected": len(selected),
        "false": int((np.abs(z) < FALSE_Z).sum()),
        "tagged": int((r**2 > TAGS).any(axis=1).sum()),
        "set aside": notes.count("contradicted"),
    }


def scan_of(options, path, **more):
    table = snpsel.scan(**options, **more).table.to_pandas()
    table.to_csv(path, sep="\t", index=False, na_rep="NA")
    return table


def from_summaries(folder, small):
    """The small run has a fifth of the people and a tenth of the SNPs, and no polygenic trait."""
    samples, variants = (20_000, 5400) if small else (100_000, None)
    study = mosaics(folder / "study", samples, variants)
    panel = mosaics(folder / "panel", 5000, variants, seed=1)
    panels = {SMALL_PANEL: {"keep": first_people(panel, SMALL_PANEL)}, 5000: {}}
    table = []

    def row(name, people, sumstats):
        sumstats.to_csv(folder / "sumstats", sep="\t", index=False, na_rep="NA")
        result = snpsel.select(sumstats=folder / "sumstats", bfile=panel, **panels[people])
        table.append({"study": name, "panel": people} | judged(result, options, trait.causal))
        return table[-1]

    trait = PolygenicTrait.on(study, 30 if small else 100)
    options, _ = trait.write(study)
    name = f"{len(trait.causal)} causal"
    direct = judged(snpsel.select(**options), options, trait.causal)
    table.append({"study": name, "panel": "none: from genotypes"} | direct)
    whole = scan_of(options, folder / "sumstats")
    few, clean = (row(name, people, whole) for people in panels)
    rng = np.random.default_rng(0)
    half = scan_of(options, folder / "sumstats", keep=first_people(study, samples // 2))
    is_partial = rng.random(len(whole)) < 1 / 3
    mixed = pd.concat([whole[~is_partial], half[is_partial]]).sort_index()
    partial = row("a third of the SNPs in half of the people", 5000, mixed)
    signs = np.where(rng.random(len(whole)) < 0.01, -1, 1)
    wrong = row(
        "1% of signs wrong",
        5000,
        whole.assign(BETA=whole["BETA"] * signs, STAT=whole["STAT"] * signs),
    )
    figures = [
        Figure("panel of 503: false", few["false"], "<= 1"),
        Figure("panel of 503: tagged, over genotypes", few["tagged"] / direct["tagged"], ">= 0.9"),
        Figure("half of the people: false", partial["false"], "<= 2"),
        Figure("half: tagged, over clean", partial["tagged"] / clean["tagged"], ">= 0.8"),
        Figure("wrong signs: false", wrong["false"], "<= 4"),
        Figure("wrong signs: tagged, over clean", wrong["tagged"] / clean["tagged"], ">= 0.9"),
    ]
    if not small:
        trait = PolygenicTrait.on(study, 2000)
        options, _ = trait.write(study)
        whole = scan_of(options, folder / "sumstats")
        _, many = (row("2,000 causal", people, whole) for people in panels)
        figures.append(Figure("2,000 causal, panel of 5,000: false", many["false"], "<= 5"))
        figures.append(Figure("2,000 causal, panel of 5,000: tagged", many["tagged"], ">= 580"))
    return Findings(figures, table)


def sets_of(result):
    leads = result.proxies.to_pandas().groupby("LEAD")["SNP"]
    return [{int(name[1:]) for name in members} for _, members in leads]


def gap_in_effects(ours, theirs, x):
    """The largest relative one, or NaN if the selections differ by more than duplicates."""
    if len(ours.selected) != len(theirs.selected):
        return np.nan
    own, other = ([int(name[1:]) for name in chosen(each)] for each in (ours, theirs))
    r = x[:, own].T @ x[:, other] / len(x)
    is_same = np.abs(r) > 1 - 1e-9
    if not is_same.any(axis=1).all():
        return np.nan
    expected = (np.sign(r) * is_same) @ theirs.selected["BETA"].to_numpy()
    return np.abs(ours.selected["BETA"].to_numpy() / expected - 1).max(initial=0)


def summaries_of_a_dense_locus(folder, small):
    """The panel is 503 draws from the study's 574 distinct people, as if from their population."""
    count = 12 if small else 120
    rng = np.random.default_rng(0)
    locus = n2finemapping()
    drawn = locus.calls[np.random.default_rng(1).integers(len(locus.calls), size=SMALL_PANEL)]
    on_chromosome = {"chromosome": ["8"] * len(locus.positions), "bp_position": locus.positions}
    panel = write_fileset(folder / "panel", drawn, **on_chromosome)
    locus.calls = np.tile(locus.calls, (COPIES, 1))
    study = locus.write(folder / "study")
    x = stats.zscore(locus.calls)
    causal, traits = zip(*(draw_trait(x, 1 + k % 3, rng) for k in range(count)), strict=True)

    sets = {"snpsel, in-sample": [], "snpsel, panel": []}
    gaps = []
    for y in traits:
        direct = snpsel.select(bfile=study, pheno=write_table(folder / "y", Y=y))
        direct.scan.to_pandas().to_csv(folder / "sumstats", sep="\t", index=False, na_rep="NA")
        own = snpsel.select(sumstats=folder / "sumstats", bfile=study, ld_in_sample=True)
        sets["snpsel, in-sample"].append(sets_of(own))
        gaps.append(gap_in_effects(own, direct, x))
        other = snpsel.select(sumstats=folder / "sumstats", bfile=panel)
        sets["snpsel, panel"].append(sets_of(other))
    if not small:
        r = x.T @ stats.zscore(np.transpose(traits)) / len(x)
        np.savetxt(folder / "z", r * np.sqrt((len(x) - 2) / (1 - r**2)))
        np.savetxt(folder / "calls", locus.calls, fmt="%d")
        np.savetxt(folder / "panel", drawn, fmt="%d")
        lines = [line.split()[1:] for line in run_r(SUSIE_RSS % len(x), folder).splitlines()]
        found = [[set(map(int, each.split(","))) for each in line] for line in lines]
        sets |= {"`susie_rss`, in-sample": found[:count], "`susie_rss`, panel": found[count:]}

    mappings = {name: Mapping(each, []) for name, each in sets.items()}
    table = [
        {"program and LD": name, "sets": len(each.sizes)}
        | {"coverage": np.mean(each.covering(causal)), "power": np.mean(each.found(causal))}
        | {"median size": np.median(each.sizes)}
        for name, each in mappings.items()
    ]
    figures = [
        share("in-sample: coverage", mappings["snpsel, in-sample"].covering(causal), 0.9, small),
        share("in-sample: traits with the selection from genotypes", ~np.isnan(gaps), 0.95, small),
        Figure("in those, the largest gap in a joint effect", np.nanmax(gaps), "<= 0.02"),
    ]
    if not small:
        size = table[0]["median size"] / table[2]["median size"]
        figures.append(Figure("in-sample: median size, over `susie_rss`'s", size, "< 1.5"))
    return Findings(figures, table)


def summaries_of_sequenced_data(folder, small):
    """Rare variants and tight LD, with 3 causal sites a megabase that each explain about 0.3%."""
    sizes = {"study": 10_000 if small else 50_000, "panel": 5000}
    for seed, (name, samples) in enumerate(sizes.items(), 1):
        run_simulator(
            "genotypes", **thousand_genomes(), samples=samples, seed=seed, out=folder / name
        )
    study, panel = folder / "study", folder / "panel"
    ids = pd.read_csv(f"{study}.fam", sep=r"\s+", usecols=[0, 1], names=["FID", "IID"])
    with open_bed(f"{panel}.bed", num_threads=1) as bed:
        frequency = np.nanmean(bed.read(np.s_[:1000, :], dtype="float32"), axis=0) / 2
    names = np.array(variant_ids(study))
    options = {"bfile": study, "pheno": folder / "y", "pheno_name": "QUANT"}
    rows = []
    for seed in range(1 if small else 10):
        rng = np.random.default_rng(seed)
        causal = np.sort(rng.choice(np.flatnonzero(abs(frequency - 0.5) < 0.495), 9, replace=False))
        y = standardised(study, causal) @ rng.normal(scale=0.055, size=9) + rng.normal(
            size=len(ids)
        )
        ids.assign(QUANT=y).to_csv(options["pheno"], sep="\t", index=False)
        (folder / "causal").write_text("\n".join(names[causal]))
        scan_of(options, folder / "sumstats")
        few = {"keep": first_people(panel, SMALL_PANEL)}
        given = {"sumstats": folder / "sumstats", "bfile": panel}
        runs = {"panel of 503": given | few}
        if not small:
            runs = {"from genotypes": options, **runs, "panel of 5,000": given}
            runs["the same, without the causal sites"] = given | {"exclude": folder / "causal"}
        for name, own in runs.items():
            rows.append({"run": name} | judged(snpsel.select(**own), options, causal))
    totals = pd.DataFrame(rows).groupby("run", sort=False).sum()
    false = totals.loc["panel of 503", "false"] / totals.loc["panel of 503", "selected"]
    figures = [Figure("panel of 503: the share that is false", false, "<= 0.05")]
    return Findings(figures, totals.reset_index().to_dict("records"))
