"""The part for threads that share one Client. They may run on any core."""

import itertools

import servers
from report import Report
from servers import DATA

LEASES = "--max_read_lease=2s", "--read_lease_term=2s"


def threads(report: Report) -> None:
    rate = "YCSB-C on shm, 2 threads (ops/s)"
    with servers.start("leasekv", 256) as server:
        server.load(*DATA)
        command = ["leasekv-bench", "--json", *server.routes["shm"], *DATA, "--noload", "--preread",
                   "--workload=c", "--threads=2", report.timed()]
        for _ in range(report.rounds):
            for subject, flag in (("a client each", "--noshared_client"),
                                  ("one client", "--shared_client")):
                report.add(rate, subject, servers.run_json([*command, flag])["ops_per_sec"])
    report.at_least("one client over a client each",
                    report.most(rate, "one") / report.most(rate, "a client"), 0.9)

    cases = {each: f"p99 of 64 threads on one client, {each} (us)" for each in ("shm", "tcp")}
    for _, (transport, case) in itertools.product(range(report.rounds), cases.items()):
        with servers.start("leasekv", 256, flags=LEASES) as server:
            result = servers.run_json(["leasekv-recallbench", server.address(), transport])
        if result["wait"] < 1.9e6:
            raise SystemExit("the write did not wait for its recall")
        for subject in ("alone", "recall"):
            report.add(case, subject, result[subject])
    for transport, case in cases.items():
        report.at_most(f"{transport}: p99 while a call waits 2 s for a recall, over that alone",
                       report.most(case, "recall") / report.most(case, "alone"), 2)
