"""A one-node Slurm on the loopback address, with its own munge key, ports and folders.

Like many clusters, it has no default way to start MPI.
"""

import os
import secrets
import shlex
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager

import pytest

from tests.support import needs_program

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "Timed out."
        time.sleep(0.05)


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Slurm:
    def __init__(self, folder):
        self.env = {"SLURM_CONF": str(folder / "slurm.conf")}
        # Snakemake clears SLURM_CONF within a job, so these find the cluster without it.
        self.programs = folder / "bin"
        self.programs.mkdir()
        for name in ("sbatch", "scancel", "scontrol", "sinfo", "squeue", "srun"):
            words = ["env", f"SLURM_CONF={self.env['SLURM_CONF']}", shutil.which(name)]
            (self.programs / name).write_text(f'#!/bin/sh\nexec {shlex.join(words)} "$@"\n')
            (self.programs / name).chmod(0o755)

    def __call__(self, *command, env=os.environ, cwd=None):
        done = subprocess.run(command, env=env | self.env, cwd=cwd, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def finish(self, job):
        """The states in which the job's tasks ended."""
        wait_for(lambda: not self("squeue", "--noheader"))
        return self(
            "squeue", "--noheader", "--states=all", "--array", "--format=%T", "--jobs", job
        ).split()


@contextmanager
def running_slurm(folder):
    os.environ["PATH"] += ":/usr/sbin"
    for program, package in {
        "munged": "munge",
        "slurmctld": None,
        "slurmd": None,
        "sbatch": "slurm-client",
    }.items():
        needs_program(program, package)
    host = socket.gethostname()
    if os.getuid() or not socket.gethostbyname(host).startswith("127."):
        pytest.skip(
            "Slurm's daemons need root, and a host name that stands for the loopback address"
        )
    settings = {"host": host.split(".")[0], "ports": (_free_port(), _free_port()), "folder": folder}
    (folder / "slurm.conf").write_text(CONFIGURATION.format(**settings))
    (folder / "munge.key").write_bytes(secrets.token_bytes(128))
    (folder / "munge.key").chmod(0o600)
    munge = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    slurm = Slurm(folder)
    with ExitStack() as stack:

        def start(*command):
            log = stack.enter_context((folder / f"{command[0]}.log").open("w"))
            daemon = stack.enter_context(
                subprocess.Popen(command, env=os.environ | slurm.env, stdout=log, stderr=log)
            )
            stack.callback(daemon.terminate)

        start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *munge)
        wait_for((folder / "munge.socket").exists, 20)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_for(lambda: slurm("sinfo", "--noheader", "--format=%t") == "idle", 30)
        stack.callback(slurm, "scancel", "--user=root")
        yield slurm
