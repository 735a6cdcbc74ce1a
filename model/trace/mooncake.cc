#include "model/trace/mooncake.h"

#include <cmath>
#include <nlohmann/json.hpp>

#include "model/trace/rows.h"
#include "model/trace/times.h"

namespace leasekv::model {
namespace {

using Json = nlohmann::json;

// A line may carry its prompt's text as well, so it can be far longer than a table's.
constexpr size_t kMaxPromptLineBytes = size_t{4} << 20;

// An id is a counter or a hash, and a hash may be signed or in hex.
std::optional<uint64_t> KeyOfPage(const Json& id) {
  if (id.is_number_integer()) return id.get<uint64_t>();
  if (id.is_string()) return KeyOf(id.get_ref<const std::string&>());
  if (!id.is_number_float()) return std::nullopt;
  // Data frames write 7 as 7.0. A larger one has lost digits, which would merge pages.
  const auto number = id.get<double>();
  if (number != std::floor(number) || std::abs(number) >= 0x1p53) return std::nullopt;
  return static_cast<int64_t>(number);
}

std::string Show(const Json& value) {
  return value.is_structured() ? StrCat("an ", value.type_name()) : Quote(value.dump());
}

// Drops the library's error number and position, and its echo of the input, which may be long.
std::string CauseOf(const Json::parse_error& error) {
  std::string_view text = error.what();
  constexpr std::string_view kLead = " - ";
  if (const size_t at = text.find(kLead); at != text.npos) text.remove_prefix(at + kLead.size());
  return Escape(text.substr(0, text.find("; last read")));
}

class MooncakeTrace final : public Trace {
 public:
  MooncakeTrace(std::unique_ptr<Input> input, uint32_t page_bytes, bool timed)
      : input_(std::move(input)), page_bytes_(page_bytes), timed_(timed) {}

  Result<std::span<const Request>> Next() override {
    requests_.erase(requests_.begin(), requests_.begin() + std::ssize(batch_));
    batch_ = {};
    while (requests_.size() < kBatchRequests) {
      LEASEKV_RETURN_IF_ERROR(Refill());
      if (input_->window().empty()) break;
      LEASEKV_RETURN_IF_ERROR(TakeLine());
      // Concatenated files have a byte order mark at the start of each.
      const std::string_view text = Unpadded(WithoutByteOrderMark(line_));
      if (!text.empty() && !IsComment(text)) LEASEKV_RETURN_IF_ERROR(ReadPrompt(text));
    }
    any_request_ = any_request_ || !requests_.empty();
    if (!any_request_) return input_->Refuse("", "it has no requests; check that it is complete");
    return batch_ = std::span(requests_).first(std::min(requests_.size(), kBatchRequests));
  }

  std::optional<double> Progress() const override { return input_->Progress(); }
  std::string Describe() const override { return input_->Describe() + ", Mooncake's prompts"; }
  bool timed() const override { return timed_; }

 private:
  template <typename... Parts>
  Status Refuse(const Parts&... parts) const {
    return input_->Refuse(StrCat("line ", line_number_), StrCat(parts...));
  }

  // Afterwards the window holds a whole CRLF, if one is next, and is empty only at the end.
  Status Refill() { return input_->window().size() < 2 ? input_->Fill() : Status(); }

  // Sets line_ to the next line, which may be longer than the window.
  Status TakeLine() {
    ++line_number_;
    line_.clear();
    while (const size_t length = LineLength(input_->window())) {
      line_ += input_->window().substr(0, length);
      if (line_.size() > kMaxPromptLineBytes) {
        return Refuse("longer than 4MiB; write one prompt a line, without its text");
      }
      input_->Consume(length);
      LEASEKV_RETURN_IF_ERROR(Refill());
    }
    if (input_->window().starts_with('\0')) {
      return Refuse("a zero byte, so the file is damaged; copy it again");
    }
    input_->Consume(BreakLength(input_->window()));
    return {};
  }

