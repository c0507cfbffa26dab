import pytest

from tests.validation.experiments import EXPERIMENTS


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_experiment(name, tmp_path):
    findings = EXPERIMENTS[name](tmp_path, small=True)
    assert any(figure.target for figure in findings.figures)
    assert all(figure.passed for figure in findings.figures), findings.markdown()
