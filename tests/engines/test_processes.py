"""A killed command's descendants, with small processes in place of Flower's and nginx's."""

import subprocess
import sys

import psutil
import pytest

from distsi_flower import InputError
from distsi_flower.engines.deployment.lock import start_lock
from support import still_running

# It ignores a request to end, has a worker as nginx has, and detaches a helper as Flower does.
SERVER = """
import signal, subprocess, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
subprocess.Popen(["sleep", "60"])
subprocess.Popen(["sleep", "60"], start_new_session=True)
print("started", flush=True)
time.sleep(60)
"""
COMMAND = f"""
import os, sys, time
from pathlib import Path
from distsi_flower.engines.deployment.lock import start_lock
from distsi_flower.processes.children import process_tree
with start_lock(Path(), "It") as lock, process_tree(os.environ, Path(), grace=1, lock=lock) as tree:
    tree.start([sys.executable, "-c", {SERVER!r}], None)
    time.sleep(60)
"""


def test_a_start_keeps_others_out_until_its_last_descendant_has_ended(tmp_path):
    command = [sys.executable, "-c", COMMAND]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as first:
        try:
            assert first.stdout.readline() == b"started\n"
            descendants = psutil.Process(first.pid).children(recursive=True)
            servers = [each for each in descendants if "watchdog" not in each.cmdline()[-2]]
            with (
                pytest.raises(InputError, match=f"as process {first.pid}"),
                start_lock(tmp_path, "It"),
            ):
                pass
        finally:
            first.kill()
    with start_lock(tmp_path, "It"):
        assert (len(servers), still_running(servers)) == (3, [])
    assert still_running(descendants, after=10) == []
