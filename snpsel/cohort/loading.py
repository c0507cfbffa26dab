"""A `Cohort`, from the files and the options that name its parts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort import covariates as cov
from snpsel.cohort.background import open_background
from snpsel.cohort.cohort import BYTES_A_COVARIATE, Cohort, Trait, check_room, each_usable
from snpsel.cohort.follow_up import TraitColumns, check_events, paired, with_follow_up
from snpsel.cohort.genotypes import Genotypes, open_genotypes
from snpsel.cohort.places import for_cohort
from snpsel.cohort.relatives import pruned, related_pairs
from snpsel.cohort.sex import Sexes
from snpsel.cohort.subsets import (
    apply_reasons,
    choose_variants,
    describe,
    find_conditions,
    sample_subsets,
)
from snpsel.cohort.traits import RANK_NORMAL, CodedTrait, check_spread, code_trait, rank_normal
from snpsel.errors import InputError, some
from snpsel.genotypes.columns import Columns
from snpsel.io.samples import Joined
from snpsel.io.tables import SampleTables
from snpsel.io.text.values import Parser
from snpsel.journal import Journal
from snpsel.options.common import CohortOptions, as_list, flag, paths
from snpsel.parallel.workers import Workers
from snpsel.stats.families import LOGISTIC
from snpsel.words import counted


def load_cohort(options: CohortOptions, workers: Workers, journal: Journal) -> Cohort:
    _check_column_options(options)
    genotypes = open_genotypes(options, workers, journal, for_cohort(options))
    if options.min_info and not genotypes.features.are_dosages:
        journal.warn("--min-info is for dosages, and there are none, so it leaves nothing out.")
    parser = Parser.of(options.missing_values, journal)
    rows = choose_variants(genotypes.variants, options, journal)
    background = open_background(genotypes, options, journal)
    read = {each.name: each for each in read_traits(genotypes, options, journal)}
    covariates = []
    if paths(options.covar):
        tables = SampleTables(options.covar, genotypes.samples, "COVAR", journal)
        covariates = cov.read_covariates(tables, options.covar_name, options.cat_covar_name, parser)
    found = [
        find_conditions(path, genotypes.variants, journal) for path in paths(options.condition)
    ]
    conditioned = np.unique(np.concatenate([np.empty(0, int), *found]))
    sexes = Sexes.of(genotypes, np.union1d(rows, conditioned), options.xchr_model, journal)
    reasons = sample_subsets(genotypes.samples, sexes, rows, options, journal)
    genotypes = replace(genotypes, features=sexes.counted())
    subset, _ = apply_reasons(len(genotypes.samples), reasons)
    relatives = None
    if options.king_cutoff is not None and len(subset):
        relatives = related_pairs(background, subset, options.king_cutoff, journal)
    builder = _TraitBuilder(
        genotypes, sexes, covariates, conditioned, reasons, relatives, options, parser
    )
    traits = each_usable(builder.build, read, journal)
    columns = sum(len(trait.covariates.matrix) for trait in traits)
    covariate_bytes = BYTES_A_COVARIATE * columns * len(genotypes.samples)
    workers.reserve(covariate_bytes, "these traits and covariates")
    if len(conditioned):
        held = genotypes.variants.take(conditioned).select(["SNP", "CHR", "BP"])
        journal.facts["conditioned_variants"] = held.to_pylist()
    return Cohort(
        genotypes.samples,
        genotypes.variants,
        genotypes.features,
        rows,
        traits,
        background,
        subset,
        sexes,
        list(read),
    )


def _check_column_options(options: CohortOptions) -> None:
    for name, needs in (
        ("pheno_name", "pheno"),
        ("event_name", "pheno"),
        ("covar_name", "covar"),
        ("cat_covar_name", "covar"),
    ):
        if getattr(options, name) and not paths(getattr(options, needs)):
            raise InputError(
                f"{flag(name)} names a column of the {flag(needs)} file. Give that too."
            )


def read_traits(
    genotypes: Genotypes, options: CohortOptions, journal: Journal, preferred: str | None = None
) -> list[TraitColumns]:
    """`preferred` is taken, if it is there and none is named."""
    samples = genotypes.samples
    if not paths(options.pheno):
        if genotypes.fam_trait is None:
            raise InputError(f"{samples.path} holds no trait. Give one with --pheno FILE.")
        return [TraitColumns(Joined(np.arange(len(samples)), [genotypes.fam_trait], samples))]
    tables = SampleTables(options.pheno, samples, "PHENO", journal)
    wanted = as_list(options.pheno_name or (preferred if preferred in tables.names else None))
    beside = [*as_list(options.event_name), *as_list(options.entry_name)]
    if beside and not wanted:
        raise InputError(f"Name the column of times in {tables} with --pheno-name.")
    found = tables.join(wanted + beside)
    traits = paired(found, options, tables.names)
    if not traits:
        raise InputError(f"--pheno-name names only the IDs of {tables}. Name a trait.")
    if len(traits) > 1 and not options.pheno_name:
        names = some((each.name for each in traits), 10)
        raise InputError(f"{tables} has several traits: {names}. Choose with --pheno-name.")
    return traits


def read_values(
    columns: TraitColumns, coded: CodedTrait, parser: Parser
) -> tuple[NDArray, NDArray]:
    """Every sample's values, for `Family.coded`; and a mark on those that lack them."""
    values = columns.value.spread(columns.value.column, coded.values)
    if not columns.event:
        return values, np.isnan(values)
    values = with_follow_up(values, columns, parser)
    return values, np.isnan(values[:, 0])


