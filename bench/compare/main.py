"""What bench/compare.sh runs."""

import argparse
import functools
import json
import pathlib
import platform
import re
from collections.abc import Callable

import cleaning
import cluster
import disk_cache
import durable
import large
import limits
import llm
import peers
import python_client
import rdma
import redis_port
import restart
import servers
import sizes
import threads
import write_first
from report import Report

PARTS: dict[str, Callable[[Report], None]] = {
    "ycsb": peers.ycsb, "latency": peers.latency, "driver": peers.driver,
    "large": large.large, "mixed": large.mixed,
    "load": peers.moderate_load, "token": peers.token, "memory": peers.memory,
    "scale": sizes.scale, "limits": limits.limits,
    "python": python_client.python, "durable": durable.durable,
    "disk": durable.beyond_memory, "cluster": cluster.cluster, "rdma": rdma.rdma,
    "unread": write_first.write_first, "cleaning": cleaning.cleaning,
    "threads": threads.threads, "llm": llm.llm, "ssd": disk_cache.disk_cache,
    "restart": restart.restart, "redis": redis_port.redis_port}


def describe_machine() -> str:
    models = re.findall(r"model name\s*: (.*)", pathlib.Path("/proc/cpuinfo").read_text())
    versions = [servers.run(["memcached", "-V"]).strip()]
    for peer in servers.peers()[1:]:
        version = re.findall(r"v=(\S+)", servers.run([f"{peer}-server", "--version"]))[0]
        versions.append(f"{peer} {version}")
    return (f"{models[0] if models else platform.machine()}, {len(models)} cores,"
            f" Linux {platform.release()}; {', '.join(versions)}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/compare.sh")
    parser.add_argument("--out", type=pathlib.Path, required=True)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=1)
    parser.add_argument("--peer")
    parser.add_argument("parts", nargs="*")
    options = parser.parse_args()
    if not set(options.parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    if options.peer and options.parts != ["rdma"]:
        parser.error("--peer goes with the part rdma alone")
    PARTS["rdma"] = functools.partial(rdma.rdma, peer=options.peer)
    if options.rounds < 1 or not 0.01 <= options.seconds <= 3600:
        parser.error("--rounds takes 1 or more, and --seconds 0.01 to 3600")
    if servers.CLIENT_CORE == servers.OTHER_CORE:
        parser.error("the comparison needs two cores")

    options.out.mkdir(parents=True, exist_ok=True)
    table = f"{describe_machine()}. {options.rounds} interleaved rounds of {options.seconds:g} s.\n"
    print(table, flush=True)
    for name in options.parts or PARTS:
        report = Report(name, options.seconds, options.rounds)
        PARTS[name](report)
        print(report.markdown(), flush=True)
        table += "\n" + report.markdown()
        (options.out / "table.md").write_text(table)
        (options.out / f"{name}.svg").write_text(report.svg())
        (options.out / f"{name}.json").write_text(json.dumps(report.samples, indent=1))
    print(f"The table, the samples and the charts are in {options.out}")


if __name__ == "__main__":
    main()
