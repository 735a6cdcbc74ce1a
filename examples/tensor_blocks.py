"""Stores and fetches blocks of tensors by prefix hash, as an LLM's KV cache does.

    python3 examples/tensor_blocks.py [HOST:PORT]

The tensors must be in host memory. GPU memory is not supported: copy through a pinned buffer.
"""

import hashlib
import sys

import leasekv
import numpy as np
import numpy.typing as npt

BLOCK_TOKENS = 16
BLOCK_SHAPE = (2, 4, BLOCK_TOKENS, 256)  # Keys and values, layers, tokens, channels.
Blocks = npt.NDArray[np.float16]


def block_keys(tokens: list[int]) -> list[str]:
    """A block depends on every token before it, so its key is a hash of the whole prefix."""
    prefix = hashlib.sha256(b"example-model")
    keys = []
    for end in range(BLOCK_TOKENS, len(tokens) + 1, BLOCK_TOKENS):
        prefix.update(np.array(tokens[end - BLOCK_TOKENS:end], np.uint32).tobytes())
        keys.append("block/" + prefix.hexdigest())
    return keys


def compute_block(tokens: list[int], number: int) -> Blocks:
    """Stands for the model."""
    random = np.random.default_rng(tokens[:(number + 1) * BLOCK_TOKENS])
    return random.random(BLOCK_SHAPE).astype(np.float16)


def prefill(client: leasekv.Client, tokens: list[int], blocks: Blocks) -> int:
    """Fills `blocks` for the prompt, and returns how many came from the cache."""
    keys = block_keys(tokens)
    # The lease keeps the blocks from eviction between this question and the fetch.
    cached = client.longest_prefix(keys, lease_for=5)
    sizes = client.get_rows_into(keys[:cached], blocks[:cached])
    if None in sizes:  # Someone deleted one.
        cached = sizes.index(None)
    for number in range(cached, len(keys)):
        blocks[number] = compute_block(tokens, number)
    client.put_many_from(zip(keys[cached:], blocks[cached:]))
    return cached


def main() -> None:
    instructions = list(range(6 * BLOCK_TOKENS))
    blocks = np.zeros((8, *BLOCK_SHAPE), np.float16)
    with leasekv.Client(*sys.argv[1:2]) as client:
        client.register(blocks)  # Over RDMA the card then fills it with no copy.
        for question in (1001, 1002):
            prompt = instructions + [question] * 2 * BLOCK_TOKENS
            blocks[:] = 0
            cached = prefill(client, prompt, blocks)
            right = all((block == compute_block(prompt, n)).all() for n, block in enumerate(blocks))
            print(f"{cached} of {len(blocks)} blocks came over {client.transport};",
                  "all are right" if right else "SOME ARE WRONG")


if __name__ == "__main__":
    main()
