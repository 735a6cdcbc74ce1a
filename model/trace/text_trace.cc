#include "model/trace/text_trace.h"

#include "common/hash.h"
#include "model/trace/layout.h"

namespace leasekv::model {
namespace {

static_assert(2 * kMaxLineBytes < Input::kWindowBytes);

uint64_t KeyOf(std::string_view text) {
  // 007 and 7 are different keys.
  const bool padded = text.size() > 1 && text[0] == '0';
  const std::optional<uint64_t> number = padded ? std::nullopt : ParseWhole(text);
  return number ? *number : Hash(text, 0);
}

// Data frames write 512 as 512.0. But 1.000 may be a thousand.
std::optional<uint64_t> ParseBytes(std::string_view text) {
  if (text.ends_with(".0")) text.remove_suffix(2);
  if (text.ends_with(".00")) text.remove_suffix(3);
  return ParseWhole(text);
}

class TextTrace final : public Trace {
 public:
  TextTrace(std::unique_ptr<Input> input, Layout layout, const TraceOptions& options)
      : input_(std::move(input)),
        layout_(std::move(layout)),
        value_size_(options.value_size),
        reads_only_(options.reads_only) {}

  Result<std::span<const Request>> Next() override {
    batch_.clear();
    while (batch_.size() < kBatchRequests) {
      if (!input_->ended() && input_->window().size() < 2 * kMaxLineBytes) {
        LEASEKV_RETURN_IF_ERROR(input_->Fill());
      }
      if (input_->window().empty()) break;
      LEASEKV_RETURN_IF_ERROR(TakeRow());
      if (IsRequest()) LEASEKV_RETURN_IF_ERROR(AddRequest());
    }
    any_request_ = any_request_ || !batch_.empty();
    if (!any_request_) return input_->Refuse("", "it has no requests; check that it is complete");
    return batch_;
  }

  std::optional<double> Progress() const override { return input_->Progress(); }

  std::string Describe() const override {
    return StrCat(input_->Describe(), ", ", layout_.description);
  }

 private:
  template <typename... Parts>
  Status Refuse(const Parts&... parts) const {
    return input_->Refuse(StrCat("line ", row_line_), StrCat(parts...));
  }

  // Sets fields_ to the next row, which is several lines when a quoted field has line breaks.
  Status TakeRow() {
    const std::string_view text = input_->window();
    row_line_ = lines_ + 1;
    size_t length = 0;
    Quoting quoting = Quoting::kOpen;
    while (quoting == Quoting::kOpen) {
      const bool continued = lines_ >= row_line_;
      length += LineLength(text.substr(length));
      if (continued && length > kMaxLineBytes) break;
      if (length > kMaxLineBytes) return Refuse("longer than 64KiB; is this file a trace?");
      if (length < text.size() && text[length] == '\0') {
        return Refuse("a zero byte, so this is damaged or not text; copy it again, or save it as ",
                      "UTF-8");
      }
      ++lines_;
      quoting = Split(WithoutByteOrderMark(text.substr(0, length)));
      length += BreakLength(text.substr(length));
      // A key never spans lines, so there an open quote is a mistake.
      if (length == text.size() || layout_.columns == 1) break;
    }
    input_->Consume(length);
    if (quoting == Quoting::kSound) return {};
    return Refuse(
        quoting == Quoting::kOpen ? "a quote is never closed" : "text follows a closing quote",
        "; repair the line, or give --trace_format=keys if each line is one key");
  }

  Quoting Split(std::string_view row) {
    fields_.clear();
    if (row_line_ <= layout_.skipped_lines || IsComment(row)) return Quoting::kSound;
    if (!layout_.verbatim) return SplitFields(row, layout_.separator, fields_);
    fields_.push_back(Unpadded(row));
    return Quoting::kSound;
  }

  bool IsRequest() const {
    if (AllEmpty(fields_)) return false;
    const std::vector<std::string>& header = layout_.header;
    return header.empty() || fields_.size() < header.size() ||
           !std::equal(header.begin(), header.end(), fields_.begin());
  }

  Status AddRequest() {
    while (fields_.size() > layout_.columns && fields_.back().empty()) fields_.pop_back();
    if (layout_.twitter && fields_.size() > layout_.columns) RejoinTwitterKey();
    const size_t needed = layout_.header.empty() ? layout_.columns : layout_.header.size();
    if (fields_.size() < std::max(needed, layout_.key_column + 1) ||
        fields_.size() > layout_.columns) {
      return Refuse("expected ", layout_.columns, " columns but found ", fields_.size(), "; ",
                    fields_.size() > layout_.columns
                        ? "quote any field that contains the separator"
                        : "if the file is truncated, copy it again or remove the line");
    }
    const std::string_view key = fields_[layout_.key_column];
    if (key.empty()) return Refuse("the key is empty; fill it in or remove the line");
    if (reads_only_ && !fields_[twitter::kOperation].starts_with("get")) return {};

    uint64_t size = value_size_.value_or(0);
    for (const size_t column : layout_.size_columns) {
      const std::string_view text = column < fields_.size() ? fields_[column] : "";
      const std::optional<uint64_t> bytes = ParseBytes(text);
      if (!bytes || *bytes > UINT32_MAX - size) {
        return Refuse(Quote(text), " in column ", column + 1, " is not a size; write whole bytes ",
                      "below 4GiB in plain digits, or choose another --size_column");
      }
      size += *bytes;
    }
    batch_.push_back({KeyOf(key), std::max<uint32_t>(size, 1)});
    return {};
  }

  // Twitter's keys are not quoted, even when they contain commas.
  void RejoinTwitterKey() {
    const auto first = fields_.begin() + twitter::kKey;
    const auto last = first + (fields_.size() - twitter::kColumns);
    *first = {first->begin(), last->end()};
    fields_.erase(first + 1, last + 1);
  }

  std::unique_ptr<Input> input_;
  Layout layout_;
  std::optional<uint32_t> value_size_;
  bool reads_only_;
  uint64_t lines_ = 0;     // Consumed so far.
  uint64_t row_line_ = 0;  // Where the current row begins.
  RowFields fields_;
  std::vector<Request> batch_;
  bool any_request_ = false;
};

}  // namespace

Result<std::unique_ptr<Trace>> OpenTextTrace(std::unique_ptr<Input> input,
                                             const TraceOptions& options) {
  LEASEKV_ASSIGN_OR_RETURN(Layout layout, DetectLayout(*input, options));
  return std::make_unique<TextTrace>(std::move(input), std::move(layout), options);
}

}  // namespace leasekv::model
