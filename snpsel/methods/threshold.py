"""scan --perm: the P at which one in twenty null scans has a hit.

A null trait is drawn from the fitted null model, as normal residuals with its covariance: that of
the covariates' model, or a mixed model's, which keeps the relatedness. A shuffled trait would lose
both. Its z are exactly normal, and so match the scan's P, which allow for a trait's own tails.
`mixed.covariance` has the notation.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from snpsel.errors import InputError
from snpsel.genotypes.rounded import many_score_sums
from snpsel.genotypes.sums import SampleVectors
from snpsel.journal import Journal
from snpsel.methods.mixed.covariance import Weighting
from snpsel.methods.mixed.exact import Exact
from snpsel.methods.mixed.model import MixedModel
from snpsel.methods.scan.associations import Associations
from snpsel.methods.scan.scores import Skip
from snpsel.parallel.workers import spans
from snpsel.stats.tails import chi2_log_p
from snpsel.streams import Stream

FAMILY_WISE_ERROR = 0.05
MOST_AT_ONCE = 256  # Null traits.
BYTES_A_VALUE = 64


def threshold(
    result: Associations,
    count: int,
    model: MixedModel | None,
    variance_ratios: NDArray | None,
    seed: int,
    journal: Journal,
) -> float | None:
    """From so many null traits. Under a `model`, `variance_ratios` are g'Pg over the plain V."""
    scan = result.scan
    tested = np.flatnonzero((result.skipped == Skip.NONE) & ~np.isnan(scan.variance))
    if not len(tested):
        return None
    features = scan.columns.features
    workers = features.workers
    weighting = model.weighting if model else Weighting.of(scan.trait)
    variance = scan.variance if variance_ratios is None else scan.variance * variance_ratios
    own = workers.comm.own(tested)
    folds = model.folds[scan.columns.rows] if model else np.zeros(len(variance), int)
    each = BYTES_A_VALUE * max(features.n, model.stored.marker_count // 4 if model else 0)
    at_once = int(np.clip(workers.memory // 2 // each, 1, MOST_AT_ONCE))
    largest = np.zeros(count)
    for span in spans(count, at_once):
        rngs = [Stream.NULL_TRAITS.generator(seed, k) for k in range(span.start, span.stop)]
        for fold, s in _residuals(rngs, weighting, model, np.unique(folds[tested]).tolist()):
            at = own[folds[own] == fold]
            vectors = features.spread(s * weighting.root, weighting.samples)
            sample_vectors = SampleVectors(np.zeros(features.n), vectors, rough=slice(None))
            for part, sums in many_score_sums(scan.columns[at], sample_vectors):
                chi2 = np.square(sums[:, 1:]) / variance[at[part], None]
                largest[span] = np.maximum(largest[span], chi2.max(axis=0))
        journal.progress("Scanning null traits", span.stop, count)
    largest = np.sort(np.max(workers.comm.gather(largest), axis=0))
    critical = largest[-int(FAMILY_WISE_ERROR * (count + 1))]
    return float(np.exp(chi2_log_p(critical)))


def _residuals(
    rngs: list[np.random.Generator],
    weighting: Weighting,
    model: MixedModel | None,
    folds: list[int],
) -> Iterator[tuple[int, NDArray]]:
    """For each fold, Py of a null trait y from each generator, (traits, samples).

    Under a mixed model y has a genetic part from all markers. So that of the fold's own chromosomes
    is not in V, and raises its tests, as it does those of a real trait. Its h2 is drawn about the
    model's, with that one's standard error, since an estimate that is too low inflates the tests.

    A large cohort cannot afford so many solves. With P's approximation, Py is then the sum of noise
    whose covariance is P, and P times that part.
    """

    def normal(size: int) -> NDArray:
        return np.array([rng.standard_normal(size) for rng in rngs])

    noise = normal(len(weighting.y))
    if model is None or not model.stored.h2:
        yield from ((fold, weighting.project(noise)) for fold in folds)
        return
    if not model.can_solve:
        raise InputError(
            "--perm needs the variants that --null was fitted to. Give them with --grm-bfile."
        )
    kinship = model.kinship
    markers = len(kinship.groups)
    effects = normal(markers)
    h2 = np.clip(model.stored.h2 + np.nan_to_num(model.stored.h2_se) * normal(1), 0, 1)
    effects = (effects * np.sqrt(h2 * (1 - kinship.line_share) / markers)).T

    def genetic(used: NDArray) -> NDArray:
        return weighting.shared * kinship.relationship.combinations_of(effects, used)

    if model.algebra is Exact:
        y = genetic(np.ones(markers, bool)) + noise * np.sqrt(1 - h2 + h2 * weighting.unshared)
        if kinship.line_share:
            of_lines = normal(len(weighting.y))[:, kinship.lines]
            y += np.sqrt(h2 * kinship.line_share) * weighting.shared * of_lines
        y = weighting.project(y)
        for fold in folds:
            s = model.solve(y, np.full(len(y), fold), "Solving for null traits")
            yield fold, s / np.sqrt((s * y).sum(axis=1, keepdims=True) / weighting.df)
        return
    approximation = model.approximation
    along = noise @ approximation.directions.T
    outside = np.sqrt(approximation.ratio) * (noise - along @ approximation.directions)
    for fold in folds:
        inside = (
            along @ np.linalg.cholesky(approximation.inverses[fold]).T @ approximation.directions
        )
        own = weighting.project(genetic(kinship.groups == fold))
        yield fold, weighting.project(outside + inside + approximation.times(own, np.array([fold])))
