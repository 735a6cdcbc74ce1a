// An exhaustive check of the read path against the real store.
//
// The server's memory is photographed after every step of some writes. The real Reader then runs
// against every way in which the parts of its READs could be drawn from those photographs.

#include <set>

#include "client/core/reader.h"
#include "tests/support/matchers.h"
#include "tests/support/patterns.h"
#include "tests/support/rig.h"

namespace leasekv::server {
namespace {

constexpr std::string_view kKey = "the key";
constexpr std::string_view kAsk = "<ask the server>";

// Enumerates every sequence of choices, depth first, by running the caller again for each.
class Choices {
 public:
  size_t Pick(size_t options) {
    if (depth_ == path_.size()) path_.emplace_back(0, options);
    return path_[depth_++].first;
  }
  bool Next() {
    while (!path_.empty() && ++path_.back().first == path_.back().second) path_.pop_back();
    depth_ = 0;
    return !path_.empty();
  }

 private:
  std::vector<std::pair<size_t, size_t>> path_;
  size_t depth_ = 0;
};

// Serves READs from photographs `now` to `last`. Time moves on to the latest one used.
class PhotoChannel final : public Channel {
 public:
  PhotoChannel(const std::vector<std::string>& photos, uint64_t index_bytes)
      : photos_(photos), index_bytes_(index_bytes) {}

  void StartReads(std::span<const RemoteRead> reads) override {
    for (const RemoteRead& read : reads) {
      const size_t start = now;
      const size_t size = read.head.size() + read.tail.size();
      // A record's seal, the rest of its head and each half of its value; or each word of a bucket.
      // An overflow block is cut as a record is.
      const size_t head = proto::kShortHeaderBytes + kKey.size();
      std::vector<size_t> cuts = {0, 8, head, (head + size) / 2, size};
      if (read.offset < index_bytes_) {
        cuts.clear();
        for (size_t at = 0; at <= size; at += 8) cuts.push_back(at);
      }
      std::string bytes;
      for (size_t i = 1; i < cuts.size(); ++i) {
        bytes += Fetch(start, read.offset + cuts[i - 1], cuts[i] - cuts[i - 1]);
      }
      CopyTo(read.head.data(), std::string_view(bytes).substr(0, read.head.size()));
      CopyTo(read.tail.data(), std::string_view(bytes).substr(read.head.size()));
    }
  }

  bool HasRoom() override { return true; }
  void Send(std::string_view /*head*/, std::string_view /*body*/) override {}
  void Flush() override {}
  bool HasInput() override { return true; }
  // Answers one ping, which is enough on a clock that stands still.
  std::optional<std::string_view> Receive() override { return BytesOf(pong_); }
  std::array<pollfd, 2> descriptors() const override { return {{{-1}, {-1}}}; }
  void Wake(bool /*hung_up*/) override {}

  Choices choices;
  size_t now = 0;
  size_t last = 0;

 private:
  // Of photographs that show the same bytes, the earliest leaves the most choices open.
  std::string_view Fetch(size_t start, size_t offset, size_t size) {
    const auto bytes = [&](size_t photo) {
      return std::string_view(photos_[photo]).substr(offset, size);
    };
    std::vector<size_t> changes;
    for (size_t photo = start; photo <= last; ++photo) {
      if (photo == start || bytes(photo) != bytes(photo - 1)) changes.push_back(photo);
    }
    const size_t photo = changes[choices.Pick(changes.size())];
    now = std::max(now, photo);
    return bytes(photo);
  }

  const std::vector<std::string>& photos_;
  const uint64_t index_bytes_;
  proto::Reply pong_{.op = proto::Op::kPing, .trust_ms = 2000};
};

// The real Reader, on such a channel.
class PhotoReader {
 public:
  PhotoReader(Rig& rig, const std::vector<std::string>& photos)
      : geometry_(rig.engine().geometry()),
        connection_(
            {std::make_unique<PhotoChannel>(photos, rig.layout().buckets * sizeof(proto::Bucket)),
             geometry_},
            rig.clock(), counters_),
        reader_(connection_, std::make_shared<client::AddressCache>(Must(Mapping::Private(64))),
                rig.clock(), counters_) {
    client::Call ping{.command = {.op = proto::Op::kPing}};
    Deadline deadline(rig.clock(), 1s);
    EXPECT_OK(connection_.Await(ping, deadline));
  }

