from tests.validation import (
    calibration,
    cohorts,
    credible_sets,
    filtering,
    finemapping,
    mixed_tails,
    networks,
    prediction,
    relatives,
    screening,
    simulators,
    swarms,
)

EXPERIMENTS = {
    experiment.__name__: experiment
    for experiment in (
        simulators.real_panel,
        simulators.disease_loci,
        simulators.heritability,
        cohorts.reference_cohort,
        cohorts.comparison,
        cohorts.heuristics,
        networks.markov_blanket,
        networks.dense_blanket,
        networks.agreement,
        cohorts.proxy_sets,
        finemapping.dense_ld,
        credible_sets.credible_sets_at_scale,
        filtering.score_tests,
        calibration.calibration,
        relatives.relatives,
        mixed_tails.mixed_calibration,
        mixed_tails.inbred_tails,
        prediction.whole_genome,
        prediction.against_gblup,
        prediction.mixture_prior,
        screening.acs_example_1,
        screening.acs_example_2,
        swarms.ing_and_lai,
        swarms.hung,
    )
}
