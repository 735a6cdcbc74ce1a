#pragma once

#include <cstdio>
#include <memory>
#include <string>
#include <string_view>

#include "common/result.h"

namespace leasekv::model {

// An output file that changes only at Commit, so a run that fails or is interrupted leaves the old
// file as it was. An empty path means that the user wants no file, and Commit then does nothing.
class OutputFile {
 public:
  // Fails at once if the path could not be written later.
  static Result<OutputFile> Open(const std::string& path);

  bool wanted() const { return spool_ != nullptr; }
  void Write(std::string_view text);  // Commit reports a failure.
  Status Commit();

 private:
  using File = std::unique_ptr<FILE, int (*)(FILE*)>;

  bool CopyTo(const std::string& path, const char* mode);

  std::string path_;
  File spool_{nullptr, fclose};
};

// Whether both paths are given and lead to one file, existing or not.
bool SameFile(const std::string& a, const std::string& b);

}  // namespace leasekv::model
