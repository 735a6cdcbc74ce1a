"""One process stores a transformer's KV pages, and a second continues the prompt from them.

    python3 examples/llm_pages.py [HOST:PORT]

It needs PyTorch and transformers 5, but no GPU and no download: the weights are random.
"""

import hashlib
import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import leasekv
import torch  # type: ignore[import]
import transformers  # type: ignore[import]

LAYERS, KV_HEADS, HEAD_SIZE, PAGE_TOKENS = 4, 2, 32, 16
DOCUMENT = [7 * number % 1000 for number in range(16 * PAGE_TOKENS)]
QUESTION = [3, 1, 4, 1, 5]
Logits = list[list[float]]


def make_model() -> Any:
    torch.manual_seed(0)  # So every process has the same weights.
    torch.set_num_threads(1)  # And adds in the same order.
    torch.set_grad_enabled(False)
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(
        vocab_size=1000, hidden_size=256, intermediate_size=512, num_hidden_layers=LAYERS,
        num_attention_heads=8, num_key_value_heads=KV_HEADS, head_dim=HEAD_SIZE)).eval()


def page_keys(tokens: list[int]) -> list[str]:
    """A page depends on the model and on every token up to its end."""
    return ["llm/example/" + hashlib.sha256(repr(tokens[:end]).encode()).hexdigest()
            for end in range(PAGE_TOKENS, len(tokens) + 1, PAGE_TOKENS)]


def answer(model: Any, cache: Any) -> Logits:
    logits: Logits = model(torch.tensor([QUESTION]), past_key_values=cache).logits[0].tolist()
    return logits


def compute_and_store(address: str) -> Logits:
    model = make_model()
    cache = model(torch.tensor([DOCUMENT]), use_cache=True).past_key_values
    # The axes are the layer, K or V, the head, the token and the channel.
    kv = torch.stack([torch.cat([layer.keys, layer.values]) for layer in cache.layers])
    pages = [page.contiguous() for page in kv.split(PAGE_TOKENS, dim=3)]
    with leasekv.Client(address) as client:
        client.put_many_from(zip(page_keys(DOCUMENT), pages), chain=True)
    print(f"The first process computed and stored {len(pages)} pages.", flush=True)
    return answer(model, cache)


def fetch_and_continue(address: str) -> Logits:
    keys = page_keys(DOCUMENT)
    pages = torch.empty(len(keys), LAYERS, 2, KV_HEADS, PAGE_TOKENS, HEAD_SIZE)
    with leasekv.Client(address) as client:
        if client.get_rows_into(keys, pages) != [page.nbytes for page in pages]:
            sys.exit("A page was evicted. A real server would compute the prompt from there on.")
        print(f"The second fetched {len(keys)} pages over {client.transport}.", flush=True)
    cache = transformers.DynamicCache()
    for layer, (k, v) in enumerate(torch.cat(list(pages), dim=3)):
        cache.update(k[None], v[None], layer)
    return answer(make_model(), cache)


def in_new_process(work: Callable[[str], Logits], address: str) -> Logits:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(work, address).result()


def main() -> None:
    address = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:7411"
    computed = in_new_process(compute_and_store, address)
    if in_new_process(fetch_and_continue, address) != computed:
        sys.exit("The logits DIFFER.")
    print("The logits are identical.")


if __name__ == "__main__":
    main()
