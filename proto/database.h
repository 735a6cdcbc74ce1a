#pragma once

#include <cstdint>
#include <string>
#include <string_view>

// Redis's databases. Database 0 is the native key space. A key of another one is stored behind a
// marker and that database's number, so that nothing else in the server needs to tell them apart.
namespace leasekv::proto {

inline constexpr size_t kDatabases = 16;

// No UTF-8 text starts so. Data directories hold it, so it never changes.
inline constexpr std::string_view kDatabaseMarker = "\xFFlkv-db";
inline constexpr size_t kDatabasePrefixBytes = kDatabaseMarker.size() + 1;

inline std::string DatabasePrefix(size_t database) {
  return std::string(kDatabaseMarker) + static_cast<char>(database);
}

inline bool HasDatabasePrefix(std::string_view key) {
  return key.size() >= kDatabasePrefixBytes && key.starts_with(kDatabaseMarker) &&
         static_cast<uint8_t>(key[kDatabaseMarker.size()]) < kDatabases;
}

inline size_t DatabaseOf(std::string_view key) {
  return HasDatabasePrefix(key) ? key[kDatabaseMarker.size()] : 0;
}

// A set of them, with a bit for each.
class Databases {
 public:
  constexpr explicit Databases(uint64_t bits) : bits_(static_cast<uint16_t>(bits)) {}
  static constexpr Databases All() { return Databases(UINT16_MAX); }
  static constexpr Databases Only(size_t database) { return Databases(uint64_t{1} << database); }

  constexpr uint64_t bits() const { return bits_; }
  bool Has(size_t database) const { return (bits_ >> database & 1) != 0; }
  bool Hold(std::string_view key) const { return *this == All() || Has(DatabaseOf(key)); }
  bool operator==(const Databases&) const = default;

 private:
  uint16_t bits_;
};

}  // namespace leasekv::proto
