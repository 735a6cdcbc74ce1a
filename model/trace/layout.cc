#include "model/trace/layout.h"

#include <map>

namespace leasekv::model {
namespace {

constexpr size_t kSampleLines = 200;
constexpr size_t kMaxTitleLines = 10;

struct Line {
  size_t number = 0;
  std::string_view text;
  RowFields fields;  // Set once the separator is known.
};

RowFields Split(const Line& line, char separator) {
  RowSplitter splitter(separator);
  std::vector<std::string_view> fields;
  splitter.Split(line.text, fields);
  return {fields.begin(), fields.end()};
}

size_t CountFilled(const RowFields& fields) {
  return fields.size() - std::count(fields.begin(), fields.end(), "");
}

bool IsTwitterRow(RowFields fields) {
  while (!fields.empty() && fields.back().empty()) fields.pop_back();
  return fields.size() >= twitter::kColumns && ParseCount(fields.end()[-5]) &&
         ParseOp(fields.end()[-2]) && ParseCount(fields.back());
}

std::string NameSeparator(char separator) {
  return separator == '\t' ? "tab" : separator == ' ' ? "space" : Quote({&separator, 1});
}

class Detector {
 public:
  Detector(const Input& input, const TraceOptions& options) : input_(input), options_(options) {}

  Result<Layout> Detect() {
    TakeSample();
    layout_.verbatim = options_.trace_format == "keys";
    if (!layout_.verbatim && !lines_.empty()) LEASEKV_RETURN_IF_ERROR(ChooseSeparator());
    RowSplitter splitter(layout_.separator);
    std::erase_if(lines_, [&](const Line& line) {
      std::vector<std::string_view> fields;
      return splitter.Split(line.text, fields) == Quoting::kValid && AllEmpty(fields);
    });
    if (lines_.empty()) return input_.Refuse("", "it has no requests; check that it is complete");
    for (Line& line : lines_) line.fields = Split(line, layout_.separator);
    last_comment_.fields = Split(last_comment_, layout_.separator);
    layout_.columns = UsualColumns(layout_.separator).first;
    FindHeader();
    LEASEKV_RETURN_IF_ERROR(ChooseColumns());
    return layout_;
  }

 private:
  // The line that an error names: the header, or else the first row.
  std::string Place() const {
    return StrCat("line ", std::max(layout_.skipped_lines, lines_[0].number));
  }

  void TakeSample() {
    std::string_view text = input_.window();
    for (size_t number = 1; !text.empty() && lines_.size() < kSampleLines; ++number) {
      const size_t length = LineLength(text);
      if (length == text.size() && !input_.ended() && !lines_.empty()) break;
      const Line line{number, WithoutByteOrderMark(text.substr(0, length))};
      text.remove_prefix(length);
      text.remove_prefix(BreakLength(text));
      if (number == 1 && line.text.size() == 5 && line.text.starts_with("sep=")) {  // Excel's hint.
        layout_.skipped_lines = 1;
      } else if (IsComment(line.text)) {
        if (lines_.empty()) last_comment_ = {number, line.text.substr(1)};
      } else if (!Unpadded(line.text).empty()) {
        lines_.push_back(line);
      }
    }
  }

  // The commonest number of fields, and how many lines have it.
  std::pair<size_t, size_t> UsualColumns(char separator) const {
    std::map<size_t, size_t> counts;
    for (const Line& line : lines_) ++counts[std::max<size_t>(1, Split(line, separator).size())];
    std::pair<size_t, size_t> usual;
    for (const auto& [columns, lines] : counts) {
      if (lines >= usual.second) usual = {columns, lines};
    }
    return usual;
  }

  Status ChooseSeparator() {
    if (const std::string& given = options_.separator; !given.empty()) {
      const char separator = given == "tab" || given == "\\t" ? '\t' : given == "space" ? ' ' : 0;
      if (separator == 0 && given.size() > 1) {
        return Error(Code::kInvalidArgument, "--separator takes one character, tab or space, not ",
                     Quote(given));
      }
      layout_.separator = separator != 0 ? separator : given[0];
      return {};
    }
    // Under a header of one name, commas and spaces belong to the keys.
    const bool one_word = lines_[0].text.find_first_of(",\t;| ") == std::string_view::npos;
    if (one_word && HasKeyName(Split(lines_[0], kNoSeparator), options_)) return {};
    size_t best = 0;
    char tied = 0;
    for (const char separator : {',', '\t', ';', '|', ' '}) {
      if (separator == ' ' && best > 0) break;
      const size_t split = std::count_if(lines_.begin(), lines_.end(), [&](const Line& line) {
        return Split(line, separator).size() > 1;
      });
      if (2 * split < lines_.size()) continue;
      const bool twitter = IsTwitterRow(Split(lines_.back(), separator));
      const size_t agreeing = twitter ? SIZE_MAX : UsualColumns(separator).second;
      if (agreeing == best) tied = separator;
      if (agreeing <= best) continue;
      best = agreeing;
      tied = 0;
      layout_.separator = separator;
    }
    if (tied == 0) return {};
    return input_.Refuse(
        Place(), StrCat("both ", NameSeparator(layout_.separator), " and ", NameSeparator(tied),
                        " could separate the columns; give --separator, or --trace_format=keys "
                        "if each line is one key"));
  }

