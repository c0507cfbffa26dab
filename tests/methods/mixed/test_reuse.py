"""A fitted model serves only the data that it was fitted to, and memory is checked before a fit."""

import numpy as np
import pytest

import snpsel
from snpsel.errors import InputError
from snpsel.methods.mixed import model
from snpsel.output.checkpoint import CheckpointFile
from snpsel.parallel.workers import BYTES_A_THREAD, Workers
from tests.support import write_fileset, write_table


@pytest.fixture(scope="module")
def fitted(families, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    options = families.options(folder, families.background + families.genotypes[:, 30])
    snpsel.scan(**options, null_only=True, out=folder / "o")
    return options | {"null": folder / "o.null.npz"}


def with_genotypes(families, folder, g, chromosome=None):
    own = (families.chromosomes == chromosome) | (chromosome is None)
    places = {
        "chromosome": families.chromosomes[own],
        "bp_position": 1000 * (np.flatnonzero(own) + 1),
    }
    return {"bfile": write_fileset(folder / "now", g[:, own], **places)}


@pytest.mark.parametrize("chromosome", [None, "3"])
def test_genotypes_in_another_order_are_refused(families, fitted, tmp_path, chromosome):
    g = np.random.default_rng(0).permutation(families.genotypes)
    with pytest.raises(
        InputError, match=r"o.null.npz was fitted when \d+ of these samples had other"
    ):
        snpsel.scan(**fitted | with_genotypes(families, tmp_path, g, chromosome))


def test_so_is_one_swap(families, fitted, tmp_path):
    g = families.genotypes.copy()
    g[[3, 500]] = g[[500, 3]]
    with pytest.raises(InputError, match=r"when 2 of .*i3.*i500"):
        snpsel.scan(**fitted | with_genotypes(families, tmp_path, g))


def test_but_not_other_alleles_or_a_few_other_calls(families, fitted, tmp_path):
    rng = np.random.default_rng(1)
    g = 2 - families.genotypes
    g = np.where(rng.random(g.shape) < 0.01, rng.choice([1, np.nan], g.shape), g)
    assert len(snpsel.scan(**fitted | with_genotypes(families, tmp_path, g, "3")).table) == 300


@pytest.mark.parametrize("change", ["markers", "trait", "covariates"])
def test_a_resumed_selection_names_the_flag_that_was_given(families, tmp_path, monkeypatch, change):
    save = CheckpointFile.save

    def save_and_stop(self, state):
        save(self, state)
        raise KeyboardInterrupt

    y = families.background + families.genotypes[:, 30]
    (tmp_path / "markers").write_text(" ".join(f"v{j}" for j in range(0, 2400, 2)))
    options = families.options(tmp_path, y, grm_extract=tmp_path / "markers", out=tmp_path / "o")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(CheckpointFile, "save", save_and_stop)
        snpsel.select(**options)
    if change == "markers":
        (tmp_path / "markers").write_text(" ".join(f"v{j}" for j in range(2400)))
    elif change == "trait":
        write_table(options["pheno"], Y=y**2)
    else:
        options["covar"] = write_table(tmp_path / "z", AGE=families.age**2)
    with pytest.raises(InputError, match=r"o\.checkpoint.*Leave out --resume"):
        snpsel.select(**options, resume=True)


def test_a_lack_of_memory_shows_before_the_first_fit(families, tmp_path, monkeypatch):
    monkeypatch.setattr(model, "BYTES_A_VALUE", 2000)  # One model fits, and three do not.
    options = families.options(tmp_path, dict.fromkeys("ABC", families.background), memory="480M")
    assert snpsel.scan(**options | {"pheno_name": "A"}).tables
    monkeypatch.delattr(model, "fit_null")
    with pytest.raises(InputError, match=r"too little for the mixed model\. Give --memory"):
        snpsel.scan(**options)


def test_threads_give_way_before_a_run_does():
    with Workers(threads=4, limit=2**30).running() as workers:
        workers.reserve(workers.memory + BYTES_A_THREAD, "this")
        assert workers.threads == 2 and workers.map(abs, [-1, -2, -3]) == [1, 2, 3]
        with pytest.raises(InputError, match="too little for that"):
            workers.reserve(2 * BYTES_A_THREAD, "that")
