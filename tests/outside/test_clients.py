"""etcdctl and a Python client, unchanged."""
import asyncio
import json
import signal

import aetcd
from conftest import QUORATE, free_ports, run, until


def etcdctl(dev, site, *words):
    return ["etcdctl", "--endpoints", dev.endpoints[site], *words]


def test_etcdctl_reads_writes_and_inspects_at_every_site(dev):
    for site in dev.endpoints:
        assert run(*etcdctl(dev, site, "put", "k", site)) == "OK\n"
        assert run(*etcdctl(dev, site, "txn"), input=f'value("k") = "{site}"\n\nput k won\n\nput k lost\n\n').startswith("SUCCESS")
        assert run(*etcdctl(dev, site, "get", "k")) == "k\nwon\n"
        assert run(*etcdctl(dev, site, "del", "k")) == "1\n"
        assert [line.split(", ")[2] for line in run(*etcdctl(dev, site, "member", "list")).splitlines()] == list("abcde")
        statuses = [each["Status"] for each in json.loads(run(*etcdctl(dev, site, "endpoint", "status", "--cluster", "-w", "json")))]
        assert [status["leader"] == status["header"]["member_id"] for status in statuses].count(True) == 1
    assert [each["health"] for each in json.loads(run(*etcdctl(dev, "c", "endpoint", "health", "--cluster", "-w", "json")))] == [True] * 5
    assert run(*etcdctl(dev, "c", "alarm", "list")) == ""
    assert run(*etcdctl(dev, "c", "compaction", "5")) == "compacted revision 5\n"


def test_etcdctl_watches_a_leased_key_through_the_loss_of_its_site(dev, background):
    watch = background("etcdctl", "--endpoints", f"{dev.endpoints['a']},{dev.endpoints['b']}", "watch", "--rev", "1", "k")
    lease = run(*etcdctl(dev, "c", "lease", "grant", "60")).split()[1]
    run(*etcdctl(dev, "c", "put", "k", "v", "--lease", lease))
    assert [watch.stdout.readline() for _ in range(3)] == ["PUT\n", "k\n", "v\n"]
    assert dev.ask("kill a") == "done"
    assert "TTL(60)" in until(lambda: run(*etcdctl(dev, "d", "lease", "keep-alive", "--once", lease)))
    assert "attached keys([k])" in run(*etcdctl(dev, "d", "lease", "timetolive", "--keys", lease))
    assert lease in run(*etcdctl(dev, "e", "lease", "list"))
    run(*etcdctl(dev, "e", "lease", "revoke", lease))
    assert [watch.stdout.readline() for _ in range(2)] == ["DELETE\n", "k\n"]


def test_etcdctl_locks_and_elects_in_turn(dev, background):
    for command in (["lock", "mutex"], ["elect", "office", "me"]):
        first = background(*etcdctl(dev, "a", *command))
        holder = first.stdout.readline().strip()
        second = background(*etcdctl(dev, "b", *command))
        contenders = lambda: run(*etcdctl(dev, "c", "get", "--prefix", "--keys-only", "--sort-by", "CREATE", command[1])).split()
        until(lambda: len(contenders()) == 2)
        assert contenders()[0] == holder
        first.send_signal(signal.SIGINT)
        assert [second.stdout.readline().strip()] == contenders() != [holder]


def test_a_snapshot_saved_by_etcdctl_restores(dev, tmp_path, background):
    run(*etcdctl(dev, "a", "put", "k", "saved"))
    run("etcdctl", "--endpoints", f"http://{dev.endpoints['b']}", "snapshot", "save", tmp_path / "saved.db")
    port = free_ports(2)
    (tmp_path / "one.toml").write_text(f'[[site]]\nname = "x"\nclient = "127.0.0.1:{port}"\npeer = "127.0.0.1:{port + 1}"\n[tls]\nfolder = "certs"\n')
    place = ["--config", tmp_path / "one.toml", "--site", "x", "--data", tmp_path / "x"]
    run(QUORATE, "certs", *place[:2])
    run(QUORATE, "restore", tmp_path / "saved.db", *place)
    background(QUORATE, "serve", *place)
    tls = ["--cacert", "ca.pem", "--cert", "client.pem", "--key", "client.key"]
    assert until(lambda: run("etcdctl", "--endpoints", f"https://127.0.0.1:{port}", *tls, "get", "k", cwd=tmp_path / "certs")) == "k\nsaved\n"


def test_make_mirror_moves_data_over_from_etcd(dev, tmp_path, background):
    port = free_ports(2)
    client, peer = f"http://127.0.0.1:{port}", f"http://127.0.0.1:{port + 1}"
    urls = [f"--listen-client-urls={client}", f"--advertise-client-urls={client}", f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"]
    background("etcd", *urls, f"--initial-cluster=default={peer}", cwd=tmp_path)
    until(lambda: run("etcdctl", "--endpoints", client, "put", "old", "1"))
    background("etcdctl", "--endpoints", client, "make-mirror", dev.endpoints["a"])
    until(lambda: dev.ask("get old") == "1")
    run("etcdctl", "--endpoints", client, "put", "new", "2")
    until(lambda: dev.ask("get new") == "2")


def test_aetcd_uses_keys_watches_leases_and_locks(dev):
    async def use():
        async with aetcd.Client("127.0.0.1", int(dev.endpoints["c"].split(":")[1])) as client:
            watch = await client.watch_prefix(b"k")
            lease = await client.lease(60)
            await client.put(b"k1", b"v", lease=lease)
            assert (await client.get(b"k1")).value == b"v"
            assert await client.replace(b"k1", b"v", b"w") and not await client.replace(b"k1", b"v", b"x")
            events = aiter(watch)
            assert [(await anext(events)).kv.value for _ in range(2)] == [b"v", b"w"]
            assert (await lease.refresh()).TTL == 60
            async with client.lock(b"mutex") as lock:
                assert await lock.is_acquired()
            assert (await client.status()).leader.name in dev.endpoints
            await watch.cancel()

    asyncio.run(asyncio.wait_for(use(), 60))
