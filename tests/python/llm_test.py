"""The connectors for LLM servers.

With LEASEKV_REAL_HOSTS=1, and checkouts of SGLang and vLLM on PYTHONPATH, their own code makes the
calls, except in the tests that name a stand-in from llm_hosts.
"""

import contextlib
import dataclasses
import os
import select
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import leasekv
import llm_hosts
import numpy as np
import pytest
from leasekv.integrations import _pages
from llm_hosts import SLOTS, Lmcache, Model, hashes_of, vllm_keys
from support import PATIENCE, Server, eventually, free_port, run

if os.environ.get("LEASEKV_REAL_HOSTS"):
    from llm_real_hosts import Sglang, Vllm
else:
    from llm_hosts import Sglang, Vllm

    llm_hosts.stand_in_for_vllm()

PROMPT = list(range(8))
IMPATIENT = 0.2  # A timeout for tests that wait one out. They retry whatever has to succeed.


def hosts(*kinds):
    return pytest.mark.parametrize("host", kinds, ids=lambda kind: kind.__name__)


every_host = hosts(Sglang, Lmcache, Vllm)


@pytest.fixture(scope="module")
def shared_server():
    with Server("--memory=64MiB") as server:
        yield server


@pytest.fixture
def client(shared_server):
    with leasekv.Client(shared_server.address, timeout=PATIENCE) as client:
        client.flush()
        yield client


@pytest.fixture
def start(shared_server, client, monkeypatch):
    """Starts a host, by default with an empty server."""
    monkeypatch.delenv("LEASEKV_TOKEN", raising=False)
    with contextlib.ExitStack() as started:

        def start(host, model=Model(), **settings):
            defaults = {"address": shared_server.address, "timeout": PATIENCE}
            return started.enter_context(host(model, defaults | settings))

        yield start


@pytest.fixture
def writes(monkeypatch):
    """Each key that is written, in order, with the key that it follows."""
    parents = {}
    put_many_from = _pages.Client.put_many_from

    def spy(client, items, *, after, chain):
        items = list(items)
        put_many_from(client, items, after=after, chain=chain)
        for key, _ in items:
            assert key not in parents, "a page was sent twice"
            parents[key], after = after, key if chain else after

    monkeypatch.setattr(_pages.Client, "put_many_from", spy)
    return parents


def before_next_read(monkeypatch, action):
    get = _pages.PageStore.get
    actions = [action]

    def hooked(*arguments):
        while actions:
            actions.pop()()
        return get(*arguments)

    monkeypatch.setattr(_pages.PageStore, "get", hooked)


def store_and_name_last(host, client, prompt):
    """Stores the prompt, and returns the server's key for its last page."""
    host.store(prompt[:-1])
    earlier = set(client.keys())
    host.store(prompt, len(prompt) - 1)
    [last] = set(client.keys()) - earlier
    return last


def serves(host, prompt):
    host.store(prompt)
    return host.fetch(prompt) == len(prompt)


@every_host
@pytest.mark.parametrize("transport", ["shm", "tcp"])
def test_another_instance_gets_the_shared_prefix(start, client, host, transport):
    writer, reader = start(host, transport=transport), start(host, transport=transport)
    assert reader.fetch(PROMPT) == 0
    writer.store(PROMPT)
    assert reader.fetch(PROMPT) == len(PROMPT)
    assert reader.fetch(PROMPT[:5] + [77, 78]) == 5
    assert reader.fetch([77] + PROMPT) == 0
    assert list(map(len, client.get_many(client.keys()))) == [Model.page_bytes] * len(PROMPT)


@hosts(Sglang, Vllm)
def test_the_pool_is_registered_even_while_the_server_is_down(start, monkeypatch, host):
    register, pools = _pages.Client.register, []
    monkeypatch.setattr(_pages.Client, "register", lambda *call: pools.append(register(*call)))
    start(host, address=f"127.0.0.1:{free_port()}", timeout=IMPATIENT)
    assert pools


