// The daemon's policies on chains of pages.

#include "model/caches/chains.h"

#include "common/random.h"
#include "model/caches/catalog.h"
#include "tests/support/matchers.h"

namespace leasekv::model {
namespace {

TEST(Chains, AParkedHeadIsDueOnceItsLastFollowerHasGone) {
  Chains chains;
  chains.Link(2, 1);
  chains.Link(3, 1);
  EXPECT_FALSE(chains.ParkIfHead(2));
  EXPECT_TRUE(chains.ParkIfHead(1));
  chains.OnRemove(2);
  EXPECT_FALSE(chains.TakeDue());
  chains.OnRemove(3);
  EXPECT_EQ(chains.TakeDue(), 1);
  EXPECT_TRUE(chains.empty());
}

TEST(Chains, MakesNoRing) {
  Chains chains;
  chains.Link(2, 1);
  chains.Link(1, 2);
  chains.Link(2, 2);
  EXPECT_FALSE(chains.ParkIfHead(2));
}

// Prompts of 1 to 30 pages, each the start of one of 200 texts.
std::vector<Request> RandomPrompts() {
  std::vector<Request> pages;
  Random random(1);
  for (int prompt = 0; prompt < 3000; ++prompt) {
    const uint64_t first = 100 * random.Below(1 + random.Below(200));
    for (uint64_t i = 0, count = 1 + random.Below(30); i < count; ++i) {
      pages.push_back({.key = first + i, .page = i == 0 ? Page::kFirst : Page::kLater});
    }
  }
  return pages;
}

TEST(Chains, MakeNearlyEveryHitUsable) {
  const std::vector<Request> pages = RandomPrompts();
  const auto usable_share = [&](const char* policy) {
    const std::unique_ptr<Cache> cache = Must(MakeCache(policy, {1000}));
    const auto hits = static_cast<double>(pages.size() - cache->Serve(pages));
    return static_cast<double>(cache->usable_hits()) / hits;
  };
  EXPECT_GT(usable_share("staged"), 0.99);
  EXPECT_GT(usable_share("lease"), 0.99);
  EXPECT_LT(usable_share("random"), 0.9);
}

TEST(Chains, APromptMayBeLongerThanTheCache) {
  for (const char* policy : {"staged", "lease"}) {
    for (const uint64_t capacity : {1, 2, 10}) {
      const std::unique_ptr<Cache> cache = Must(MakeCache(policy, {capacity}));
      cache->Serve(RandomPrompts());
      EXPECT_EQ(cache->State().records, capacity) << policy;
    }
  }
}

}  // namespace
}  // namespace leasekv::model
