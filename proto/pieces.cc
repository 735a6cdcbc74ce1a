#include "proto/pieces.h"

#include "common/bytes.h"

namespace leasekv::proto {

void ValueHasher::Add(std::string_view bytes) {
  while (!bytes.empty() && left_ > 0) {
    const size_t piece_bytes = std::min(pieces_.piece_bytes(), left_);
    const std::string_view part = bytes.substr(0, piece_bytes - open_bytes_);
    bytes.remove_prefix(part.size());
    if (part.size() < piece_bytes) {
      if (!open_piece_) open_piece_.emplace(seed_);
      open_piece_->Add(part);
      open_bytes_ += part.size();
      if (open_bytes_ < piece_bytes) return;
    }
    hashes_.append(BytesOf(open_bytes_ > 0 ? open_piece_->TakeResult() : Hash(part, seed_)));
    open_bytes_ = 0;
    left_ -= piece_bytes;
  }
}

uint64_t ValueHasher::Result() const {
  if (pieces_.has_table()) return HashTable(hashes_, seed_);
  std::string_view only_piece = hashes_;
  return Take<uint64_t>(only_piece).value_or(Hash("", seed_));
}

uint64_t HashLongValue(std::string_view value, uint64_t seal_seed, char* table) {
  ValueHasher hasher(value.size(), seal_seed);
  hasher.Add(value);
  if (table != nullptr) CopyTo(table, hasher.table());
  return hasher.Result();
}

}  // namespace leasekv::proto
