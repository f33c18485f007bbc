"""Installing the program, and the commands in the README."""
import os
import re
import shlex
import subprocess
import tarfile
from pathlib import Path

import pytest
from conftest import QUORATE, ROOT, Dev, run

# Unoptimized, and in a target folder that already has the dependencies, since only the packaging is in question.
SHARED = ["--debug", "--locked", "--target-dir", ROOT / "target", "--config", "profile.dev.package.quorate.opt-level=0"]


def from_package(folder):
    run("cargo", "package", "--no-verify", "--allow-dirty", "--locked", "--target-dir", folder, cwd=ROOT)
    with tarfile.open(next(folder.glob("package/quorate-*.crate"))) as crate:
        crate.extractall(folder / "unpacked")
    return ["--path", next((folder / "unpacked").iterdir())]


@pytest.mark.parametrize("source", [from_package, lambda _: ["--git", ROOT.as_uri()]], ids=["package", "git"])
def test_an_installed_program_runs_a_cluster_outside_the_checkout(source, tmp_path):
    run("cargo", "install", *source(tmp_path), *SHARED, "--root", tmp_path, cwd=tmp_path, timeout=900, env={**os.environ, "CARGO_INCREMENTAL": "0"})
    with Dev(tmp_path, program=tmp_path / "bin/quorate") as dev:
        assert dev.ask("put x 1").startswith("stored") and dev.ask("get x") == "1"


def test_the_readmes_commands_work(tmp_path, background):
    """`cargo test` is the caller's own step, `cargo install` is checked above, and `cargo run` is the program that they build."""
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    commands = [shlex.split(line, comments=True) for block in blocks for line in block.splitlines()]
    assert [words[1] for words in commands if words[0] == "cargo"] == ["run", "test", "install"]
    for name in ("deploy", "examples"):
        (tmp_path / name).symlink_to(ROOT / name)
    dev = background(QUORATE, *commands[0][commands[0].index("--") + 1 :], stdin=subprocess.PIPE)
    assert any("http://127.0.0.1:2379/" in line for line in dev.stdout)
    settings = {**os.environ, "PATH": f"{Path(QUORATE).parent}:{os.environ['PATH']}"}
    for words in (words for words in commands if words[0] != "cargo"):
        assert run(*words, cwd=tmp_path, env=settings), words
    dev.communicate("quit\n")
    assert dev.returncode == 0


def test_the_test_kits_example_runs():
    assert 'reads Some("blue")' in run(ROOT / "target/debug/examples/partition", env={**os.environ, "QUORATE_BIN": QUORATE})
