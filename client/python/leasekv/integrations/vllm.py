"""A secondary tier for vLLM's KV offloading. See docs/llm.md."""

import collections
import ctypes
import dataclasses
import itertools
import time
from collections.abc import Collection, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from vllm.v1.kv_offload.base import LookupResult, RequestOffloadingContext  # type: ignore[import]
from vllm.v1.kv_offload.tiering.base import JobResult, SecondaryTierManager  # type: ignore[import]
from vllm.v1.kv_offload.tiering.factory import SecondaryTierFactory  # type: ignore[import]
from vllm.v1.kv_offload.tiering.spec import TieringOffloadingSpec  # type: ignore[import]

from ._pages import Page, PageStore, Settings

# Where a tier cannot name its module, the spec can. Naming this one registers the tier.
Spec = TieringOffloadingSpec
SecondaryTierFactory.register_tier("leasekv", __name__, "Tier")


@dataclasses.dataclass
class _Lookup:
    """The keys that the scheduler asked about in one step."""

    deadline: float
    keys: list[bytes] = dataclasses.field(default_factory=list)
    present: frozenset[bytes] | None = None  # Until the server has answered.


_ABSENT = _Lookup(deadline=0, present=frozenset())


@dataclasses.dataclass
class _Request:
    lookups: dict[bytes, _Lookup] = dataclasses.field(default_factory=dict)
    # The prompt's keys in order, for each group of layers.
    prompts: dict[bytes, tuple[bytes, ...]] = dataclasses.field(default_factory=dict)


