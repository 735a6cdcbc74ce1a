#include "model/trace/rows.h"

#include <csv.h>

namespace leasekv::model {
namespace {

constexpr unsigned char kLenient = CSV_EMPTY_IS_NULL;
constexpr unsigned char kStrict = kLenient | CSV_STRICT | CSV_STRICT_FINI;

}  // namespace

RowSplitter::RowSplitter(char separator)
    : parser_(std::make_unique<csv_parser>()), separator_(separator) {
  csv_init(parser_.get(), kStrict);
  csv_set_delim(parser_.get(), separator);
}

RowSplitter::~RowSplitter() { csv_free(parser_.get()); }

Quoting RowSplitter::Split(std::string_view row, std::vector<std::string_view>& fields) {
  fields.clear();
  if (row.find('"') != row.npos) return SplitQuoted(row, fields);
  // Without quotes there is nothing to parse, and libcsv would take twice as long over the trace.
  for (size_t end = 0; end != row.npos; row.remove_prefix(end == row.npos ? 0 : end + 1)) {
    end = row.find(separator_);
    const std::string_view field = Unpadded(row.substr(0, end));
    if (separator_ != ' ' || !field.empty()) fields.push_back(field);
  }
  return Quoting::kValid;
}

Quoting RowSplitter::SplitQuoted(std::string_view row, std::vector<std::string_view>& fields) {
  fields_ = &fields;
  used_ = 0;
  if (buffer_.size() <= row.size()) buffer_.resize(row.size() + 1);
  csv_parser* parser = parser_.get();
  while (true) {
    row.remove_prefix(csv_parse(parser, row.data(), row.size(), AddField, nullptr, this));
    if (row.empty() || parser->quoted != 0) break;
    // Strict mode stops at a quote inside an unquoted field, but a key may well contain one.
    csv_set_opts(parser, kLenient);
    csv_parse(parser, row.data(), 1, AddField, nullptr, this);
    csv_set_opts(parser, kStrict);
    row.remove_prefix(1);
  }
  if (row.empty() && csv_fini(parser, AddField, nullptr, this) == 0) return Quoting::kValid;
  csv_free(parser);  // A fault leaves the parser in the middle of a field.
  csv_init(parser, kStrict);
  csv_set_delim(parser, separator_);
  return row.empty() ? Quoting::kUnclosed : Quoting::kTextAfterQuote;
}

void RowSplitter::AddField(void* bytes, size_t size, void* context) {
  auto& self = *static_cast<RowSplitter*>(context);
  if (bytes == nullptr && self.separator_ == ' ') return;
  char* copy = self.buffer_.data() + self.used_;
  *std::copy_n(static_cast<const char*>(bytes), size, copy) = self.separator_;
  self.used_ += size + 1;
  self.fields_->push_back(Unpadded({copy, size}));
}

}  // namespace leasekv::model
