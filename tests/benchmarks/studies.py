"""Kinship against PLINK 2, and the cost of null scans."""

from tests.benchmarks.timing import cohort, in_turns, ours, race, with_covariates
from tests.figures import Figure, Findings
from tests.support import SNPSEL, flags, mice, read_tsv, run_simulator


def kinship(folder):
    prefix = folder / "sibs"
    run_simulator(
        "genotypes", samples=12_000, variants=30_000, sibs=4, missing_rate=0.002, out=prefix
    )
    first = ours("qc", {"bfile": prefix}, 2)
    table = ["--make-king-table", "--king-table-filter", 0.0884]
    given = {"bfile": prefix, "threads": 2}
    commands = [
        [*SNPSEL, "qc", *flags(given | {"out": first.out})],
        ["plink2", *flags(given | {"out": folder / "peer"}), *table],
    ]
    own, peer = in_turns(commands, 3)
    found, expected = read_tsv(f"{first.out}.kin0"), read_tsv(folder / "peer.kin0")
    assert found[["IID1", "IID2"]].equals(expected[["IID1", "IID2"]])
    kinship_alone = first.record["timings"]["kinship"]
    return Findings(
        [
            Figure("pairs, all of them PLINK's", len(found)),
            Figure(
                "largest gap in kinship", (found.KINSHIP - expected.KINSHIP).abs().max(), "<= 1e-5"
            ),
            Figure("times as fast: all of qc", peer / own, ">= 3"),
            Figure("times as fast: its kinship alone", peer / kinship_alone),
        ],
        [race("`qc`", own, "`plink2 --make-king-table`", peer)],
    )


def large_qc(folder):
    run = ours("qc", {"bfile": cohort(folder)["bfile"]}, 1)
    return Findings([Figure("MB", run.megabytes, "< 4000")], [{"job": "`qc`", **run.cost}])


def null_scans(folder):
    prefix = mice(folder)
    figures = []
    for name, options in (
        ("the mice, `--mixed`", {"bfile": prefix, "mixed": True}),
        ("the reference cohort", with_covariates(cohort(folder))),
    ):
        scan = [*SNPSEL, "scan", *flags(options | {"threads": 2, "out": folder / "null"})]
        plain, permuted = in_turns([scan, [*scan, "--perm", 1000]], 1 + ("mixed" in options))
        figures.append(Figure(f"1,000 null scans, in scans: {name}", permuted / plain - 1, "< 30"))
    return Findings(figures)
