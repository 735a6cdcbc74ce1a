#include <unistd.h>

#include <cstdio>

#include "common/clock.h"
#include "model/cli/commands.h"
#include "model/trace/input.h"

namespace leasekv::model {
namespace {

// One line redrawn on a terminal, else a line now and then. Short runs show nothing.
class Progress {
 public:
  ~Progress() {
    if (terminal_ && shown_) fputs("\x1b[K", stderr);
  }

  void Advance(uint64_t requests, std::optional<double> share) {
    requests_ += requests;
    const Instant now = SystemClock().Now();
    if (now < due_) return;
    due_ = now + (terminal_ ? 250ms : 5s);
    shown_ = true;
    const double seconds = Seconds(now - start_);
    const double millions = static_cast<double>(requests_) / 1e6;
    fprintf(stderr, "replayed %.1fM requests, %.2fM a second", millions, millions / seconds);
    if (share > 0.0 && share < 1.0) {
      fprintf(stderr, "; %.0f%% done, %.0fs left", 100 * *share, seconds * (1 / *share - 1));
    }
    fputs(terminal_ ? "\x1b[K\r" : "\n", stderr);
  }

 private:
  const bool terminal_ = isatty(STDERR_FILENO) == 1;
  const Instant start_ = SystemClock().Now();
  Instant due_ = start_ + (terminal_ ? 1s : 2s);
  uint64_t requests_ = 0;
  bool shown_ = false;
};

Result<std::unique_ptr<Trace>> Open(Traffic traffic, bool sized) {
  if (!sized) traffic.trace.value_size = 1;
  if (!traffic.path.empty()) return OpenTrace(traffic.path, traffic.trace);
  if (!traffic.trace.value_size) {
    return Error(Code::kInvalidArgument, "a capacity in bytes needs a size; give --value_size");
  }
  traffic.zipf.value_size = *traffic.trace.value_size;
  return GenerateZipf(traffic.zipf);
}

}  // namespace

bool Traffic::Repeatable() const { return path.empty() || CanReopen(path); }

Result<std::string> Traffic::Play(
    bool sized, const std::function<void(std::span<const Request>)>& serve) const {
  LEASEKV_ASSIGN_OR_RETURN(const std::unique_ptr<Trace> source, Open(*this, sized));
  Progress progress;
  while (true) {
    LEASEKV_ASSIGN_OR_RETURN(const std::span<const Request> batch, source->Next());
    if (batch.empty()) return source->Describe();
    serve(batch);
    progress.Advance(batch.size(), source->Progress());
  }
}

}  // namespace leasekv::model