  PhotoChannel& channel() { return static_cast<PhotoChannel&>(connection_.channel()); }

  std::string Get(std::string_view key, proto::Entry address, size_t first, size_t last) {
    channel().now = first;
    channel().last = last;
    std::string value;
    client::Call call = client::KeyCall(proto::Op::kGet, key, &value);
    client::CallList finished;
    reader_.Learn(geometry_.HashKey(key), address);
    reader_.Add(call);
    while (reader_.has_calls()) reader_.Advance(finished);
    if (!call.done()) return std::string(kAsk);
    return call.status.ok() ? value : std::string(kMiss);
  }

 private:
  const proto::Geometry geometry_;
  client::CoreCounters counters_;
  client::Connection connection_;
  client::Reader reader_;
};

class Interleavings : public testing::Test, public StoreObserver {
 protected:
  void OnStep() override {
    if (!watching_) return;
    photos_.emplace_back(rig_.region());
    photo_states_.push_back(states_.size() - 1);
  }
  void OnEvict(const proto::RecordHeader& /*record*/) override {}

  void Set(std::string_view key, size_t size) {
    EXPECT_OK(writer_->Set(key, Pattern(key, ++stamp_, size)));
  }
  void Delete(std::string_view key) { EXPECT_OK(writer_->Delete(key)); }
  Client& writer() { return *writer_; }

  // Keys other than kKey that have its home bucket.
  std::vector<std::string> Neighbours(size_t count) {
    const proto::Geometry& geometry = rig_.engine().geometry();
    const auto home = [&](std::string_view key) {
      return geometry.HomeBucket(geometry.HashKey(key));
    };
    std::vector<std::string> keys;
    for (int i = 1'000'000; keys.size() < count; ++i) {
      if (home(StrCat(i)) == home(kKey)) keys.push_back(StrCat(i));
    }
    return keys;
  }

  void Check(const std::vector<std::function<void()>>& writes) {
    watching_ = true;
    NoteState();
    OnStep();
    for (const auto& write : writes) {
      write();
      NoteState();
    }

    PhotoReader reader(rig_, photos_);
    PhotoChannel& channel = reader.channel();
    const auto get = std::bind_front(&PhotoReader::Get, &reader, kKey);

    // With memory frozen at any step, all readers agree, and no state returns once left.
    std::vector<std::string> visible(photos_.size(), std::string(kAsk));
    size_t state = 0;
    for (size_t photo = 0; photo < photos_.size(); ++photo) {
      state = std::max(state, photo_states_[photo]);
      for (const proto::Entry address : addresses_) {
        const std::string got = get(address, photo, photo);
        channel.choices.Next();
        if (got == kAsk) continue;
        ASSERT_TRUE(visible[photo] == kAsk || visible[photo] == got) << "step " << photo;
        visible[photo] = got;
        if (got != states_[state]) state = photo_states_[photo] + 1;
        ASSERT_EQ(got, states_[state]) << "step " << photo;
      }
    }
    EXPECT_EQ(visible.back(), states_.back());

    // A torn lookup gives what a frozen one would have at some step within it.
    size_t schedules = 0;
    for (size_t first = 0; first < photos_.size(); ++first) {
      for (const proto::Entry address : addresses_) {
        do {
          const std::string got = get(address, first, photos_.size() - 1);
          const auto end = visible.begin() + channel.now + 1;
          ASSERT_TRUE(got == kAsk || std::find(visible.begin() + first, end, got) != end)
              << "steps " << first << " to " << channel.now << " gave " << Quote(got);
          ++schedules;
        } while (channel.choices.Next());
      }
    }
    EXPECT_GT(schedules, photos_.size() * addresses_.size());
    RecordProperty("schedules", static_cast<int>(schedules));
  }

