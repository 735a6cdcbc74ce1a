#include "common/program/flags.h"

#include <gflags/gflags.h>

#include <algorithm>
#include <cctype>
#include <cstdlib>
#include <iostream>
#include <new>
#include <optional>
#include <sstream>

#include "common/files.h"

// gflags holds and converts the values, but its own parser is not used: it exits with status 1,
// which leasekv-cli reserves for a miss, and its help lists the flags of every linked library.

namespace leasekv {
namespace {

using Flag = gflags::CommandLineFlagInfo;

bool LooksLikeFlag(std::string_view word) {
  return word.size() > 1 && word[0] == '-' && (word[1] == '-' || std::isalpha(word[1] & 0xff) != 0);
}

class Parser {
 public:
  explicit Parser(const Program& program) : program_(program) {
    gflags::GetAllFlags(&flags_);
    std::erase_if(flags_, [&](const Flag& flag) { return flag.filename != program.flags_file; });
  }

  Result<std::vector<std::string>> Parse(const std::vector<std::string>& words) {
    std::vector<std::string> arguments;
    for (auto word = words.begin(); word != words.end(); ++word) {
      if (*word == "--") {
        arguments.insert(arguments.end(), word + 1, words.end());
        break;
      }
      if (!LooksLikeFlag(*word)) {
        arguments.push_back(*word);
        continue;
      }
      auto [name, value] = Split(*word);
      if (!value && TakesValue(name) && word + 1 != words.end()) value = *++word;
      LEASEKV_RETURN_IF_ERROR(name == "flagfile" && value ? ReadFlagFile(*value)
                                                          : Set(name, value));
    }
    return arguments;
  }

 private:
  static std::pair<std::string, std::optional<std::string>> Split(std::string_view word) {
    word.remove_prefix(std::min(word.find_first_not_of('-'), word.size()));
    const size_t equals = word.find('=');
    std::string name(Trim(word.substr(0, equals)));
    std::replace(name.begin(), name.end(), '-', '_');
    if (equals == std::string_view::npos) return {name, std::nullopt};
    return {name, std::string(word.substr(equals + 1))};
  }

  const Flag* Find(std::string_view name) const {
    const auto found = std::find_if(flags_.begin(), flags_.end(),
                                    [&](const Flag& flag) { return flag.name == name; });
    return found == flags_.end() ? nullptr : &*found;
  }

  bool TakesValue(std::string_view name) const {
    const Flag* flag = Find(name);
    return name == "flagfile" || (flag != nullptr && flag->type != "bool");
  }

  Status Set(const std::string& name, const std::optional<std::string>& value) {
    if (name == "help" || name == "h") PrintAndExit(Help());
    if (name == "version") PrintAndExit(StrCat(program_.name, " ", LEASEKV_VERSION, "\n"));
    if (!value && TakesValue(name)) {
      return Error(Code::kInvalidArgument, "--", name, " needs a value: --", name, "=VALUE");
    }
    const Flag* flag = Find(name);
    if (flag == nullptr) {
      const Flag* negated = name.starts_with("no") && !value ? Find(name.substr(2)) : nullptr;
      if (negated != nullptr && negated->type == "bool") return Set(negated->name, "false");
      return UnknownFlag(name);
    }
    const std::string text = value.value_or("true");
    if (gflags::SetCommandLineOption(name.c_str(), text.c_str()).empty()) {
      return Error(Code::kInvalidArgument, "--", name, " takes ", Describe(flag->type), ", not ",
                   Quote(text));
    }
    return {};
  }

  Status ReadFlagFile(const std::string& path) {
    LEASEKV_ASSIGN_OR_RETURN(const std::string text, ReadTextFile(path));
    std::istringstream lines(text);
    std::string line;
    for (int number = 1; std::getline(lines, line); ++number) {
      const std::string_view word = Trim(line);
      if (word.empty() || word.starts_with('#')) continue;
      auto [name, value] = Split(word);
      if (value) value = std::string(Trim(*value));
      if (const Status status = Set(name, value); !status.ok()) {
        return Error(status.code(), Quote(path), " line ", number, ": ", status.message());
      }
    }
    return {};
  }

  Status UnknownFlag(const std::string& name) const {
    std::vector<std::string> names = {"flagfile", "help", "version"};
    for (const Flag& flag : flags_) names.push_back(flag.name);
    const std::string nearest = Nearest(name, names);
    return Error(
        Code::kInvalidArgument, "unknown flag ", Quote("--" + name),
        nearest.empty() ? "; --help lists the flags" : "; did you mean --" + nearest + "?");
  }

  static std::string_view Describe(std::string_view type) {
    if (type == "bool") return "true or false";
    if (type == "double") return "a number";
    return type.starts_with("uint") ? "a whole number that is not negative" : "a whole number";
  }

  std::string Help() const {
    std::string help = StrCat(Trim(program_.usage), "\n\nFlags:\n");
    for (const Flag& flag : flags_) {
      std::string value = flag.default_value;
      if (flag.type == "double") value = (std::ostringstream() << std::stod(value)).str();
      help += StrCat("  --", flag.name, value == "false" ? "" : "=" + value, "\n      ",
                     flag.description, "\n");
    }
    return help + "  --flagfile=\n      A file of further flags, one a line.\n";
  }

  [[noreturn]] static void PrintAndExit(const std::string& text) {
    std::cout << text << std::flush;
    std::exit(0);
  }

  const Program& program_;
  std::vector<Flag> flags_;
};

std::string out_of_memory_line;

}  // namespace

std::vector<std::string> ParseCommandLine(const Program& program, int argc, char** argv) {
  out_of_memory_line = StrCat(program.name, ": out of memory; ", program.to_save_memory, "\n");
  std::set_new_handler(ExitOutOfMemory);
  auto arguments = Parser(program).Parse({argv + 1, argv + argc});
  if (!arguments.ok()) std::exit(ReportError(program, arguments.status()));
  return *arguments;
}

bool FlagIsSet(const char* name) { return !gflags::GetCommandLineFlagInfoOrDie(name).is_default; }

Status RefuseFlags(const std::vector<const char*>& names, std::string_view why) {
  for (const char* name : names) {
    if (FlagIsSet(name)) return Error(Code::kInvalidArgument, "--", name, " ", why, "; drop it");
  }
  return {};
}

void ExitOutOfMemory() {
  std::cerr << out_of_memory_line;
  std::_Exit(kErrorExit);
}

int ReportError(const Program& program, const Status& status) {
  const bool plain = status.code() == Code::kInvalidArgument && !status.message().empty();
  std::cerr << program.name << ": " << (plain ? std::string(status.message()) : status.ToString())
            << "\n";
  return kErrorExit;
}

}  // namespace leasekv
