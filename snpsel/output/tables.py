"""The result tables. Their columns are a promise to users: add to them, and change nothing."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

from snpsel.io.formats.loadings import component_names
from snpsel.io.samples import Samples
from snpsel.io.variants import SCHEMA
from snpsel.methods.scan.associations import Associations, Remark
from snpsel.methods.scan.scores import Scan, Skip
from snpsel.methods.select.pfbp.state import Event
from snpsel.output.tsv import LOG_P
from snpsel.stats.accuracy import GAIN_COLUMNS, Gains

if TYPE_CHECKING:  # A scan starts sooner without the other methods.
    from snpsel.cohort.target import Target
    from snpsel.io.formats.model import Model
    from snpsel.methods.finemap.regional import Region
    from snpsel.methods.predict import Predictions
    from snpsel.methods.screen import Screening
    from snpsel.methods.select.signals import Signals
    from snpsel.methods.two_terms import Interactions

WAYS = ["same", "swapped", "other_strand", "other_strand,swapped"]  # By swapped + 2 flipped.
SKIPS = {
    Skip.ALL_MISSING: "all_missing",
    Skip.MONOMORPHIC: "monomorphic",
    Skip.GENO: "over_geno",
    Skip.MAC: "under_mac",
    Skip.MAF: "under_maf",
    Skip.COLLINEAR: "collinear",
    Skip.CONSTANT_TRAIT: "constant_trait",
    Skip.INFO: "under_info",
    Skip.MULTIALLELIC: "multiallelic",
    Skip.HWE: "under_hwe",
}
REMARKS = {
    Remark.SPA: "SPA",
    Remark.FIRTH: "Firth",
    Remark.CALLED_ONLY: "called_only",
    Remark.DISPERSION: "dispersion",
    Remark.NOT_CONVERGED: "not_converged",
}


def count_skips(skipped: NDArray) -> tuple[int, dict[str, int]]:
    """The number of variants without a `Skip`, and that of the others by the word for theirs."""
    counts = np.bincount(skipped, minlength=len(Skip)).tolist()
    return counts[Skip.NONE], {word: counts[skip] for skip, word in SKIPS.items() if counts[skip]}


def numbers(values: ArrayLike) -> pa.Array:
    """With a null for each NaN."""
    values = np.asarray(values, float)
    return pa.array(values, mask=np.isnan(values))


def top_rows(table: pa.Table, column: str, count: int) -> pa.Table:
    """Those with the greatest values in a column, ties in file order."""
    values = table[column].to_numpy()
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) > count > 0:
        rows = rows[values[rows] >= np.partition(values[rows], -count)[-count]]
    return table.take(rows[np.argsort(-values[rows], kind="stable")[:count]])


def strongest(scan: pa.Table) -> dict[str, Any]:
    """The name, place and NEG_LOG10_P of a scan's best variant. Empty if none was tested."""
    best = top_rows(scan.select(["SNP", "CHR", "BP", "NEG_LOG10_P"]), "NEG_LOG10_P", 1)
    return dict(*best.to_pylist())


def p_columns(log_p: NDArray, name: str, log_name: str) -> dict[str, pa.Array]:
    """P stops at the smallest float, 2.2e-308, and its logarithm goes on."""
    p = np.maximum(np.exp(log_p), np.finfo(float).tiny)
    return {name: numbers(p), log_name: numbers(0.0 - log_p / np.log(10))}


def _described(variants: pa.Table, scan: Scan, places: NDArray | slice) -> dict[str, pa.Array]:
    assert scan.alleles
    columns = scan.columns[places]
    table = variants.take(columns.rows)
    known = (columns.summary.called > 0) & columns.features.are_genotypes
    frequency = numbers(np.where(known, scan.alleles.frequency[places], np.nan))
    return {name: table[name] for name in table.column_names} | {"A1_FREQ": frequency}


def _notes(result: Associations) -> pa.Array:
    """Why each variant was skipped, or else the remarks on its test."""
    words = [SKIPS.get(skip) for skip in Skip] + [
        ",".join(word for remark, word in REMARKS.items() if remark & flags) or None
        for flags in range(2 ** len(Remark))
    ]
    notes = np.where(result.skipped, result.skipped, len(Skip) + result.remarks)
    return pa.array(words, pa.string()).take(notes)


