#include <unordered_set>

#include "model/trace/layout.h"
#include "model/trace/times.h"

namespace leasekv::model {
namespace {

static_assert(2 * kMaxLineBytes < Input::kWindowBytes);

// A set comes soon after the miss that caused it, so older misses may be forgotten.
constexpr size_t kMostUnfilledKeys = 1 << 20;

// A timestamp this large is not in seconds: it would be past the year 5000, but in milliseconds it
// is 1973.
constexpr double kTooManySeconds = 1e11;

class TextTrace final : public Trace {
 public:
  TextTrace(std::unique_ptr<Input> input, Layout layout, const TraceOptions& options)
      : input_(std::move(input)),
        layout_(std::move(layout)),
        value_size_(options.value_size),
        reads_only_(options.reads_only),
        fills_from_sets_(options.reads_only && options.fill != "no") {}

  Result<std::span<const Request>> Next() override {
    batch_.clear();
    while (batch_.size() < kBatchRequests) {
      if (repeats_ > 0) {
        batch_.push_back(request_);
        --repeats_;
        continue;
      }
      if (!input_->ended() && input_->window().size() < 2 * kMaxLineBytes) {
        LEASEKV_RETURN_IF_ERROR(input_->Fill());
      }
      if (input_->window().empty()) break;
      LEASEKV_RETURN_IF_ERROR(TakeRow());
      if (IsRequest()) LEASEKV_RETURN_IF_ERROR(ReadRequest());
    }
    any_request_ = any_request_ || !batch_.empty();
    if (!any_request_) return input_->Refuse("", "it has no requests; check that it is complete");
    return batch_;
  }

  std::optional<double> Progress() const override { return input_->Progress(); }

  std::string Describe() const override {
    return StrCat(input_->Describe(), ", ", layout_.description);
  }

  bool timed() const override { return layout_.time_column.has_value(); }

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
    Quoting quoting = Quoting::kUnclosed;
    while (quoting == Quoting::kUnclosed) {
      const bool continued = lines_ >= row_line_;
      length += LineLength(text.substr(length));
      if (continued && length > kMaxLineBytes) break;
      if (length > kMaxLineBytes) return Refuse("longer than 64KiB; is this file a trace?");
      if (length < text.size() && text[length] == '\0') {
        return Refuse("a zero byte, so the file is damaged; copy it again");
      }
      ++lines_;
      // Concatenated files have a byte order mark at the start of each.
      quoting = Split(WithoutByteOrderMark(text.substr(0, length)));
      length += BreakLength(text.substr(length));
      // A key never spans lines, so there an open quote is a mistake.
      if (length == text.size() || layout_.columns == 1) break;
    }
    input_->Consume(length);
    if (quoting == Quoting::kValid) return {};
    return Refuse(
        quoting == Quoting::kUnclosed ? "a quote is never closed" : "text follows a closing quote",
        "; repair the line, or give --trace_format=keys if each line is one key");
  }

  Quoting Split(std::string_view row) {
    fields_.clear();
    if (row_line_ <= layout_.skipped_lines || IsComment(row)) return Quoting::kValid;
    if (!layout_.verbatim) return splitter_.Split(row, fields_);
    fields_.push_back(Unpadded(row));
    return Quoting::kValid;
  }

  bool IsRequest() const {
    if (AllEmpty(fields_)) return false;
    const std::vector<std::string>& header = layout_.header;
    return header.empty() || fields_.size() < header.size() ||
           !std::equal(header.begin(), header.end(), fields_.begin());
  }

  // Sets request_ and repeats_ from the row.
  Status ReadRequest() {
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
    if (!layout_.verbatim && IsRoundedNumber(key)) {
      return Refuse(
          "the key ", Quote(key), " was rounded by a spreadsheet, which merges keys; ",
          "export the column as text, or give --trace_format=keys if each line is one key");
    }
    request_ = {.key = KeyOf(key)};
    LEASEKV_ASSIGN_OR_RETURN(const OpName op, ReadOp());
    request_.op = op.op;
    const bool only_fills = reads_only_ && !request_.reads();
    if (only_fills) {
      if ((op.op != Op::kSet && op.op != Op::kAdd) || unfilled_.erase(request_.key) == 0) return {};
      request_.op = Op::kAdd;
    }
    if (request_.op != Op::kDelete) LEASEKV_RETURN_IF_ERROR(ReadSize(op));
    if (layout_.ttl_column) LEASEKV_RETURN_IF_ERROR(ReadTtl(*layout_.ttl_column));
    if (layout_.time_column) LEASEKV_RETURN_IF_ERROR(ReadTime(*layout_.time_column));
    LEASEKV_ASSIGN_OR_RETURN(repeats_, ReadCount());
    if (only_fills) repeats_ = std::min<uint64_t>(repeats_, 1);
    if (fills_from_sets_ && request_.op == Op::kGet) {
      if (unfilled_.size() == kMostUnfilledKeys) unfilled_.clear();
      unfilled_.insert(request_.key);
    }
    return {};
  }

