"""What bench/measure.sh runs: figures.py ROUNDS FIGURE..."""

import concurrent.futures
import operator
import statistics
import sys
import time
from collections.abc import Iterator
from typing import Any

import popularity_shift
import servers
import theory
from report import Report
from servers import bench_with_misses


def idle(report: Report) -> None:
    seconds = 10
    with servers.start("leasekv", 256, flags=["--threads=2"]) as store:
        store.load()
        with store.idle_clients("shm", 4), store.idle_clients("tcp", 4):
            before = store.cpu_ns()
            time.sleep(seconds)
            share = (store.cpu_ns() - before) / 1e7 / seconds
            if store.stats()["connections"] <= 8:  # The CLI is one more.
                raise SystemExit("a client left during the measurement")
    report.at_most("a server with 2 threads and 8 silent clients (% of a core)", share, 1)


def controller(report: Report) -> None:
    """At a rate, at ten times that, and back, with ten times more data than memory."""
    with servers.start("leasekv", 16, flags=["--policy=lease"]) as store:
        controller_phase(report, store, "5,000 GETs a second", 5000, 25)
        controller_phase(report, store, "50,000 GETs a second", 50_000, 8)
        controller_phase(report, store, "5,000 again", 5000, 25)


def controller_phase(report: Report, store: servers.Server, case: str, rate: int,
                     seconds: int) -> None:
    """Settles for `seconds`, and then samples the server's statistics for as long again."""
    records, alpha = 10 * (16 << 20) // 1000, 0.99
    flags = [*store.routes["shm"], "--workload=c", f"--alpha={alpha}", f"--records={records}",
             "--value_size=1000", "--noload", f"--rate={rate}", f"--duration={seconds}s"]
    bench_with_misses(*flags)
    samples = []
    with concurrent.futures.ThreadPoolExecutor() as pool:
        traffic = pool.submit(bench_with_misses, *flags)
        for _ in range(seconds - 1):
            time.sleep(1)
            samples.append(store.stats())
    run = traffic.result()

    def median(name: str) -> float:
        return float(statistics.median(sample[name] for sample in samples))

    keys = {"records": records, "alpha": alpha, "rate": run["ops_per_sec"]}
    record_bytes = median("used_bytes") / median("records")
    root = theory.che(median("target_leased_bytes") / record_bytes, **keys)["term"]
    misses, lru = 1 - run["hit_ratio"], theory.che(median("records"), **keys)["miss_ratio"]
    # A client that fell behind and caught up has the right mean rate, but not a steady one.
    if run["p99_us"] / 1e6 >= root / 10:
        case += " (void: the client fell behind; use a quieter machine)"
    report.add(case, "T (s)", median("lease_term_s"))
    report.add(case, "root of F(rate, T) = k (s)", root)
    report.add(case, "misses (%)", 100 * misses)
    report.add(case, "LRU's misses, by Che's approximation (%)", 100 * lru)
    report.at_most(f"{case}: T's error (%)", 100 * abs(median("lease_term_s") / root - 1), 10)
    report.at_most(f"{case}: misses above LRU's, in points", 100 * (misses - lru), 1)


def cache(report: Report) -> None:
    records, rate = 20_000, "rate (ops/s)"
    report.title += ": SoftRoCE in a QEMU guest, not RDMA hardware"
    report.add_lines(servers.run(
        ["env", "VM_SECONDS=900", "deploy/softroce-vm", "--add=leasekv-server",
         "--add=leasekv-bench", "bench/measure/cache.sh", str(records), str(report.rounds)]))
    hits = report.most("local hit ratio", "C, cached")
    lru = 1 - theory.che(records // 10, rates=theory.ycsb(records))["miss_ratio"]
    report.at_least(f"YCSB-C's local hit ratio h; LRU's is {lru:.3f}", hits, round(lru - 0.03, 3))
    for mix, target in ("C", round(0.85 / (1 - hits), 2)), ("A", 0.9):
        report.at_least(f"YCSB-{mix}'s rate with the cache over without",
                        report.ratio(rate, f"{mix}, cached", f"{mix}, no cache"), target)


def microbenchmarks(report: Report, *command: str) -> Iterator[tuple[str, int, dict[str, Any]]]:
    """Runs a Google Benchmark program. Gives each run's name, number of keys and results."""
    output = servers.run_json([*command, f"--benchmark_repetitions={report.rounds}",
                               "--benchmark_enable_random_interleaving", "--benchmark_format=json"])
    order = operator.itemgetter("per_family_instance_index", "family_index")
    for run in sorted(output["benchmarks"], key=order):
        if run["run_type"] == "iteration":
            name, keys = run["run_name"].split("/")[:2]
            yield name, int(keys), run


def hit(report: Report) -> None:
    cases = {keys: f"{keys:,} keys with values of 100 bytes (ns)" for keys in (1000, 50_000)}
    hits = "share of the GETs that were local hits"
    for name, keys, run in microbenchmarks(report, "leasekv-microbench"):
        report.add(cases[keys], name, run["real_time"])
        if name == "LocalHit":
            report.add(hits, f"{keys:,} keys", run["local_hits"])
    report.at_least(hits, report.least(hits, ""), 0.999)
    for keys, case in cases.items():
        report.at_most(f"{keys:,} keys: a local hit over the bare lookup",
                       report.ratio(case, "LocalHit", "BareLookup"), 1.3)


def policy(report: Report) -> None:
    """32 MiB holds 28,900 of these records."""
    for records, distribution in ((290_000, "--distribution=ycsb"), (290_000, "--alpha=0.99"),
                                  (60_000, "--distribution=ycsb"), (27_000, "--distribution=ycsb")):
        traffic = [f"--records={records}", "--value_size=1000", distribution]
        with servers.start("leasekv", 32) as store:
            live = bench_with_misses(*store.routes["shm"], "--workload=c", *traffic,
                                     "--warmup=2000000", "--operations=2000000")
        plan = servers.run_json(["leasekv-model", "plan", *traffic, "--memory=32MiB", "--json",
                                 f"--rate={live['ops_per_sec']}"])
        case = f"YCSB-C on shm, {records:,} records, {distribution}"
        report.add(case, "hit ratio", live["hit_ratio"])
        report.add(case, "planned hit ratio", plan["hit_ratio"])
        report.add(case, "renewed keys per GET", live["renewed_keys_per_get"])
        report.add(case, "planned renewals per GET", plan["renewals_per_s"] / live["ops_per_sec"])
    popularity_shift.upsets(report)


def replay(report: Report) -> None:
    for name, keys, run in microbenchmarks(report, "leasekv-replaybench",
                                           "--benchmark_min_time=0.1"):
        report.add(f"{keys:,} keys (requests a second)", name, run["items_per_second"])
    for case in report.samples:
        for name, target in ("lru", 2), ("staged", 1):
            report.at_least(case.replace(" (requests a second)", f": {name} over std-lru"),
                            report.ratio(case, name, "std-lru"), target)


def main(rounds: str, *figures: str) -> None:
    for figure in figures:
        report = Report(figure, seconds=0, rounds=int(rounds))
        globals()[figure](report)
        print(report.markdown(), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
