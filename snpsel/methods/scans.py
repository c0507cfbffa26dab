"""All that scan's options ask of each trait: its coding, its model, and further tests."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort
from snpsel.cohort.sex import Sexes
from snpsel.errors import InputError
from snpsel.genotypes.codings import recoded
from snpsel.journal import Journal
from snpsel.methods.mixed.model import MixedModel
from snpsel.methods.mixed.scan import mixed_scan
from snpsel.methods.scan.associations import Associations
from snpsel.methods.scan.follow_up import run_test
from snpsel.methods.scan.scores import COUNT_ROUNDING, Skip
from snpsel.methods.threshold import threshold
from snpsel.methods.two_terms import Interactions, genotypic, interactions
from snpsel.options.analysis import ScanOptions


class Scanned(NamedTuple):
    result: Associations
    interactions: Interactions | None = None
    threshold: float | None = None


def scan_as_asked(
    cohort: Cohort, model: MixedModel | None, options: ScanOptions, journal: Journal
) -> Iterator[Scanned]:
    """Of the model's trait, or else of each of the cohort's."""

    def tested(source: Cohort, how: ScanOptions) -> list[tuple[Associations, NDArray | None]]:
        """With each one's g'Pg over the plain V."""
        if model is None:
            return [(each, None) for each in run_test(source, how, journal)]
        found = mixed_scan(source, model, how, not options.no_spa, journal)
        return [(found.results, found.variance_ratios)]

    def coded(coding: str) -> list[tuple[Associations, NDArray | None]]:
        """The filters and the frequencies stay those of the alleles."""
        if not cohort.features.are_genotypes:
            raise InputError("--coding is for genotypes, and not for the features of --matrix.")
        features = recoded(cohort.features, coding)
        sexes = Sexes(features, cohort.sexes.is_man)
        unfiltered = replace(options, mac=0, maf=0.0, geno=1.0, hwe=0.0, min_info=0.0)
        found = tested(replace(cohort, features=features, sexes=sexes), unfiltered)
        return [
            (_filtered_as(own, plain, options.mac), ratios)
            for (own, ratios), (plain, _) in zip(found, additive, strict=True)
        ]

    additive = results = tested(cohort, options)
    if options.coding == "genotypic":
        for (result, _), (dominant, _), (recessive, _) in zip(
            additive, coded("dominant"), coded("recessive"), strict=True
        ):
            yield Scanned(genotypic(result, [dominant, recessive], model, journal))
        return
    if options.coding != "additive":
        results = coded(options.coding)
    for result, ratios in results:
        both = (
            interactions(result, options.interaction, model, journal)
            if options.interaction
            else None
        )
        level = (
            threshold(result, options.perm, model, ratios, options.seed, journal)
            if options.perm
            else None
        )
        yield Scanned(result, both, level)


def _filtered_as(coded: Associations, additive: Associations, mac: int) -> Associations:
    """Less the variants that the additive scan filters, or whose smaller group is under `mac`."""
    called, mean, *_ = coded.scan.columns.summary
    is_few = called * np.minimum(mean, 1 - mean) < mac - COUNT_ROUNDING
    is_filtered = ~np.isin(additive.skipped, (Skip.NONE, Skip.COLLINEAR))
    skipped = np.select([is_filtered, is_few], [additive.skipped, Skip.MAC], coded.skipped)
    for array in (coded.beta, coded.se, coded.statistic, coded.log_p):
        array[skipped != Skip.NONE] = np.nan
    scan = replace(coded.scan, alleles=additive.scan.alleles)
    return replace(coded, scan=scan, skipped=skipped.astype(np.uint8))
