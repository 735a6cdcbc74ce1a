#pragma once

#include <chrono>
#include <iosfwd>
#include <optional>
#include <string>

#include "common/result.h"

// What `export` writes and `import` reads. docs/restart.md has the format.

namespace leasekv::cli {

struct StreamRecord {
  using Time = std::chrono::sys_time<std::chrono::microseconds>;

  bool operator==(const StreamRecord&) const = default;

  std::string key;
  std::string value;
  uint32_t flags = 0;
  Time expiry;  // Zero for none.
};

class RecordWriter {
 public:
  explicit RecordWriter(std::ostream& out);

  Status Write(const StreamRecord& record);
  // Without this, a reader takes the stream for cut short.
  Status End() { return Write({}); }

 private:
  std::ostream& out_;
};

// It also reads several streams that have been joined end to end.
class RecordReader {
 public:
  explicit RecordReader(std::istream& in) : in_(in) {}

  // Nothing at the end.
  Result<std::optional<StreamRecord>> Next();

 private:
  Status ReadTitle();
  bool Read(std::string& bytes, size_t size);

  std::istream& in_;
  bool is_in_stream_ = false;
};

}  // namespace leasekv::cli
