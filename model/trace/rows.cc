#include "model/trace/rows.h"

#include <csv.h>
#include <strings.h>

#include <array>
#include <cmath>

namespace leasekv::model {
namespace {

constexpr unsigned char kLenient = CSV_EMPTY_IS_NULL;
constexpr unsigned char kStrict = kLenient | CSV_STRICT | CSV_STRICT_FINI;

// No trace records versions, so a cas is taken to succeed if its key is present.
constexpr auto kOpNames = std::to_array<OpName>({
    {"get", Op::kGetOrFill},     {"gets", Op::kGetOrFill},    {"get_lease", Op::kGetOrFill},
    {"read", Op::kGetOrFill},    {"set", Op::kSet},           {"set_lease", Op::kSet},
    {"put", Op::kSet},           {"write", Op::kSet},         {"insert", Op::kSet},
    {"update", Op::kSet},        {"add", Op::kAdd},           {"replace", Op::kReplace},
    {"cas", Op::kReplace},       {"append", Op::kAppend},     {"prepend", Op::kAppend},
    {"incr", Op::kAppend, true}, {"decr", Op::kAppend, true}, {"delete", Op::kDelete},
    {"del", Op::kDelete},        {"remove", Op::kDelete},
});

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

std::optional<uint64_t> ParseCount(std::string_view text) {
  if (const std::optional<uint64_t> whole = ParseWhole(text)) return whole;
  const std::optional<double> number = MayBeThousands(text) ? std::nullopt : ParseDecimal(text);
  if (!number || *number != std::floor(*number) || *number > 0x1p53) return std::nullopt;
  return static_cast<uint64_t>(*number);
}

std::optional<double> ParseDecimal(std::string_view text) {
  std::string pointed;
  if (const size_t comma = text.find(','); comma != text.npos) {
    pointed = text;
    pointed[comma] = '.';
    text = pointed;
  }
  if (text.starts_with('+')) text.remove_prefix(1);
  const std::optional<double> number = ParseNumber<double>(text);
  return number && *number >= 0 && std::isfinite(*number) ? number : std::nullopt;
}

bool MayBeThousands(std::string_view text) {
  if (text.starts_with('+')) text.remove_prefix(1);
  const size_t mark = text.find_first_of(".,");
  return mark >= 1 && mark <= 3 && text[0] != '0' && text.size() == mark + 4 &&
         ParseWhole(text.substr(mark + 1));
}

bool IsRoundedNumber(std::string_view text) {
  if (text.size() < 7 || (text[1] != '.' && text[1] != ',')) return false;
  return text.substr(text.size() - 4).starts_with("E+") && ParseDecimal(text) >= 1e11;
}

std::optional<OpName> ParseOp(std::string_view text) {
  const auto found = std::find_if(kOpNames.begin(), kOpNames.end(), [&](const OpName& known) {
    return known.name.size() == text.size() &&
           strncasecmp(known.name.data(), text.data(), text.size()) == 0;
  });
  return found == kOpNames.end() ? std::nullopt : std::optional(*found);
}

}  // namespace leasekv::model
