// A state file, and the stream that `import` reads. Both get right checksums, or little else in
// them would be reached.

#include <sstream>

#include "client/cli/record_stream.h"
#include "server/state/saved_state.h"
#include "tests/fuzz/targets.h"

namespace leasekv::fuzz {

void Restart(FuzzedDataProvider& input) {
  const std::string bytes = input.ConsumeRemainingBytesAsString();
  if (const auto state = server::DecodeState(StrCat(bytes, BytesOf(Hash(bytes, 0)))); state.ok()) {
    Require(bytes.ends_with(state->engine.internals), "the internals come from the file");
    Require(server::DecodeState(server::EncodeState(*state)).ok(), "a state can be saved again");
  }

  // The first record's head follows the title, and ends with the checksum of its other fields.
  constexpr size_t kHeadStart = 18;
  constexpr size_t kFieldBytes = 28;
  std::string stream = bytes;
  if (stream.size() >= kHeadStart + kFieldBytes + sizeof(uint32_t)) {
    stream[kHeadStart + 23] = 0;  // A value of 1 GiB would only slow the run down.
    const uint32_t checksum = Hash(std::string_view(stream).substr(kHeadStart, kFieldBytes), 0);
    CopyTo(&stream[kHeadStart + kFieldBytes], BytesOf(checksum));
  }
  std::istringstream in(stream);
  cli::RecordReader reader(in);
  for (auto record = reader.Next(); record.ok() && *record; record = reader.Next()) {
    Require(stream.find((*record)->key + (*record)->value) != std::string::npos,
            "a record comes from the stream");
  }
}

}  // namespace leasekv::fuzz
