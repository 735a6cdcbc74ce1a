"""Stand-ins for SGLang, LMCache and vLLM, which call the connectors as those do.

Each has `store(prompt, start)`, which writes a prompt's pages from `start` on, and `fetch(prompt)`,
which checks the pages that it is given and counts them. One thread may store while another fetches.
A prompt is a list with a number for each page.
"""

import ctypes
import dataclasses
import enum
import hashlib
import importlib
import itertools
import random
import select
import sys
import threading
import time
import types
from concurrent.futures import Future, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
from support import PATIENCE

SLOTS = 160  # The most pages in a prompt. A pool has as many for storing, and again for fetching.
PAGE_TOKENS = 4
LAYERS = 2


@dataclasses.dataclass(frozen=True)
class Model:
    name: str = "org/model"
    dtype: str = "float16"
    page_bytes: int = 32 << 10
    page_tokens: int = PAGE_TOKENS
    tp_size: int = 1
    pp_size: int = 1
    # Only SGLang tells a connector the rest.
    tp_rank: int = 0
    pp_rank: int = 0
    is_mla: bool = False
    layout: str = "page_first"
    interface_v1: bool = True


def hashes_of(prompt):
    return [hashlib.sha256(repr(prompt[: n + 1]).encode()).hexdigest() for n in range(len(prompt))]


class Host:
    def __init__(self, model):
        self.model = model

    def pages_of(self, prompt):
        pages = (random.Random(key).randbytes(self.model.page_bytes) for key in hashes_of(prompt))
        return [np.frombuffer(page, np.uint8) for page in pages]

    def checked(self, prompt, pages):
        for page, expected in zip(pages, self.pages_of(prompt[: len(pages)]), strict=True):
            assert np.array_equal(page, expected)
        return len(pages)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()


def leading(flags):
    return sum(1 for _ in itertools.takewhile(bool, flags))


