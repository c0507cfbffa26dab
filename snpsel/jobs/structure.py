"""Warnings of the ancestry, relatives and duplicates that a model does not allow for."""

import re

import numpy as np

from snpsel.cohort.cohort import Cohort, Trait
from snpsel.cohort.relatives import genomes_of, is_genome_wide
from snpsel.errors import some
from snpsel.genotypes.kinship import alike_pairs
from snpsel.journal import Journal
from snpsel.kernels.kinship import STAGE
from snpsel.methods.relatedness.markers import evenly
from snpsel.methods.relatedness.structure import (
    VARIANTS,
    Structure,
    common_variants,
    measure_structure,
)
from snpsel.options.analysis import AssociationOptions
from snpsel.words import counted

INFLATED = 1.1  # The structure test warns above this, and without the test lambda GC does.
EVIDENT = 4  # Standard errors: by which the test must pass 1, or lambda GC must pass INFLATED.
COMPONENT = re.compile(r"(.*[_ ])?PC_?\d+(_AVG)?", re.IGNORECASE)  # A covariate's name.
FEWEST_FOR_DUPLICATES = 500  # Variants.
FIRST_LOOK = 192  # Common ones, by which duplicates are sought,
SAMPLED = VARIANTS[1] // 2  # out of these. So they lie among those that the structure test reads.
SAME_GENOME = 0.45  # Kinship. On a few chromosomes, sibs can come near to the usual 0.354.
REPLICATED = 0.1  # Of the samples.
LAMBDA_SD = 2.33  # Over m independent null tests, lambda GC has a standard error of this / sqrt(m).


def check_structure(cohort: Cohort, options: AssociationOptions, journal: Journal) -> None:
    """Record the test for each trait, and warn. The journal must already have the scans' facts."""
    with journal.timed("structure"):
        results = _measure(cohort)
        _warn_of_duplicates(cohort, options.mixed, journal)
    facts = journal.facts.setdefault("structure", {})
    for trait, found in zip(cohort.traits, results, strict=True):
        facts[trait.name] = found._asdict() if found else None
        if options.mixed:
            continue
        if found is None:
            _warn_of_lambda(trait, journal)
        elif found.ratio > max(INFLATED, 1 + EVIDENT * found.standard_error):
            journal.warn(
                f"The samples of {trait.name} have ancestry or relatives that the model does not "
                f"allow for: the structure test gives {found.ratio:.2f}, where 1 means none. That "
                f"can make false hits. {_advice(trait)}."
            )


def _warn_of_duplicates(cohort: Cohort, is_mixed: bool, journal: Journal) -> None:
    """Among the samples of any trait. Replicates of lines are what a mixed model is there for."""
    background = cohort.background
    if not is_genome_wide(background, FEWEST_FOR_DUPLICATES):
        return
    is_analysed = np.zeros(len(cohort.samples), bool)
    for trait in cohort.traits:
        is_analysed[trait.samples] = True
    samples = np.flatnonzero(is_analysed)
    features, places = background.genotypes.features, background.places(samples)
    common = common_variants(background, places, SAMPLED).rows
    common = common[evenly(len(common), FIRST_LOOK)]
    if len(common) < FIRST_LOOK or not len(pairs := alike_pairs(features, common, places)):
        return
    compared = genomes_of(background, samples, STAGE).compared(pairs)
    same = compared.at(compared.kinship > SAME_GENOME)
    if not (count := len(np.unique(same.second))):
        return
    journal.facts["duplicates"] = count
    ids = cohort.samples.iid.take(samples)
    named = some(f"{ids[a]} = {ids[b]}" for a, b in zip(same.first, same.second, strict=True))
    found = f"Another sample has the genotypes of {counted(count, 'sample')}: {named}."
    if is_mixed and count > REPLICATED * len(samples):
        journal.note(f"{found} They are taken for replicates.")
    else:
        journal.warn(
            f"{found} Unless they are twins or replicates under --mixed, each then counts twice. "
            "Leave them out with --king-cutoff 0.354, or see them all with snpsel qc."
        )


def _measure(cohort: Cohort) -> list[Structure | None]:
    """By trait. Those with the same samples and covariates share one test."""
    results: list[Structure | None] = []
    for trait in cohort.traits:
        for earlier, found in zip(cohort.traits, results, strict=False):
            if np.array_equal(earlier.samples, trait.samples) and np.array_equal(
                earlier.covariates.matrix, trait.covariates.matrix
            ):
                results.append(found)
                break
        else:
            results.append(
                measure_structure(cohort.background, trait.samples, trait.covariates.matrix)
            )
    return results


def _warn_of_lambda(trait: Trait, journal: Journal) -> None:
    scan = journal.facts["scan"][trait.name]
    tested, lambda_gc = scan["tested"], scan["lambda_gc"]
    if not scan["is_region"] and lambda_gc > INFLATED + EVIDENT * LAMBDA_SD / np.sqrt(tested):
        journal.warn(
            f"Lambda GC of {trait.name} is {lambda_gc:.2f}. Many true signals, relatives or "
            "ancestry can each cause that, and telling them apart takes common variants on "
            f"several chromosomes. {_advice(trait)}. Give such variants with --grm-bfile."
        )


def _advice(trait: Trait) -> str:
    if trait.family.takes_mixed_model:
        return "Add --mixed"
    has_components = any(COMPONENT.fullmatch(term.name) for term in trait.covariates.terms)
    components = "" if has_components else "add components with --pcs and "
    return (
        f"--mixed has no {trait.family.name} model, so {components}leave close relatives out with "
        "--remove"
    )
