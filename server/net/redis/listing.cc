#include "server/net/redis/listing.h"

namespace leasekv::server::redis {
namespace {

// A cursor is, from the top: the map's tag, the member's number, and the first bits of a hash.
constexpr int kHashBits = 32;
constexpr int kMemberBits = 10;

}  // namespace

Listing::Listing(Session& session, std::string_view start)
    : session_(session),
      is_store_(session.service.engine.durable()),
      is_cluster_(session.service.engine.ownership() != nullptr) {
  const size_t database = session.settings.database;
  if (database != 0) prefix_ = proto::DatabasePrefix(database);
  // Some of database 0's keys that start so are stored behind a prefix, and some are not.
  if (database != 0 || !start.starts_with(proto::kDatabaseMarker.front()))
    prefix_ += start.substr(0, proto::kMaxKeyBytes - prefix_.size());
}

uint64_t Listing::Cursor() const {
  if (done_) return 0;
  if (is_store_) return session_.service.scan_cursors.Add(last_key_);
  const uint64_t member = uint64_t{place_.map_tag} << kMemberBits | place_.member;
  return member << kHashBits | place_.hash >> (64 - kHashBits);
}

void Listing::GoOnFrom(uint64_t cursor) {
  if (is_store_) {
    last_key_ = session_.service.scan_cursors.Find(cursor).value_or("");
    return;
  }
  const auto member = static_cast<uint32_t>(cursor >> kHashBits);
  place_ = {.hash = cursor << (64 - kHashBits),
            .member = member % (1 << kMemberBits),
            .map_tag = member >> kMemberBits};
}

void Listing::JumpAnywhere() {
  const uint64_t noise =
      Hash(BytesOf(session_.service.engine.Now().time_since_epoch().count()), session_.id);
  place_ = {.hash = noise, .member = static_cast<uint32_t>(noise)};
}

Task Listing::NextPage(uint32_t wanted) {
  const proto::Modifiers modifiers{
      .switches = is_cluster_ ? proto::kEveryMember : uint64_t{0},
      .databases = proto::Databases::Only(session_.settings.database).bits()};
  const proto::Command command{.op = proto::Op::kListKeys,
                               .flags = wanted,
                               .key = prefix_,
                               .value = is_cluster_ ? BytesOf(place_) : last_key_,
                               .version = place_.hash,
                               .modifiers = &modifiers};
  const Outcome& outcome = co_await session_.Ask(command);
  if (!outcome.status.ok()) co_return outcome.status;
  std::string_view page = outcome.value();
  done_ = outcome.version == 0;
  has_restarted_ = is_cluster_ && outcome.flags != 0;
  place_ = is_cluster_ ? *Take<Forwarder::ListPlace>(page) : Forwarder::ListPlace{outcome.version};
  names_.clear();
  std::string_view key;
  while (const std::optional<uint16_t> size = Take<uint16_t>(page)) {
    key = page.substr(0, *size);
    page.remove_prefix(key.size());
    names_.push_back(NameOf(key));
  }
  if (is_store_ && !key.empty()) last_key_ = key;
  co_return Status();
}

}  // namespace leasekv::server::redis
