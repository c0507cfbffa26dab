"""A cohort placed on components that were found in another."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.background import Background
from snpsel.cohort.matching import Matches, find_variants
from snpsel.cohort.records import ThirdAlleles
from snpsel.errors import InputError, some
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.features import Features
from snpsel.io.formats.loadings import Loadings
from snpsel.journal import Journal

WHOSE = "the components'"
LEAST_SHARE = 0.01  # Of a component's squared loadings. With less, its scores would be noise.
ADVICE = (
    "Check the genome build, and give every chromosome's fileset with --bfile, or genome-wide "
    "variants with --grm-bfile."
)


def project(
    loadings: Loadings, background: Background, samples: NDArray, journal: Journal
) -> NDArray:
    """(components, samples): the scores Xw, with X standardised as the first cohort was.

    A variant's expected value is proportional to its loading times the score. So each score is
    divided by the share of its sum of w^2 that the variants at hand have. One without any call
    counts as absent.
    """
    features = background.genotypes.features
    matches = _match(loadings, background, journal)
    found = np.flatnonzero(matches.rows >= 0)
    found = found[np.argsort(matches.rows[found], kind="stable")]
    markers = Columns.of_all_ranks(features, matches.rows[found], np.arange(features.n))
    is_called = markers.summary.called > 0
    found, markers = found[is_called], markers[is_called]
    share = _checked_share(loadings, found, background.name, matches.advice)
    _report(loadings, matches, found, share, background.name, journal)
    swapped = matches.swapped[found]
    mean = np.where(swapped, 2 - loadings.mean[found], loadings.mean[found])
    markers = replace(markers, summary=markers.summary._replace(mean=mean, sd=loadings.sd[found]))
    weights = np.where(swapped[:, None], -loadings.weights[found], loadings.weights[found])
    places = background.places(samples)
    scores = markers.scores(weights, places)
    if len(matches.third.rows):
        scores -= _of_third_alleles(loadings, matches.third, features, places)
    return scores / share[:, None]


def _of_third_alleles(
    loadings: Loadings, third: ThirdAlleles, features: Features, samples: NDArray
) -> NDArray:
    """(components, samples): what their copies add to the scores, when they pass for A1."""
    order = np.argsort(third.rows, kind="stable")
    variants = third.variants[order]
    copies = Columns.of_all_ranks(features, third.rows[order], samples)
    summary = copies.summary._replace(mean=np.zeros(len(copies)), sd=loadings.sd[variants])
    return replace(copies, summary=summary).scores(loadings.weights[variants], samples)


def _match(loadings: Loadings, background: Background, journal: Journal) -> Matches:
    wanted = loadings.variants.append_column("OCCURRENCE", pa.array(loadings.occurrence))
    genotypes = background.genotypes
    return find_variants(wanted, genotypes, background.rows, background.name, WHOSE, journal)


def _absent(loadings: Loadings, found: NDArray) -> str:
    return some(loadings.variants["SNP"].take(np.delete(np.arange(len(loadings.mean)), found)))


def _checked_share(loadings: Loadings, found: NDArray, source: str, advice: str) -> NDArray:
    """(components,): the found variants' share of the squared loadings, if that is enough."""
    total = len(loadings.mean)
    if 2 * len(found) < total:
        raise InputError(
            f"{source} has only {len(found):,} of {WHOSE} {total:,} variants, and it takes half; "
            f"it lacks {_absent(loadings, found)}.{advice} {ADVICE}"
        )
    squares = np.square(loadings.weights, dtype=float)
    share = 1 - np.delete(squares, found, axis=0).sum(axis=0) / squares.sum(axis=0)
    if share.min() < LEAST_SHARE:
        raise InputError(
            f"{source} lacks nearly all the variants that {loadings.names[share.argmin()]} rests "
            f"on.{advice} {ADVICE}"
        )
    return share


def _report(
    loadings: Loadings,
    matches: Matches,
    found: NDArray,
    share: NDArray,
    source: str,
    journal: Journal,
) -> None:
    total = len(loadings.mean)
    counts = {
        "in_loadings": total,
        "matched": len(found),
        "swapped": int(matches.swapped[found].sum()),
        "other_strand": int(matches.flipped[found].sum()),
    }
    journal.facts["component_variants"] = counts
    journal.note(
        f"Variants of the components: {len(found):,} of {total:,} found; {counts['swapped']:,} "
        f"with A1 and A2 swapped, {counts['other_strand']:,} on the other strand."
    )
    if len(found) < total:
        journal.warn(
            f"{source} lacks {total - len(found):,} of {WHOSE} {total:,} variants: "
            f"{_absent(loadings, found)}. The scores are scaled up to allow for that, by a factor "
            f"of up to {1 / share.min():.3f}.{matches.advice}"
        )