@every_host
def test_reads_and_writes_at_once(start, host):
    host = start(host)
    prompts = [[number] * 6 for number in range(20)]
    host.store(PROMPT)
    with ThreadPoolExecutor(1) as thread:
        storing = thread.submit(lambda: [host.store(prompt) for prompt in prompts])
        for prompt in prompts:
            assert host.fetch(PROMPT) == len(PROMPT)
            host.fetch(prompt)  # Any part of it may be there, but must be right.
        storing.result()
    assert [host.fetch(prompt) for prompt in prompts] == [6] * len(prompts)


@every_host
def test_models_and_namespaces_are_kept_apart(start, host):
    start(host).store(PROMPT)
    assert start(host, namespace="new weights").fetch(PROMPT) == 0
    assert start(host, Model(name="org/other")).fetch(PROMPT) == 0
    assert start(host).fetch(PROMPT) == len(PROMPT)


@pytest.mark.parametrize(
    "host, change",
    [
        *((host, {"dtype": "float8_e5m2"}) for host in (Sglang, Vllm)),
        *((host, {"page_tokens": 8}) for host in (Sglang, Vllm)),
        *((host, {"tp_size": 4}) for host in (Sglang, Vllm)),
        *((host, {"pp_size": 4}) for host in (Sglang, Vllm)),
        (Sglang, {"tp_rank": 1}),
        (Sglang, {"pp_rank": 1}),
        (Sglang, {"layout": "page_head"}),
        (Sglang, {"interface_v1": False}),
    ],
)
def test_pages_of_one_size_but_another_shape_are_kept_apart(start, client, host, change):
    model = Model(dtype="float8_e4m3fn", tp_size=2, pp_size=2)
    start(host, model).store(PROMPT)
    other = start(host, dataclasses.replace(model, **change))
    assert other.fetch(PROMPT) == 0
    assert serves(other, PROMPT)
    assert len(client.keys()) == 2 * len(PROMPT)


@every_host
def test_a_page_that_vanishes_after_the_lookup_is_a_miss(start, client, monkeypatch, host):
    host = start(host)
    fifth = store_and_name_last(host, client, PROMPT[:5])
    host.store(PROMPT, 5)
    before_next_read(monkeypatch, lambda: client.delete(fifth))
    assert host.fetch(PROMPT) == 4
    assert serves(host, PROMPT)


@every_host
@pytest.mark.parametrize("size", [0, Model.page_bytes - 1, Model.page_bytes + 1])
def test_a_value_of_the_wrong_size_is_a_miss_and_is_replaced(start, client, host, size):
    host = start(host)
    fifth = store_and_name_last(host, client, PROMPT[:5])
    host.store(PROMPT, 5)
    client.set(fifth, bytes(size))
    assert host.fetch(PROMPT) == 4
    assert not client.exists(fifth)
    assert serves(host, PROMPT)


@hosts(Sglang, Vllm)
@pytest.mark.parametrize("starts", [[0], [0, 3], [0, SLOTS - 1]])
def test_each_page_follows_the_one_before_it(start, client, writes, host, starts):
    host, prompt = start(host), list(range(SLOTS))
    for first, end in zip(starts, starts[1:] + [SLOTS]):
        host.store(prompt[:end], first)
    assert list(writes.values()) == [None, *writes][:SLOTS]
    client.delete(list(writes)[100])
    assert host.fetch(prompt) == 100  # So they were written in the prompt's order.


@hosts(Sglang, Vllm)
def test_a_known_head_is_not_sent_again_and_a_new_prompt_follows_nothing(start, writes, host):
    host = start(host)
    for prompt in (PROMPT[:2], PROMPT[:3], [77]):
        host.store(prompt)
    first, second, _, _ = writes
    assert list(writes.values()) == [None, first, second, None]


