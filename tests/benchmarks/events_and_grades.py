"""Cox's model and proportional odds, against a logistic trait of the same cohort."""

from tests.benchmarks.timing import cohort, ours, with_covariates
from tests.figures import Figure, Findings

TRAITS = {
    "logistic": {},
    "Cox": {"pheno_name": "TIME", "event_name": "EVENT"},
    "ordinal": {"pheno_name": "GRADE", "family": "ordinal"},
}


def events_and_grades(folder):
    for trait in TRAITS.values():  # So that no timing includes compiling.
        ours("select", with_covariates(cohort(folder, 20_000, 1000)) | trait, 1, holdout=0.1)
    options = with_covariates(cohort(folder))
    table, figures = [], []
    for command, repeats, most in (("scan", 3, 2), ("select", 1, 3)):
        runs = {name: ours(command, options | trait, repeats) for name, trait in TRAITS.items()}
        for name, run in runs.items():
            if name != "logistic":
                table.append({"job": f"`{command}`, {name}", **run.cost})
                ratio = run.seconds / runs["logistic"].seconds
                figures.append(Figure(f"{command}, {name}: over logistic", ratio, f"< {most}"))
    for samples in (25_000, 50_000):
        run = ours("select", with_covariates(cohort(folder, samples)) | TRAITS["Cox"], 1)
        figures.append(Figure(f"select, Cox, {samples:,} people: MB", run.megabytes))
    return Findings(figures, table)