@dataclass(frozen=True)
class _TraitBuilder:
    genotypes: Genotypes
    sexes: Sexes
    covariates: list[cov.Covariate]
    conditioned: NDArray
    reasons: dict[str, NDArray]
    relatives: NDArray | None  # (2, pairs), of which --king-cutoff leaves none whole.
    options: CohortOptions
    parser: Parser

    def build(self, columns: TraitColumns) -> Trait:
        """The trait is the same whichever others are analysed with it."""
        journal = self.parser.journal
        column = columns.value.column
        total = len(self.genotypes.samples)
        coded = code_trait(column, self.options.family, self.parser, self.options.one)
        values, is_missing = read_values(columns, coded, self.parser)
        own = self._covariates_of(columns)
        reasons = self.reasons | {"missing trait": is_missing}
        reasons |= {f"missing {c.name}": np.isnan(c.values) for c in own}
        if self.relatives is not None:
            is_case = values[:, 1] if columns.event else (values == 1) * (coded.family is LOGISTIC)
            reasons = pruned(self.relatives, reasons, np.nan_to_num(is_case * 1.0))
        samples, left_out = apply_reasons(total, reasons)
        if not len(samples):
            raise InputError(
                f"{column.path}: no sample is left for trait {column.name}{describe(left_out)}. "
                "Check --pheno, --covar-name and the subsets."
            )
        check_events(columns, values[samples])
        family, y = coded.family.coded(values[samples])
        check_spread(column, coded, family.outcome(y))
        y, coding = self._transformed(column.name, coded, y)
        outcome = family.outcome(y)
        covariates = cov.encode(own, self._conditioned_values(samples), samples, journal)
        check_room(f"{column.path}: trait {column.name}", outcome, covariates, "--covar-name")
        self.sexes.warn_of_confounding(column.name, samples, outcome, covariates.matrix, journal)
        facts: dict[str, Any] = {
            "family": coded.family.name,
            "read": total,
            "kept": len(y),
            "left_out": left_out,
        }
        facts["covariates"] = list(dict.fromkeys(t.name for t in covariates.terms if t.row is None))
        facts["conditioned"] = [term.name for term in covariates.terms if term.row is not None]
        classes = ""
        if coded.family is LOGISTIC:
            cov.warn_of_pure_levels(own, samples, y, journal)
            facts |= {"cases": int(y.sum()), "controls": int((1 - y).sum()), "coding": coding}
            classes = f" ({facts['cases']:,} cases, {facts['controls']:,} controls)"
        if columns.event:
            facts |= {"event": columns.event.column.name, "events": int(values[samples, 1].sum())}
            classes = f" ({counted(facts['events'], 'event')})"
        journal.facts.setdefault("samples", {})[column.name] = facts
        journal.note(
            f"Trait {column.name} ({coded.family.name}): {len(y):,} of {total:,} samples "
            f"kept{classes}{describe(left_out)}."
        )
        if covariates.terms:
            journal.note(f"Covariates: {some(covariates.terms, 30)}.")
        return Trait(column.name, family, coding, samples, y, covariates)

    def _covariates_of(self, columns: TraitColumns) -> list[cov.Covariate]:
        """One file often holds both, and a trait must not explain itself."""
        trait = columns.value.column
        parts = [each.column.name for each in columns[:2] if each and self.options.pheno]
        own = [c for c in self.covariates if c.name.lower() not in map(str.lower, parts)]
        if len(own) < len(self.covariates):
            self.parser.journal.note(f"{some(parts)} is the trait, so it is not its covariate.")
            if not self.options.covar_name:
                beside = [c for c in own if c.path == trait.path]
                cov.warn_of_traits_among(beside, trait.name, self.parser.journal)
        return own

    def _transformed(self, name: str, coded: CodedTrait, y: NDArray) -> tuple[NDArray, dict]:
        """The values to analyse, and the coding that a model must remember."""
        if not self.options.rank_normal:
            return y, coded.coding
        if coded.family.quadratic:
            return rank_normal(y), RANK_NORMAL
        if coded.family is not LOGISTIC:
            raise InputError(f"--rank-normal makes a trait linear, not {coded.family.name}.")
        self.parser.journal.note(f"{name} is binary, so --rank-normal leaves it as it is.")
        return y, coded.coding

    def _conditioned_values(self, samples: NDArray) -> dict[cov.Term, NDArray]:
        """Each --condition variant's values in these samples, with the mean where uncalled."""
        if not len(self.conditioned):
            return {}
        features = self.genotypes.features
        names = self.genotypes.variants["SNP"]
        columns = Columns.of(features, self.conditioned, samples)
        summary = columns.summary
        standard = columns.decoder()(slice(0, features.n))[:, samples]
        values = summary.mean[:, None] + summary.sd[:, None] * standard
        terms = [cov.Term(names[row].as_py(), row=row) for row in self.conditioned.tolist()]
        return dict(zip(terms, values, strict=True))