@every_host
def test_a_full_server_evicts(start, host):
    prompts = [[number] * 8 for number in range(32)]
    with Server("--memory=4MiB") as server:
        instance = start(host, address=server.address)
        for prompt in prompts:
            instance.store(prompt)
        usable = sum(map(instance.fetch, prompts))
        assert 0 < usable < 8 * len(prompts)
        if host is not Lmcache:  # It gives no order.
            with leasekv.Client(server.address, timeout=PATIENCE) as client:
                assert len(client.keys()) <= usable, "a tail has outlived its head"
        assert eventually(lambda: serves(instance, [77]))


@every_host
def test_a_page_that_cannot_fit_is_a_miss(start, caplog, host):
    with Server("--memory=1MiB") as server:
        assert not serves(start(host, Model(page_bytes=1 << 20), address=server.address), [1])
    assert f"leasekv at {server.address}" in caplog.text


@every_host
def test_a_server_that_is_down_at_the_start_is_found_later(start, caplog, host):
    port = free_port()
    host = start(host, address=f"127.0.0.1:{port}", timeout=IMPATIENT)
    assert f"leasekv at 127.0.0.1:{port}" in caplog.text
    assert not serves(host, PROMPT)
    with Server(f"--port={port}"):
        assert eventually(lambda: serves(host, PROMPT))


def test_a_server_that_is_killed_and_restarted(start):
    """The hosts share a test, since a server that replaces another waits for two seconds."""
    flag = f"--port={free_port()}"
    with Server(flag) as server:
        instances = [
            start(host, address=server.address, transport=transport, timeout=IMPATIENT)
            for host in (Sglang, Lmcache, Vllm)
            for transport in ("shm", "tcp")
        ]
        for host in instances:
            eventually(lambda: serves(host, PROMPT))
        server.process.kill()
    with ThreadPoolExecutor(len(instances)) as threads:
        assert not any(threads.map(lambda host: serves(host, [77]), instances))
    assert [host.fetch(PROMPT) for host in instances] == [0] * len(instances)
    with Server(flag):
        for host in instances:
            assert eventually(lambda: serves(host, [78, 79]))
            assert host.fetch(PROMPT) == 0


@every_host
def test_a_server_that_dies_after_the_lookup_is_a_miss(start, monkeypatch, host):
    with Server() as server:
        host = start(host, address=server.address, transport="tcp", timeout=IMPATIENT)
        eventually(lambda: serves(host, PROMPT))
        before_next_read(monkeypatch, lambda: (server.process.kill(), server.process.wait()))
        assert host.fetch(PROMPT) == 0


def test_an_outage_costs_one_timeout(start, shared_server, monkeypatch):
    host = start(llm_hosts.Sglang, transport="tcp", timeout=IMPATIENT)
    eventually(lambda: serves(host, PROMPT))
    with shared_server.frozen():
        assert host.fetch(PROMPT) == 0
        calls = []
        with monkeypatch.context() as patch:
            patch.setattr(_pages.Client, "longest_prefix", lambda *call: calls.append(call))
            assert not serves(host, PROMPT)
        assert not calls
    assert eventually(lambda: host.fetch(PROMPT) == len(PROMPT))


@every_host
def test_the_token_comes_from_a_file_or_the_environment(start, tmp_path, monkeypatch, caplog, host):
    file = tmp_path / "token"
    file.write_text("\nopen-sesame-0123456789\nthe-next-one-0123456789\n")
    with Server(f"--auth_token_file={file}") as server:
        assert serves(start(host, address=server.address, token_file=str(file)), PROMPT)
        monkeypatch.setenv("LEASEKV_TOKEN", "open-sesame-0123456789")
        assert start(host, address=server.address).fetch(PROMPT) == len(PROMPT)
        monkeypatch.setenv("LEASEKV_TOKEN", "wrong-sesame-0123456789")
        assert start(host, address=server.address).fetch(PROMPT) == 0
    assert "PermissionDenied" in caplog.text and "sesame" not in caplog.text


