from tests.validation import cohorts, networks, simulators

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
        networks.agreement,
    )
}
