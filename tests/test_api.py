"""Keyword values: a wrong kind is refused by name, and every spelling of a right one works."""

import inspect
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import snpsel

FUNCTIONS = ("qc", "pca", "scan", "screen", "select", "polygenic", "predict")
NAN = float("nan")
NEVER = [object(), b"1", {"AGE": 1}, [[1]], [None], 1j, np.ones((2, 2)), len]
FILES = "out scratch matrix model null grm_extract project held_out bed bim genes"
FILE_LISTS = (
    "bfile pfile bgen vcf grm_bfile pheno covar keep remove extract exclude condition"
    " extract_range exclude_range sample fam sumstats"
)
NAMES = "pheno_name covar_name cat_covar_name chr not_chr snps missing_values"
NAMES += " interaction event_name entry_name sumstats_cols"
NO_NUMBER = ["x", "1", [1], (0.5,), np.array([1]), True, np.True_, NAN, np.float32(NAN), Path("1")]
WRONG = (
    {name: [3, 1.5, NAN, True, False, ["a"]] for name in FILES.split()}
    | {name: [True, [True], Path("a")] for name in NAMES.split()}
    | {name: [3, NAN, True, [3], ["a", 3]] for name in FILE_LISTS.split()}
    | {
        "memory": ["x", NAN, np.inf, True, [4000]],
        "runs": ["x", 1.5, NAN, True, [2]],
        "forward_probs": [3, 1.0, NAN, True, "x", ["x"] * 3, [NAN] * 3, {0.2, 0.3, 0.5}],
        "backward_probs": [3, 1.0, NAN, True, "x", ["x"] * 2, [True, False], {0.1, 0.9}],
    }
)


def wrong_values(parameter):
    if parameter.name in WRONG:
        return NEVER + WRONG[parameter.name]
    for kind, values in (
        (bool, ["false", "", 2, -1, 0.5, NAN, [], [True]]),
        (int, [*NO_NUMBER, 10.5, np.inf] if parameter.name != "mac" else NO_NUMBER),
        (float, [*NO_NUMBER, 10**400]),
        (str, ["x", 3, NAN, True, [parameter.default], np.array([parameter.default])]),
    ):
        if parameter.annotation in (kind, kind | None):
            return NEVER + values
    raise AssertionError(f"{parameter.name} needs a list of wrong values")


@pytest.mark.parametrize("function", FUNCTIONS)
def test_every_option_refuses_values_of_a_wrong_kind(function):
    """There is no such fileset, so the refusal comes before anything is read."""
    call = getattr(snpsel, function)
    needed = {"bfile": "absent"} | ({"model": "absent"} if function == "predict" else {})
    for name, parameter in inspect.signature(call).parameters.items():
        for value in wrong_values(parameter):
            with pytest.raises(snpsel.InputError) as caught:
                call(**needed | {name: value})
            assert str(caught.value).startswith(f"--{name.replace('_', '-')} "), (name, value)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"no_spa": "false"}, "--no-spa must be True or False, not 'false'."),
        ({"threads": 1.5}, "--threads must be a whole number, not 1.5."),
        ({"bfile": 3}, "--bfile must be a path or a list of paths, not 3."),
    ],
)
def test_the_message_says_what_is_wanted(keywords, message):
    with pytest.raises(snpsel.InputError) as caught:
        snpsel.scan(**keywords)
    assert str(caught.value) == message


@pytest.mark.parametrize("name", ["pheno_name", "covar_name", "cat_covar_name", "chr"])
@pytest.mark.parametrize("number", [1.5, NAN])
def test_a_number_that_names_nothing_is_refused(study, name, number):
    with pytest.raises(snpsel.InputError, match=str(number)):
        snpsel.scan(**study.options(**{name: number}))


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("value", [1, None])
def test_an_unknown_keyword_is_a_type_error(function, value):
    with pytest.raises(TypeError, match="alhpa"):
        getattr(snpsel, function)(bfile="absent", alhpa=value)


class Place:
    def __init__(self, path):
        self.path = path

    def __fspath__(self):
        return str(self.path)


@pytest.mark.parametrize(
    ("name", "plain", "spellings"),
    [
        ("mac", 600, [600.0, 599.5, np.int32(600), np.float64(600), np.array(600)]),
        ("maf", 0.25, [np.float32(0.25), Fraction(1, 4)]),
        ("maf", 0.0, [False]),
        ("geno", 1.0, [1, np.uint8(1)]),
        ("seed", 2**62 + 1, [np.int64(2**62 + 1)]),
        ("no_spa", True, [1, np.True_, np.int64(1)]),
        ("no_spa", False, [0, np.False_]),
        ("family", "linear", [np.str_("linear")]),
        ("memory", "2000M", [2000, 2000.0, np.int64(2000), 2000.5]),
        ("chr", "2", [2, 2.0, np.int64(2), [2]]),
        ("chr", "1,2", [range(1, 3), np.array([1, 2]), {1, 2}, (1, "2")]),
        ("missing_values", "40", [40, [40], (40, NAN)]),
        (
            "covar_name",
            "AGE",
            [
                ("AGE",),
                np.array(["AGE"]),
                pd.Index(["AGE"]),
                pa.chunked_array([["AGE"]]),
                {"AGE": 1}.keys(),
            ],
        ),
    ],
)
def test_other_spellings_give_the_same_scan(study, name, plain, spellings):
    expected = snpsel.scan(**study.options(**{name: plain}))
    for value in spellings:
        result = snpsel.scan(**study.options(**{name: value}))
        assert result.table.equals(expected.table), value
        assert result.record["seed"] == expected.record["seed"]


def test_any_path_like_will_do(study, tmp_path):
    files = {name: Place(study.options()[name]) for name in ("bfile", "pheno", "covar")}
    selection = snpsel.select(**study.options(**files), out=Place(tmp_path / "o"), runs=2.0)
    expected = snpsel.predict(**study.options(), model=selection.model).scores
    for bfile in ([files["bfile"]], iter([study.prefix]), np.array([str(study.prefix)])):
        result = snpsel.predict(
            **study.options(bfile=bfile), model=Place(tmp_path / "o.model.json")
        )
        assert result.scores.equals(expected)
    with pytest.raises(snpsel.InputError, match="--model must be a path or a model"):
        snpsel.predict(**study.options(), model=selection)


def test_chances_may_be_a_tuple_or_an_array(study):
    chances = {"forward_probs": np.array([0, 0.5, 0.5]), "backward_probs": (1, "0")}
    swarm = study.options(method="pass", particles=2, iterations=4)
    expected = snpsel.select(**swarm, forward_probs="0,0.5,0.5", backward_probs="1,0")
    assert snpsel.select(**swarm, **chances).selected.equals(expected.selected)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_none_is_the_default_of_every_option(study, ancestry, function):
    call = getattr(snpsel, function)
    given = {"bfile": ancestry.prefix} if function in ("pca", "qc") else study.options()
    if function == "predict":
        given["model"] = snpsel.select(**given).model
    given["memory"] = "2G"
    nones = dict.fromkeys(inspect.signature(call).parameters)
    assert call(**nones | given).record["options"] == call(**given).record["options"]


def test_the_checks_need_no_numerical_library():
    code = "import sys, snpsel.cli, snpsel.options.keywords; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("name", ["pca", "scan", "screen", "select", "polygenic", "predict"])
def test_a_docstring_lists_every_argument(name):
    function = getattr(snpsel, name)
    for argument in inspect.signature(function).parameters:
        assert f"\n    {argument}: " in function.__doc__