class SglangPool:
    """Its axes are K or V, then the layer and the page in the order of the layout."""

    def __init__(self, model):
        self.dtype = "uint8"
        self.device_pool = SimpleNamespace(dtype=model.dtype)
        self.layout = model.layout
        self.page_size = model.page_tokens
        axes = (LAYERS, 2 * SLOTS) if self.layout == "layer_first" else (2 * SLOTS, LAYERS)
        self.kv_buffer = np.zeros((2, *axes, model.page_bytes // 2 // LAYERS), np.uint8)

    def page(self, slot):
        return self.kv_buffer[np.s_[:, :, slot] if self.layout == "layer_first" else np.s_[:, slot]]

    def indices(self, slots):
        return np.add.outer(np.multiply(slots, self.page_size), range(self.page_size)).ravel()

    def get_page_buffer_meta(self, indices):
        pieces = []
        for slot in indices[:: self.page_size] // self.page_size:
            k, v = self.page(slot)
            pieces += itertools.chain(*zip(k, v)) if self.layout == "layer_first" else (k, v)
        return [piece.ctypes.data for piece in pieces], [piece.nbytes for piece in pieces]


def sglang_options(model, settings):
    return {
        "backend_name": "leasekv",
        "module_path": "leasekv.integrations.sglang",
        "class_name": "Storage",
        "interface_v1": int(model.interface_v1),
        "leasekv": settings,
    }


class Sglang(Host):
    BATCH = 128

    def __init__(self, model, settings):
        super().__init__(model)
        config = SimpleNamespace(
            model_name=model.name,
            is_mla_model=model.is_mla,
            tp_rank=model.tp_rank,
            tp_size=model.tp_size,
            pp_rank=model.pp_rank,
            pp_size=model.pp_size,
            attn_cp_rank=0,
            attn_cp_size=1,
            extra_config=sglang_options(model, settings),
        )
        self.pool = SglangPool(model)
        self.storage = importlib.import_module("leasekv.integrations.sglang").Storage(config, {})
        self.storage.register_mem_pool_host(self.pool)
        self.threads = {name: ThreadPoolExecutor(1) for name in ("prefetch", "io", "backup")}

    def call(self, thread, method, *arguments):
        return self.threads[thread].submit(method, *arguments).result(PATIENCE)

    def store(self, prompt, start=0):
        keys = hashes_of(prompt)
        for slot, page in enumerate(self.pages_of(prompt)):
            self.pool.page(slot).flat = page
        prefix_keys = keys[:start]
        for first in range(start, len(keys), self.BATCH):
            batch = keys[first:][: self.BATCH]
            if not self.set_batch(batch, range(first, first + len(batch)), prefix_keys):
                break
            if prefix_keys:
                prefix_keys += batch

    def set_batch(self, keys, slots, prefix_keys):
        if not self.model.interface_v1:
            tensors = [self.pool.page(slot).flatten() for slot in slots]
            return self.call("backup", self.storage.batch_set, keys, tensors)
        indices, info = self.pool.indices(slots), SimpleNamespace(prefix_keys=prefix_keys)
        stored = self.call("backup", self.storage.batch_set_v1, keys, indices, info)
        assert len(stored) == len(keys)
        return all(stored)

    def fetch(self, prompt):
        keys = hashes_of(prompt)
        info = SimpleNamespace(prefix_keys=None)
        keys = keys[: self.call("prefetch", self.storage.batch_exists, keys, info)]
        slots = range(2 * SLOTS - 1, SLOTS - 1, -1)[: len(keys)]
        for slot in slots:
            self.pool.page(slot).fill(0)
        if self.model.interface_v1:
            indices = self.pool.indices(slots)
            filled = self.call("io", self.storage.batch_get_v1, keys, indices, info)
            pages = [self.pool.page(slot).flatten() for slot in slots]
        else:
            tensors = [np.zeros(self.model.page_bytes, np.uint8) for _ in keys]
            pages = self.call("io", self.storage.batch_get, keys, tensors)
            filled = [page is not None for page in pages]
        assert len(filled) == len(keys)
        return self.checked(prompt, pages[: leading(filled)])

    def close(self):
        for thread in self.threads.values():
            thread.shutdown()
        self.storage.close()


class Lmcache(Host):
    def __init__(self, model, settings):
        super().__init__(model)
        module = importlib.import_module("leasekv.integrations.lmcache")
        self.connector = module.Connector(**settings)
        self.lock = threading.Lock()
        self.pending = {}
        self.stopping = False
        self.drainer = ThreadPoolExecutor(1)
        self.draining = self.drainer.submit(self.drain)

    def drain(self):
        while not self.stopping:
            if select.select([self.connector.event_fd()], [], [], 0.01)[0]:
                completions = self.connector.drain_completions()
                assert completions, "the descriptor was readable for nothing"
                with self.lock:
                    for batch, *result in completions:
                        self.pending.pop(batch).set_result(result)

    def submit(self, verb, *arguments):
        """Returns a future of `ok`, the error's text, and the results for each key."""
        with self.lock:
            batch = getattr(self.connector, "submit_batch_" + verb)(*arguments)
            return self.pending.setdefault(batch, Future())

    def keys_of(self, prompt):
        return [f"{self.model.name}@{self.model.tp_rank:08x}@0@{key}" for key in hashes_of(prompt)]

    def view_of(self, array):
        return memoryview((ctypes.c_ubyte * array.nbytes).from_buffer(array))

    def store(self, prompt, start=0):
        views = [self.view_of(page.copy()) for page in self.pages_of(prompt)]
        self.submit("set", self.keys_of(prompt)[start:], views[start:]).result(PATIENCE)

    def fetch(self, prompt):
        keys = self.keys_of(prompt)
        ok, _, found = self.submit("exists", keys).result(PATIENCE)
        keys = keys[: leading(found) if ok else 0]
        pages = np.zeros((len(keys), self.model.page_bytes), np.uint8)
        ok, _, filled = self.submit("get", keys, list(map(self.view_of, pages))).result(PATIENCE)
        if filled is None:
            filled = [ok] * len(keys)
        return self.checked(prompt, pages[: leading(filled)])

    def close(self):
        self.stopping = True
        self.draining.result(PATIENCE)
        self.drainer.shutdown()
        self.connector.close()


def stand_in_for_vllm():
    """Makes the modules that the tier imports."""

    class SecondaryTierManager:
        def __init__(self, offloading_spec, primary_kv_view, tier_type, backpressure_detector=None):
            self.bp_detector = backpressure_detector

    tiers = {}
    factory = SimpleNamespace(tiers=tiers, register_tier=lambda name, *at: tiers.update({name: at}))
    contents = {
        "base": {
            "LookupResult": enum.Enum("LookupResult", "MISS HIT RETRY"),
            "RequestOffloadingContext": object,
        },
        "tiering.base": {
            "JobResult": dataclasses.make_dataclass("JobResult", ["job_id", "success"]),
            "SecondaryTierManager": SecondaryTierManager,
        },
        "tiering.factory": {"SecondaryTierFactory": factory},
        "tiering.spec": {"TieringOffloadingSpec": object},
    }
    for name, members in contents.items():
        module = sys.modules["vllm.v1.kv_offload." + name] = types.ModuleType(name)
        vars(module).update(members)


def vllm_keys(prompt, group=0):
    return [bytes.fromhex(key) + group.to_bytes(4, "big") for key in hashes_of(prompt)]


def vllm_config(model):
    return {
        "model": {"name": model.name, "dtype": model.dtype},
        "cache": {"tokens_per_hash": model.page_tokens, "blocks_per_chunk": 1},
        "parallel": {
            "tp_size": model.tp_size,
            "pp_size": model.pp_size,
            "pcp_size": 1,
            "dcp_size": 1,
        },
    }


class Scheduled(Host):
    """A host with one thread, which works in steps."""

    def __init__(self, model):
        super().__init__(model)
        self.scheduler = threading.Lock()
        self.request_ids = map(str, itertools.count())

    def step_until(self, step):
        """Returns the first result that is not None."""
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            with self.scheduler:
                result = step()
                self.end_step()
            if result is not None:
                return result
            time.sleep(0.001)
        raise AssertionError("the request was deferred for ever")


class Vllm(Scheduled):
    def __init__(self, model, settings):
        super().__init__(model)
        config = SimpleNamespace(
            groups=[SimpleNamespace(tokens_per_block=model.page_tokens, layer_names=("layer",))],
            **{name: SimpleNamespace(**fields) for name, fields in vllm_config(model).items()},
        )
        self.pool = np.zeros((2 * SLOTS, model.page_bytes), np.uint8)
        self.view = memoryview(self.pool)
        self.tier = importlib.import_module("leasekv.integrations.vllm").Tier(
            offloading_spec=SimpleNamespace(config=config),
            primary_kv_view=self.view,
            tier_type="leasekv",
            **settings,
        )
        self.job_ids = itertools.count()
        self.results = {}

    def end_step(self):
        for result in self.tier.get_finished_jobs():
            assert result.job_id not in self.results
            self.results[result.job_id] = result
        self.tier.on_schedule_end(None)

    def new_request(self):
        request = SimpleNamespace(req_id=next(self.request_ids))
        self.step_until(lambda: self.tier.on_new_request(request))
        return request

    def submit(self, request, slots, is_promotion, slots_field="block_ids"):
        """`slots` has a slot for each key. Returns the job's id."""
        keys = set(slots)
        job = SimpleNamespace(
            job_id=next(self.job_ids), keys=keys, is_promotion=is_promotion, req_context=request
        )
        setattr(job, slots_field, np.array([slots[key] for key in keys]))
        with self.scheduler:
            (self.tier.submit_load if is_promotion else self.tier.submit_store)(job)
        return job.job_id

    def result_of(self, job_id):
        return self.step_until(lambda: self.results.get(job_id))

    def hits(self, request, keys):
        def step():
            answers = (self.tier.lookup(key, request).name for key in keys)
            before_miss = list(itertools.takewhile("MISS".__ne__, answers))
            return None if "RETRY" in before_miss else len(before_miss)

        return self.step_until(step)

    def store(self, prompt, start=0):
        request, keys = self.new_request(), vllm_keys(prompt)
        self.pool[: len(keys)] = self.pages_of(prompt)
        with self.scheduler:
            self.tier.touch(keys, request)
        job_id = self.submit(request, dict(zip(keys[start:], range(start, SLOTS))), False)
        with self.scheduler:
            self.tier.on_request_finished(request)
        self.result_of(job_id)

    def fetch(self, prompt):
        request, keys = self.new_request(), vllm_keys(prompt)
        while count := self.hits(request, keys):
            self.pool[SLOTS:][:count] = 0
            slots = dict(zip(keys[:count], itertools.count(SLOTS)))
            if self.result_of(self.submit(request, slots, True)).success:
                break
            assert self.hits(request, keys) < count, "the same load would be tried for ever"
        with self.scheduler:
            self.tier.on_request_finished(request)
        return self.checked(prompt, self.pool[SLOTS:][:count])

    def close(self):
        self.tier.shutdown()
        self.view.release()
