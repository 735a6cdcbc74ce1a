#include "model/trace/trace.h"

#include <algorithm>
#include <deque>
#include <vector>

#include "common/bytes.h"
#include "common/zipf.h"
#include "model/trace/layout.h"
#include "model/trace/mooncake.h"

namespace leasekv::model {
namespace {

// libCacheSim's oracleGeneral format.
struct [[gnu::packed]] OracleRecord {
  uint32_t time;
  uint64_t key;
  uint32_t size;
  int64_t next_request;  // The number of the key's next request, or a mark for "never".

  // Text, or a record read at the wrong offset, almost never has a value in this range.
  bool Plausible() const {
    return next_request == INT64_MAX || (next_request >= -2 && next_request < int64_t{1} << 40);
  }
};
static_assert(sizeof(OracleRecord) == 24);

bool LooksLikeOracle(std::string_view start) {
  constexpr size_t kSampleRecords = 8;
  start = start.substr(0, kSampleRecords * sizeof(OracleRecord));
  if (start.find('\0') == start.npos || start.find_first_not_of('\0') == start.npos) return false;
  if (start.size() < sizeof(OracleRecord)) return false;
  bool any_size = false;  // A plain array of small 64-bit keys has zeros there.
  while (const std::optional<OracleRecord> record = Take<OracleRecord>(start)) {
    if (!record->Plausible()) return false;
    any_size = any_size || record->size != 0;
  }
  return any_size;
}

// For a file that has a zero byte, and is not oracleGeneral.
Status RefuseBinary(const Input& input) {
  const std::string_view bytes = input.window();
  // A write or a copy that was cut short leaves one run of zeros in the text.
  const size_t zero = bytes.find('\0');
  const size_t after = std::min(bytes.find_first_not_of('\0', zero), bytes.size());
  const auto is_text = [](std::string_view part) {
    return std::none_of(part.begin(), part.end(), [](unsigned char byte) {
      return byte < ' ' && byte != '\t' && byte != '\n' && byte != '\r';
    });
  };
  if (is_text(bytes.substr(0, zero)) && is_text(bytes.substr(after))) {
    return input.Refuse(StrCat("offset ", zero),
                        "a zero byte, so the file is damaged; copy it again");
  }
  return input.Refuse("",
                      "it is not UTF-8 text, and the only binary format known is oracleGeneral; "
                      "if it is UTF-16 or UTF-32, save it as UTF-8; otherwise convert it to CSV, "
                      "or give --trace_format=oracleGeneral if it is that");
}

class OracleTrace final : public Trace {
 public:
  OracleTrace(std::unique_ptr<Input> input, const TraceOptions& options)
      : input_(std::move(input)),
        value_size_(options.value_size),
        detected_(options.trace_format == "auto") {}

  Result<std::span<const Request>> Next() override {
    batch_.clear();
    if (input_->window().size() < kBatchRequests * sizeof(OracleRecord)) {
      LEASEKV_RETURN_IF_ERROR(input_->Fill());
    }
    std::string_view bytes = input_->window();
    while (batch_.size() < kBatchRequests) {
      const std::optional<OracleRecord> record = Take<OracleRecord>(bytes);
      if (!record) break;
      if (detected_ && !record->Plausible()) {
        return Refuse(
            "not an oracleGeneral record; copy the file again, or give "
            "--trace_format=oracleGeneral to read it regardless");
      }
      const uint32_t size = record->size;
      batch_.push_back({record->key, value_size_.value_or(std::max(size, 1U))});
      input_->Consume(sizeof(OracleRecord));
    }
    if (batch_.empty() && (!bytes.empty() || input_->offset() == 0)) {
      return Refuse(StrCat("truncated, with ", bytes.size(),
                           " bytes of a 24-byte oracleGeneral record; copy the file again"));
    }
    return batch_;
  }