  // A cache's log has no value size, or 0, for a read that missed.
  bool LacksValueSize() const {
    if (!layout_.size_column || !(layout_.op_column || layout_.key_size_column)) return false;
    return ParseCount(Cell(*layout_.size_column)).value_or(0) == 0;
  }

  std::string_view Cell(size_t column) const {
    return column < fields_.size() ? fields_[column] : "";
  }

  template <typename... Parts>
  Status RefuseCell(size_t column, const Parts&... parts) const {
    return Refuse(Quote(Cell(column)), " in column ", column + 1, " ", parts...);
  }

  Result<OpName> ReadOp() const {
    if (!layout_.op_column) return OpName{};
    if (const std::optional<OpName> op = ParseOp(Cell(*layout_.op_column))) return *op;
    return RefuseCell(*layout_.op_column, "is not an operation such as get, set or delete; ",
                      "correct it, or give --op_column=none to make every row a read");
  }

  Status ReadSize(const OpName& op) {
    if (op.op == Op::kAppend && (op.keeps_size || value_size_)) {
      request_.size = 0;
      return {};
    }
    request_.size_includes_key = layout_.key_size_column && op.op != Op::kAppend;
    uint64_t size = value_size_.value_or(0);
    for (const std::optional<size_t>& column :
         {layout_.size_column,
          request_.size_includes_key ? layout_.key_size_column : std::nullopt}) {
      // Only a read that is filled needs a size, and a log has none for one that missed.
      if (!column || (layout_.op_column && request_.reads() && Cell(*column).empty())) continue;
      const std::optional<uint64_t> bytes = ParseCount(Cell(*column));
      if (!bytes || *bytes > UINT32_MAX - size) {
        return RefuseCell(*column, "is not a size; write whole bytes below 4GiB in plain digits, ",
                          "or choose another --size_column");
      }
      size += *bytes;
    }
    request_.size = op.op == Op::kAppend ? size : std::max<uint32_t>(size, 1);
    if (request_.reads() && LacksValueSize()) request_.op = Op::kGet;
    return {};
  }

  Status ReadTtl(const TimeColumn& ttl) {
    const std::string_view text = Cell(ttl.column);
    if (text.empty()) return {};
    const std::optional<double> count = MayBeThousands(text) ? std::nullopt : ParseDecimal(text);
    if (!count) {
      return RefuseCell(ttl.column, "is not a TTL; write a number such as 3600 or 0.5, with 0 for ",
                        "none, or give --ttl_column=none");
    }
    if (*count > 0)
      request_.ttl = std::max<Duration>(DurationOf(*count, ttl.unit.value_or(1s)), 1us);
    return {};
  }

  Status ReadTime(const TimeColumn& time) {
    const std::string_view text = Cell(time.column);
    const bool unclear = MayBeThousands(text) && text.find(',') != text.npos;
    const std::optional<double> count = unclear ? std::nullopt : ParseDecimal(text);
    if (!count) {
      return RefuseCell(time.column, "is not a time; write seconds, such as 1500 or 1.5, or give ",
                        "--time_column=none to space the requests by --rate");
    }
    if (!time.unit && *count >= kTooManySeconds) {
      return RefuseCell(time.column, "is too large for seconds; name the column time_ms, time_us ",
                        "or time_ns");
    }
    request_.time = time_.Advance(*count, time.unit.value_or(1s));
    if (!request_.time) {
      return RefuseCell(time.column, "is long before an earlier row; sort the rows by time, or ",
                        "give --time_column=none to space the requests by --rate");
    }
    return {};
  }

  Result<uint64_t> ReadCount() const {
    if (!layout_.count_column) return 1;
    const std::optional<uint64_t> count = ParseCount(Cell(*layout_.count_column));
    if (count && *count <= UINT32_MAX) return *count;
    return RefuseCell(*layout_.count_column, "is not a number of requests; write a whole number ",
                      "below 2^32, or give --count_column=none");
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
  RowSplitter splitter_{layout_.separator};
  std::optional<uint32_t> value_size_;
  bool reads_only_;
  bool fills_from_sets_;
  std::unordered_set<uint64_t> unfilled_;  // Keys read without a size. Their next set is kept.
  uint64_t lines_ = 0;                     // Consumed so far.
  uint64_t row_line_ = 0;                  // Where the current row begins.
  std::vector<std::string_view> fields_;
  Request request_;
  uint64_t repeats_ = 0;  // How many more times request_ is due.
  TraceTime time_;
  std::vector<Request> batch_;
  bool any_request_ = false;
};

}  // namespace

std::unique_ptr<Trace> OpenTextTrace(std::unique_ptr<Input> input, Layout layout,
                                     const TraceOptions& options) {
  return std::make_unique<TextTrace>(std::move(input), std::move(layout), options);
}

}  // namespace leasekv::model
