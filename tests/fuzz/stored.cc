// The files of a data directory that the server parses by itself.

#include "server/durable/blob_list.h"
#include "server/durable/list_file.h"
#include "server/durable/log_scanner.h"
#include "server/durable/watermark.h"
#include "tests/fuzz/targets.h"

namespace leasekv::fuzz {

void Stored(FuzzedDataProvider& input) {
  using server::LogScanner;
  const std::string bytes = input.ConsumeRemainingBytesAsString();
  if (const auto mark = server::ParseWatermark(bytes))
    Require(bytes.find(BytesOf(*mark)) != std::string::npos, "a watermark comes from the file");
  if (const auto list = server::ParseListFile(bytes))
    Require(bytes.find(list->list) != std::string::npos, "a list comes from the file");
  const auto read = [&](uint64_t offset, size_t size) {
    return bytes.substr(std::min<size_t>(offset, bytes.size()), size);
  };
  for (const std::string& key : server::KeysInBlobFile(bytes.size(), read))
    Require(bytes.find(key) != std::string::npos, "a blob's key comes from the file");

  const auto proves = [&](uint64_t replayed, LogScanner::Synced synced) {
    LogScanner scanner(replayed, synced);
    for (size_t offset = 0; offset < bytes.size(); offset += LogScanner::kBlockBytes)
      scanner.Scan(std::string_view(bytes).substr(offset, LogScanner::kBlockBytes));
    return scanner.found_proof();
  };
  for (const auto synced :
       {LogScanner::Synced::kEveryBatch, LogScanner::Synced::kBatchesWithTheClock}) {
    Require(!proves(UINT64_MAX, synced), "a log that is replayed in full has lost nothing");
    Require(!proves(20, synced) || proves(0, synced), "replaying less loses no less");
  }
}

}  // namespace leasekv::fuzz