  // Writes a value that fits only once the hole has joined the free memory at the arena's end.
  void CheckCompaction(size_t hole_value_size) {
    Delete("hole");
    const auto free_bytes =
        static_cast<size_t>(Stat(writer(), "capacity_bytes") - Stat(writer(), "used_bytes"));
    Check({[&] { Set("needs the hole", free_bytes - 64 - hole_value_size); }});
    EXPECT_GT(Stat(writer(), "moves"), 0);
  }

  // Whether some lookup can give a key's old state after another has ended with a new one. `write`
  // must change each of the keys, which are as long as kKey.
  bool ShowsAPart(const std::vector<std::string>& keys, const std::function<void()>& write) {
    std::map<std::string, State> old_states;
    for (const std::string& key : keys) old_states[key] = StateOf(key);
    watching_ = true;
    OnStep();
    write();
    watching_ = false;
    std::map<std::string, State> new_states;
    for (const std::string& key : keys) new_states[key] = StateOf(key);

    PhotoReader reader(rig_, photos_);
    size_t last_start_of_old = 0;
    size_t first_end_of_new = SIZE_MAX;
    for (const std::string& key : keys) {
      const State& before = old_states[key];
      const State& after = new_states[key];
      EXPECT_NE(before.value, after.value);
      for (size_t first = 0; first < photos_.size(); ++first) {
        for (const proto::Entry address : {before.address, after.address, proto::Entry()}) {
          do {
            const std::string got = reader.Get(key, address, first, photos_.size() - 1);
            if (got == before.value) last_start_of_old = std::max(last_start_of_old, first);
            if (got == after.value)
              first_end_of_new = std::min(first_end_of_new, reader.channel().now);
            EXPECT_TRUE(got == before.value || got == after.value || got == kAsk) << Quote(got);
          } while (reader.channel().choices.Next() && !HasFailure());
        }
      }
    }
    EXPECT_LT(first_end_of_new, photos_.size());
    return last_start_of_old >= first_end_of_new;
  }

  bool ShowsAPartOf(const std::vector<AtomicWrite>& writes) {
    std::vector<std::string> keys;
    keys.reserve(writes.size());
    for (const AtomicWrite& write : writes) keys.emplace_back(write.key);
    return ShowsAPart(keys, [&] { EXPECT_OK(writer_->WriteAtomically(writes)); });
  }

 private:
  struct State {
    std::string value;
    proto::Entry address;
  };

  State StateOf(std::string_view key) {
    const proto::Command command{.op = proto::Op::kGet, .key = key};
    Execution get(command);
    rig_.clock().SleepFor(proto::kTrustTerm);
    EXPECT_EQ(rig_.engine().Advance(get, rig_.engine().Now()), Progress::kDone);
    if (!get.outcome.status.ok()) return {std::string(kMiss)};
    return {std::string(get.outcome.value()), get.outcome.entry};
  }

  void NoteState() {
    const State state = StateOf(kKey);
    states_.push_back(state.value);
    if (state.value != kMiss) addresses_.push_back(state.address);
  }

