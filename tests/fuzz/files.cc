// The files that users bring.

#include <sys/mman.h>

#include "bench/workload_file.h"
#include "common/fd.h"
#include "model/trace/trace.h"
#include "proto/limits.h"
#include "tests/fuzz/targets.h"

namespace leasekv::fuzz {
namespace {

class File {
 public:
  explicit File(const std::string& bytes) : fd_(memfd_create("fuzz", 0)) {
    Require(write(fd_.get(), bytes.data(), bytes.size()) == std::ssize(bytes), "a file is written");
  }
  std::string path() const { return StrCat("/proc/self/fd/", fd_.get()); }

 private:
  Fd fd_;
};

void RequireText(const Status& status) {
  Require(
      status.ok() || (!status.message().empty() && Escape(status.message()) == status.message()),
      "a refusal has a printable reason");
}

}  // namespace

void Workloads(FuzzedDataProvider& input) {
  std::vector<std::string> warnings;
  RequireText(
      bench::LoadWorkload(File(input.ConsumeRemainingBytesAsString()).path(), &warnings).status());
  for (const std::string& warning : warnings)
    Require(Escape(warning) == warning, "a warning is printable");
}

void Traces(FuzzedDataProvider& input) {
  model::TraceOptions options{.trace_format =
                                  input.PickValueInArray({"auto", "auto", "auto", "auto", "keys",
                                                          "csv", "twitter", "oracleGeneral"})};
  if (input.ConsumeBool()) options.value_size.reset();
  options.fill = "no";  // Deciding reads the whole file, however many requests it holds.
  const File file(input.ConsumeRemainingBytesAsString());
  const Result<std::unique_ptr<model::Trace>> trace = model::OpenTrace(file.path(), options);
  if (!trace.ok()) return RequireText(trace.status());
  // A small compressed file may hold any number of requests.
  Duration latest = 0ns;
  for (int batches = 0; batches < 20; ++batches) {
    const Result<std::span<const model::Request>> next = (*trace)->Next();
    if (!next.ok() || next->empty()) return RequireText(next.status());
    for (const model::Request& request : *next) {
      Require(request.time.has_value() == (*trace)->timed(), "all requests have times, or none");
      Require(request.time.value_or(latest) >= latest, "time never goes back");
      Require(request.ttl >= 0ns && request.ttl <= proto::kMaxTtl, "a server would take the TTL");
      Require(request.size > 0 || request.op == model::Op::kAppend, "a record has a size");
      latest = request.time.value_or(latest);
    }
  }
}

}  // namespace leasekv::fuzz
