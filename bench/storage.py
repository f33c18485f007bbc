#!/usr/bin/env python3
"""Measures what three sites take of the disk, how they restart, and what the scrub and a witness cost.

Usage: bench/storage.py [--gib N] [bandwidth] [disk] [restart] [large] [scrub] [witness]     Needs Linux and a release build.
"""
import argparse
import os
import shutil
import tempfile
import time

from clusters import ROOT, Figures, Quorate, table, wait_for

MIB = 1 << 20


def revision(cluster: Quorate, site: int) -> int:
    return int(cluster.status(site)["header"].get("revision", 0))


def recovery(cluster: Quorate, wiped: bool) -> float:
    """Seconds from the start of a site that was killed until it has applied all that the others have."""
    site = (cluster.coordinator() + 1) % 3
    latest = revision(cluster, cluster.coordinator())
    wait_for(lambda: revision(cluster, site) == latest)
    cluster.kill(site)
    if wiped:
        shutil.rmtree(cluster.data(site))
    cluster.start(site)
    return wait_for(lambda: revision(cluster, site) == latest, 1800)


def bandwidth() -> None:
    block, began = os.urandom(4 * MIB), time.monotonic()
    with tempfile.TemporaryFile(dir=ROOT / "target") as file:
        for _ in range(256):
            file.write(block)
            os.fdatasync(file.fileno())
        table("One writer that syncs every 4 MiB, MB a second")(256 * len(block) / 1e6 / (time.monotonic() - began))


def disk() -> None:
    """200 MB of 40 KB values, overwritten for 40 s."""
    load = ["--clients", "128", "--value-bytes", "40000", "--keys", "5000", "--allow-errors"]
    with Quorate(3, '[keyspace.default]\nhistory_size = "32 MiB"\n') as cluster:
        cluster.bench(1, "--work", "fill", *load)
        running, peak = cluster.start_bench(40, *load), 0.0
        while running.poll() is None:
            peak = max(peak, *(cluster.disk_mib(site) for site in range(3)))
            time.sleep(0.1)
        figures = cluster.finish_bench(running)
    row = table("Puts a second", "Failed", "Peak disk of a site, MiB", "Over live data and history", "Bytes written for each byte")
    written = figures["disk_mb_per_second"] * 1e6 / 3 / (figures["per_second"] * 40_000)
    row(figures["per_second"], figures["errors"], peak, peak / (200e6 / MIB + 32), written)


def restart() -> None:
    row = table("Keys of 256 bytes", "Restart after kill -9, s", "After 10 s of overwrites", "Catch-up of a blank site, s", "Peak memory, MiB", "Disk, MiB")
    with Quorate() as cluster:
        cluster.bench(1, "--work", "fill", "--keys", "1000000")
        filled = recovery(cluster, wiped=False)
        memory = cluster.bench(10, "--keys", "1000000")["peak_mib"]
        row("1,000,000", filled, recovery(cluster, wiped=False), recovery(cluster, wiped=True), memory, cluster.disk_mib(0))


def with_size(gib: float) -> Figures:
    load = ["--clients", "128", "--value-bytes", "4096", "--keys", str(int(gib * (1 << 30) / 4096))]
    with Quorate(3, f'[keyspace.default]\nquota = "{int(2 * gib) + 2} GiB"\n') as cluster:
        figures = {"Filling, puts a second": cluster.bench(1, "--work", "fill", *load)["per_second"]}
        puts = cluster.bench(20, *load)
        gets = cluster.bench(5, "--work", "get", "--filled", *load)
        return figures | {
            "Overwriting, puts a second": puts["per_second"],
            "Their p99, ms": puts["p99_ms"],
            "Bytes written for each byte": puts["disk_mb_per_second"] * 1e6 / 3 / (puts["per_second"] * 4096),
            "Gets a second": gets["per_second"],
            "The gets' p99, ms": gets["p99_ms"],
            "Peak memory of a site, MiB": cluster.memory_mib("VmHWM"),
            "Disk of a site, MiB": cluster.disk_mib(0),
            "Restart after kill -9, s": recovery(cluster, wiped=False),
            "Catch-up of a blank site, s": recovery(cluster, wiped=True),
        }


def large(gib: float) -> None:
    few, many = with_size(gib / 10), with_size(gib)
    row = table("Values of 4 KiB", f"{gib / 10:g} GiB", f"{gib:g} GiB", "Ratio")
    for label in few:
        row(label, few[label], many[label], many[label] / few[label])


def scrub() -> None:
    """The scrub and the comparison go at one pace, idle or not. So all that idle sites spend is a bound on their cost."""
    with Quorate() as cluster:
        puts = cluster.bench(8, "--keys", "100000")
        before = cluster.cpu_seconds()
        time.sleep(10)
        idle, busy = (cluster.cpu_seconds() - before) / 10, puts["cpu_us"] * puts["per_second"] / 1e6
    table("Cores of three idle sites", "Under puts", "Share, %")(idle, busy, 100 * idle / busy)


class Witnessed(Quorate):
    def prepare(self) -> None:
        super().prepare()
        self.config.write_text(self.config.read_text() + "witness = true\n")

    def received_bytes(self, site: int) -> int:
        lines = self.fetch(site, "/metrics").decode().splitlines()
        return sum(int(float(line.split()[-1])) for line in lines if line.startswith("etcd_network_peer_received_bytes"))


def witness() -> None:
    row = table("Values", "Puts a second", "The witness's own memory, MiB", "With the program's pages", "Its folder, KiB", "Its share of a follower's bytes, %")
    for value_bytes in (256, 40_000):
        with Witnessed() as cluster:
            leader = cluster.coordinator()
            figures = cluster.finish_bench(cluster.start_bench(5, "--value-bytes", str(value_bytes), sites=[leader]))
            share = cluster.received_bytes(2) / cluster.received_bytes(1 - leader)
            row(value_bytes, figures["per_second"], cluster.memory_mib("RssAnon", [2]), cluster.memory_mib("VmHWM", [2]), 1024 * cluster.disk_mib(2), 100 * share)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--gib", type=float, default=16, help="the larger store; it needs over four times this in disk")
    options = parser.parse_args()
    parts = {"bandwidth": bandwidth, "disk": disk, "restart": restart, "large": lambda: large(options.gib), "scrub": scrub, "witness": witness}
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(parts)}")
    for name in options.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
