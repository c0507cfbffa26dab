"""A cohort to be scored, lined up with a model."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.background import Background, open_background
from snpsel.cohort.genotypes import Genotypes, open_genotypes
from snpsel.cohort.loading import read_traits, read_values
from snpsel.cohort.matching import Matches, match_variants
from snpsel.cohort.places import for_model
from snpsel.cohort.relatives import choose_samples
from snpsel.cohort.subsets import choose_variants
from snpsel.cohort.traits import RANK_NORMAL, code_trait, rank_normal
from snpsel.errors import InputError, some
from snpsel.io.formats.model import Model
from snpsel.io.tables import SampleTables
from snpsel.io.text.lines import one_spelling
from snpsel.io.text.table import TextColumn
from snpsel.io.text.values import Parser
from snpsel.io.variants import Species, chromosomes
from snpsel.journal import Journal
from snpsel.options.common import CohortOptions
from snpsel.parallel.workers import Workers
from snpsel.stats.families import FAMILIES
from snpsel.words import counted


@dataclass(frozen=True)
class Target:
    genotypes: Genotypes
    samples: NDArray
    matches: Matches
    terms: NDArray  # (the model's terms, samples); NaN for a component or an absent covariate.
    y: NDArray | None
    background: Background | None  # Where the model's components come from, if it has any.


def load_target(model: Model, options: CohortOptions, workers: Workers, journal: Journal) -> Target:
    wanted = None if model.components else for_model(model.variants, options)
    genotypes = open_genotypes(options, workers, journal, wanted)
    parser = Parser.of(options.missing_values, journal)
    total = len(genotypes.samples)
    rows = choose_variants(genotypes.variants, options, journal)
    source = str(options.genotype_source.names[0])
    matches = match_variants(model.variants, genotypes, rows, source, journal)
    samples, left_out = choose_samples(genotypes, options, journal)
    journal.facts["samples"] = {
        model.trait: {"read": total, "kept": len(samples), "left_out": left_out}
    }
    terms = _read_terms(model, genotypes, options, parser)[:, samples]
    y = _read_trait(model, genotypes, samples, options, parser) if options.pheno else None
    if y is not None and model.trait_coding == RANK_NORMAL:
        y[~np.isnan(y)] = rank_normal(y[~np.isnan(y)])
    _check_sexes(model, genotypes, samples, journal)
    background = open_background(genotypes, options, journal) if model.components else None
    return Target(genotypes, samples, matches, terms, y, background)


def _check_sexes(model: Model, genotypes: Genotypes, samples: NDArray, journal: Journal) -> None:
    if not model.haploid:
        return
    sex = genotypes.samples.sex
    names = some(model.names(model.haploid))
    numbered = chromosomes(model.variants.take(model.haploid))[1]
    if others := set(Species.of(genotypes.variants).named(numbered)) - {"X", "Y"}:
        raise InputError(
            f"The model counts men once at {names}, but here chromosome {some(sorted(others))} is "
            "neither X nor Y. Give the --chr-set that the model was fitted with."
        )
    lacks = f"The model counts men once at {names}, and {genotypes.samples.path} lacks the sex of"
    if sex is None or not sex.any():
        raise InputError(f"{lacks} all samples. Give a .fam, .psam or .sample that has it.")
    if unknown := np.count_nonzero(sex[samples] == 0):
        journal.warn(f"{lacks} {counted(unknown, 'sample')}. They count as women.")


def _read_trait(
    model: Model, genotypes: Genotypes, samples: NDArray, options: CohortOptions, parser: Parser
) -> NDArray:
    """These samples' values, for `Family.coded`, with NaN where one is missing."""
    columns, *others = read_traits(genotypes, options, parser.journal, preferred=model.trait)
    if others:
        raise InputError("A model predicts one trait. Name one with --pheno-name.")
    if FAMILIES[model.family].has_events != bool(columns.event):
        advice = "Leave out --event-name" if columns.event else "Name its events with --event-name"
        raise InputError(f"The model of {model.trait} is {model.family}. {advice}.")
    if columns.name.lower() != model.trait.lower() and not model.is_from_summaries:
        parser.journal.warn(
            f"The model is of {model.trait}, and it is judged on {columns.name}. If that is "
            "another trait, its accuracy says how the two are related, not how well it predicts."
        )
    try:
        coded = code_trait(columns.value.column, model.family, parser, options.one)
    except InputError as error:
        cause = str(error).rsplit(". ", 1)[0]
        raise InputError(
            f"{cause}. The model is {model.family}, for {model.trait}: name a like trait with "
            "--pheno-name."
        ) from None
    is_model_coded_1_2 = model.trait_coding.get("control") == "1"
    if is_model_coded_1_2 and coded.coding.get("case") == "1" and 0 not in coded.values:
        coded = replace(coded, values=coded.values - 1)  # Nothing but ones: there, controls.
    return read_values(columns, coded, parser)[0][samples]


def _read_terms(
    model: Model, genotypes: Genotypes, options: CohortOptions, parser: Parser
) -> NDArray:
    """The model's covariate columns on their own scale, (terms, samples); NaN where unknown."""
    terms = np.full((len(model.terms), len(genotypes.samples)), np.nan)
    computed = model.components.covariates if model.components else []
    names = list(dict.fromkeys(t.covariate for t in model.terms if t.covariate not in computed))
    if names and not options.covar:
        parser.journal.warn(
            f"PREDICTION is NA: the model needs covariates {some(names)}. Give --covar."
        )
    if not names or not options.covar:
        return terms
    tables = SampleTables(options.covar, genotypes.samples, "COVAR", parser.journal)
    for name, joined in zip(names, tables.join(names), strict=True):
        column = joined.column
        levels = model.levels.get(name)
        values = (
            parser.measurements(column) if levels is None else _codes(column, name, levels, parser)
        )
        values = joined.spread(column, values)
        for row, term in zip(terms, model.terms, strict=True):
            if term.covariate == name and levels and term.level is not None:
                row[:] = np.where(np.isnan(values), np.nan, values == levels.index(term.level))
            elif term.covariate == name:
                row[:] = values
    return terms


def _codes(column: TextColumn, name: str, levels: list[str], parser: Parser) -> NDArray:
    """Each cell's index among the model's levels; NaN if it is missing, or new to the model."""
    codes, found = parser.categories(column)
    levels = one_spelling(pa.array(levels, pa.string())).to_pylist()
    if new := [level for level in found if level not in levels]:
        parser.journal.warn(
            f"{column.path}: PREDICTION is NA where {name} is {some(new)}, "
            f"as the model knows only {some(levels)}."
        )
    known = [levels.index(level) if level in levels else np.nan for level in found]
    return np.array([*known, np.nan])[np.nan_to_num(codes, nan=-1).astype(int)]
