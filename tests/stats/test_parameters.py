import re

from tests.support import ROOT


def test_only_stats_knows_where_the_nuisance_parameters_lie():
    pattern = re.compile(r"\bfamily\.nuisance|parameters\[[0-9]")
    for path in (ROOT / "snpsel").rglob("*.py"):
        assert "stats" in path.parts or not pattern.search(path.read_text()), path
