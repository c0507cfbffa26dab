"""What a score adds; families kept together; and models judged on the wrong people."""

import json

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import snpsel
from tests.families import sibling_genotypes
from tests.reference.mixed import standardised
from tests.support import cli, read_tsv, write_fileset, write_table


def warnings(result):
    return " ".join(result.record["warnings"])


def test_the_covariates_alone_and_the_gain(study, tmp_path):
    out = tmp_path / "o"
    snpsel.select(**study.options("QUANT"), holdout=0.3, out=out)
    held = read_tsv(f"{out}.holdout.txt").IID.str[1:].astype(int).to_numpy()
    y, site = study.traits["QUANT"], study.covariates["SITE"]
    z = sm.add_constant(np.column_stack([study.covariates["AGE"], site == "b", site == "c"]))
    training = np.setdiff1d(np.arange(len(y)), held)
    alone = (y - sm.OLS(y[training], z[training]).fit().predict(z))[held] ** 2
    found = read_tsv(f"{out}.accuracy.tsv")
    assert found.METRIC.tolist() == ["R2"] and found.N[0] == len(held)
    assert found.COVARIATES_ONLY[0] == pytest.approx(1 - alone.mean() / y[held].var(), abs=1e-5)
    assert 0.1 < found.GAIN_LOW[0] < found.GAIN[0] < found.GAIN_HIGH[0]
    files = {"model": f"{out}.model.json", "held_out": f"{out}.holdout.txt"}
    judged = snpsel.predict(**study.options("QUANT"), **files, out=tmp_path / "p")
    assert_allclose(
        read_tsv(tmp_path / "p.accuracy.tsv").iloc[0, 1:].tolist(),
        found.iloc[0, 1:].tolist(),
        atol=2e-5,
    )
    assert not warnings(judged)


def test_a_model_without_variants_says_that_they_add_nothing(study, tmp_path):
    out = tmp_path / "o"
    done = cli("select", **study.options(), alpha=1e-200, holdout=0.3, out=out)
    cli("report", out)
    for text in (" ".join(done.stderr.split()), (tmp_path / "o.report.html").read_text()):
        assert "and the variants add 0.000" in text


def test_the_training_samples_and_another_trait_are_noticed(study, tmp_path):
    out = tmp_path / "o"
    options = study.options("QUANT")
    snpsel.select(**options, holdout=0.5, alpha=1e-3, out=out)
    path = tmp_path / "o.model.json"
    assert "i17" not in path.read_text()
    everyone = snpsel.predict(**options, model=path)
    assert everyone.record["training_share"] == pytest.approx(0.5, abs=0.15)
    trained = {"model": path, "remove": f"{out}.holdout.txt"}
    assert "trained on most or all" in warnings(snpsel.predict(**options, **trained))
    others = write_fileset(
        tmp_path / "x", np.roll(study.genotypes, 7, axis=0)
    )  # With the same IDs.
    assert not warnings(snpsel.predict(**options | {"bfile": others}, model=path))
    other_trait = options | {"bfile": others, "pheno_name": "BINARY"}
    assert "it is judged on BINARY" in warnings(snpsel.predict(**other_trait, model=path))
    fields = json.loads(path.read_text())
    del fields["sketch"], fields["covariates_only"]
    path.write_text(json.dumps(fields))
    assert "trained on most or all" in warnings(snpsel.predict(**options, **trained))


@pytest.mark.parametrize("command", [snpsel.select, snpsel.polygenic])
def test_families_stay_together(families, tmp_path, command):
    prefix = write_fileset(
        tmp_path / "x",
        families.genotypes,
        chromosome=families.chromosomes,
        fid=[f"family{i // 4}" for i in range(800)],
    )
    pheno = tmp_path / "y"
    pheno.write_text("IID Y\n" + "".join(f"i{i} {y}\n" for i, y in enumerate(families.background)))
    options = {"bfile": prefix, "pheno": pheno, "holdout": 0.2, "out": tmp_path / "o"}
    options |= {"prior": "normal"} if command is snpsel.polygenic else {}
    assert "have a close relative among the training" in warnings(command(**options))
    assert "close relative" not in warnings(command(**options, holdout_by="fid"))
    held = read_tsv(tmp_path / "o.holdout.txt")
    assert len(held) == 160 and set(held["#FID"].value_counts()) == {4}


def test_families_by_kinship(tmp_path):
    rng = np.random.default_rng(0)
    g, _ = sibling_genotypes(rng, 50, 6000, fst=0.001, ld=0)
    prefix = write_fileset(tmp_path / "x", g, chromosome=(1 + np.arange(6000) // 600).astype(str))
    options = {
        "bfile": prefix,
        "pheno": write_table(tmp_path / "y", Y=rng.normal(size=200)),
        "holdout": 0.2,
    }
    snpsel.select(**options, holdout_by="kinship", out=tmp_path / "o")
    held = read_tsv(tmp_path / "o.holdout.txt").IID.str[1:].astype(int)
    assert len(held) == 40 and set((held // 4).value_counts()) == {4}
    with pytest.raises(snpsel.InputError, match="no two samples share an FID"):
        snpsel.select(**options, holdout_by="fid")


def test_the_error_of_h2_is_that_of_the_information(families, tmp_path):
    """The expected information is half the sum of squares of the centred d log V."""
    facts = snpsel.scan(**families.options(tmp_path, families.background), chr=1).record["mixed"][
        "Y"
    ]
    x = standardised(families.genotypes)
    k = np.linalg.eigvalsh(x @ x.T / x.shape[1])[1:]
    slopes = (k - 1) / (facts["h2"] * k + 1 - facts["h2"])
    assert facts["h2_se"] == pytest.approx(np.sqrt(2 / len(k) / slopes.var()), rel=0.15)
