"""Run a command against a one-node Slurm of its own: python private_slurm.py COMMAND...

It needs Linux, root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2. The daemons
live in new network and mount namespaces, with loopback as their only interface, and are stopped
through their own process handles. A Slurm that the machine already runs is not touched.
"""

import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

PROGRAMS = ("unshare", "ip", "mount", "munged", "mungekey", "slurmctld", "slurmd", "sbatch")
_INSIDE = "--inside-namespaces"


def _settings(state):
    node = socket.gethostname().split(".")[0]
    return {
        "ClusterName": "private",
        "SlurmctldHost": f"{node}(127.0.0.1)",
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "SlurmUser": "root",
        "AuthInfo": f"socket={state}/munge.socket",
        "StateSaveLocation": state,
        "SlurmdSpoolDir": state,
        "SlurmctldPidFile": state / "slurmctld.pid",
        "SlurmdPidFile": state / "slurmd.pid",
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "MpiDefault": "none",
        "MailProg": "/bin/true",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_Core_Memory",
        "SlurmdParameters": "config_overrides",
        "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
        "NodeName": f"{node} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000",
        "PartitionName": "test Nodes=ALL Default=YES State=UP",
    }


def _isolate():
    """Bring loopback up, and hide the machine's Slurm configuration."""
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("Refusing to start Slurm where there is an interface besides loopback.")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # The resolver gives IPv4 answers only if there is an address besides 127.0.0.1.
    subprocess.run(["ip", "address", "add", "127.0.0.2/8", "dev", "lo"], check=True)
    subprocess.run(["mount", "--types", "tmpfs", "private", "/etc/slurm"], check=True)
    for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_"))]:
        del os.environ[name]


@contextmanager
def _daemon(state, *command):
    with (state / f"{command[0]}.log").open("w") as log:
        process = subprocess.Popen(command, stdout=log, stderr=subprocess.STDOUT)
    try:
        yield
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _await(state, ready):
    deadline = time.monotonic() + 90
    while not ready():
        if time.monotonic() > deadline:
            sys.exit("Slurm did not start:\n" + "".join(p.read_text() for p in state.glob("*.log")))
        time.sleep(0.3)


def _node_is_idle():
    answer = subprocess.run(["sinfo", "--noheader", "--format=%T"], capture_output=True, text=True)
    return answer.stdout.strip() == "idle"


def _run_inside(command):
    _isolate()
    with TemporaryDirectory() as folder, ExitStack() as daemons:
        state = Path(folder)
        state.chmod(0o755)  # munged wants its socket's folder to be readable
        lines = (f"{key}={value}\n" for key, value in _settings(state).items())
        Path("/etc/slurm/slurm.conf").write_text("".join(lines))
        subprocess.run(["mungekey", "--create", f"--keyfile={state}/munge.key"], check=True)
        files = [f"--{kind}-file={state}/munge.{kind}" for kind in ("key", "pid", "seed")]
        socket_file = state / "munge.socket"
        daemons.enter_context(
            _daemon(state, "munged", "--foreground", f"--socket={socket_file}", *files)
        )
        _await(state, socket_file.exists)
        daemons.enter_context(_daemon(state, "slurmctld", "-D"))
        daemons.enter_context(_daemon(state, "slurmd", "-D"))
        _await(state, _node_is_idle)
        return subprocess.run(command, check=False).returncode


if __name__ == "__main__":
    if sys.argv[1] == _INSIDE:
        sys.exit(_run_inside(sys.argv[2:]))
    again = [sys.executable, __file__, _INSIDE, *sys.argv[1:]]
    os.execvp("unshare", ["unshare", "--net", "--mount", *again])