def scan_table(variants: pa.Table, result: Associations) -> pa.Table:
    scan = result.scan
    are_dosages = scan.columns.features.are_dosages
    quality = {"INFO": numbers(scan.alleles.info)} if scan.alleles and are_dosages else {}
    return pa.table(
        {
            **_described(variants, scan, slice(None)),
            "N": result.n,
            "BETA": numbers(result.beta * scan.columns.scale),
            "SE": numbers(result.se * scan.columns.scale),
            "STAT": numbers(result.statistic),
            **p_columns(result.log_p, "P", "NEG_LOG10_P"),
            "NOTE": _notes(result),
            **quality,
        }
    )


def _steps(signals: Signals, selected: list[int]) -> pa.Array:
    """The step at which each of these last entered. Unlike an ID, that tells signals apart."""
    entered = {step.variant: number for number, step in enumerate(signals.path, 1)}
    return pa.array([entered[variant] for variant in selected], pa.int64())


def _scanned(scan: pa.Table, signals: Signals, variants: ArrayLike) -> pa.Table:
    """These variants' rows of the scan's table."""
    return scan.take(signals.tested[np.asarray(variants, int)])


def selection_tables(scan: pa.Table, signals: Signals, model: Model) -> dict[str, pa.Table]:
    """All of select's, by their names."""
    return {
        "selected": selected_table(scan, signals),
        "weights": weights_table(model),
        "proxies": proxies_table(scan, signals),
        "path": path_table(scan, signals),
        "trace": trace_table(signals.trace),
        "scan": scan,
        "regions": regions_table(scan, signals),
    }


def selected_table(scan: pa.Table, signals: Signals) -> pa.Table:
    alone = _scanned(scan, signals, signals.selected)
    return pa.table(
        {
            **{name: alone[name] for name in (*SCHEMA.names, "A1_FREQ")},
            "STEP": _steps(signals, signals.selected),
            "BETA": numbers(signals.beta),
            "SE": numbers(signals.se),
            **p_columns(signals.log_p, "P", "NEG_LOG10_P"),
            "BETA_COMBLR": numbers(signals.beta_comblr),
            "P_MARGINAL": alone["P"],
            LOG_P + "_MARGINAL": alone["NEG_LOG10_P"],
        }
    )


def path_table(scan: pa.Table, signals: Signals) -> pa.Table:
    path = signals.path
    metrics = signals.metrics
    return pa.table(
        {
            "STEP": np.arange(1, len(path) + 1),
            "RUN": pa.array([step.run for step in path], pa.int64()),
            "ACTION": pa.array([step.action for step in path], pa.string()),
            "SNP": _scanned(scan, signals, [step.variant for step in path])["SNP"],
            **p_columns(np.array([step.log_p for step in path]), "P", LOG_P),
            **{name: numbers([each[name] for each in metrics[1:]]) for name in metrics[0]},
        }
    )


def trace_table(trace: list[Event]) -> pa.Table:
    types = {"event": pa.string(), "seconds": pa.float64()}
    return pa.table(
        {
            name.upper(): pa.array([event[k] for event in trace], types.get(name, pa.int64()))
            for k, name in enumerate(Event._fields)
        }
    )


def proxies_table(scan: pa.Table, signals: Signals) -> pa.Table:
    sets = signals.credible_sets
    members = _scanned(scan, signals, np.concatenate([[], *(each.variants for each in sets)]))
    leads = np.repeat(signals.selected, [len(each.variants) for each in sets])
    return pa.table(
        {
            "LEAD": _scanned(scan, signals, leads)["SNP"],
            "SNP": members["SNP"],
            "R2": np.concatenate([[], *(each.r2 for each in sets)]),
            "PROBABILITY": np.concatenate([[], *(each.pip for each in sets)]),
            "STEP": _steps(signals, leads.tolist()),
            **{name: members[name] for name in ("CHR", "BP", "A1", "A2")},
        }
    )


def regions_table(scan: pa.Table, signals: Signals) -> pa.Table:
    regions = signals.regions
    sets = dict(zip(signals.selected, signals.credible_sets, strict=True))

    def roles(region: Region) -> list[str]:
        groups = [region.lead], sets[region.lead].variants, signals.selected
        is_in = [np.isin(region.variants, group) for group in groups]
        return np.select(is_in, ["lead", "set", "other_signal"], "neighbour").tolist()

    members = _scanned(scan, signals, np.concatenate([[], *(each.variants for each in regions)]))
    leads = np.repeat([each.lead for each in regions], [len(each.variants) for each in regions])
    given = np.concatenate([[], *(each.log_p for each in regions)])
    return pa.table(
        {
            "LEAD": _scanned(scan, signals, leads)["SNP"],
            "STEP": _steps(signals, leads.tolist()),
            **{name: members[name] for name in SCHEMA.names},
            "R2": np.concatenate([[], *(each.r2 for each in regions)]),
            "ROLE": pa.array([role for each in regions for role in roles(each)], pa.string()),
            "NEG_LOG10_P_ALONE": members["NEG_LOG10_P"],
            "NEG_LOG10_P_GIVEN": numbers(0.0 - given / np.log(10)),
        }
    )


