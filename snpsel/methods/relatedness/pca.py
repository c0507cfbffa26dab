"""A cohort's principal components, as scores, eigenvalues and loadings."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.background import Background
from snpsel.cohort.matching import occurrences
from snpsel.errors import InputError
from snpsel.genotypes.columns import Columns
from snpsel.io.formats.loadings import Loadings
from snpsel.journal import Journal
from snpsel.methods.relatedness.components import components
from snpsel.methods.relatedness.markers import choose_markers, for_components
from snpsel.methods.relatedness.relationship import Relationship

BYTES_A_LOADING = 32  # With its copies on the way to the files.


@dataclass(frozen=True)
class Pca:
    scores: NDArray  # (components, samples), orthonormal.
    eigenvalues: NDArray  # (components,), the largest first.
    loadings: Loadings
    variance: float = np.nan  # The sum of all eigenvalues.


def find_components(
    background: Background, samples: NDArray, count: int, seed: int, journal: Journal
) -> Pca:
    """The leading components of these samples of the cohort.

    The estimated eigenvectors V of K = XX' / M need not be combinations of the M markers X. So take
    the SVD X(X'V) = USW'. The scores U are then X times the loadings X'VW / S, and the eigenvalues
    are S / M. Each component's score of the largest magnitude is made positive.
    """
    if len(samples) <= count:
        raise InputError(
            f"--pcs {count} takes {count + 1} samples or more, and there are {len(samples):,}. "
            "Ask for fewer components, or use more samples."
        )
    places = background.places(samples)
    chosen = choose_markers(background, places, for_components)
    markers = _on_plinks_scale(chosen)
    markers.features.workers.reserve(BYTES_A_LOADING * count * len(markers), f"{count} components")
    relationship = Relationship.of(markers, places)
    vectors = components(relationship, count, seed, journal).vectors
    if len(vectors) < count:
        raise InputError(
            f"--pcs {count} is too many: these {len(samples):,} samples differ in only "
            f"{len(vectors)} independent ways at {len(markers):,} variants. Give --pcs "
            f"{len(vectors)} or less."
        )
    products = relationship.products(vectors)
    rotation, lengths, scores = np.linalg.svd(markers.scores(products, places), full_matrices=False)
    signs = np.sign(scores[np.arange(count), np.abs(scores).argmax(axis=1)])
    variants = background.genotypes.variants
    loadings = Loadings(
        variants=variants.take(markers.rows),
        mean=markers.summary.mean,
        sd=markers.summary.sd,
        occurrence=occurrences(variants, markers.rows),
        weights=(products @ rotation * (signs / lengths)).astype(np.float32),
    )
    variance = len(samples) * np.mean(np.square(chosen.summary.sd * markers.scale))
    return Pca(scores * signs[:, None], lengths / len(markers), loadings, float(variance))


def _on_plinks_scale(markers: Columns) -> Columns:
    """Genotypes are divided by sqrt(2p(1 - p)), whatever their spread. Other features by theirs."""
    if not markers.features.are_genotypes:
        return markers
    mean = markers.summary.mean
    return replace(markers, summary=markers.summary._replace(sd=np.sqrt(mean * (1 - mean / 2))))
