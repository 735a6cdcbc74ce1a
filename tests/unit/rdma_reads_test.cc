// The real scheduling of READs, with a card that is played by the test.

#include "common/transport/rdma_reads.h"

#include <gtest/gtest.h>

#include <deque>

#include "common/bytes.h"
#include "common/random.h"
#include "tests/support/patterns.h"

namespace leasekv {
namespace {

class RdmaReadsTest : public testing::Test {
 protected:
  struct Request {
    char* to;
    std::string_view from;
    std::optional<uint32_t> completion;
  };

  void Post() {
    for (const ibv_send_wr* request = reads_.Advance(); request != nullptr;
         request = request->next) {
      const ibv_sge& entry = *request->sg_list;
      char* const base = entry.lkey == kLandingKey ? landing_.data() : registered_.data();
      const size_t offset = entry.addr - reinterpret_cast<uintptr_t>(base);
      ASSERT_LE(offset + entry.length,
                entry.lkey == kLandingKey ? landing_.size() : registered_.size());
      queue_.push_back({base + offset, std::string_view(remote_).substr(
                                           request->wr.rdma.remote_addr, entry.length)});
      if (request->send_flags == IBV_SEND_SIGNALED) queue_.back().completion = request->wr_id;
    }
    ASSERT_LE(queue_.size(), RdmaReads::kMaxPieces);
  }

  void Deliver(size_t requests) {
    for (; requests > 0 && !queue_.empty(); --requests, queue_.pop_front()) {
      CopyTo(queue_.front().to, queue_.front().from);
      if (queue_.front().completion) reads_.OnCompletion(*queue_.front().completion);
    }
  }

  static constexpr uint32_t kLandingKey = 1;

  const std::string remote_ = Pattern("remote", 0, 16 * kMiB);
  std::string registered_ = std::string(16 * kMiB, '#');
  std::string landing_ = std::string(RdmaReads::kLandingBytes, '#');
  const ibv_mr registration_{.lkey = 2};
  std::deque<Request> queue_;
  RdmaReads reads_{{.find_registration =
                        [this](std::span<const char> bytes) {
                          const bool is_inside = bytes.data() >= registered_.data() &&
                                                 bytes.data() <= &registered_.back();
                          return is_inside ? &registration_ : nullptr;
                        },
                    .landing = landing_.data(),
                    .landing_key = kLandingKey,
                    .max_message_bytes = kGiB,
                    .work_id = 0}};
};

TEST_F(RdmaReadsTest, ALargeReadKeepsFourMebibytesInFlightUntilItsEnd) {
  const RemoteRead read{.tail = registered_};
  reads_.Start({&read, 1}, {});
  for (Post(); !reads_.done(); Deliver(1), Post()) {
    const uint64_t arrived = reads_.progress().arrived;
    size_t on_the_wire = 0;  // A card has 16 READs there.
    for (size_t i = 0; i < std::min<size_t>(16, queue_.size()); ++i)
      on_the_wire += queue_[i].from.size();
    ASSERT_GE(on_the_wire, std::min(4 * kMiB, registered_.size() - arrived));
    if (arrived > 0)
      ASSERT_EQ(registered_.substr(arrived - 64, 64), remote_.substr(arrived - 64, 64));
  }
  EXPECT_TRUE(registered_ == remote_);
}

TEST_F(RdmaReadsTest, AnyReadsArriveWholeAndAbandonedOnesAreNotCopied) {
  Random random(1);
  for (int round = 0; round < 200; ++round) {
    std::vector<std::string> heads(1 + random.Below(32));
    std::vector<std::string> tails(heads.size());
    std::vector<RemoteRead> reads;
    const bool is_abandoned = random.Below(4) == 0;
    for (size_t i = 0; i < heads.size(); ++i) {
      heads[i].resize(random.Below(100));
      tails[i].resize(random.Below(uint64_t{1} << random.Below(20)));
      reads.push_back({random.Below(8 * kMiB), heads[i], tails[i]});
      if (!is_abandoned && random.Below(2) == 0)
        reads[i].tail = std::span(registered_).subspan(i * 512 * kKiB, tails[i].size());
    }
    reads_.Start(reads, {});
    Post();
    if (is_abandoned) {
      reads_.Start({}, {});
      Deliver(random.Below(8));
      Post();
      for (const std::string& tail : tails)
        ASSERT_EQ(tail.find_first_not_of('\0'), std::string::npos);
      continue;
    }
    for (; !reads_.done(); Post()) {
      ASSERT_TRUE(reads_.in_flight());
      Deliver(1 + random.Below(40));
    }
    for (const auto& [offset, head, tail] : reads) {
      const std::string got =
          std::string(head.begin(), head.end()).append(tail.begin(), tail.end());
      ASSERT_TRUE(got == remote_.substr(offset, got.size())) << round;
    }
  }
}

}  // namespace
}  // namespace leasekv
