"""How measured figures reach the docs."""

import pytest

from tests import figures
from tests.figures import Figure, Findings, Plot

PAGE = "Before.\n\n<!-- a b -->\n| job | gain |\n| stale | 9 |\n<!-- end -->\n\n![Growth](b.svg)\n"
FOUND = {
    "a": Findings([], [{"job": "x", "gain": 0.9901, "n": 1}, {"job": "y", "gain": 1234.5, "n": 2}]),
    "b": Findings(
        [Figure("gain", 12.34, "< 5")], [{"job": 10**4}], Plot("n", "s", [1], {"z": [1]})
    ),
    "c": Findings([Figure("other", 1, "< 5")]),
}


@pytest.mark.parametrize("chosen", [[], ["page"], ["a", "c"]])
def test_a_page_is_filled_only_by_a_run_that_has_all_of_it(tmp_path, monkeypatch, chosen):
    monkeypatch.setattr(figures, "ROOT", tmp_path)
    (tmp_path / "docs").mkdir()
    (page := tmp_path / "docs/p.md").write_text(PAGE)
    missed = figures.run_experiments("p.md", FOUND.get, FOUND, chosen)
    is_whole = "a" not in chosen
    rows = "| --- | --- |\n| x | 0.990 |\n| y | 1,230 |\n| 10,000 | 12 |"
    assert page.read_text() == (PAGE.replace("| stale | 9 |", rows) if is_whole else PAGE)
    assert page.with_name("b.svg").exists() == is_whole
    assert missed == ["b"] * is_whole
