#!/usr/bin/env bash
# Measures leasekv beside memcached, Redis and the floors, in interleaved rounds with one driver.
# Run it on a quiet machine with two cores or more and 8 GiB of memory. It takes about 30 minutes.
#
#   bench/compare.sh [--out=DIR] [--rounds=3] [--seconds=1] [PART...]
#   bench/compare.sh --peer=HOST rdma
#
#   ycsb     YCSB-C and YCSB-A at depths 1 and 32, and server CPU per GET
#   memory   resident memory, and how many tiny records fit, against memcached
#   latency  the p99 in open loop
#   load     server CPU and the p99 at 10,000 requests a second, against memcached
#   token    tcp with a token, and so encrypted, against tcp without
#   redis    the Redis port against Valkey, under redis-benchmark, in clear and with TLS
#   driver   leasekv-bench against redis-benchmark
#   large    1 MiB and 32 MiB values against memcpy and iperf3, and a new server's first fill
#   mixed    the p99.9 of small requests, while another client writes values of 64 MiB
#   scale    10M records against 1M, 1,000 idle clients, and how much of --memory holds data
#   limits   time and memory at each limit and at a tenth of it, and the refusals past it
#   python   the Python package against pymemcache, and its asyncio client against redis.asyncio
#   llm      KV pages through the SGLang connector, against memcpy and against redis-py
#   ssd      --cache_dir with ten times its memory in pages, against dd and --data_dir
#   threads  one Client for many threads, against one each, and while a call waits for a recall
#   durable  --data_dir against a cache and against Redis with appendfsync always
#   disk     --data_dir with 10M records, ten times its memory: the peak, and the time to start
#   cluster  what routing and forwarding cost a GET, and what a join costs the hit ratio
#   restart  --state_dir: the time without service, the peak memory, and the hit ratio across it
#   unread   the hit ratio when writes come before their reads, against memcached
#   cleaning what expiry and wiping cost, and how soon they are done
#   rdma     against perftest: on this host's RDMA device, or else on SoftRoCE in a guest
#
# With --peer, the servers run on HOST, which ssh must reach. It needs a checkout at the same path,
# and builds that itself.
#
# With no PART it runs them all. valkey-server is measured too if it is on PATH. The table goes to
# stdout and, with the samples and an SVG chart for each part, into DIR (build/compare).
caller_dir=$PWD
source "$(dirname "$0")/../deploy/lib.sh"

[[ ${1:-} != --help ]] || usage 0
deploy/install-deps.sh build test
parts=$(printf '%s\n' "$@" | grep -E '^[a-z]+$' || echo all)
[[ ! $parts =~ all|rdma ]] || [[ $* == *--peer* ]] || rdma_address >/dev/null ||
  deploy/install-deps.sh guest
build_programs >&2
[[ ! $parts =~ all|python|llm|ssd|limits|unread ]] || build leasekv_python >&2
[[ ! $parts =~ all|threads ]] || build leasekv-recallbench >&2
compare=$PWD/bench/compare
cd "$caller_dir"
python3 "$compare/main.py" --out="$BUILD_DIR/compare" "$@"
