"""A storage back end for SGLang's HiCache. See docs/llm.md."""

from collections.abc import Sequence
from typing import Any

from ..errors import Unsupported
from ._pages import Page, PageStore, Settings

try:
    from sglang.srt.mem_cache.hicache_storage import HiCacheStorage  # type: ignore[import]
except ModuleNotFoundError as error:
    if error.name != "sglang":
        raise
    HiCacheStorage = object  # Only SGLang's loader needs the base class.


class Storage(HiCacheStorage):  # type: ignore[misc]
    """Each rank has one. Its look-ups, reads and writes come from three threads at once."""

    def __init__(self, storage_config: Any, _arguments: object = None) -> None:
        self._config = storage_config
        self._options = storage_config.extra_config or {}
        self._settings = Settings(**self._options.get("leasekv", {}))
        self._store: PageStore | None = None
        # The last batch that was written: its list of prefix keys, and its last key.
        self._last_write: tuple[list[str] | None, str | None] = (None, None)

    def register_mem_pool_host(self, mem_pool_host: Any) -> None:
        for entry in getattr(mem_pool_host, "entries", ()):  # A group of pools.
            self.register_mem_host_pool_v2(entry.host_pool, entry.name)
        self.mem_pool_host = mem_pool_host
        self._store = PageStore(self._settings, "sglang", self._shape(), mem_pool_host.kv_buffer)

    def register_mem_host_pool_v2(self, host_pool: Any, host_pool_name: str) -> None:
        """Refuses at the start, since the calls for extra pools would raise on a host thread."""
        if host_pool_name != "kv":
            raise Unsupported(f"leasekv does not store this model's {host_pool_name} pool; start"
                              " SGLang without --hicache-storage-backend")

    def batch_exists(self, keys: Sequence[str], extra_info: Any = None) -> int:
        return self._pages.longest_prefix(keys)

    def batch_get_v1(self, keys: Sequence[str], host_indices: Any,
                     extra_info: Any = None) -> list[bool]:
        return self._pages.get(keys, self._pieces(len(keys), host_indices)) if keys else []

    def batch_set_v1(self, keys: Sequence[str], host_indices: Any,
                     extra_info: Any = None) -> list[bool]:
        if not keys:
            return []
        prefix_keys = extra_info.prefix_keys if extra_info else None
        stored = self._pages.put(keys, self._pieces(len(keys), host_indices), chain=True,
                                 after=self._key_before(prefix_keys))
        self._last_write = (prefix_keys, keys[-1])
        return [stored] * len(keys)

    # The host uses tensors without interface_v1, and always for a draft model's pages.

    def batch_get(self, keys: Sequence[str], target_locations: Sequence[Page],
                  target_sizes: object = None) -> list[Page | None]:
        filled = self._pages.get(keys, target_locations)
        return [tensor if hit else None for tensor, hit in zip(target_locations, filled)]

    def batch_set(self, keys: Sequence[str], values: Sequence[Page],
                  target_locations: object = None, target_sizes: object = None) -> bool:
        return self._pages.put(keys, values, chain=True)

    def get(self, key: str, target_location: Page, target_sizes: object = None) -> Page | None:
        return self.batch_get([key], [target_location])[0]

    def set(self, key: str, value: Page, target_location: object = None,
            target_sizes: object = None) -> bool:
        return self.batch_set([key], [value])

    def exists(self, key: str) -> bool:
        return self.batch_exists([key]) == 1

    def clear(self) -> None:
        self._pages.clear()

    def get_stats(self) -> None:
        return None

    def close(self) -> None:
        if self._store is not None:
            self._store.close()

    @property
    def _pages(self) -> PageStore:
        assert self._store is not None, "register_mem_pool_host comes first"
        return self._store

    def _shape(self) -> dict[str, object]:
        config, pool = self._config, self.mem_pool_host
        if hasattr(pool, "entries"):
            pool = pool.entries[0].host_pool
        return {
            "model": config.model_name,
            # The host pool's own dtype is uint8 for every kind of FP8.
            "dtype": str(getattr(pool, "device_pool", pool).dtype),
            "layout": pool.layout,
            "page_size": pool.page_size,
            # With layer_first, a tensor has a page's bytes in another order than its pieces do.
            "pieces": bool(self._options.get("interface_v1")),
            # With MLA, the first TP rank writes the pages that all of them read.
            "tp": None if config.is_mla_model else [config.tp_rank, config.tp_size],
            "pp": [config.pp_rank, config.pp_size],
            "cp": [config.attn_cp_rank, config.attn_cp_size]}

    def _pieces(self, page_count: int, host_indices: Any) -> list[Page]:
        pieces = list(zip(*self.mem_pool_host.get_page_buffer_meta(host_indices)))
        each = len(pieces) // page_count
        return [pieces[first:first + each] for first in range(0, len(pieces), each)]

    def _key_before(self, prefix_keys: list[str] | None) -> str | None:
        if prefix_keys:
            return prefix_keys[-1]
        # A write that starts at a prompt's head passes the same empty list with all its batches.
        last_list, last_key = self._last_write
        return last_key if prefix_keys is not None and prefix_keys is last_list else None