class Tier(SecondaryTierManager):  # type: ignore[misc]
    """The scheduler's thread makes every call, and only drain_jobs and shutdown wait."""

    def __init__(self, offloading_spec: Any, primary_kv_view: memoryview, tier_type: str,
                 **options: Any) -> None:
        for_host = {name: options.pop(name) for name in options.keys() & {"backpressure_detector"}}
        super().__init__(offloading_spec, primary_kv_view, tier_type, **for_host)
        settings = Settings(**options)
        # Addresses, since the host cannot release its view while anything else holds it.
        self._base = ctypes.addressof(ctypes.c_char.from_buffer(primary_kv_view))
        assert primary_kv_view.strides
        self._page_bytes = primary_kv_view.strides[0]
        self._store = PageStore(settings, "vllm", _shape(offloading_spec.config, self._page_bytes),
                                (self._base, primary_kv_view.nbytes))
        self._timeout = settings.timeout
        self._requests: dict[str, _Request] = collections.defaultdict(_Request)
        self._unsent: _Lookup | None = None
        self._jobs: dict[Future[set[bytes]], Any] = {}  # Each gives the keys that failed.
        self._lookups = ThreadPoolExecutor(1, "leasekv-lookup")
        self._reads = ThreadPoolExecutor(4, "leasekv-read")
        self._writes = ThreadPoolExecutor(1, "leasekv-write")  # One, so that heads go first.

    def on_new_request(self, req_context: Any) -> Any:
        return RequestOffloadingContext()

    def on_request_finished(self, req_context: Any) -> None:
        self._requests.pop(req_context.req_id, None)

    def lookup(self, key: bytes, req_context: Any) -> Any:
        lookups = self._requests[req_context.req_id].lookups
        if key not in lookups:
            lookups[key] = self._unsent = self._unsent or _Lookup(time.monotonic() + self._timeout)
            self._unsent.keys.append(key)
        lookup = lookups[key]
        if lookup.present is None:
            return LookupResult.RETRY if time.monotonic() < lookup.deadline else LookupResult.MISS
        return LookupResult.HIT if key in lookup.present else LookupResult.MISS

    def on_schedule_end(self, context: object = None) -> None:
        if self._unsent:
            self._lookups.submit(self._answer, self._unsent)
            self._unsent = None

    def touch(self, keys: Collection[bytes], req_context: Any) -> None:
        """Only this call gives a prompt's order. The keys of a store job are a set."""
        if prompt := tuple(keys):
            group = prompt[0][-4:]
            self._requests[req_context.req_id].prompts[group] = prompt

    def submit_store(self, job_metadata: Any) -> None:
        request = self._requests.get(job_metadata.req_context.req_id, _Request())
        future = self._writes.submit(self._write, self._pages_of(job_metadata),
                                     list(request.prompts.values()))
        self._jobs[future] = job_metadata

    def submit_load(self, job_metadata: Any) -> None:
        self._jobs[self._reads.submit(self._read, self._pages_of(job_metadata))] = job_metadata

    def get_finished_jobs(self) -> list[Any]:
        finished = [future for future in self._jobs if future.done()]
        return [self._finish(self._jobs.pop(future), future.result()) for future in finished]

    def has_pending_work(self) -> bool:
        return bool(self._jobs)

    def drain_jobs(self) -> None:
        wait(self._jobs)

    def shutdown(self) -> None:
        self._store.close()
        for threads in (self._lookups, self._reads, self._writes):
            threads.shutdown()

    def _pages_of(self, job: Any) -> dict[bytes, Page]:
        slots = job.chunk_ids if hasattr(job, "chunk_ids") else job.block_ids
        return {key: [(self._base + int(slot) * self._page_bytes, self._page_bytes)]
                for key, slot in zip(job.keys, slots)}

    def _finish(self, job: Any, failed: set[bytes]) -> Any:
        result = JobResult(job_id=job.job_id, success=not failed)
        if failed and job.is_promotion:
            # A request that is still told of a hit would ask for the same load for ever.
            for request in self._requests.values():
                request.lookups.update(dict.fromkeys(request.lookups.keys() & failed, _ABSENT))
            if hasattr(result, "successful_keys"):
                result.successful_keys = [key for key in job.keys if key not in failed] or None
        return result

    # The rest runs on the tier's own threads.

    def _answer(self, lookup: _Lookup) -> None:
        found = self._store.exists(_names(lookup.keys))
        lookup.present = frozenset(itertools.compress(lookup.keys, found))

    def _read(self, pages: dict[bytes, Page]) -> set[bytes]:
        filled = self._store.get(_names(pages), list(pages.values()))
        return {key for key, hit in zip(pages, filled) if not hit}

    def _write(self, pages: dict[bytes, Page], prompts: list[tuple[bytes, ...]]) -> set[bytes]:
        """Writes each run of a prompt as a chain, and then the pages that are in no prompt."""
        failed: set[bytes] = set()
        for prompt in prompts:
            before = None
            for in_job, keys in itertools.groupby(prompt, pages.__contains__):
                run = list(keys)
                if in_job and not self._store.put(_names(run), [pages.pop(key) for key in run],
                                                  chain=True, after=before):
                    failed.update(run)
                before = run[-1].hex()
        if pages and not self._store.put(_names(pages), list(pages.values())):
            failed.update(pages)
        return failed


def _names(keys: Iterable[bytes]) -> list[str]:
    return [key.hex() for key in keys]


def _shape(config: Any, page_bytes: int) -> dict[str, object]:
    """A page holds all ranks side by side, so their numbers matter but no rank does."""
    parallel = config.parallel
    return {
        "model": config.model.name,
        "dtype": str(config.model.dtype),
        "tokens_per_hash": config.cache.tokens_per_hash,
        "blocks_per_chunk": config.cache.blocks_per_chunk,
        "groups": [[group.tokens_per_block, *group.layer_names] for group in config.groups],
        "ranks": [parallel.tp_size, parallel.pp_size, parallel.pcp_size, parallel.dcp_size],
        "page_bytes": page_bytes,
        # Not every release has these.
        "layout": [str(getattr(config, name, None))
                   for name in ("kv_cache_layout", "canonical_layout", "replicated_layout")]}