  Result<Json> ParseObject(std::string_view text) const {
    if (text.starts_with('[')) {
      return Refuse("an array, where each line must be one object; ",
                    "pipe \"jq -c '.[]' FILE\" into --trace=-");
    }
    if (text == "{") {
      return Refuse("an object that spans lines; pipe 'jq -c . FILE' into --trace=-");
    }
    try {
      return Json::parse(text);
    } catch (const Json::parse_error& error) {
      constexpr size_t kContext = 12;
      const std::string_view near =
          text.substr(std::max(error.byte, kContext) - kContext, 2 * kContext);
      return Refuse("not JSON (", CauseOf(error), ") near ", Quote(near),
                    "; repair or remove the line");
    } catch (const Json::out_of_range&) {
      return Refuse("a number is too large; repair or remove the line");
    }
  }

  Status ReadPrompt(std::string_view text) {
    LEASEKV_ASSIGN_OR_RETURN(const Json prompt, ParseObject(text));
    const auto ids = prompt.find("hash_ids");
    if (ids == prompt.end()) {
      return Refuse(R"(it has no "hash_ids"; write a prompt as {"hash_ids": [1, 2]}, or give )",
                    "--trace_format=keys if each line is one key");
    }
    if (!ids->is_array()) return Refuse("hash_ids is ", Show(*ids), "; write a list, like [1, 2]");
    Request request{.size = page_bytes_, .page = Page::kFirst};
    if (timed_) {
      LEASEKV_ASSIGN_OR_RETURN(request.time, ReadTime(prompt));
    }
    for (const Json& id : *ids) {
      const std::optional<uint64_t> key = KeyOfPage(id);
      if (!key) {
        return Refuse(Show(id), " in hash_ids is not an id; ",
                      "write a whole number of up to 64 bits in plain digits, or a string");
      }
      request.key = *key;
      requests_.push_back(request);
      request.page = Page::kLater;
    }
    return {};
  }

  Result<Duration> ReadTime(const Json& prompt) {
    const auto timestamp = prompt.find("timestamp");
    if (timestamp == prompt.end() || !timestamp->is_number()) {
      return Refuse(R"(it has no number as its "timestamp"; write milliseconds, or drop )",
                    "--trace_speed");
    }
    if (const std::optional<Duration> time = time_.Advance(timestamp->get<double>(), 1ms)) {
      return *time;
    }
    return Refuse("its timestamp is long before an earlier line's; sort the lines by time, or ",
                  "drop --trace_speed");
  }

  std::unique_ptr<Input> input_;
  uint32_t page_bytes_;
  bool timed_;
  TraceTime time_;
  uint64_t line_number_ = 0;
  std::string line_;
  std::vector<Request> requests_;   // The batch, and then the rest of its last prompt.
  std::span<const Request> batch_;  // What Next returned last.
  bool any_request_ = false;
};

}  // namespace

bool LooksLikeMooncake(std::string_view start) {
  start = Trim(start);
  // A key may open with a brace too, as Redis's {user}:1 does.
  const bool object = start.starts_with('{') && Trim(start.substr(1)).starts_with('"');
  return object || start.find(R"("hash_ids":)") != start.npos ||
         start.find("'hash_ids':") != start.npos;
}

Result<std::unique_ptr<Trace>> OpenMooncakeTrace(std::unique_ptr<Input> input,
                                                 const TraceOptions& options) {
  if (options.NamesColumns() || !options.separator.empty() || options.header != "auto") {
    return input->Refuse("", "it is JSON; drop --separator, --header and the flags for columns");
  }
  if (!options.value_size) {
    return input->Refuse("", "its pages have no sizes; give the bytes in a page as --value_size");
  }
  return std::make_unique<MooncakeTrace>(std::move(input), *options.value_size,
                                         options.needs_times);
}

}  // namespace leasekv::model
