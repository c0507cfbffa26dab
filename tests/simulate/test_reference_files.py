"""Maps and panels as they come."""

import pytest

import snpsel
from tests.support import run_simulator

CALLS = ["0|1", "1|1", "0|0", "1|0"]


def simulated(folder, mark="", maps=()):
    lines = [
        "\t".join(["1", f"{k}00000", f"v{k}", "A", "G", ".", ".", ".", "GT"])
        + "".join(f"\t{mark}{CALLS[(i * k + i // 3) % 4]}" for i in range(8))
        for k in range(1, 21)
    ]
    (folder / "panel.vcf").write_text("\n".join(lines))
    for k, text in enumerate(maps):
        (folder / f"map{k}").write_text(text)
    files = [folder / f"map{k}" for k in range(len(maps))]
    record = run_simulator(
        "genotypes", reference=folder / "panel.vcf", map=files, samples=60, out=folder / "o"
    )
    return (folder / "o.bed").read_bytes(), record["warnings"]


def test_a_leading_phase_mark_changes_nothing(tmp_path):
    assert simulated(tmp_path, mark="|") == simulated(tmp_path)


def test_a_map_of_zeros_is_no_map(tmp_path):
    bed, (warning,) = simulated(tmp_path, maps=["1 a 0 100000\n1 b 0 2000000\n"])
    assert "no genetic distances" in warning
    assert bed == simulated(tmp_path)[0]


def test_two_maps_of_one_chromosome_are_refused(tmp_path):
    maps = ["1 a 0 100000\n1 b 1 2000000\n", "chr1 a 0 100000\nchr1 b 5 2000000\n"]
    with pytest.raises(snpsel.InputError, match=r"map0 and .*map1 both map chromosome"):
        simulated(tmp_path, maps=maps)
