// The shard map: how it is planned, written and named.

#include "common/cluster/address.h"
#include "common/cluster/map_text.h"
#include "common/random.h"
#include "server/cluster/planner.h"
#include "tests/support/matchers.h"

namespace leasekv::cluster {
namespace {

using server::Plan;
using testing::ElementsAre;

Member NewMember(uint64_t id, uint64_t weight = 1) {
  return {id, StrCat("10.0.", id / 256, ".", id % 256, ":7411"), weight};
}

ShardMap Settled(ShardMap map) {
  for (ShardMap::Place& place : map.places) {
    if (place.target != ShardMap::kNobody) place = {place.target};
  }
  ++map.epoch;
  return map;
}

std::map<uint64_t, int> Counts(const ShardMap& map) {
  std::map<uint64_t, int> counts;
  for (const ShardMap::Place& place : map.places) ++counts[map.members.at(place.owner).id];
  return counts;
}

int Moved(const ShardMap& before, const ShardMap& after) {
  int moved = 0;
  for (size_t shard = 0; shard < kShards; ++shard) {
    moved += before.members[before.places[shard].owner].address !=
                     after.members[after.places[shard].owner].address
                 ? 1
                 : 0;
  }
  return moved;
}

TEST(ShardOf, NeverChanges) {
  EXPECT_THAT((std::array{ShardOf("a"), ShardOf("user1000")}), ElementsAre(1242, 2767));
}

TEST(ShardOf, TakesOnlyTheFirstTagUnlessThatIsEmptyOrUnclosed) {
  for (const char* key : {"{user1000}", "cart:{user1000}:items", "}{user1000}{other}"})
    EXPECT_EQ(ShardOf(key), 2767) << key;
  EXPECT_EQ(ShardOf("x{{a}}"), ShardOfWholeKey("{a"));
  for (const char* key : {"{}{a}", "{a", "a}", "}a{"})
    EXPECT_EQ(ShardOf(key), ShardOfWholeKey(key)) << key;
}

TEST(ShardMap, AFixedListIgnoresTags) {
  const ShardMap list = ShardMap::Of(std::vector<std::string>{"a:1", "b:1", "c:1"});
  ShardMap cluster = list;
  cluster.is_fixed_list = false;
  std::map<const Member*, int> owners;
  for (int i = 0; i < 100; ++i) {
    const std::string key = StrCat("{user1000}", i);
    EXPECT_EQ(list.PlaceOf(key), Spread(Hash(key, 0x6c656173656b76), 4096));
    EXPECT_EQ(cluster.PlaceOf(key), 2767);
    ++owners[list.OwnerOf(key)];
  }
  EXPECT_EQ(owners.size(), 3);
}

TEST(Plan, GivesEachOf200MembersItsWeightsShareAndMovesLittleMore) {
  Random random(1);
  std::vector<Member> members = {NewMember(1)};
  ShardMap map = Settled(Plan({}, members));
  for (uint64_t id = 2; members.size() < 200; ++id) {
    const ShardMap before = map;
    const bool leaves = id % 10 == 0;
    const auto leaver = members.begin() + static_cast<ptrdiff_t>(random.Below(members.size()));
    const uint64_t changed = leaves ? leaver->id : id;
    leaves ? void(members.erase(leaver)) : members.push_back(NewMember(id, 1 + random.Below(2)));
    map = Settled(Plan(map, members));
    ASSERT_EQ(Moved(before, map), Counts(leaves ? before : map)[changed]) << "member " << changed;
    ASSERT_TRUE(Plan(map, members) == map);
  }
  double total = 0;
  for (const Member& member : members) total += static_cast<double>(member.weight);
  for (const Member& member : members) {
    const double fair = kShards * static_cast<double>(member.weight) / total;
    EXPECT_NEAR(Counts(map)[member.id], fair, fair / 10);
  }
  const std::string text = EncodeMap(map, 1);
  RecordProperty("map_bytes", StrCat(text.size()));
  EXPECT_LT(text.size(), 64 * 1024);
  EXPECT_TRUE(Must(DecodeMap("map", text, map.epoch, 1)) == map);
}

TEST(Plan, TakesAShardOnlyFromTheDeadAndCallsOffOnlyMovesToThem) {
  Random random(2);
  std::vector<Member> members = {NewMember(1)};
  ShardMap map = Settled(Plan({}, members));
  for (uint64_t id = 2; id < 200; ++id) {
    if (members.size() > 1 && random.Below(2) == 0)
      members.erase(members.begin() + static_cast<ptrdiff_t>(random.Below(members.size())));
    if (members.size() < 6) members.push_back(NewMember(id, 1 + random.Below(4)));
    members[random.Below(members.size())].draining = random.Below(3) == 0;
    ShardMap next = Plan(map, members);
    for (size_t shard = 0; shard < kShards; ++shard) {
      const auto living = [&](uint16_t old) {
        return old == ShardMap::kNobody ? old : next.NumberOf(map.members[old].id);
      };
      const uint16_t owner = living(map.places[shard].owner);
      const uint16_t target = living(map.places[shard].target);
      const ShardMap::Place& place = next.places[shard];
      if (owner != ShardMap::kNobody) ASSERT_EQ(place.owner, owner);
      if (target != ShardMap::kNobody)
        ASSERT_EQ(owner == ShardMap::kNobody ? place.owner : place.target, target);
    }
    ASSERT_TRUE(Must(DecodeMap("map", EncodeMap(next, 1), next.epoch, 1)) == next);
    ++next.epoch;
    map = random.Below(3) == 0 ? Settled(next) : next;
  }
}

TEST(Plan, MovesNoShardBackWhenAMemberJoinsDuringAHandover) {
  std::vector<Member> members = {NewMember(1, 1)};
  ShardMap map = Settled(Plan({}, members));
  members.push_back(NewMember(2, 2));
  map = Plan(map, members);
  members.push_back(NewMember(3, 5));
  map = Settled(Plan(map, members));
  EXPECT_EQ(Counts(map)[1], kShards / 8);
  map = Settled(Plan(map, members));
  EXPECT_THAT(Counts(map), ElementsAre(std::pair(1, kShards / 8), std::pair(2, kShards / 4),
                                       std::pair(3, kShards * 5 / 8)));
}

TEST(Plan, PrefersADrainedMemberToOneThatStopsAndKeepsTheCountOfLostRecords) {
  std::vector<Member> members = {NewMember(1), NewMember(2)};
  ShardMap map = Settled(Plan({}, members));
  map.members[1].lost_records = 7;
  members[0].draining = members[1].draining = members[1].stopping = true;
  map = Settled(Plan(map, members));
  EXPECT_EQ(Counts(map)[1], kShards);
  EXPECT_EQ(map.members[1].lost_records, 7);
}

TEST(MapText, RefusesWhatItDidNotWrite) {
  const std::string text = EncodeMap(Plan({}, {NewMember(1)}), 1);
  const auto with = [&](const std::string& from, const std::string& to) {
    return DecodeMap("map", std::string(text).replace(text.find(from), from.size(), to), 1, 1)
        .status();
  };
  EXPECT_THAT(with("\"format\":2", "\"format\":1"), Is(Code::kProtocolError, "format version 1"));
  EXPECT_THAT(with("\"protocol\":1", "\"protocol\":2"),
              Is(Code::kProtocolError, "protocol version 2"));
  for (const char* runs : {"[0,4096]", "[0,9],[9,10]", "[0,-1]", "[0]", "\"all\""}) {
    EXPECT_THAT(with("[0,4095]", runs), Is(Code::kProtocolError, "not what leasekv writes"))
        << runs;
  }
  EXPECT_FALSE(with("\"moves\":[]", R"("moves":[{"to":1,"since":1,"shards":[[0,0]]}])").ok());
  EXPECT_FALSE(
      DecodeMap("map", EncodeMap({.members = {NewMember(1), NewMember(1)}}, 1), 1, 1).ok());
  for (size_t size = 0; size < text.size(); ++size)
    EXPECT_FALSE(DecodeMap("map", text.substr(0, size), 1, 1).ok());
}

TEST(ServerList, SharesKeysEvenlyInAnyOrderAndMovesOnlyANewServersShare) {
  const auto map_of = [](std::string_view list) {
    return ShardMap::Of(Must(ParseServerList(list, 7411)));
  };
  const ShardMap three = map_of("a,b:7411, c");
  EXPECT_TRUE(map_of("c,a,b") == three);
  const ShardMap four = map_of("a,b,c,d");
  const auto on_new = std::count(four.places.begin(), four.places.end(), ShardMap::Place{3});
  EXPECT_EQ(Moved(three, four), on_new);
  EXPECT_NEAR(on_new, 1024, 100);
  EXPECT_THAT(ParseServerList("a,a:7411", 7411).status(), Is(Code::kInvalidArgument, "each once"));
}

TEST(ClusterAddress, IsParsedOrRefusedWithTheCure) {
  const ClusterAddress full =
      Must(ParseClusterAddress("etcds://a,[::1]:5/name?ca_file=/c a&user=u&password_file=p"));
  EXPECT_THAT(full.etcd.urls, ElementsAre("https://a:2379", "https://[::1]:5"));
  EXPECT_THAT((std::array{full.name, full.etcd.ca_file, full.etcd.user}),
              ElementsAre("name", "/c a", "u"));
  for (const auto& [bad, words] :
       std::map<std::string, std::string>{{"etcd://a", "etcd://HOST:PORT/NAME"},
                                          {"http://a/n", "etcd://HOST:PORT/NAME"},
                                          {"etcd://a/n/m", "cluster's name"},
                                          {"etcd://a:x/n", "HOST:PORT"},
                                          {"etcd://u:secret@a/n", "password_file"},
                                          {"etcd://a/n?password=secret", "not a setting"},
                                          {"etcd://a/n?user=u", "give both"},
                                          {"etcd://a/n?ca_file=f", "etcds://"}}) {
    const Status status = ParseClusterAddress(bad).status();
    EXPECT_THAT(status, Is(Code::kInvalidArgument, words)) << bad;
    EXPECT_EQ(status.message().find("secret"), std::string_view::npos);
  }
}

}  // namespace
}  // namespace leasekv::cluster
