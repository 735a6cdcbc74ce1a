#pragma once

#include <memory>
#include <string>

#include "common/result.h"

struct ssl_ctx_st;

namespace leasekv {

// A server's certificate chain and its key, ready for handshakes. Copies share them, and any thread
// may use one.
class TlsCertificate {
 public:
  struct File {
    std::string label;  // What errors call it.
    std::string path;
  };

  // Both are in PEM, and may be one file. It never asks for a passphrase.
  static Result<TlsCertificate> Load(const File& chain_file, const File& key_file);

  ssl_ctx_st* context() const { return context_.get(); }

  // Its subject and its dates, for the log.
  const std::string& description() const { return description_; }
  // Whether those dates covered the time at which it was loaded.
  bool was_current() const { return was_current_; }

 private:
  TlsCertificate() = default;

  std::shared_ptr<ssl_ctx_st> context_;
  std::string description_;
  bool was_current_ = false;
};

}  // namespace leasekv
