#include "common/program/flags.h"

#include <gflags/gflags.h>

#include <algorithm>
#include <cctype>
#include <cstdlib>
#include <iostream>
#include <new>
#include <sstream>

#include "common/files.h"

namespace leasekv {
namespace {

using Flag = gflags::CommandLineFlagInfo;
using Words = std::vector<std::string>;

std::string out_of_memory_line;
bool gflags_is_parsing = false;

// gflags also knows its own flags and those of every linked library. We list and accept none.
std::vector<Flag> FlagsOf(const Program& program) {
  std::vector<Flag> flags;
  gflags::GetAllFlags(&flags);
  std::erase_if(flags, [&](const Flag& flag) {
    return flag.filename != program.flags_file && flag.filename != program.shared_flags_file;
  });
  return flags;
}

std::string Help(const Program& program) {
  std::string help = StrCat(Trim(program.usage), "\n\nFlags:\n");
  for (const Flag& flag : FlagsOf(program)) {
    std::string value = flag.default_value;
    if (flag.type == "double") value = (std::ostringstream() << std::stod(value)).str();
    help += StrCat("  --", flag.name, value == "false" ? "" : "=" + value, "\n      ",
                   flag.description, "\n");
  }
  return help + "  --flagfile=\n      A file of further flags, one a line.\n";
}

// "--key-column=id" gives "key_column".
std::string NameIn(std::string_view word) {
  word.remove_prefix(std::min(word.find_first_not_of('-'), word.size()));
  std::string name(Trim(word.substr(0, word.find('='))));
  std::ranges::replace(name, '-', '_');
  return name;
}

Status CheckName(const Program& program, const std::string& name) {
  Words names = {"flagfile", "help", "version"};
  for (const Flag& flag : FlagsOf(program)) {
    if (name == flag.name || (flag.type == "bool" && name == "no" + flag.name)) return {};
    names.push_back(flag.name);
  }
  if (name == "flagfile")
    return Error(Code::kInvalidArgument, "give --flagfile=FILE on the command line");
  return Error(Code::kInvalidArgument, "unknown flag ", Quote("--" + name),
               SuggestName(name, names, "--"));
}

// gflags is not given the file, because it silently skips a line with an unknown flag or no value,
// and the whole file if it begins with a byte order mark.
Status AppendFlagFile(const Program& program, const std::string& path, Words& words) {
  LEASEKV_ASSIGN_OR_RETURN(const std::string text, ReadTextFile(path));
  int number = 0;
  for (const std::string_view padded : SplitAt(text, '\n')) {
    ++number;
    const std::string_view line = Trim(padded);
    if (line.empty() || line.starts_with('#')) continue;
    const std::string name = NameIn(line);
    Status status = CheckName(program, name);
    words.push_back("--" + name);
    if (const size_t equals = line.find('='); equals != line.npos) {
      words.back() += StrCat("=", Trim(line.substr(equals + 1)));
    } else if (Flag flag; status.ok() && gflags::GetCommandLineFlagInfo(name.c_str(), &flag) &&
                          flag.type != "bool") {  // gflags would take the next line for the value.
      status = Error(Code::kInvalidArgument, "--", name, " needs a value: --", name, "=VALUE");
    }
    if (!status.ok())
      return Error(status.code(), Quote(path), " line ", number, ": ", status.message());
  }
  return {};
}

// A negative number is not a flag, and nor is "-".
bool LooksLikeFlag(std::string_view word) {
  return word.size() > 1 && word[0] == '-' && (word[1] == '-' || std::isalpha(word[1] & 0xff) != 0);
}

// Answers --help and --version, checks the other names, and puts each file's flags in its place.
Result<Words> ExpandFlags(const Program& program, const Words& given) {
  Words words;
  for (auto word = given.begin(); word != given.end(); ++word) {
    const std::string name = LooksLikeFlag(*word) ? NameIn(*word) : "";
    const size_t equals = word->find('=');
    if (name == "help" || name == "h" || name == "version") {
      std::cout << (name == "version" ? StrCat(program.name, " ", LEASEKV_VERSION, "\n")
                                      : Help(program));
      std::exit(0);
    }
    if (name == "flagfile" && (equals != word->npos || word + 1 != given.end())) {
      const std::string path = equals != word->npos ? word->substr(equals + 1) : *++word;
      LEASEKV_RETURN_IF_ERROR(AppendFlagFile(program, path, words));
      continue;
    }
    if (LooksLikeFlag(*word)) LEASEKV_RETURN_IF_ERROR(CheckName(program, name));
    words.push_back(*word);
  }
  return words;
}

// Returns the words that are neither flags nor their values.
Words ParseWithGflags(char* program_path, const Words& words) {
  // gflags would take -5 for a flag, so it gets a copy with a space in front.
  Words copies = words;
  std::vector<char*> pointers = {program_path};
  for (std::string& copy : copies) {
    if (copy.size() > 1 && copy[0] == '-' && !LooksLikeFlag(copy)) copy = StrCat(" ", copy);
    pointers.push_back(copy.data());
  }
  // After it reports a bad flag, gflags exits with 1, which leasekv-cli reserves for a miss.
  std::atexit([] {
    if (gflags_is_parsing) std::_Exit(kErrorExit);
  });
  int count = static_cast<int>(pointers.size());
  char** left = pointers.data();
  gflags_is_parsing = true;
  gflags::ParseCommandLineNonHelpFlags(&count, &left, /*remove_flags=*/true);
  gflags_is_parsing = false;
  Words arguments;
  for (size_t i = 0; i < words.size(); ++i) {
    if (std::count(left, left + count, copies[i].data()) > 0) arguments.push_back(words[i]);
  }
  return arguments;
}

}  // namespace

std::vector<std::string> ParseCommandLine(const Program& program, int argc, char** argv) {
  out_of_memory_line = StrCat(program.name, ": out of memory; ", program.to_save_memory, "\n");
  std::set_new_handler(ExitOutOfMemory);
  // gflags is not given what follows "--", because it would move that ahead of earlier arguments.
  char** const end = argv + argc;
  char** const dashes = std::find(argv + 1, end, std::string_view("--"));
  const Result<Words> words = ExpandFlags(program, Words(argv + 1, dashes));
  if (!words.ok()) std::exit(ReportError(program, words.status()));
  Words arguments = ParseWithGflags(argv[0], *words);
  if (dashes != end) arguments.insert(arguments.end(), dashes + 1, end);
  return arguments;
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
