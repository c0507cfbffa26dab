import base64
import itertools
import json
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from matplotlib.textpath import TextPath

import snpsel
from snpsel.jobs import report
from snpsel.journal import Journal
from snpsel.options.results import ReportOptions
from snpsel.output.report.genome_plots import manhattan
from tests.support import cli, read_tsv, simulated, write_fileset, write_matrix, write_table

NAME = "<script>alert(1)</script>$\\x$&中"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.pictures = set(), "", {}
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            source = dict(attributes)["src"].removeprefix("data:image/svg+xml;base64,")
            self.pictures[dict(attributes)["alt"]] = "".join(
                ElementTree.fromstring(base64.b64decode(source)).itertext()
            )

    def handle_data(self, data):
        self.text += data


def test_a_selection_with_names_that_look_like_markup(study, tmp_path):
    out, snp = tmp_path / "o", "<b>$\\frac$&中"
    bfile = write_fileset(tmp_path / "x", study.genotypes)
    (tmp_path / "x.bim").write_text(
        (tmp_path / "x.bim").read_text().replace("v2\t", f"{snp}\t"), encoding="utf-8"
    )
    pheno = write_table(tmp_path / "y", **{NAME: study.traits["BINARY"]})
    snpsel.select(bfile=bfile, pheno=pheno, holdout=0.1, out=out)
    record = out.with_suffix(".run.json").read_bytes()
    assert cli("report", out).stderr == ""
    page = Page(tmp_path / "o.report.html")
    assert not page.tags & {"script", "b", "link"}
    assert all(words in page.text for words in (NAME, f"{snp} (100%", "--holdout"))
    assert snp in page.text.split("The strongest signals")[1]
    assert snp in page.pictures["Manhattan plot"]
    assert "selected" in page.pictures["QQ plot"]
    assert out.with_suffix(".run.json").read_bytes() == record

    snpsel.scan(**study.options("QUANT", out=out))
    cli("report", out)
    page = Page(tmp_path / "o.report.html")
    assert "from an earlier run" in page.text
    assert "selected" not in page.pictures["QQ plot"]


def test_whatever_stands_under_the_prefix(study, tmp_path):
    snpsel.scan(**study.options("BINARY,QUANT"), format="tsv.gz", out=tmp_path / "o")
    snpsel.screen(**study.options(), top=5, out=tmp_path / "o")
    snpsel.scan(**study.options(), out=tmp_path / "o.other")
    cli("report", tmp_path / "o")
    text = Page(tmp_path / "o.report.html").text
    assert all(
        words in text for words in ("Scan of BINARY", "Scan of QUANT", "5 of 60 variants kept")
    )
    assert "Scan of other" not in text
    assert "no result under" in cli("report", tmp_path / "absent", status=2).stderr

    snpsel.select(
        **write_matrix(tmp_path / "m", np.eye(50)[:, :3], np.arange(50) % 7), out=tmp_path / "m"
    )
    cli("report", tmp_path / "m")
    assert "covariates alone" in Page(tmp_path / "m.report.html").text


