import pytest
from numpy.testing import assert_allclose

from tests.summaries import summary_study
from tests.support import chosen, column


@pytest.fixture(scope="session")
def summary(tmp_path_factory):
    return summary_study(tmp_path_factory.mktemp("summary") / "study")


@pytest.fixture(scope="session")
def clean(summary, tmp_path_factory):
    return summary.select(summary.scan, tmp_path_factory.mktemp("clean"))


@pytest.fixture
def assert_clean(clean):
    def check(result, rtol=1e-4, unit=1):
        assert sorted(chosen(result)) == sorted(chosen(clean))
        ours, theirs = (each.selected.sort_by("BP") for each in (result, clean))
        assert_allclose(column(ours, "BETA") * unit, column(theirs, "BETA"), rtol=rtol)

    return check