  std::optional<double> Progress() const override { return input_->Progress(); }
  std::string Describe() const override { return input_->Describe() + ", oracleGeneral"; }

 private:
  Status Refuse(std::string_view problem) const {
    return input_->Refuse(StrCat("offset ", input_->offset()), problem);
  }

  std::unique_ptr<Input> input_;
  std::optional<uint32_t> value_size_;
  bool detected_;
  std::vector<Request> batch_;
};

class ZipfTrace final : public Trace {
 public:
  explicit ZipfTrace(const ZipfOptions& options)
      : options_(options), zipf_(options.records, options.alpha), random_(options.seed) {}

  Result<std::span<const Request>> Next() override {
    batch_.resize(std::min<uint64_t>(kBatchRequests, options_.requests - drawn_));
    for (Request& request : batch_) request = {zipf_.Draw(random_), options_.value_size};
    drawn_ += batch_.size();
    return batch_;
  }

  std::optional<double> Progress() const override {
    return static_cast<double>(drawn_) / static_cast<double>(options_.requests);
  }

  std::string Describe() const override {
    return StrCat("Zipf traffic over ", options_.records, " records, seed ", options_.seed);
  }

 private:
  ZipfOptions options_;
  Zipf zipf_;
  Random random_;
  uint64_t drawn_ = 0;
  std::vector<Request> batch_;
};

using Batches = std::deque<std::vector<Request>>;

bool AnyStores(std::span<const Request> requests) {
  return std::any_of(requests.begin(), requests.end(), [](const Request& request) {
    return request.op == Op::kSet || request.op == Op::kAdd;
  });
}

// Reads as far as the trace's first set or add, and returns whether it has one. With `kept`, it
// keeps what it has read, and gives up after kFillLookAhead requests.
Result<bool> FindStore(Trace& trace, Batches* kept) {
  while (kept == nullptr || kept->size() * Trace::kBatchRequests < kFillLookAhead) {
    LEASEKV_ASSIGN_OR_RETURN(const std::span<const Request> batch, trace.Next());
    if (batch.empty()) break;
    if (kept != nullptr) kept->emplace_back(batch.begin(), batch.end());
    if (AnyStores(batch)) return true;
  }
  return false;
}

// The same requests. Unless it `fills`, no miss is followed by a set.
class FillPolicyTrace final : public Trace {
 public:
  // `read_ahead` has been taken from `trace` already.
  FillPolicyTrace(std::unique_ptr<Trace> trace, Batches read_ahead, bool fills)
      : trace_(std::move(trace)), read_ahead_(std::move(read_ahead)), fills_(fills) {}

  Result<std::span<const Request>> Next() override {
    if (read_ahead_.empty()) {
      LEASEKV_ASSIGN_OR_RETURN(const std::span<const Request> batch, trace_->Next());
      batch_.assign(batch.begin(), batch.end());
    } else {
      batch_ = std::move(read_ahead_.front());
      read_ahead_.pop_front();
    }
    if (fills_ && AnyStores(batch_)) {
      return Error(Code::kInvalidArgument, trace_->Describe(), ": its first set comes after ",
                   kFillLookAhead, " requests, whose misses were filled; give --fill=no or ",
                   "--fill=yes, or give the trace as a file");
    }
    for (Request& request : batch_) {
      if (!fills_ && request.reads()) request.op = Op::kGet;
    }
    return batch_;
  }

  std::optional<double> Progress() const override { return trace_->Progress(); }
  bool timed() const override { return trace_->timed(); }

  std::string Describe() const override {
    return trace_->Describe() + (fills_ ? "; misses are filled" : "; misses are not filled");
  }

