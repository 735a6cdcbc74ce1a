"""The meta flags that came after memcached 1.6.18."""

import json

import pytest
from support import Process, Server, eventually

# Each command, with a bar for a line end, and its reply.
DIALOGUES = {
    "E on ms": [
        ("ms a 1 E7 c|x", "HD c7"),
        ("gets a", "VALUE a 0 1 7|x|END"),
        ("ms a 1 C6 E8|y", "EX"),
        ("ms a 1 C7 E8 c|y", "HD c8"),
        ("ms a 1 MA C8 E3 c|z", "HD c3"),
        ("mg a T100 c v", "VA 2 c3|yz"),
        ("ms a 1 I C2 E4|w", "HD"),
        ("mg a c v", "VA 1 c4 X W|w"),
        ("cas a 0 0 1 4|v", "STORED"),
        ("cas a 0 0 1 4|u", "EXISTS"),
        ("ms a 1 E0 c|x", "HD c0"),
        ("ms a 1 E9223372036854775807 c|x", "HD c9223372036854775807"),
        ("ms a 1 Ex|x", "CLIENT_ERROR bad token in command line format"),
    ],
    "E on a large value": [("ms b 70000 E5|" + "x" * 70_000, "HD"), ("mg b c s", "HD c5 s70000")],
    "E on mg, md and ma": [
        ("mg c N100 E11 c", "HD c11 W"),
        ("mg c N100 E12 c", "HD c11 Z"),
        ("md c I E13", "HD"),
        ("mg c c", "HD c13 X W"),
        ("md c C12", "EX"),
        ("md c C13", "HD"),
        ("ma c N0 J5 E20 c v", "VA 1 c20|5"),
        ("ma c C20 E21 c v", "VA 1 c21|6"),
        ("ma c C20", "EX"),
    ],
    "x on md": [
        ("md d x", "NF"),
        ("ms d 3 F9 T1000 E1|old", "HD"),
        ("md d x C2", "EX"),
        ("md d x E2", "HD"),
        ("mg d c f t v", "VA 0 c2 f0 t-1|"),
        ("md d x I F4 E3", "HD"),
        ("mg d c f v", "VA 0 c3 f4 X W|"),
        ("md d x T-1", "HD"),
        ("mg d", "EN"),
    ],
    "N and s on ms": [
        ("ms e 2 MA|ab", "NS"),
        ("ms e 2 MA N0 T-1 F3 s|ab", "HD s2"),
        ("ms e 1 MP N-1 s|c", "HD s3"),
        ("mg e f t v", "VA 3 f3 t-1|cab"),
    ],
    "C on mg": [("ms f 1 E5|x", "HD"), ("mg f C5 v s", "HD s1"), ("mg f C4 v", "VA 1|x")],
}


def lines(text):
    return text.replace("|", "\r\n").encode() + b"\r\n"


@pytest.fixture(scope="module", params=["cache", "store"])
def server(request, tmp_path_factory):
    flags = [f"--data_dir={tmp_path_factory.mktemp('data')}"] if request.param == "store" else []
    with Server("--memcached_port=0", "--read_lease_term=1s", *flags) as server:
        yield server


@pytest.mark.parametrize("name", DIALOGUES)
def test_dialogue(server, name):
    with server.memcached() as port:
        for command, reply in DIALOGUES[name]:
            assert port.exchange(lines(command)) == lines(reply), command[:40]


def test_a_chosen_version_never_equals_one_of_the_servers(server):
    def version():
        return json.loads(server.cli("info", "g", "--json").stdout)["version"]

    with server.memcached() as port:
        port.exchange(lines("ms g 3|old"))
        old = version()
        assert port.exchange(lines(f"ms g 3 E{old} c|new")) == lines(f"HD c{old}")
        assert server.cli("cas", "g", "lost update", old).returncode != 0
        assert server.cli("cas", "g", "newer", version()).returncode == 0
        assert port.exchange(lines(f"ms g 1 E{2**63}|x")).startswith(b"CLIENT_ERROR bad token")

        port.exchange(lines("ms g 1 E1|1"))
        chosen = version()
        port.exchange(lines("md g x"))
        assert version() != chosen


# A client could ask for a lease on the value that it read before, under the same version.
def test_a_chosen_version_gets_no_read_lease(server):
    key = "user6284781860667377211"  # YCSB's first.
    flags = "--workload=c", "--records=1", "--noload", "--local_cache=1MiB", "--rate=500"
    with server.memcached() as port:
        port.exchange(lines(f"ms {key} 1 E5|x"))
        with Process("leasekv-bench", f"--server={server.address}", "--duration=100s", *flags):
            eventually(lambda: server.stats()["read_lease_requests"] >= 2)
            assert server.stats()["read_leases_granted"] == 0
            port.exchange(lines(f"ms {key} 1|x"))
            eventually(lambda: server.stats()["read_leases_granted"] > 0)
