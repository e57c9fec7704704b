"""A real SLURM of one node on localhost, whose daemons and files all belong to the test run."""

import getpass
import os
import secrets
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from studies import wait_until

CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=5
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def free_ports():
    with socket.socket() as one, socket.socket() as other:
        one.bind(("127.0.0.1", 0))
        other.bind(("127.0.0.1", 0))
        return one.getsockname()[1], other.getsockname()[1]


def printed(*words):
    return subprocess.run(words, capture_output=True, text=True).stdout.strip()


@pytest.fixture(scope="session")
def _daemons():
    with ExitStack() as stack:
        # A socket's path must be short, and munge wants its folder open to all.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))
        folder.chmod(0o755)
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        patch.setenv("PATH", "/usr/sbin", prepend=os.pathsep)
        for name in ("munged", "slurmctld", "slurmd", "sbatch"):
            assert shutil.which(name), "install slurmctld, slurmd, slurm-client and munge"

        def start(name, *words):
            log = stack.enter_context((folder / f"{name}.log").open("w"))
            daemon = subprocess.Popen([name, *words], stdout=log, stderr=log)
            stack.callback(daemon.wait, 60)
            stack.callback(daemon.terminate)
            return daemon

        def is_up(condition):
            logs = "".join(log.read_text() for log in folder.glob("*.log"))
            assert all(daemon.poll() is None for daemon in daemons), logs
            return condition

        key = folder / "munge.key"
        key.touch(0o600)
        key.write_bytes(secrets.token_bytes(128))
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        daemons = [start("munged", "--foreground", f"--socket={folder}/munge.socket", *files)]
        wait_until(lambda: is_up((folder / "munge.socket").exists()), 30)

        host, user = socket.gethostname().partition(".")[0], getpass.getuser()
        text = CONFIGURATION.format(host=host, user=user, folder=folder, ports=free_ports())
        (folder / "slurm.conf").write_text(text)
        (folder / "state").mkdir()
        (folder / "spool").mkdir()
        daemons += [start("slurmctld", "-D"), start("slurmd", "-D")]
        wait_until(lambda: is_up(printed("sinfo", "--noheader", "--format=%T") == "idle"), 60)
        yield


class Queue:
    def jobs(self, *states):
        """The ids of those that are waiting or running."""
        which = [f"--states={','.join(states)}"] if states else []
        return printed("squeue", "--noheader", "--array", "--format=%i", *which).split()

    def cancel(self, *jobs):
        subprocess.run(["scancel", *jobs], check=True)

    def drain(self):
        wait_until(lambda: not self.jobs(), 300)


@pytest.fixture
def slurm(_daemons):
    queue = Queue()
    yield queue
    queue.cancel("--partition=main")
    queue.drain()
