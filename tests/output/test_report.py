import base64
import json
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import snpsel
from snpsel.jobs import report
from snpsel.journal import Journal
from snpsel.options.results import ResultsOptions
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
    assert len(page.pictures) == 4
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
    selected = scan.loc[rows].assign(STEP=steps)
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
    report.run(ResultsOptions(prefix=str(out)), Journal())
    page = Page(tmp_path / "o.report.html")
    strongest = selected.nlargest(100, "NEG_LOG10_P").sort_values("STEP")
    rows = re.findall(r"<tr><td>(snp\d+)<", (tmp_path / "o.report.html").read_text())
    assert rows == strongest["SNP"].tolist()
    assert "2,900 more. All are in o.selected.tsv" in page.text
    assert 0 < page.pictures["Manhattan plot"].count("snp") <= 8
    assert "iteration's end" in page.pictures["Remaining and Alive variants"]
    assert (tmp_path / "o.report.html").stat().st_size < 400_000

    said = cli("predict", bfile=bfile, model=f"{out}.model.json", chr="1-12", out=out).stderr
    assert "of 3,000 found" in said
    assert max(len(re.findall(r"snp\d", line)) for line in said.splitlines()) == 5
    assert "3,000 variants exported" in cli("export", "pgs-catalog", out).stderr


def test_components_are_plotted_if_this_run_wrote_them(ancestry, tmp_path):
    out = tmp_path / "o"

    def pictures():
        report.run(ResultsOptions(prefix=str(out)), Journal())
        return set(Page(tmp_path / "o.report.html").pictures)

    snpsel.pca(bfile=ancestry.prefix, pcs=3, out=out)
    assert pictures() == {"PC1 against PC2", "PC2 against PC3", "Eigenvalues"}
    snpsel.pca(bfile=ancestry.prefix, project=f"{out}.loadings.tsv", pcs=1, out=out)
    assert pictures() == {"PC1"}
    snpsel.scan(**ancestry.options(out=out))
    assert pictures() == {"Manhattan plot", "QQ plot"}
    snpsel.select(**ancestry.options(pcs=2, out=out))
    assert pictures() > {"Manhattan plot", "PC1 against PC2", "Eigenvalues"}
