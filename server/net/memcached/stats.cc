#include "server/net/memcached/stats.h"

#include <unistd.h>

#include <ctime>

#include "server/net/memcached/command_line.h"
#include "server/store/arena.h"

namespace leasekv::server::memcached {

// Tools find keys through the slab classes, so the whole arena shows as one class of granules.
// "reset" does nothing, since counters that others scrape only rise.
std::optional<Figures> FiguresOf(std::string_view group, const proto::Stats& stats) {
  static_assert(kOnlyClass == 1);
  Figures figures;
  const auto of = [&](const char* name) { return static_cast<uint64_t>(stats.at(name)); };
  const auto add = [&](std::string_view name, const auto& value) {
    figures.emplace_back(name, StrCat(value));
  };
  if (group.empty()) {
    add("pid", getpid());
    add("uptime", of("uptime_s"));
    add("time", std::time(nullptr));
    add("version", kVersionName);
    add("pointer_size", 8 * sizeof(void*));
    add("curr_connections", of("connections"));
    add("total_connections", of("connections_made"));
    add("cmd_get", of("hits") + of("misses"));
    add("cmd_set", of("writes") + of("refused"));
    add("get_hits", of("hits"));
    add("get_misses", of("misses"));
    add("limit_maxbytes", of("capacity_bytes"));
    add("threads", of("threads"));
    add("bytes", of("used_bytes"));
    add("curr_items", of("records"));
    add("total_items", of("writes"));
    add("evictions", of("evictions"));
    add("reclaimed", of("expirations"));
  } else if (group == "settings") {
    add("maxbytes", of("capacity_bytes"));
    add("num_threads", of("threads"));
    add("item_size_max", kMaxItemBytes);
    add("cas_enabled", "yes");
    add("binding_protocol", "auto-negotiate");
  } else if (group == "items") {
    add("items:1:number", of("records"));
    add("items:1:mem_requested", of("used_bytes"));
    add("items:1:evicted", of("evictions"));
    add("items:1:evicted_unfetched", of("evictions_unread"));
    add("items:1:reclaimed", of("expirations"));
  } else if (group == "slabs") {
    const uint64_t chunks = of("capacity_bytes") / kGranuleBytes;
    const uint64_t used = of("used_bytes") / kGranuleBytes;
    add("1:chunk_size", kGranuleBytes);
    add("1:chunks_per_page", kMiB / kGranuleBytes);
    add("1:total_pages", (of("capacity_bytes") + kMiB - 1) / kMiB);
    add("1:total_chunks", chunks);
    add("1:used_chunks", used);
    add("1:free_chunks", chunks - used);
    add("active_slabs", 1);
    add("total_malloced", of("capacity_bytes"));
  } else if (group != "sizes" && group != "reset") {
    return std::nullopt;
  }
  return figures;
}

}  // namespace leasekv::server::memcached
