#include "client/core/trust.h"
#include "common/random.h"
#include "proto/renewal.h"
#include "tests/support/matchers.h"

namespace leasekv::proto {
namespace {

ServerTime At(Duration since_start) { return ServerTime(since_start); }

// These bytes are the protocol. A change here needs a new kProtocolVersion.
TEST(Format, IsPinned) {
  struct {
    RecordHeader header{.version = 7};
    std::array<char, 8> bytes{'k', 'e', 'y', 'v', 'a', 'l', 'u', 'e'};
  } record;
  record.header.set_shape({3, 5});
  record.header.set_flags_and_expiry(9, At(1us));
  EXPECT_EQ(Escape({reinterpret_cast<char*>(&record) + 24, 10}),
            R"(\x03\xc0\x02\x00\x09\x00\x00\x00\x01\x00)");
  EXPECT_EQ(Seal(HashHead(record.header, 4096, 1), HashValue(record.header.value(), 1)),
            10996366738929050751U);
  record.header.set_shape(RecordShape::Smallest(3, 5, /*has_flags_or_ttl=*/false));
  EXPECT_EQ(record.header.key().data(), reinterpret_cast<char*>(&record) + 28);
  EXPECT_EQ(Bucket::OverflowMarkOf(0), 2);
  EXPECT_EQ(Bucket::OverflowMarkOf(0xffff), 0x8000);
  EXPECT_EQ(std::bit_cast<uint64_t>(Entry(0xabcd1234, 4096, 48)), 0x400031234U);
  EXPECT_EQ(LeaseWord(At(1s), At(3s), 500ms, 1).bits(),
            15258 | 15ULL << 43 | 11ULL << 47 | 47ULL << 52 | 1ULL << 60);
}

TEST(Entry, CoversItsRecordAtEverySize) {
  const size_t largest = sizeof(RecordHeader) + kMaxKeyBytes + kMaxValueBytes;
  for (size_t size = largest; size > sizeof(RecordHeader); size -= 1 + size / 100) {
    const Entry entry(0xffff, Entry::kMaxRegionBytes - kRecordAlignment, size);
    ASSERT_EQ(entry.offset(), Entry::kMaxRegionBytes - kRecordAlignment);
    ASSERT_GE(entry.read_size(), size);
    ASSERT_LE(entry.read_size(), size + size / 32 + kRecordAlignment);
  }
}

TEST(LeaseWord, NeverPromisesMoreThanAskedNorLosesAPromise) {
  Random random(1);
  for (int i = 0; i < 100'000; ++i) {
    const ServerTime now = At(Duration(random.Below(uint64_t{1} << 58)));
    const Duration term(random.Below(uint64_t{1} << (10 + random.Below(37))));
    const LeaseWord lease(now, now + term, term / 4, 15);
    ASSERT_LE(lease.expires(), now + term);
    ASSERT_GE(lease.expires() + LeaseWord::kTick, now + term * 6 / 7);
    ASSERT_LE(lease.hear_again(), now + term / 4);
    ASSERT_EQ(lease.standing(), 15);
    const ServerTime later = now + Duration(random.Below(term.count() / 2 + 1));
    if (later > lease.expires()) continue;
    ASSERT_EQ(LeaseWord(later, lease.expires(), 0ns, 1).expires(), lease.expires());
  }
}

TEST(LeaseWord, AQuietTimeOfYearsSpillsIntoNoOtherField) {
  const LeaseWord lease(At(1s), At(1s), 900 * 24h, LeaseWord::kLapsed);
  EXPECT_EQ(lease.standing(), LeaseWord::kLapsed);
  EXPECT_FALSE(lease.unread() || lease.in_written_pool());
  EXPECT_GT(lease.quiet(), 4 * 24h);
}

TEST(LeaseWord, ARecordStaysUnreadAndInItsPoolThroughNewLeases) {
  LeaseWord lease = LeaseWord::Unread(/*in_written_pool=*/true);
  lease.Update({At(1s), At(2s), 1s, 2});
  EXPECT_TRUE(lease.unread() && lease.in_written_pool() && lease.leased());
  EXPECT_LE(lease.hear_again(), At(1s));
  lease.MarkRead();
  lease.Update({At(1s), At(2s), 1s, 2});
  EXPECT_TRUE(!lease.unread() && lease.in_written_pool());
  EXPECT_GT(lease.hear_again(), At(1750ms));
}

TEST(LeaseWord, RenewalsKeepAReadLeaseCovered) {
  Random random(1);
  for (int i = 0; i < 20'000; ++i) {
    const auto some_time = [&] {
      return Duration(random.Below(uint64_t{1} << (10 + random.Below(27))));
    };
    ServerTime now = At(Duration(random.Below(uint64_t{1} << 58)));
    const ServerTime covered = now + some_time();
    LeaseWord lease = LeaseWord().Renewed(now, now + some_time(), 0ns, 1).Covering(covered);
    for (int step = 0; step < 8 && now < covered; ++step, now += some_time()) {
      lease = lease.Renewed(now, now + some_time(), some_time(), 13);
      ASSERT_GE(lease.expires(), covered);
    }
  }
}

TEST(RenewalBatch, TakesARecordOnceAfterItsHearAgainTime) {
  const LeaseWord lease(At(10s), At(11s), 200ms, 1);
  RenewalBatch batch;
  batch.OnRead({1, 1}, lease, At(10100ms));
  EXPECT_TRUE(batch.renewals().empty());
  for (int i = 0; i < 3; ++i) batch.OnRead({1, 1}, lease, At(10200ms));
  EXPECT_EQ(batch.renewals().size(), 1);
  EXPECT_FALSE(batch.IsDue(At(10210ms)));
  EXPECT_TRUE(batch.IsDue(At(10250ms)));
}

TEST(RenewalBatch, TakesAMissOnceInEachBatch) {
  RenewalBatch batch;
  for (int round = 0; round < 2; ++round, batch.Clear()) {
    for (int i = 0; i < 3; ++i) batch.OnMiss(7, At(1s));
    EXPECT_EQ(batch.renewals().size(), 1);
    EXPECT_EQ(batch.renewal_count(), 0);
    EXPECT_FALSE(batch.IsDue(At(1050ms)));
  }
}

TEST(RenewalBatch, IsDueWhenFull) {
  RenewalBatch batch;
  for (uint64_t key = 0; key < 1000; ++key)
    batch.OnRead({key, key}, {At(0s), At(1s), 1s, 1}, At(2s));
  EXPECT_EQ(batch.renewals().size(), RenewalBatch::kCapacity);
  EXPECT_TRUE(batch.IsDue(At(2s)));
}

TEST(Trust, CountsFromTheRequestAndAllowsForDrift) {
  client::Trust trust;
  const Instant sent(100s);
  EXPECT_FALSE(trust.HoldsAt(sent));
  trust.OnReply({.trust_ms = 2000, .server_time_ns = Duration(7s).count()}, sent);
  // With our clock 10% slow and the server's 10% fast, its 2 s pass in 1.636 s of ours.
  EXPECT_TRUE(trust.HoldsAt(sent + 1500ms));
  EXPECT_FALSE(trust.HoldsAt(sent + 1636ms));
  EXPECT_GE(trust.LatestServerTime(sent + 900ms), At(8100ms));
}

TEST(Stats, SurviveTheWireExactly) {
  const Stats stats = {{"bytes", 4398046511103}, {"term_s", 0.000123456789}};
  EXPECT_EQ(Must(DecodeStats(EncodeStats(stats))), stats);
  EXPECT_THAT(DecodeStats("records many\n").status(), Is(Code::kProtocolError));
}

}  // namespace
}  // namespace leasekv::proto