 private:
  std::unique_ptr<Trace> trace_;
  Batches read_ahead_;
  bool fills_;
  std::vector<Request> batch_;
};

Status CheckChoice(std::string_view flag, const std::string& value,
                   std::initializer_list<std::string_view> choices) {
  std::string list;
  for (const std::string_view choice : choices) {
    if (choice == value) return {};
    list += StrCat(list.empty() ? "" : ", ", choice);
  }
  return Error(Code::kInvalidArgument, "--", flag, " takes one of ", list, "; not ", Quote(value));
}

// A trace in which every read that can fill is Op::kGetOrFill.
struct RawTrace {
  std::unique_ptr<Trace> trace;
  bool may_store = false;
};

Result<RawTrace> OpenRaw(const std::string& path, const TraceOptions& options) {
  const std::string& format = options.trace_format;
  LEASEKV_ASSIGN_OR_RETURN(std::unique_ptr<Input> input, Input::Open(path));
  if (format != "oracleGeneral" && (format != "auto" || !LooksLikeOracle(input->window()))) {
    if (input->window().find('\0') != std::string_view::npos) return RefuseBinary(*input);
    if (format == "mooncake" || (format == "auto" && LooksLikeMooncake(input->window()))) {
      RawTrace raw;
      LEASEKV_ASSIGN_OR_RETURN(raw.trace, OpenMooncakeTrace(std::move(input), options));
      return raw;
    }
    LEASEKV_ASSIGN_OR_RETURN(Layout layout, DetectLayout(*input, options));
    RawTrace raw{.may_store = layout.op_column && !options.reads_only};
    raw.trace = OpenTextTrace(std::move(input), std::move(layout), options);
    return raw;
  }
  if (options.reads_only || options.needs_times || options.NamesColumns()) {
    return input->Refuse(
        "", "it is binary; drop --reads_only, --trace_speed and the flags that name columns");
  }
  return RawTrace{std::make_unique<OracleTrace>(std::move(input), options)};
}

}  // namespace

Result<std::unique_ptr<Trace>> OpenTrace(const std::string& path, const TraceOptions& options) {
  const std::string& format = options.trace_format;
  LEASEKV_RETURN_IF_ERROR(CheckChoice(
      "trace_format", format, {"auto", "keys", "csv", "twitter", "mooncake", "oracleGeneral"}));
  LEASEKV_RETURN_IF_ERROR(CheckChoice("header", options.header, {"auto", "yes", "no"}));
  LEASEKV_RETURN_IF_ERROR(CheckChoice("fill", options.fill, {"auto", "yes", "no"}));
  LEASEKV_ASSIGN_OR_RETURN(RawTrace raw, OpenRaw(path, options));
  const bool may_fill = options.fill != "no";
  if (options.fill == "yes" || (may_fill && !raw.may_store)) return std::move(raw.trace);
  Batches read_ahead;
  bool stores = false;
  if (may_fill && CanReopen(path)) {
    LEASEKV_ASSIGN_OR_RETURN(const RawTrace copy, OpenRaw(path, options));
    LEASEKV_ASSIGN_OR_RETURN(stores, FindStore(*copy.trace, nullptr));
  } else if (may_fill) {
    LEASEKV_ASSIGN_OR_RETURN(stores, FindStore(*raw.trace, &read_ahead));
  }
  return std::make_unique<FillPolicyTrace>(std::move(raw.trace), std::move(read_ahead),
                                           may_fill && !stores);
}

Result<std::unique_ptr<Trace>> GenerateZipf(const ZipfOptions& options) {
  constexpr uint64_t kMaxRecords = uint64_t{1} << 48;  // Ranks must be exact as doubles.
  if (options.records == 0 || options.records > kMaxRecords) {
    return Error(Code::kInvalidArgument, "--records must be from 1 to ", kMaxRecords);
  }
  if (!(options.alpha >= 0 && options.alpha <= 100)) {
    return Error(Code::kInvalidArgument, "--alpha must be from 0 to 100; YCSB uses 0.99");
  }
  if (options.requests == 0) return Error(Code::kInvalidArgument, "--requests must be at least 1");
  return std::make_unique<ZipfTrace>(options);
}

}  // namespace leasekv::model
