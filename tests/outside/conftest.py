"""Checks with programs that we did not write. `.ci/run` installs them; one that is missing fails its check."""
import json
import os
import random
import socket
import subprocess
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
QUORATE = os.environ.get("QUORATE_BIN", str(ROOT / "target/debug/quorate"))


def run(*command, **options):
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, **{"timeout": 120, **options})
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


def until(condition, seconds=60):
    """Waits for a true value. A failed assertion or connection counts as not yet."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            value = condition()
            assert value, "the condition stayed false"
            return value
        except (AssertionError, OSError):
            if time.monotonic() > deadline:
                raise
        time.sleep(0.1)


def free_ports(count):
    """The first of `count` free ports in a row, below those that the Rust tests and the kernel hand out."""
    while True:
        first = random.randrange(400, 900) * 10
        try:
            for port in range(first, first + count):
                socket.create_server(("127.0.0.1", port)).close()
            return first
        except OSError:
            continue


class Dev:
    """`quorate dev`, driven through its prompt."""

    def __init__(self, folder, *arguments, program=QUORATE):
        port = free_ports(10)
        self.config = folder / "dev/cluster.toml"
        self.endpoints = {site: f"127.0.0.1:{port + 2 * index}" for index, site in enumerate("abcde")}
        command = [program, "dev", "--port", str(port), "--data", folder / "dev", *arguments]
        self.process = subprocess.Popen(command, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        assert any(line.startswith("scheme majority") for line in self.process.stdout), "quorate dev did not start"

    def ask(self, line):
        print(line, file=self.process.stdin, flush=True)
        return self.process.stdout.readline().strip()

    def keyspace(self):
        return json.loads(run(QUORATE, "status", "--json", "--config", self.config))["keyspaces"]["default"]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        assert self.process.wait(60) == 0


@pytest.fixture
def dev(tmp_path):
    with Dev(tmp_path) as cluster:
        yield cluster


@pytest.fixture
def background():
    """Starts processes that end with the test."""
    started = []

    def start(*command, **options):
        started.append(subprocess.Popen([str(word) for word in command], **{"stdout": subprocess.PIPE, "text": True, **options}))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
