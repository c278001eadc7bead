"""Real processes that start at once: forks of a server that has done the imports."""

import multiprocessing
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch
from lightning.fabric.utilities import rank_zero
from lightning.pytorch.strategies.launchers import subprocess_script

from lightning_vrld.cli import main
from tests.builders import ROOT

COMMAND = [sys.executable, "-m", "lightning_vrld"]
SERVER = multiprocessing.get_context("forkserver")
SERVER.set_forkserver_preload(["tests.warm"])


def _adopt(environment):
    """Take on an environment, and the rank that Lightning would read from it on import."""
    os.environ.clear()
    os.environ.update(environment)
    rank_zero.rank_zero_only.rank = rank_zero._get_rank() or 0


class _Rank(subprocess.Popen):
    """A further rank as Lightning starts it, but forked from the first, which has only parsed."""

    def __init__(self, command, env, cwd):
        assert (command[:3], cwd) == (COMMAND, None)
        assert not torch.distributed.is_initialized()
        self.environment = env
        super().__init__(command)

    def _execute_child(self, command, *_):
        self.pid, self._child_created = os.fork(), True
        if self.pid == 0:
            status = 1
            try:
                _adopt(self.environment)
                status = main(command[3:])
            finally:
                os._exit(status)


def with_fresh_ranks():
    """Leave it to Lightning to start each further rank as a new Python, which takes seconds."""
    subprocess_script.subprocess = subprocess


def _run(arguments, folder, environment, log, before):
    os.setsid()
    os.chdir(folder)
    _adopt(environment)
    multiprocessing.set_start_method("fork", force=True)
    torch.set_num_threads(1)
    subprocess_script.subprocess = SimpleNamespace(Popen=_Rank)
    # Lightning starts further ranks by these.
    sys.argv[1:], sys.modules["__main__"].__spec__ = arguments, ModuleSpec("lightning_vrld", None)
    with Path(log).open("w") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    if before:
        before()
    sys.exit(main(arguments))


class Job:
    """A command on so many nodes, with the variables that torchrun gives each. 0: on its own."""

    def __init__(self, arguments, nodes=0, before=None, name="rank"):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": probe.getsockname()[1]}
        self.ranks, self.logs = [], [Path(f"{name}{n}.log") for n in range(max(nodes, 1))]
        with mock.patch.dict(os.environ, PYTHONPATH=str(ROOT)):
            for rank, log in enumerate(self.logs):
                told = {"RANK": rank, "GROUP_RANK": rank, "WORLD_SIZE": nodes, "LOCAL_RANK": 0}
                told |= {"LOCAL_WORLD_SIZE": 1, "TORCHELASTIC_RUN_ID": "none", **meeting}
                own = os.environ | {name: str(value) for name, value in told.items() if nodes}
                how = (list(map(str, arguments)), Path.cwd(), own, log, before)
                self.ranks.append(SERVER.Process(target=_run, args=how))
                self.ranks[-1].start()

    def printed(self):
        return "".join(log.read_text() for log in self.logs if log.exists())

    def wait_for(self, pattern):
        deadline = time.monotonic() + 200
        while not any(Path().glob(pattern)):
            assert self.ranks[0].is_alive(), self.printed()
            assert time.monotonic() < deadline
            time.sleep(0.005)
        return self

    def signal(self, number):
        """Signal every process of the job, as SLURM does."""
        for rank in self.ranks:
            os.killpg(rank.pid, number)
        return self

    def statuses(self):
        for rank in self.ranks:
            rank.join(200)
        found = [rank.exitcode for rank in self.ranks]
        for rank in self.ranks:
            rank.kill()
        return found

    def finish(self):
        assert not any(status != 0 for status in self.statuses()), self.printed()


class Forked(Job):
    """A command on its own, with as much of `subprocess.Popen` as the tests use."""

    def __init__(self, *arguments, **options):
        super().__init__(arguments, **options)
        self.pid, self.kill = self.ranks[0].pid, self.ranks[0].kill
        self.stderr = SimpleNamespace(read=self.printed)

    @property
    def returncode(self):
        return self.ranks[0].exitcode

    def poll(self):
        return self.returncode

    def send_signal(self, number):
        os.kill(self.pid, number)

    def communicate(self, timeout):
        self.ranks[0].join(timeout)
        assert self.returncode is not None, "It has hung."
        return None, self.printed()


@contextmanager
def _child(command, env):
    with mock.patch.dict(os.environ, env, clear=True):
        child = Forked(*command[3:], name="child")

    def wait():
        print(child.communicate(200)[1], end="", file=sys.stderr)
        return child.returncode

    yield SimpleNamespace(wait=wait, terminate=child.ranks[0].terminate)


def popen(command, *arguments, fresh=subprocess.Popen, **options):
    """Stand in for `subprocess.Popen`, so that `compare` has its methods run by forks."""
    if list(command)[:3] == COMMAND:
        return _child(command, *arguments, **options)
    return fresh(command, *arguments, **options)