def write_large_scan(prefix, m=1_000_000):
    rng = np.random.default_rng(0)
    log_p = rng.exponential(1 / np.log(10), m) * np.where(rng.random(m) < 0.01, 4, 1)
    columns = {
        "CHR": pa.array(np.arange(m) * 22 // m + 1).cast(pa.string()),
        "SNP": pa.array(np.arange(m)).cast(pa.string()),
        "BP": np.arange(m) * 3000,
    }
    columns |= dict.fromkeys(["A1", "A2"], pa.repeat("A", m)) | dict.fromkeys(
        ["A1_FREQ", "N", "BETA", "SE"], np.ones(m)
    )
    pq.write_table(
        pa.table(columns | {"P": 10**-log_p, "NEG_LOG10_P": log_p}), f"{prefix}.scan.parquet"
    )


def test_a_million_variants_stay_under_5_mb(tmp_path):
    write_large_scan(tmp_path / "o")
    cli("report", tmp_path / "o")
    assert "1,000,000 variants tested" in Page(tmp_path / "o.report.html").text
    assert (tmp_path / "o.report.html").stat().st_size < 5e6


def write_many_signals(prefix, signals=3000):
    """A real run's files, with its selection replaced by one that is made up."""
    bfile = prefix.with_name("cohort")
    simulated(bfile, 600, 4 * signals, causal=3)
    snpsel.select(bfile=bfile, pheno=f"{bfile}.pheno", pheno_name="QUANT", holdout=0.1, out=prefix)
    rng, steps = np.random.default_rng(0), np.arange(1, signals + 1)
    scan = read_tsv(f"{prefix}.scan.tsv").dropna(subset="P")
    rows = rng.choice(scan.index, signals, replace=False)
    scan.loc[rows, "NEG_LOG10_P"] = 7.3 + 200 * rng.uniform(0.5, 1, signals) / steps**0.6
    scan["P"] = 10 ** -scan["NEG_LOG10_P"]
    selected = scan.loc[rows].assign(STEP=steps, P_MARGINAL=1e-8)
    selected.loc[rows[-1], ["P", "NEG_LOG10_P"]] = 1e-300, 300  # Strong only given the others.
    leads, counts = selected["SNP"].to_numpy().repeat(20), np.repeat(3 * steps[::-1], 4)
    tables = {
        "scan": scan,
        "selected": selected,
        "proxies": {"LEAD": leads, "SNP": rng.permutation(leads), "R2": 0.9, "PROBABILITY": 0.05},
        "path": {"STEP": steps, "R2": steps / (steps + 500) + rng.normal(0, 0.002, signals)},
        "trace": {
            "RUN": 1,
            "ITERATION": steps.repeat(4),
            "REMAINING": counts,
            "ALIVE": counts // np.tile([1, 3, 30, 300], signals),
            "EVENT": np.tile(["forward", "drop", "drop", "add"], signals),
        },
    }
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(f"{prefix}.{name}.tsv", sep="\t", index=False, na_rep="NA")
    path = prefix.with_suffix(".model.json")
    model = json.loads(path.read_text())
    model["variants"] = [
        model["variants"][0]
        | {"chr": str(v.CHR), "id": v.SNP, "position": v.BP, "a1": v.A1, "a2": v.A2}
        for v in selected.itertuples()
    ]
    for coefficients in model["coefficients"].values():
        coefficients["variants"] = selected["BETA"].tolist()
    path.write_text(json.dumps(model))
    return bfile, selected


def test_thousands_of_signals_stay_readable(tmp_path):
    out = tmp_path / "o"
    bfile, selected = write_many_signals(out)
    report.run(ReportOptions(prefix=str(out)), Journal())
    page = Page(tmp_path / "o.report.html")
    strongest = selected.nlargest(100, "NEG_LOG10_P").sort_values("STEP")
    rows = re.findall(r"<tr><td>(snp\d+)<", (tmp_path / "o.report.html").read_text())
    assert rows == strongest["SNP"].tolist()
    assert "2,900 more. All are in o.selected.tsv" in page.text
    assert 0 < page.pictures["Manhattan plot"].count("snp") <= 8
    assert (tmp_path / "o.report.html").stat().st_size < 600_000

    said = cli("predict", bfile=bfile, model=f"{out}.model.json", chr="1-12", out=out).stderr
    assert "of 3,000 found" in said
    assert max(len(re.findall(r"snp\d", line)) for line in said.splitlines()) == 5
    assert "3,000 variants exported" in cli("export", "pgs-catalog", out).stderr


def test_components_are_plotted_if_this_run_wrote_them(ancestry, tmp_path):
    out = tmp_path / "o"

    def pictures():
        report.run(ReportOptions(prefix=str(out)), Journal())
        return set(Page(tmp_path / "o.report.html").pictures)

    snpsel.pca(bfile=ancestry.prefix, pcs=3, out=out)
    assert pictures() == {"PC1 against PC2", "PC2 against PC3", "Eigenvalues"}
    snpsel.pca(bfile=ancestry.prefix, project=f"{out}.loadings.tsv", pcs=1, out=out)
    assert pictures() == {"PC1"}
    snpsel.scan(**ancestry.options(out=out))
    assert pictures() == {"Manhattan plot", "QQ plot"}
    snpsel.select(**ancestry.options(pcs=2, out=out))
    assert pictures() > {"Manhattan plot", "PC1 against PC2", "Eigenvalues"}


def text_of(prefix):
    report.run(ReportOptions(prefix=str(prefix)), Journal())
    return Page(prefix.with_suffix(".report.html")).text


def test_it_opens_with_what_was_done(study, tmp_path):
    out = tmp_path / "o"
    (tmp_path / "held").write_text("v40\n")
    snpsel.select(**study.options(out=out), condition=tmp_path / "held", max_vars=1, holdout=0.2)
    text = text_of(out)
    opening = text[text.index("What was done") : text.index("tested one at a time")]
    for words in (
        "BINARY",
        "1,501 samples",
        "300 were held out",
        "AGE and SITE",
        "v40",
        "Logistic",
    ):
        assert words in opening
    assert "reached the cap of 1 variant." in opening
    assert not re.search(r"\b1 variants|Pruning|--particles|\d\.\d\d+e-", text)
    assert "--drop-alpha" in text

    snpsel.select(**study.options(out=out), method="pass", particles=2, iterations=4)
    text = text_of(out)
    assert "--particles" in text
    assert not re.search("--drop-alpha|--bootstraps|PFBP", text)


@pytest.mark.parametrize("command", ["scan", "screen", "predict"])
def test_every_command_has_its_opening(study, tmp_path, command):
    more = {"model": snpsel.select(**study.options()).model} if command == "predict" else {}
    getattr(snpsel, command)(**study.options(out=tmp_path / "o"), **more)
    assert "BINARY" in text_of(tmp_path / "o").split("Warnings")[0]


@pytest.mark.parametrize("how", ["none", "pcs", "covar"])
def test_components_are_advised_only_if_there_are_none(families, tmp_path, how):
    fam = families.prefix.with_suffix(".fam").read_text().splitlines()
    counts = np.random.default_rng(0).poisson(3, len(fam))
    lines = [f"{line.split()[1]} {count}" for line, count in zip(fam, counts, strict=True)]
    (tmp_path / "y").write_text("\n".join(["IID COUNT", *lines]))
    snpsel.pca(bfile=families.prefix, pcs=1, out=tmp_path / "p")
    given = {"none": {}, "pcs": {"pcs": 1}, "covar": {"covar": tmp_path / "p.eigenvec"}}[how]
    scan = snpsel.scan(bfile=families.prefix, pheno=tmp_path / "y", family="poisson", **given)
    (warning,) = [each for each in scan.record["warnings"] if "relatives" in each]
    assert ("--pcs" in warning) == (how == "none")


def test_variants_without_ids_keep_their_own_sets(study, tmp_path):
    bfile = write_fileset(tmp_path / "x", study.genotypes, sid=["."] * 60)
    result = snpsel.select(**study.options(bfile=bfile, out=tmp_path / "o"))
    assert text_of(tmp_path / "o").count("%, r\u00b2") == len(result.proxies)
    names = {f"The region of {v['CHR']}:{v['BP']}" for v in result.selected.to_pylist()}
    assert len(names) > 1
    assert names <= set(Page(tmp_path / "o.report.html").pictures)


def test_one_chromosome_gets_an_axis_of_positions(study, tmp_path):
    snpsel.scan(**study.options(out=tmp_path / "o"), chr=2)
    text_of(tmp_path / "o")
    drawn = Page(tmp_path / "o.report.html").pictures["Manhattan plot"]
    assert "Position on chromosome 2 (Mb)" in drawn
    assert "0.028" in drawn or "0.030" in drawn


@pytest.mark.parametrize("seed", range(5))
def test_labels_do_not_overprint(seed):
    """The marked variants crowd the right edge, with long names and nearly equal heights."""
    rng = np.random.default_rng(seed)
    y = np.append(rng.exponential(1, 900), rng.normal(20, 1, 100))
    names = [f"variant-{k}-" + "W" * rng.integers(1, 18) for k in range(1000)]
    variants = pa.table({"CHR": ["1"] * 1000, "SNP": names, "BP": np.arange(1000), "OMEGA": y})
    svg = ElementTree.fromstring(manhattan(variants, "OMEGA", np.arange(900, 1000), "kept", None))
    boxes = []
    for text in (each for each in svg.iter() if (each.text or "").startswith("variant")):
        width = TextPath((0, 0), text.text, size=8).get_extents().width
        style = text.get("style")
        left = (
            float(text.get("x"))
            - width * ("anchor: end" in style)
            - width / 2 * ("anchor: middle" in style)
        )
        boxes.append((left, left + width, float(text.get("y"))))
    assert boxes
    assert max(right for _, right, _ in boxes) < float(svg.get("viewBox").split()[2])
    for one, other in itertools.combinations(boxes, 2):
        assert one[1] < other[0] or other[1] < one[0] or abs(one[2] - other[2]) > 8
