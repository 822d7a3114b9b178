import contextlib
import getpass
import os
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
from support import BIN, wait_until


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _configuration(home):
    host, user = socket.gethostname().split(".")[0], getpass.getuser()
    settings = {
        "ClusterName": "hpcoed",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmctldPort": _free_port(),
        "SlurmdPort": _free_port(),
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "SlurmUser": user,
        "SlurmdUser": user,
        "AuthInfo": f"socket={home}/munge.socket,cred_expire=10",
        "StateSaveLocation": home / "state",
        "SlurmdSpoolDir": home / "spool",
        "SlurmctldPidFile": home / "slurmctld.pid",
        "SlurmdPidFile": home / "slurmd.pid",
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "MailProg": "/bin/true",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
        "SlurmdParameters": "config_overrides",
        "ReturnToService": 2,
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=16",
        "PartitionName": f"only Nodes={host} Default=YES State=UP",
    }
    return "".join(f"{key}={value}\n" for key, value in settings.items())


@pytest.fixture(scope="session")
def slurm():
    """A one-node SLURM on loopback. It gives a function that runs one of its commands."""
    with tempfile.TemporaryDirectory() as name:
        home, daemons = Path(name), []
        home.chmod(0o755)
        (home / "slurm.conf").write_text(_configuration(home))
        environment = os.environ | {"SLURM_CONF": str(home / "slurm.conf")}
        environment["PATH"] += ":/usr/sbin"

        def call(*words, check=True, **variables):
            options = {"capture_output": True, "text": True, "timeout": 120, "check": check}
            return subprocess.run([*map(str, words)], env=environment | variables, **options)

        def launch(*words):
            with open(home / f"{words[0]}.out", "w") as log:
                daemons.append(subprocess.Popen(words, env=environment, stdout=log, stderr=log))

        try:
            call("mungekey", "-c", "-k", home / "munge.key")
            files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "log", "seed")]
            launch(
                "munged",
                "-F",
                "--force",
                f"--socket={home}/munge.socket",
                "--origin=127.0.0.1",
                *files,
            )
            wait_until((home / "munge.socket").exists, 30)
            launch("slurmctld", "-D")
            launch("slurmd", "-D")
            wait_until(lambda: "idle" in call("sinfo", "-h", check=False).stdout, 60)
            try:
                yield call
            finally:
                call("scancel", "--partition=only")
                wait_until(lambda: not call("squeue", "-h").stdout, 60)
        finally:
            for daemon in reversed(daemons):
                daemon.send_signal(signal.SIGTERM)
                daemon.wait(30)


class Nodes:
    """Two network namespaces, joined by a veth pair and by nothing else."""

    def __init__(self, home):
        self.home, self.names = home, [f"hpcoed{os.getpid()}-{node}" for node in "ab"]

    def join(self):
        a, b = self.names
        commands = [f"netns add {a}", f"netns add {b}"]
        commands.append(f"link add eth0 netns {a} type veth peer name eth0 netns {b}")
        hosts = "127.0.0.1 localhost\n"
        for n, name in enumerate(self.names, 1):
            commands.append(f"-n {name} addr add 192.0.2.{n}/24 dev eth0")
            commands += [f"-n {name} link set {link} up" for link in ("lo", "eth0")]
            hosts += f"192.0.2.{n} {name}\n"
            (self.home / name).mkdir()
        for words in commands:
            subprocess.run(["ip", *words.split()], check=True, timeout=30)
        (self.home / "hosts").write_text(hosts)
        (self.home / "on_node").symlink_to(Path(__file__).with_name("on_node"))
        time.sleep(1)  # for the link

    def launcher(self, first=0):
        """The words in front of a program that is to run on both, with the master on `first`."""
        on_node, hosts = self.home / "on_node", self.names[first:] + self.names[:first]
        options = ["-launcher", "ssh", "-launcher-exec", on_node, "-genvnone", "-iface", "eth0"]
        return [on_node, hosts[0], BIN / "mpiexec", *options, "-hosts", ",".join(hosts), "-n", 4]

    def kill(self, name):
        """Every process on that node; all of them are ours, since we made it."""
        listed = subprocess.run(["ip", "netns", "pids", name], capture_output=True, timeout=30)
        for pid in listed.stdout.split():
            with contextlib.suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)


@pytest.fixture
def nodes(tmp_path_factory):
    if os.geteuid():
        pytest.skip("network namespaces need root")
    pair = Nodes(tmp_path_factory.mktemp("nodes"))
    try:
        pair.join()
        yield pair
    finally:
        for name in pair.names:
            pair.kill(name)
            subprocess.run(["ip", "netns", "delete", name], timeout=30)