@hosts(llm_hosts.Sglang, Lmcache, llm_hosts.Vllm)
def test_a_bad_setting_stops_the_start(start, tmp_path, host):
    with pytest.raises(TypeError, match="auth_token"):
        start(host, auth_token="would be logged")
    with pytest.raises(ValueError, match="pigeon"):
        start(host, transport="pigeon")
    with pytest.raises(FileNotFoundError):
        start(host, token_file=str(tmp_path / "token"))
    (tmp_path / "token").touch()
    with pytest.raises(ValueError, match="empty"):
        start(host, token_file=str(tmp_path / "token"))


def test_the_package_imports_no_host():
    check = "import leasekv, sys; print({'sglang', 'lmcache', 'vllm', 'torch'} & set(sys.modules))"
    assert run(sys.executable, "-c", check).stdout == "set()\n"


@hosts(Sglang)
@pytest.mark.parametrize("interface_v1", [True, False])
@pytest.mark.parametrize("layout", ["layer_first", "page_first", "page_first_direct", "page_head"])
def test_sglang_layouts(start, host, layout, interface_v1):
    model = Model(layout=layout, interface_v1=interface_v1, dtype="bfloat16")
    start(host, model).store(PROMPT)
    assert start(host, model).fetch(PROMPT) == len(PROMPT)


def test_sglang_mla_pages_serve_every_tp_rank(start):
    start(llm_hosts.Sglang, Model(is_mla=True, tp_size=2)).store(PROMPT)
    reader = start(llm_hosts.Sglang, Model(is_mla=True, tp_size=4, tp_rank=3))
    assert reader.fetch(PROMPT) == len(PROMPT)


def test_sglang_draft_pages_and_single_keys(start):
    storage = start(llm_hosts.Sglang).storage
    key, page, into = hashes_of(PROMPT)[0] + ".draft", np.arange(100), np.zeros(100, int)
    assert not storage.exists(key) and storage.get(key, into) is None
    assert storage.set(key, page) and storage.exists(key)
    assert storage.get(key, into) is into and np.array_equal(into, page)
    assert storage.get_stats() is None


def test_sglang_clear_spares_other_keys(start, client):
    ours, theirs = start(llm_hosts.Sglang), start(llm_hosts.Sglang, namespace="default/sglang")
    ours.store(PROMPT)
    theirs.store(PROMPT)
    client.set("other", "value")
    ours.storage.clear()
    assert (ours.fetch(PROMPT), theirs.fetch(PROMPT)) == (0, len(PROMPT))
    assert client.exists("other")


def test_sglang_refuses_extra_pools(start):
    host = start(llm_hosts.Sglang)
    host.storage.register_mem_host_pool_v2(host.pool, "kv")
    with pytest.raises(leasekv.Unsupported, match="mamba"):
        host.storage.register_mem_host_pool_v2(host.pool, "mamba")
    entries = [SimpleNamespace(name=name, host_pool=host.pool) for name in ("kv", "swa")]
    with pytest.raises(leasekv.Unsupported, match="swa"):
        host.storage.register_mem_pool_host(SimpleNamespace(entries=entries))


def test_lmcache_results_for_each_key(start):
    host, page = start(Lmcache), memoryview(bytearray(b"page"))
    assert host.submit("set", ["a", "c"], [page, page]).result(PATIENCE) == [True, "", None]
    some = [True, "", [True, False, True]]
    assert host.submit("exists", list("abc")).result(PATIENCE) == some
    assert host.submit("get", list("abc"), [page] * 3).result(PATIENCE) == some
    assert host.submit("delete", list("abc")).result(PATIENCE) == some
    assert host.submit("exists", ["a"]).result(PATIENCE) == [True, "", [False]]
    assert host.submit("set", ["k" * 2000], [page]).result(PATIENCE) == [False, "not stored", None]
    assert not select.select([host.connector.event_fd()], [], [], 0)[0]


