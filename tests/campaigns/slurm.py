"""A real Slurm of one node, on loopback, with all its files in one folder."""

import getpass
import os
import secrets
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch")
SETTINGS = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=node NodeHostname={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=4000
PartitionName=main Nodes=node Default=YES MaxTime=60 State=UP
PartitionName=unlisted Nodes=node Hidden=YES State=UP
"""


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def running(folder):
    """The path of its slurm.conf, once the node is idle."""
    settings = folder / "slurm.conf"
    host, ports = socket.gethostname().partition(".")[0], (_free_port(), _free_port())
    settings.write_text(SETTINGS.format(host=host, ports=ports, user=getpass.getuser(), folder=folder))
    (folder / "key").write_bytes(secrets.token_bytes(64))
    (folder / "key").chmod(0o600)
    environment = os.environ | {"SLURM_CONF": str(settings)}
    munge = [f"--{name}={folder}/{file}" for name, file in [("socket", "munge.socket"), ("key-file", "key")]]
    munge += [f"--pid-file={folder}/munged.pid", f"--seed-file={folder}/seed"]

    def until(condition):
        deadline = time.monotonic() + 30
        while not condition():
            assert time.monotonic() < deadline, (folder / "daemons.log").read_text()
            time.sleep(0.1)

    def is_idle():
        return "idle\n" in subprocess.run(["sinfo", "-ho%t"], env=environment, capture_output=True, text=True).stdout

    with ExitStack() as stack, open(folder / "daemons.log", "w") as log:

        def start(*command):
            daemon = stack.enter_context(subprocess.Popen(command, env=environment, stdout=log, stderr=log))
            stack.callback(daemon.terminate)

        start("munged", "--foreground", "--force", *munge)
        until((folder / "munge.socket").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "node")
        until(is_idle)
        yield settings
