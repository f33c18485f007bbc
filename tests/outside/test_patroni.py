"""Patroni keeps a PostgreSQL primary on Quorate while sites fail, and fails over with two of five left."""
import glob
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

import psycopg2
import pytest
from conftest import free_ports, until


class Member:
    def __init__(self, folder, name, dev):
        self.name, self.port, self.data = name, free_ports(2), folder / name
        settings = {
            "scope": "check",
            "name": name,
            "restapi": {"listen": f"127.0.0.1:{self.port + 1}", "connect_address": f"127.0.0.1:{self.port + 1}"},
            "etcd3": {"hosts": list(dev.endpoints.values())},
            "bootstrap": {"dcs": {"ttl": 20, "loop_wait": 1, "retry_timeout": 9}, "initdb": ["no-sync"]},
            "postgresql": {
                "listen": f"127.0.0.1:{self.port}",
                "connect_address": f"127.0.0.1:{self.port}",
                "data_dir": str(self.data),
                "bin_dir": max(glob.glob("/usr/lib/postgresql/*/bin")),
                "pgpass": str(folder / f"{name}.pgpass"),
                "parameters": {"unix_socket_directories": str(folder)},
                "pg_hba": ["local all all trust", "host all all 127.0.0.1/32 trust", "host replication all 127.0.0.1/32 trust"],
                "authentication": {"superuser": {"username": "postgres"}, "replication": {"username": "replicator"}},
            },
        }
        (folder / f"{name}.yaml").write_text(json.dumps(settings))
        # PostgreSQL refuses to run as root.
        account = {"user": "postgres", "group": "postgres"} if os.geteuid() == 0 else {}
        self.process = subprocess.Popen([sys.executable, "-m", "patroni", f"{name}.yaml"], cwd=folder, **account)

    def state(self):
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:{self.port + 1}/patroni", timeout=5) as answer:
            return json.load(answer)

    def sql(self, statement):
        try:
            with psycopg2.connect(host="127.0.0.1", port=self.port, user="postgres") as connection, connection.cursor() as cursor:
                cursor.execute(statement)
                return cursor.fetchall() if cursor.description else True
        except psycopg2.Error as error:
            raise AssertionError(error) from error

    def kill(self):
        if self.process.poll() is None:
            self.process.kill()
            self.process.wait()
            if (pid_file := self.data / "postmaster.pid").exists():
                os.kill(int(pid_file.read_text().split()[0]), signal.SIGQUIT)


@pytest.fixture
def start_member(dev):
    folder, members = Path(tempfile.mkdtemp()), []
    folder.chmod(0o777)
    yield lambda name: members.append(Member(folder, name, dev)) or members[-1]
    for member in members:
        member.kill()
    shutil.rmtree(folder, ignore_errors=True)


def test_patroni_keeps_its_primary_down_to_two_sites_and_then_fails_over(dev, start_member):
    first = start_member("first")
    until(lambda: dev.ask("get /service/check/leader") == "first" and first.state()["role"] == "primary")
    until(lambda: first.sql("create table kept as select 1"))
    second = start_member("second")
    until(lambda: second.sql("select * from kept") == [(1,)] and second.state()["role"] == "replica")

    for site, counted in (("a", "bcde"), ("b", "cde"), ("c", "cde")):
        assert dev.ask(f"kill {site}") == "done"
        until(lambda: (now := dev.keyspace())["update_sites"] == list(counted) and now["writable"])
        seen = first.state()["dcs_last_seen"]
        until(lambda: first.state()["dcs_last_seen"] > seen + 1)
        assert first.sql("insert into kept values (2)")
    # A whole lease later, the primary has never stepped down.
    until(lambda: first.state()["dcs_last_seen"] > seen + 22)
    assert (dev.ask("get /service/check/leader"), first.state()["role"], first.state()["timeline"]) == ("first", "primary", 1)

    first.kill()
    until(lambda: dev.ask("get /service/check/leader") == "second" and second.sql("insert into kept values (3)"))
    assert second.sql("select count(*) from kept") == [(5,)]