  // Whether the line has a word above a column of numbers, and no number of its own.
  bool HeadsNumbers(size_t index) const {
    const RowFields& fields = lines_[index].fields;
    if (index + 1 == lines_.size()) return false;
    std::vector<bool> numeric(fields.size(), true);
    for (size_t below = index + 1; below < lines_.size(); ++below) {
      const RowFields& row = lines_[below].fields;
      if (row == fields) continue;
      for (size_t column = 0; column < std::min(row.size(), fields.size()); ++column) {
        if (!ParseWhole(row[column])) numeric[column] = false;
      }
    }
    bool heads = false;
    for (size_t column = 0; column < fields.size(); ++column) {
      if (ParseWhole(fields[column])) return false;
      heads = heads || (numeric[column] && !fields[column].empty());
    }
    return heads;
  }

  // Whether the first line is like user_id, and no other is.
  bool OpensWithIdName() const {
    const auto like_a_name = [](const Line& line) {
      return line.text.ends_with("_id") || line.text.ends_with("_key");
    };
    return like_a_name(lines_[0]) && std::count_if(lines_.begin(), lines_.end(), like_a_name) == 1;
  }

  void FindHeader() {
    if (options_.header == "no") return;
    for (size_t index = 0; index < std::min(lines_.size(), kMaxTitleLines); ++index) {
      const RowFields& fields = lines_[index].fields;
      const bool alone = layout_.columns == 1;
      if (alone && !fields.empty() && ParseWhole(fields[0])) break;
      // In a list of keys, a later line may be the key "key". Only the first can be the header.
      const bool named = alone ? index == 0 && (HasKeyName(fields, options_) || OpensWithIdName())
                               : HasKeyName(fields, options_) && fields.size() > 1;
      const bool as_wide = fields.size() == layout_.columns;
      const bool title = !alone && (!as_wide || 2 * CountFilled(fields) <= layout_.columns);
      if (named && !IsTwitterRow(fields) &&
          (as_wide || index + 1 == lines_.size() || !HasHeaderBelow(index))) {
        return TakeHeader(lines_[index]);
      }
      if (title) continue;
      if (options_.header == "yes" || HeadsNumbers(index)) return TakeHeader(lines_[index]);
      if (!alone) break;
    }
    const RowFields& commented = last_comment_.fields;
    if (commented.size() > 1 && commented.size() == layout_.columns &&
        HasKeyName(commented, options_)) {
      TakeHeader(last_comment_);
    } else if (options_.header == "yes") {
      TakeHeader(lines_[0]);
    }
  }

  // A title line may contain a word such as "key" too, so look for a better header below it.
  bool HasHeaderBelow(size_t index) const {
    while (++index < std::min(lines_.size(), kMaxTitleLines)) {
      const RowFields& fields = lines_[index].fields;
      if (fields.size() == layout_.columns && HasKeyName(fields, options_)) return true;
    }
    return false;
  }

  void TakeHeader(const Line& line) {
    header_ = line.fields;
    layout_.skipped_lines = line.number;
    layout_.columns = std::max<size_t>(1, header_.size());
    while (header_.size() > 1 && header_.back().empty()) header_.pop_back();
    if (header_.size() > 1 || ParseWhole(Unpadded(lines_.back().text))) layout_.header = header_;
  }

  Status ChooseColumns() {
    const bool fits_twitter =
        IsTwitterRow(lines_[lines_.size() / 2].fields) || IsTwitterRow(lines_[0].fields);
    const bool unnamed = header_.empty() && (options_.key_column.empty() ||
                                             ParseWhole(options_.key_column) == twitter::kKey + 1);
    layout_.twitter = options_.trace_format == "twitter" ||
                      (options_.trace_format == "auto" && unnamed && fits_twitter);
    if (layout_.twitter) {
      layout_.columns = twitter::kColumns;
      SkipTitles();
    }
    TableSample sample{.header = header_,
                       .first_line = lines_[0].text,
                       .place = Place(),
                       .only_keys = OnlyFirstColumnFilled()};
    for (const Line& line : lines_) {
      if (line.number > layout_.skipped_lines) sample.rows.push_back(line.fields);
    }
    return AssignColumns(input_, sample, options_, layout_);
  }

  // With no header to mark their end, titles are the first lines that have one cell of text.
  void SkipTitles() {
    for (const Line& line : std::span(lines_).first(std::min(lines_.size(), kMaxTitleLines))) {
      const RowFields& fields = line.fields;
      if (CountFilled(fields) != 1 || ParseWhole(fields[0])) return;
      layout_.skipped_lines = std::max(layout_.skipped_lines, line.number);
    }
  }

  bool OnlyFirstColumnFilled() const {
    return std::all_of(lines_.begin(), lines_.end(), [&](const Line& line) {
      const RowFields& fields = line.fields;
      return line.number < layout_.skipped_lines || fields.empty() ||
             CountFilled(fields) == (fields[0].empty() ? 0 : 1);
    });
  }

  const Input& input_;
  const TraceOptions& options_;
  std::vector<Line> lines_;  // Neither blank nor comments.
  Line last_comment_;        // The last comment above them, which may be the header.
  RowFields header_;
  Layout layout_;
};

}  // namespace

Result<Layout> DetectLayout(const Input& input, const TraceOptions& options) {
  return Detector(input, options).Detect();
}

}  // namespace leasekv::model