  bool watching_ = false;
  Rig rig_{16 * kKiB, {.lease = {.fixed_term = 24h}, .observer = this}};
  std::unique_ptr<Client> writer_ = rig_.NewClient();
  uint64_t stamp_ = 0;
  std::vector<std::string> photos_;
  std::vector<size_t> photo_states_;  // For each photograph, the state before its write.
  std::vector<std::string> states_;   // Of kKey, before and after each write.
  std::vector<proto::Entry> addresses_ = {{}};
};

TEST_F(Interleavings, OverwritesInPlace) {
  Set(kKey, 64);
  Check({[&] { Set(kKey, 64); }, [&] { Set(kKey, 32); }});
}

TEST_F(Interleavings, ReplacementAndReuseOfTheOldAddress) {
  Set(kKey, 32);
  Check({[&] { Set(kKey, 64); }, [&] { Set("another", 32); }});
}

TEST_F(Interleavings, InsertDeleteAndInsertAgain) {
  Check({[&] { Set(kKey, 32); }, [&] { Delete(kKey); }, [&] { Set(kKey, 32); }});
}

TEST_F(Interleavings, TouchLengthensTheHeaderAndAWriteShortensIt) {
  Set(kKey, 32);
  Check({[&] { EXPECT_OK(writer().Touch(kKey, 24h)); }, [&] { Set(kKey, 32); }});
}

TEST_F(Interleavings, AnOverflowedKeyWhileItsBucketChanges) {
  const std::vector<std::string> others = Neighbours(16);
  for (const std::string& other : others) Set(other, 8);
  Set(kKey, 32);
  Check({[&] { Delete(others.back()); }, [&] { Delete(others.front()); }, [&] { Set(kKey, 64); },
         [&] { Delete(kKey); }});
}

TEST_F(Interleavings, TouchOfALongHeader) {
  EXPECT_OK(writer().Set(kKey, Pattern(kKey, 0, 32), {.ttl = 12h}));
  Check({[&] { EXPECT_OK(writer().Touch(kKey, 24h)); }, [&] { Set(kKey, 32); }});
}

TEST_F(Interleavings, AnOverflowBlockGrowsAndItsOldMemoryIsUsedAgain) {
  std::vector<std::string> others = Neighbours(21);
  const std::string last = others.back();
  others.pop_back();
  for (const std::string& other : others) Set(other, 8);
  Set(kKey, 32);
  Check({[&] { Set(last, 8); }, [&] { Set("another", 16); }});
}

TEST_F(Interleavings, AnOverflowBlockShrinksAndItsLastEntryFillsTheHole) {
  const std::vector<std::string> others = Neighbours(22);
  for (const std::string& other : others) Set(other, 8);
  Delete(others[15]);
  Delete(others[16]);
  Set(kKey, 32);
  Check({[&] { Delete(others[17]); }, [&] { Delete(others[18]); }});
}

TEST_F(Interleavings, CompactionMovesAnOverflowBlock) {
  const std::vector<std::string> others = Neighbours(15);
  for (const std::string& other : others) Set(other, 8);
  Set("hole", 200);
  Set(kKey, 8);
  CheckCompaction(200);
}

TEST_F(Interleavings, CompactionSlidesARecordOverItself) {
  Set("hole", 24);
  Set(kKey, 200);
  CheckCompaction(24);
}

constexpr AtomicWrite::Kind kDeletion = AtomicWrite::Kind::kDelete;

TEST_F(Interleavings, ATransactionOfSetsNewKeysAndDeletes) {
  for (const char* key : {"set one", "set two", "delete1", "delete2"}) Set(key, 32);
  EXPECT_FALSE(ShowsAPartOf({{.kind = kDeletion, .key = "delete1"},
                             {.key = "set one", .value = Zeros(32)},
                             {.key = "new one", .value = Zeros(16)},
                             {.kind = kDeletion, .key = "delete2"},
                             {.key = "new two", .value = Zeros(48)},
                             {.key = "set two", .value = Zeros(64)}}));
}

TEST_F(Interleavings, ATransactionThatOnlyDeletes) {
  for (const char* key : {"delete1", "delete2"}) Set(key, 32);
  EXPECT_FALSE(
      ShowsAPartOf({{.kind = kDeletion, .key = "delete1"}, {.kind = kDeletion, .key = "delete2"}}));
}

TEST_F(Interleavings, ATransactionThatOverflowsItsBucket) {
  const std::vector<std::string> keys = Neighbours(16);
  for (size_t i = 0; i < 14; ++i) Set(keys[i], 16);
  EXPECT_FALSE(ShowsAPartOf({{.key = keys[14], .value = Zeros(16)},
                             {.key = keys[15], .value = Zeros(16)},
                             {.key = keys[0], .value = Zeros(16)},
                             {.kind = kDeletion, .key = keys[1]}}));
}

// So the tests above can fail.
TEST_F(Interleavings, SeparateWritesDoShowAPart) {
  EXPECT_TRUE(ShowsAPart({"new one", "new two"}, [&] {
    Set("new one", 32);
    Set("new two", 32);
  }));
}

}  // namespace
}  // namespace leasekv::server
