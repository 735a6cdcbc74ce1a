#include "client/cache/value_table.h"

#include <algorithm>

#include "common/bytes.h"

namespace leasekv::client {

CachedValue::Owned CachedValue::Create(std::string_view key, std::string_view value,
                                       const RecordInfo& info) {
  void* memory = operator new(sizeof(CachedValue) + key.size() + value.size());
  Owned cached(new (memory) CachedValue{.key_size = static_cast<uint16_t>(key.size()),
                                        .value_size = static_cast<uint32_t>(value.size()),
                                        .flags = info.flags,
                                        .version = info.version});
  CopyTo(CopyTo(static_cast<char*>(memory) + sizeof(CachedValue), key), value);
  return cached;
}

ValueTable::ValueTable(Mapping memory)
    : memory_(std::move(memory)),
      slots_(reinterpret_cast<Slot*>(memory_.data()),
             memory_.size() / sizeof(Slot) / kWays * kWays) {}

void ValueTable::Clear() {
  for (size_t slot = 0; slot < slot_count() && bytes_ > 0; ++slot) {
    if (const CachedValue* value = At(slot)) Erase(*value);
  }
}

ValueTable::Reader& ValueTable::AddReader() {
  const std::lock_guard lock(readers_mutex_);
  return readers_.emplace_back();
}

void ValueTable::RemoveReader(const Reader& reader) {
  const std::lock_guard lock(readers_mutex_);
  past_readers_hits_ += reader.hits;
  readers_.remove_if([&](const Reader& other) { return &other == &reader; });
}

uint64_t ValueTable::CountHits() {
  const std::lock_guard lock(readers_mutex_);
  uint64_t hits = past_readers_hits_;
  for (const Reader& reader : readers_) hits += reader.hits.load(std::memory_order_relaxed);
  return hits;
}

CachedValue* ValueTable::Find(uint64_t hash) const {
  for (const Slot& slot : SetOf(hash)) {
    const uint64_t word = slot.load(std::memory_order_relaxed);
    if (word >> kAddressBits == TagOf(hash) && ValueIn(word)->hash == hash) return ValueIn(word);
  }
  return nullptr;
}

CachedValue* ValueTable::InTheWayOf(uint64_t hash) const {
  const auto set = SetOf(hash);
  if (std::find(set.begin(), set.end(), 0) != set.end()) return nullptr;
  return ValueIn(*std::min_element(set.begin(), set.end(), [](uint64_t a, uint64_t b) {
    return ValueIn(a)->last_used < ValueIn(b)->last_used;
  }));
}

void ValueTable::Insert(CachedValue::Owned value) {
  const uint64_t hash = value->hash;
  const auto set = SetOf(hash);
  bytes_ += value->charge();
  *std::find(set.begin(), set.end(), 0) =
      TagOf(hash) << kAddressBits | reinterpret_cast<uintptr_t>(value.release());
}

void ValueTable::Erase(const CachedValue& value) {
  for (Slot& slot : SetOf(value.hash)) {
    if (ValueIn(slot) == &value) erased_.emplace_back(ValueIn(slot.exchange(0)));
  }
  bytes_ -= value.charge();
  const std::lock_guard lock(readers_mutex_);
  std::erase_if(erased_, [&](const CachedValue::Owned& erased) {
    return std::none_of(readers_.begin(), readers_.end(),
                        [&](const Reader& reader) { return reader.in_use == erased.get(); });
  });
}

}  // namespace leasekv::client
