import json
import os

import pytest

import snpsel
from snpsel.parallel.allowance import USABLE, allowance
from snpsel.parallel.comm import Communicator
from tests.support import chosen, cli, read_tsv, simulated

MIB = 2**20
CGROUPS = {
    "version 2": {
        "proc/self/cgroup": "0::/job/step\n",
        "sys/fs/cgroup/job/memory.max": f"{900 * MIB}\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/job/step/cpu.max": "100000 100000\n",
        "sys/fs/cgroup/cpu.max": "max 100000\n",
    },
    "version 1": {
        "proc/self/cgroup": "4:memory:/job\n2:cpu,cpuacct:/job\n",
        "sys/fs/cgroup/memory/job/memory.limit_in_bytes": f"{900 * MIB}\n",
        "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": "50000\n",
        "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": "100000\n",
    },
}


@pytest.mark.parametrize("version", CGROUPS)
def test_cgroups(tmp_path, version):
    for name, text in CGROUPS[version].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    allowed = allowance(Communicator(), tmp_path)
    assert (allowed.threads, allowed.memory) == (1, int(900 * MIB * USABLE))


def test_affinity_and_slurm_set_the_defaults(study, tmp_path):
    def resolved(**how):
        cli("scan", **study.options(out=tmp_path / "o"), **how)
        options = json.loads((tmp_path / "o.run.json").read_text())["options"]
        return options["threads"], options["memory"]

    assert resolved(launcher=["taskset", "-c", str(min(os.sched_getaffinity(0)))])[0] == 1
    assert resolved(env=os.environ | {"SLURM_CPUS_PER_TASK": "1", "SLURM_MEM_PER_CPU": "1000"}) == (
        1,
        "850M",
    )


def test_memory_holds_and_the_rest_spills(tmp_path):
    """The .bed is larger than the limit, and without Early Dropping all of it stays in play."""
    options = simulated(tmp_path / "x", 120_000, 20_000, causal=3) | {
        "no_early_drop": True,
        "max_vars": 2,
    }
    (scratch := tmp_path / "scratch").mkdir()
    cli("select", **options, memory="560M", scratch=scratch, out=tmp_path / "o")
    record = json.loads((tmp_path / "o.run.json").read_text())
    assert (
        200 * MIB
        < record["per_rank"][0]["peak_memory_bytes"]
        < 560 * MIB
        < (tmp_path / "x.bed").stat().st_size
    )
    assert record["pfbp"]["repartitions"][0]["spilled"]
    assert not list(scratch.iterdir())
    assert list(read_tsv(tmp_path / "o.selected.tsv")["SNP"]) == chosen(snpsel.select(**options))
    (tmp_path / "x.bed").unlink()


def test_too_little_memory_is_refused(study):
    with pytest.raises(snpsel.InputError, match="Give at least 450M"):
        snpsel.scan(**study.options(memory="100M"))