def screen_table(variants: pa.Table, screening: Screening) -> pa.Table:
    rank = np.zeros(len(screening.rows), np.int64)
    rank[screening.ranking] = np.arange(1, len(screening.ranking) + 1)
    table = variants.take(screening.rows).append_column("OMEGA", numbers(screening.omega))
    kept = ((rank > 0) & (rank <= screening.kept)).astype(np.int8)
    table = table.append_column("RANK", pa.array(rank, mask=rank == 0))
    return table.append_column("KEPT", pa.array(kept))


def weights_table(model: Model) -> pa.Table:
    beta = numbers(model.coefficients["joint"].variants)
    return model.variants.select(["SNP", "A1"]).append_column("BETA", beta)


def accuracy_table(gains: Gains) -> pa.Table:
    columns = {name: numbers([each[name] for each in gains.values()]) for name in GAIN_COLUMNS}
    whole = {"N": columns["N"].cast(pa.int64())}
    return pa.table({"METRIC": pa.array(list(gains), pa.string())} | columns | whole)


def with_coding(scan: pa.Table, coding: str) -> pa.Table:
    """A column TEST, with PLINK 2's words, keeps readers from taking the effects for additive."""
    word = {"dominant": "DOM", "recessive": "REC", "genotypic": "GENO_2DF"}[coding]
    return scan.append_column("TEST", pa.repeat(word, len(scan)))


def strongest_interactions(scan: pa.Table, alpha: float, count: int = 10) -> dict[str, Any]:
    """How many reach `alpha`, and the best rows, of a table from `with_interactions`."""
    strength = scan[LOG_P + "_INT"]
    own = scan.select(["SNP", "CHR", "BP", "BETA_INT"]).append_column("NEG_LOG10_P", strength)
    hits = np.count_nonzero(strength.to_numpy() >= -np.log10(alpha))
    return {"hits": int(hits), "best": top_rows(own, "NEG_LOG10_P", count).to_pylist()}


def with_interactions(scan: pa.Table, found: Interactions) -> pa.Table:
    columns = {"BETA_INT": numbers(found.beta), "SE_INT": numbers(found.se)}
    columns |= p_columns(found.log_p, "P_INT", LOG_P + "_INT")
    columns |= p_columns(found.joint_log_p, "P_JOINT", LOG_P + "_JOINT")
    return pa.table(dict(zip(scan.column_names, scan.columns, strict=True)) | columns)


def eigenvec_table(samples: Samples, chosen: NDArray, scores: NDArray) -> pa.Table:
    """`scores` are (components, chosen samples)."""
    ids = {"#FID": samples.fid.take(chosen), "IID": samples.iid.take(chosen)}
    return pa.table(ids | dict(zip(component_names(len(scores)), scores, strict=True)))


def matches_table(model: Model, target: Target, predictions: Predictions) -> pa.Table:
    """What became of each of the model's variants."""
    matches = target.matches
    found = target.genotypes.variants.take(pa.array(matches.rows, mask=matches.rows < 0))
    words = pa.array([*WAYS, "absent"])
    status = np.where(matches.rows < 0, len(WAYS), matches.swapped + 2 * matches.flipped)
    return pa.table(
        {
            **{name: model.variants[name] for name in (*SCHEMA.names, "A1_FREQ")},
            "STATUS": words.take(status),
            **{f"FOUND_{name}": found[name] for name in found.column_names},
            "FREQ_HERE": numbers(predictions.frequencies.found),
            "NOTE": pa.array(predictions.frequencies.notes, pa.string()),
        }
    )


def scores_table(target: Target, predictions: Predictions) -> pa.Table:
    samples = target.genotypes.samples
    return pa.table(
        {
            "FID": samples.fid.take(target.samples),
            "IID": samples.iid.take(target.samples),
            "SCORE": numbers(predictions.score),
            "PREDICTION": numbers(predictions.prediction),
            "N_CALLED": predictions.called,
            **{name: numbers(chance) for name, chance in predictions.chances.items()},
        }
    )
