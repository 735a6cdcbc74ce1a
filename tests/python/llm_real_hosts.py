"""The hosts of llm_hosts.py, with their own loaders, pools and callers. It needs no GPU."""

import contextlib
import uuid
from types import SimpleNamespace
from unittest import mock

import numpy as np
import torch
from llm_hosts import LAYERS, SLOTS, Host, Scheduled, sglang_options, vllm_config, vllm_keys
from sglang.srt.managers import cache_controller
from sglang.srt.mem_cache.memory_pool import MHATokenToKVPool
from sglang.srt.mem_cache.memory_pool_host import MHATokenToKVPoolHost
from sglang.srt.mem_cache.utils import get_hash_str
from support import PATIENCE, eventually
from vllm.v1.kv_offload import base, config
from vllm.v1.kv_offload.factory import OffloadingSpecFactory


class Sglang(Host):
    """A HiCacheController with its three threads, as the only rank."""

    def __init__(self, model, settings):
        super().__init__(model)
        dtype = getattr(torch, model.dtype)
        self.tokens = model.page_tokens
        device_pool = MHATokenToKVPool(
            size=self.tokens,
            page_size=self.tokens,
            dtype=dtype,
            head_num=1,
            head_dim=model.page_bytes // (2 * LAYERS * self.tokens * dtype.itemsize),
            layer_num=LAYERS,
            device="cpu",
            enable_memory_saver=False,
            enable_alt_stream=False,
        )
        self.pool = MHATokenToKVPoolHost(
            device_pool, 2 * SLOTS, 0, self.tokens, model.layout, pin_memory=False
        )
        with (
            mock.patch.multiple(
                cache_controller,
                get_tensor_model_parallel_rank=lambda: model.tp_rank,
                get_tensor_model_parallel_world_size=lambda: model.tp_size,
                is_dp_attention_enabled=lambda: False,
            ),
            mock.patch("torch.distributed.get_world_size", return_value=1),
        ):
            self.controller = cache_controller.HiCacheController(
                SimpleNamespace(get_kvcache=lambda: device_pool),
                self.pool,
                self.tokens,
                tp_group=None,
                load_cache_event=None,
                storage_backend="dynamic",
                prefetch_threshold=1,
                model_name=model.name,
                storage_backend_extra_config=sglang_options(model, settings),
                pp_rank=model.pp_rank,
                pp_size=model.pp_size,
            )

    def tokens_of(self, prompt):
        return [number for number in prompt for _ in range(self.tokens)]

    def store(self, prompt, start=0):
        keys = []
        for slot, page in enumerate(self.pages_of(prompt)):
            keys.append(get_hash_str(self.tokens_of([prompt[slot]]), keys[-1] if keys else None))
            flat = torch.from_numpy(page.copy()).view(self.pool.dtype)
            self.pool.set_from_flat_data_page(slot * self.tokens, flat)
        indices = torch.arange(start * self.tokens, len(prompt) * self.tokens)
        self.controller.write_storage(
            indices, self.tokens_of(prompt[start:]), keys[start:], keys[:start]
        )
        self.controller.ack_backup_queue.get(timeout=PATIENCE)

    def fetch(self, prompt):
        indices = torch.arange(len(prompt) * self.tokens) + SLOTS * self.tokens
        firsts = indices[:: self.tokens].tolist()
        for first in firsts:
            self.pool.set_from_flat_data_page(first, self.pool.get_dummy_flat_data_page())
        operation = self.controller.prefetch("request", indices, self.tokens_of(prompt))
        # Each page ends up either loaded or released.
        freed = self.controller.host_mem_release_queue
        eventually(lambda: operation.completed_tokens // self.tokens + freed.qsize() == len(prompt))
        freed.queue.clear()
        loaded = firsts[: operation.completed_tokens // self.tokens]
        return self.checked(prompt, [self.pool.get_data_page(n).view(torch.uint8) for n in loaded])

    def close(self):
        controller = self.controller
        threads = controller.prefetch_thread, controller.backup_thread
        assert all(thread.is_alive() for thread in (*threads, controller.prefetch_io_aux_thread))
        controller.detach_storage_backend()


class Vllm(Scheduled):
    """Two TieringOffloadingManagers, so that no fetch is served by the memory of a store."""

    def __init__(self, model, settings):
        super().__init__(model)
        self.writer, self.reader = self.manager(settings), self.manager(settings)

    def manager(self, settings):
        fields = vllm_config(self.model)
        ranks = self.model.tp_size * self.model.pp_size
        spec = OffloadingSpecFactory.create_spec(
            config.OffloadingConfig(
                groups=(config.OffloadingGroupConfig(self.model.page_tokens, ("layer",)),),
                worker_kv_bytes_per_block=self.model.page_bytes // ranks,
                enable_kv_cache_events=False,
                extra_config={
                    "spec_name": "Spec",
                    "spec_module_path": "leasekv.integrations.vllm",
                    "cpu_bytes_to_use": SLOTS * self.model.page_bytes,
                    "secondary_tiers": [{"type": "leasekv", **settings}],
                },
                engine_id=uuid.uuid4().hex,
                model=config.OffloadingModelConfig(**fields["model"]),
                cache=config.OffloadingCacheConfig(**fields["cache"]),
                parallel=config.OffloadingParallelConfig(
                    rank=0,
                    world_size=ranks,
                    data_parallel_index=0,
                    is_parallelism_agnostic=False,
                    **fields["parallel"],
                ),
            )
        )
        return spec.get_manager()

    def end_step(self):
        for manager in (self.writer, self.reader):
            manager.on_schedule_end(base.ScheduleEndContext((), ()))

    @contextlib.contextmanager
    def request(self, manager):
        request = base.ReqContext(next(self.request_ids))
        with self.scheduler:
            manager.reset_cache()
            manager.on_new_request(request)
        yield request, np.asarray(manager.primary_tier.get_kv_memoryview()).view(np.uint8)
        with self.scheduler:
            manager.on_request_finished(request)
        self.step_until(lambda: None if manager.has_pending_work() else True)

    def store(self, prompt, start=0):
        keys = vllm_keys(prompt)
        with self.request(self.writer) as (request, pool), self.scheduler:
            slots = self.writer.prepare_store(keys[start:], request).store_spec.block_ids
            self.writer.touch(keys, request)
            pool[slots] = self.pages_of(prompt)[start:]
            self.writer.complete_store(set(keys[start:]), request)

    def fetch(self, prompt):
        keys = vllm_keys(prompt)

        def step():
            answers = []
            for key in keys:
                if (answer := self.reader.lookup(key, request)) is base.LookupResult.MISS:
                    break
                answers.append(answer)
            return len(answers) if set(answers) <= {base.LookupResult.HIT} else None

        with self.request(self.reader) as (request, pool):
            pool[:] = 0
            hits = keys[: self.step_until(step)]
            with self.scheduler:
                pages = pool[self.reader.prepare_load(hits, request).block_ids]
                self.reader.complete_load(hits, request)
        return self.checked(prompt, pages)

    def close(self):
        self.writer.shutdown()
        self.reader.shutdown()
