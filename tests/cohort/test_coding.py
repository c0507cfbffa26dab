"""Traits and covariates, from cells to the columns of a model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import snpsel
from snpsel import InputError
from tests.inputs import VALUES, columns, load, messages, table
from tests.reference import plain
from tests.support import column, imputed, write_table


@pytest.mark.parametrize(
    "coding", ["0 1", "1 2", "1.0 2.0", "control case", "No YES", "FALSE TRUE"]
)
def test_binary_codings(tiny, coding):
    control, case = coding.split()
    cohort, journal = load(tiny, pheno=columns(Y=[case] * 4 + [control] * 7 + ["NA"]))
    assert cohort.traits[0].is_binary
    assert list(cohort.traits[0].y) == [1] * 4 + [0] * 7
    assert "(4 cases, 7 controls); left out: 1 by missing trait" in messages(journal)


def test_zero_one_and_two(tiny):
    cohort, journal = load(tiny, pheno=columns(Y=[0, 1, 2] * 4))
    assert list(cohort.traits[0].y) == [0, 1] * 4
    assert "--family" in journal.warnings[0]
    assert (
        list(load(tiny, pheno=columns(Y=[0, 1, 2] * 4), family="linear")[0].traits[0].y)
        == [0, 1, 2] * 4
    )


def test_constant_and_collinear_covariates_are_dropped_and_named(tiny):
    a, site = np.arange(12) ** 2, list("xyz") * 4
    text = columns(A=a, SAME=[3] * 12, TWICE=2 * a + 1, SITE=site, CODE=[1, 1, 7, "7.0"] * 3)
    cohort, journal = load(tiny, pheno=table(), covar=text, cat_covar_name="CODE")
    assert list(map(str, cohort.traits[0].covariates.terms)) == ["A", "SITE=y", "SITE=z", "CODE=7"]
    assert journal.warnings == [
        "Covariates left out as constant: 'SAME'.",
        "Covariates left out as collinear with others: 'TWICE'.",
    ]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"pheno": columns(Y=[1] * 12)}, "one class only"),
        ({"pheno": columns(Y=[3.5] * 12)}, "no variance"),
        ({"pheno": columns(Y=["NA"] * 12)}, "no sample is left"),
        ({"pheno": columns(Y=["red", "blue"] * 6)}, "nor one of case/control"),
        (
            {"covar": columns(AGE=[*range(11), "old"])},
            "line 13: 'old' in column AGE is not a plain number",
        ),
        ({"covar": columns(AGE=range(12)), "covar_name": "AEG"}, "Did you mean 'AGE'"),
        ({"covar": columns(NAME=list("abcdefghijkl"))}, "only 12 samples for 11 covariate columns"),
        (
            {"covar": columns(PAY=[f"3,{k}00.5" for k in range(10)] + [1, 2])},
            "line 2: '3,000.5' in column PAY",
        ),
        ({"covar": columns(COPY=VALUES)}, "fully explained"),
    ],
)
def test_refused(tiny, files, message):
    with pytest.raises(InputError, match=message):
        load(tiny, **({"pheno": table()} | files))


def test_too_many_covariate_columns(study, tmp_path):
    with pytest.raises(InputError, match=r"NAME alone has 1,501 levels\), over the limit of 1,000"):
        snpsel.scan(
            **study.options(covar=write_table(tmp_path / "z", NAME=[f"n{k}" for k in range(1501)]))
        )


def test_huge_scales(study, tmp_path):
    year = 2020 - study.covariates["AGE"]
    found = snpsel.scan(
        **study.options(covar=write_table(tmp_path / "z", YEAR=year, SQUARE=year**2), no_spa=True)
    )
    z = np.vander((year - 1970) / 10, 3)
    expected = [
        plain.score_test(study.traits["BINARY"], z, g)[0] for g in imputed(study.genotypes).T[:9]
    ]
    assert_allclose(np.log(column(found.table, "P")[:9]), expected, rtol=1e-5, atol=1e-5)


def test_a_level_without_cases_gives_a_finite_fit_and_a_warning(study, tmp_path):
    y = study.traits["BINARY"]
    rare = (y == 0) & (np.arange(1501) < 60)
    options = study.options(covar=write_table(tmp_path / "z", SITE=np.where(rare, "far", "near")))
    result = snpsel.select(**options)
    assert any("SITE has no cases at 'far'" in warning for warning in result.record["warnings"])
    g = imputed(study.genotypes)[:, [int(name[1:]) for name in result.selected["SNP"].to_pylist()]]
    expected = plain.fit(y[~rare], np.column_stack([np.ones(1501), g])[~rare])
    assert_allclose(column(result.selected, "BETA"), expected.params[1:], rtol=1e-5)
    assert (
        column(snpsel.predict(**options, model=result.model).scores, "PREDICTION")[rare].max()
        < 1e-4
    )


def test_a_covariate_that_separates_the_classes_is_refused(study, tmp_path):
    bmi = study.traits["QUANT"]
    files = {
        "pheno": write_table(tmp_path / "y", OBESE=bmi > 10),
        "covar": write_table(tmp_path / "z", BMI=bmi),
    }
    with pytest.raises(InputError, match="above all 'BMI', tell the cases of OBESE"):
        snpsel.scan(bfile=study.prefix, **files)


def test_overdispersed_counts_are_pointed_to_negbin(study, tmp_path):
    rng = np.random.default_rng(1)
    pheno = write_table(
        tmp_path / "y", WIDE=rng.negative_binomial(2, 0.2, 1501), EVEN=rng.poisson(8, 1501)
    )
    warnings = snpsel.scan(**study.options("WIDE,EVEN", pheno=pheno, family="poisson")).record[
        "warnings"
    ]
    assert [text.split()[0] for text in warnings if "--family negbin" in text] == ["WIDE"]
