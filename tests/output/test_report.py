import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import snpsel
from snpsel.jobs import report
from snpsel.journal import Journal
from snpsel.options.results import ResultsOptions
from tests.support import cli, write_fileset, write_matrix, write_table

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
