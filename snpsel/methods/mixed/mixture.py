"""--prior mixture: the trait's residuals under a mixture prior take the place of Py.

`covariance` has the notation. For each fold, r is the trait less the fit of the other
chromosomes. A better fit leaves less noise in g'r than in g'Py. With a and v from the regression of
Py on r,

    a = r'Py / r'r,    v = a^2 r'r / |Py|^2,

a g'r has the same mean as g'Py if g has an effect, and in unrelated people v times its variance.
Relatives also share g, so there v is raised until weak variants' tests are no larger than with Py.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.io.formats.null import StoredNull
from snpsel.methods.mixed.covariance import Kinship
from snpsel.methods.mixed.gblup import ridge_effects
from snpsel.methods.mixed.solver import ROUGH, Solver
from snpsel.methods.mixture.posterior import Posterior
from snpsel.methods.mixture.regression import Regression
from snpsel.methods.relatedness.markers import choose_markers, for_mixture
from snpsel.methods.relatedness.relationship import Relationship
from snpsel.stats.krylov import dots
from snpsel.streams import Stream

BURN_IN = 5  # Passes of each fold's chain,
PASSES = 20  # and those after them that are averaged.
WEAK = 1 / 0.455  # A chi-squared of 1, over the median. Tests are compared up to there.
ITERATIONS = 50  # Of a fixed point that comes a third nearer with each.
BYTES_A_VALUE = 64  # Of each variant and sample, in each fold.


def with_mixture(stored: StoredNull, trait: Trait, solver: Solver) -> StoredNull:
    """From the normal prior's fit. `trait` has the samples and covariates of that."""
    genome = solver.genome
    weighting = solver.kinship.weighting
    variants = choose_markers(genome.background, genome.samples, for_mixture)
    codes, names = genome.background.chromosomes
    group = dict(zip(stored.chromosomes.tolist(), stored.groups.tolist(), strict=True))
    groups = np.array([group.get(name, -1) for name in names])[codes[variants.rows]]
    variants, groups = variants[groups >= 0], groups[groups >= 0]
    size = BYTES_A_VALUE * len(stored.solved) * (len(variants) + len(trait.y))
    with variants.features.workers.borrowing(size, "--prior mixture"):
        relationship = Relationship.of(variants, genome.samples)
        kinship = Kinship(relationship, groups, weighting, np.empty(0, int))
        r = _residuals(kinship, trait, stored, solver)

        # On the scale of y - mu, on which every sample's residual counts the same in a score.
        py = weighting.root * stored.solved
        r *= (dots(r, py) / dots(r, r))[:, None]
        gain = dots(r, r) / dots(py, py)
        solved = weighting.project(r / weighting.root)
        # Along ancestry g'Pg is far from that of other directions, so Py's own part is kept.
        along = (np.sqrt(gain)[:, None] * stored.solved - solved) @ stored.directions.T
        solved += along @ stored.directions
        if stored.has_relatives:
            slope, excess = _on_left_out_variants(kinship, solved, gain, stored.solved)
            solved *= slope
            gain *= slope**2 * max(excess, 1)
    dispersions = gain * weighting.dispersion(stored.solved @ weighting.y)
    return replace(stored, prior="mixture", solved=solved, dispersions=dispersions)


def _residuals(kinship: Kinship, trait: Trait, stored: StoredNull, solver: Solver) -> NDArray:
    """r, (folds, samples).

    A chain on the whole genome learns the prior. Setting a chromosome's effects to zero is not
    enough, as the others have been fitted beside it. So each fold has a chain that goes on from
    there, and r is the mean of its residuals.
    """
    genome = solver.genome
    journal = genome.journal
    weighting = kinship.weighting
    none = np.zeros((2, len(trait.y)), bool)
    start = ridge_effects(kinship, stored.h2, none[:1], ROUGH, journal)
    regression = Regression.of(
        kinship.relationship.levels,
        weighting.residuals,
        weighting.root**2,
        trait.covariates.matrix,
        journal,
    )
    posterior = Posterior.begin(regression, start[[0, 0]] / regression.unit, stored.h2, none)
    posterior.run(regression, genome.seed, journal)

    folds = np.arange(len(stored.solved))
    used = kinship.groups != folds[:, None]
    chains = posterior.chains.take(0 * folds)
    chains.effects *= used
    chains.residuals = regression.left_by(chains.effects)
    total = np.zeros(chains.residuals.shape)
    for done in range(BURN_IN + PASSES):
        chains.learn_noise(regression)
        chains.advance(regression, Stream.LEFT_OUT_GIBBS.generator(genome.seed, done), used)
        total += chains.residuals * (done >= BURN_IN)
        journal.progress("Leaving each chromosome out of the mixture", done + 1, BURN_IN + PASSES)
    return total / PASSES


def _on_left_out_variants(
    kinship: Kinship, ours: NDArray, gain: NDArray, py: NDArray
) -> tuple[float, float]:
    """Corrections to a and to v, from each variant's two scores in its own fold.

    The first is the slope of g'Py on a g'r. The second makes the two mean chi-squareds equal, once
    strong tests are cut off: there the gain is real. `ours` and `py` are (folds, samples).
    """
    own = np.arange(len(kinship.groups)), kinship.groups
    root = kinship.weighting.root
    size = np.sqrt(dots(root * py, root * py))[:, None]
    u, normal = (kinship.relationship.products(root * each / size)[own] for each in (ours, py))
    squares = u**2 / gain[kinship.groups]
    cut = WEAK * np.median(normal**2)
    excess = 1.0
    for _ in range(ITERATIONS):
        excess *= np.minimum(squares / excess, cut).mean() / np.minimum(normal**2, cut).mean()
    return float(u @ normal / (u @ u)), excess
