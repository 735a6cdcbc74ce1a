"""Pages of 2 MiB through --cache_dir, beside dd and --data_dir. The files go where TMPDIR says.

Every subject's writes are timed until they are synced, and its reads start with nothing in the
kernel's page cache.
"""

import contextlib
import importlib
import json
import os
import pathlib
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterable

import servers
from report import Report

PAGE_MIB = 2
MEMORY_MIB = 256
DATA_MIB = 10 * MEMORY_MIB
PAGES = DATA_MIB // PAGE_MIB
BATCH = 16
WRITES, READS = (f"{verb} pages of 2 MiB, ten times the memory (MiB/s)"
                 for verb in ("write", "read"))
WEAR = "bytes written to the disk for each byte evicted, over a write and a read of every page"


def disk_cache(report: Report) -> None:
    for _ in range(report.rounds):
        with tempfile.TemporaryDirectory() as folder:
            with_dd(report, pathlib.Path(folder, "pages"))
        with tempfile.TemporaryDirectory() as folder:
            with_server(report, "leasekv --cache_dir", folder,
                        [f"--cache_dir={folder}", f"--cache_dir_size={2 * DATA_MIB}MiB"])
        with tempfile.TemporaryDirectory() as folder:
            with_server(report, "leasekv --data_dir", folder,
                        [f"--data_dir={folder}", "--sync=everysec"])
    for case in (WRITES, READS):
        report.at_least(f"{case.split()[0]}: --cache_dir over dd",
                        report.ratio(case, "leasekv --cache_dir", "dd"), 0.7)
    report.at_most("bytes written for each byte evicted", report.most(WEAR, "leasekv"), 1.5)


def seconds_of(step: Callable[[], object]) -> float:
    start = time.perf_counter()
    step()
    return time.perf_counter() - start


def drop_from_page_cache(files: Iterable[pathlib.Path]) -> None:
    for path in files:
        with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def with_dd(report: Report, file: pathlib.Path) -> None:
    def rate(*operands: str) -> float:
        return DATA_MIB / seconds_of(
            lambda: servers.run(["dd", f"bs={PAGE_MIB}M", f"count={PAGES}", *operands]))

    os.sync()
    report.add(WRITES, "dd", rate("if=/dev/zero", f"of={file}", "conv=fsync"))
    drop_from_page_cache([file])
    report.add(READS, "dd", rate(f"if={file}", "of=/dev/null"))


def with_server(report: Report, subject: str, folder: str, flags: list[str]) -> None:
    with servers.start("leasekv", MEMORY_MIB, flags=flags) as server:
        def seconds(verb: str) -> float:
            command = servers.python_command(pathlib.Path(__file__).name, verb, server.address())
            return float(servers.run_json(command)["seconds"])

        process = pathlib.Path(f"/proc/{server.pid}")
        os.sync()
        taken = seconds("put") + seconds_of(os.sync)
        stats = server.stats()
        # What is still in a cache's memory has not been written, so it does not count.
        written_mib = stats.get("cache_dir_written_bytes", DATA_MIB << 20) / 2**20
        report.add(WRITES, subject, written_mib / taken)
        # The disk cache's file has no name, so it is found by its descriptor.
        drop_from_page_cache(link for link in (process / "fd").iterdir()
                             if str(link.resolve()).startswith(folder) and link.is_file())
        taken = seconds("get")
        stats = server.stats()
        report.add(READS, subject, PAGE_MIB * stats.get("cache_dir_reads", PAGES) / taken)
        if "cache_dir_evicted_bytes" in stats:
            written = int(re.findall(r"\nwrite_bytes: (\d+)", (process / "io").read_text())[0])
            report.add(WEAR, subject, written / stats["cache_dir_evicted_bytes"])


def move_pages(verb: str, address: str) -> None:
    """The client's side. Each page starts with its number, and the rest does not compress."""
    client = importlib.import_module("leasekv").Client(address, timeout=60)
    pages = [bytearray(os.urandom(PAGE_MIB << 20)) for _ in range(BATCH)]

    def move() -> None:
        for first in range(0, PAGES, BATCH):
            keys = [b"%08d" % number for number in range(first, first + BATCH)]
            if verb == "put":
                for key, page in zip(keys, pages):
                    page[:len(key)] = key
                client.put_many_from(zip(keys, pages))
            elif None in client.get_many_into(zip(keys, pages)) or not all(
                    map(bytearray.startswith, pages, keys)):
                raise SystemExit("a page was lost")

    print(json.dumps({"seconds": seconds_of(move)}))


if __name__ == "__main__":
    move_pages(*sys.argv[1:])
