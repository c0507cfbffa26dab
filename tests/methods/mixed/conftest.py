import pytest

from snpsel.methods.mixed import exact


def use_solver(name):
    with pytest.MonkeyPatch.context() as patch:
        if name == "iterative":  # By itself it runs only on cohorts too large to check in a test.
            patch.setattr(exact, "MOST_SAMPLES", 0)
        yield name


@pytest.fixture(scope="module")
def iterative():
    yield from use_solver("iterative")


@pytest.fixture(scope="module", params=["exact", "iterative"])
def solver(request):
    yield from use_solver(request.param)
