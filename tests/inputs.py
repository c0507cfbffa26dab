"""A tiny cohort with awkward IDs, and a way to load it with files given by their content."""

from snpsel.cohort.loading import load_cohort
from snpsel.journal import Journal
from snpsel.options.analysis import ScanOptions
from snpsel.parallel.workers import Workers

IDS = ["007", "1e5", "NA12878", "a#1", "Zoë", *(f"s{k}" for k in range(7))]
VALUES = [1.5, -2.25, 3.0, 0.125, 17.5, 4.0, 5.5, -6.0, 7.75, 8.0, 9.5, 0.001]
ROWS = [(f"f{k}", iid, value) for k, (iid, value) in enumerate(zip(IDS, VALUES, strict=True))]


def table(header=("FID", "IID", "Y"), rows=ROWS, delimiter="\t"):
    return "".join(
        delimiter.join(map(str, row)) + "\n" for row in [*([header] if header else []), *rows]
    )


def columns(**values):
    return table(
        ("FID", "IID", *values),
        [(*row[:2], *cells) for row, *cells in zip(ROWS, *values.values(), strict=True)],
    )


def load(prefix, **options):
    for name in {"pheno", "covar", "keep", "remove", "extract"} & set(options):
        content, options[name] = options[name], prefix.with_name(name)
        options[name].write_bytes(content.encode() if isinstance(content, str) else content)
    journal = Journal()
    return load_cohort(ScanOptions(bfile=prefix, **options), Workers(), journal), journal


def messages(journal):
    return "\n".join(message.text for message in journal.messages)
