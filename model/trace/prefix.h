#pragma once

#include <cstdint>

namespace leasekv::model {

// Where a key stands in an LLM prompt. The pages of one prompt are consecutive requests.
enum class Page : uint8_t { kNone, kFirst, kLater };

// Follows the reads of one prompt after another. A page is of use only if the cache has every page
// before it, so a prompt's usable prefix is its hits before the first miss.
class UsablePrefix {
 public:
  // Takes the next read, and returns whether it lies in the prefix.
  bool Extend(Page page, bool hit) {
    unbroken_ = hit && (page == Page::kFirst || (page == Page::kLater && unbroken_));
    return unbroken_;
  }

 private:
  bool unbroken_ = false;
};

}  // namespace leasekv::model
