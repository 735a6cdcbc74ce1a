#include "server/trust_marker.h"

#include <gtest/gtest.h>
#include <unistd.h>

#include "common/text.h"
#include "proto/server_time.h"

namespace leasekv::server {
namespace {

namespace fs = std::filesystem;

class Markers : public testing::Test {
 protected:
  Markers() {
    fs::create_directories(folder / "data");
    fs::create_directories(folder / "other data");
  }
  ~Markers() override { fs::remove_all(folder); }

  // A new folder counts for a trust term, so the times here are far longer.
  Duration Left(uint16_t port, const char* data_dir = "absent") const {
    const Duration left = TrustMarker(folder, port, folder / data_dir).FormerTrustLeft();
    return left <= proto::kTrustTerm ? 0ns : left;
  }

  const fs::path folder = fs::temp_directory_path() / StrCat("leasekv-markers-", getpid());
  const fs::path own_file = folder / StrCat("leasekv-trust-", geteuid());
};

TEST_F(Markers, ASuccessorOnThePortOrTheDirectoryLearnsOfTheTrustThatIsLeft) {
  TrustMarker(folder, 7411, folder / "data").Record(1h);
  EXPECT_GT(Left(7411), 59min);
  EXPECT_LE(Left(7411), 1h);
  EXPECT_GT(Left(7412, "data"), 59min);
  EXPECT_EQ(Left(7412), 0ns);
  TrustMarker(folder, 7411, "").Record(0ns);
  EXPECT_EQ(Left(7411), 0ns);
}

TEST_F(Markers, AnotherUsersMarkerCountsAndARemovedOneComesBack) {
  const TrustMarker marker(folder, 7411, "");
  marker.Record(1h);
  fs::rename(own_file, folder / "leasekv-trust-4000000");
  EXPECT_GT(Left(7411), 59min);
  fs::remove(own_file);
  marker.Record(2h);
  EXPECT_GT(Left(7411), 119min);
}

TEST_F(Markers, ANewFolderOrOneThatTakesNoMarkerProvesNothing) {
  const auto made_by = std::chrono::system_clock::now();
  fs::create_directory(folder / "new");
  const Duration left = TrustMarker(folder / "new", 7411, "").FormerTrustLeft();
  EXPECT_GT(left + (std::chrono::system_clock::now() - made_by), proto::kTrustTerm - 50ms);

  EXPECT_EQ(TrustMarker(folder / "absent", 7411, "").FormerTrustLeft(), Duration::max());
  fs::create_symlink(folder / "elsewhere", own_file);
  EXPECT_EQ(Left(7411), Duration::max());
  EXPECT_FALSE(fs::exists(folder / "elsewhere"));
}

}  // namespace
}  // namespace leasekv::server