def test_lmcache_neither_submits_nor_close_wait_for_the_server(start, shared_server):
    host, page = start(Lmcache, transport="tcp", timeout=100 * PATIENCE), memoryview(bytearray(4))
    with shared_server.frozen():
        batches = [host.submit(verb, ["a"], [page]) for verb in ("set", "get") * 8]
        batches.append(host.submit("exists", ["a"]))
        host.close()
        assert not any(batch.done() for batch in batches)


def test_vllm_only_drain_jobs_waits_for_the_server(start, shared_server):
    host = start(llm_hosts.Vllm, transport="tcp")
    request, (first, second, third, *_) = host.new_request(), vllm_keys(PROMPT)
    with shared_server.frozen():
        store = host.submit(request, {first: 0}, is_promotion=False)
        load = host.submit(request, {second: 1}, is_promotion=True)
        for _ in range(2):
            assert host.tier.lookup(third, request).name == "RETRY"
            host.end_step()
        assert host.tier.has_pending_work() and not host.results
    host.tier.drain_jobs()
    finished = {result.job_id: result.success for result in host.tier.get_finished_jobs()}
    assert finished == {store: True, load: False}
    assert not host.tier.has_pending_work() and not host.tier.get_finished_jobs()


def test_vllm_retry_has_a_deadline(start):
    host = start(llm_hosts.Vllm, timeout=IMPATIENT)
    request = host.new_request()
    # The step never ends, so the question is never even sent.
    assert eventually(lambda: host.tier.lookup(vllm_keys(PROMPT)[0], request).name == "MISS")


def test_vllm_a_failed_load_is_a_miss_for_every_request(start, client):
    host, keys = start(llm_hosts.Vllm), vllm_keys(PROMPT)
    host.store(PROMPT)
    requests = host.new_request(), host.new_request()
    assert [host.hits(request, keys) for request in requests] == [len(keys)] * 2
    client.flush()
    assert not host.result_of(host.submit(requests[0], {keys[0]: 0}, is_promotion=True)).success
    assert [host.tier.lookup(keys[0], request).name for request in requests] == ["MISS"] * 2


def test_vllm_chains_each_group_of_layers_and_stores_keys_of_unknown_order(start, writes):
    host = start(llm_hosts.Vllm)
    request, groups = host.new_request(), [vllm_keys(PROMPT, group) for group in range(3)]
    host.tier.touch(groups[0], request)
    host.tier.touch(groups[1], request)
    parents = {groups[0][n]: groups[0][n - 1] for n in (1, 2, 5)}
    parents |= {groups[1][0]: None, groups[1][1]: groups[1][0], groups[2][4]: None}
    assert host.result_of(host.submit(request, dict.fromkeys(parents, 0), False)).success

    def key_of(name):
        return name and bytes.fromhex(name.rpartition("/")[2])

    assert {key_of(name): key_of(parent) for name, parent in writes.items()} == parents


def test_vllm_later_interface(start, monkeypatch):
    """It has chunk_ids, a backpressure detector, and loads that succeed in part."""
    host, keys = start(llm_hosts.Vllm), vllm_keys(PROMPT)
    host.store(PROMPT[:2])
    module = sys.modules["leasekv.integrations.vllm"]
    monkeypatch.setattr(module, "JobResult", lambda **f: SimpleNamespace(successful_keys=None, **f))
    monkeypatch.setattr(
        module.SecondaryTierManager, "__init__", lambda tier, *_, **given: vars(tier).update(given)
    )
    later = start(llm_hosts.Vllm, backpressure_detector="detector")
    job_id = later.submit(later.new_request(), dict(zip(keys, range(3))), True, "chunk_ids")
    result = later.result_of(job_id)
    assert not result.success and set(result.successful_keys) == set(keys[:2])
    assert later.checked(PROMPT, later.pool[:2]) == 2
    assert later.tier.backpressure_detector == "detector"
