#include "common/files.h"

#include <fcntl.h>
#include <iconv.h>

#include <array>
#include <memory>
#include <optional>
#include <sstream>

#include "common/fd.h"
#include "common/units.h"

namespace leasekv {
namespace {

constexpr size_t kMaxTextFileBytes = kMiB;

std::optional<std::string> Utf16ToUtf8(std::string utf16) {
  iconv_t opened = iconv_open("UTF-8", "UTF-16");
  if (reinterpret_cast<intptr_t>(opened) == -1) return std::nullopt;
  const std::unique_ptr<void, int (*)(iconv_t)> converter(opened, iconv_close);
  std::string utf8(2 * utf16.size(), '\0');
  char* in = utf16.data();
  char* out = utf8.data();
  size_t in_left = utf16.size();
  size_t out_left = utf8.size();
  iconv(converter.get(), &in, &in_left, &out, &out_left);
  if (in_left != 0) return std::nullopt;
  utf8.resize(utf8.size() - out_left);
  return utf8;
}

std::string WithUnixLineEnds(std::string_view text) {
  std::string lines;
  char previous = 0;
  for (const char byte : text) {
    if (byte != '\n' || previous != '\r') lines += byte == '\r' ? '\n' : byte;
    previous = byte;
  }
  return lines;
}

}  // namespace

Result<std::string> ReadUpTo(int fd, size_t limit) {
  std::string bytes;
  std::array<char, 64 * kKiB> piece{};
  while (bytes.size() <= limit) {
    const ssize_t got = read(fd, piece.data(), piece.size());
    if (got == 0) break;
    if (got < 0 && errno != EINTR) return SystemError("read");
    if (got > 0) bytes.append(piece.data(), got);
  }
  return bytes;
}

Result<std::string> ReadTextFile(const std::string& path) {
  const auto refuse = [&](std::string_view why) {
    return Error(Code::kInvalidArgument, Quote(path), ": ", why);
  };
  const Fd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file.valid()) return refuse(StrCat(SystemError("open").message(), "; check the path"));
  Result<std::string> bytes = ReadUpTo(file.get(), kMaxTextFileBytes);
  if (!bytes.ok()) return refuse(bytes.status().message());
  if (bytes->size() > kMaxTextFileBytes) return refuse("larger than 1MiB; is it the right file?");

  std::optional<std::string> text = *bytes;
  if (text->starts_with("\xFF\xFE") || text->starts_with("\xFE\xFF")) text = Utf16ToUtf8(*text);
  if (!text || text->find('\0') != std::string::npos) return refuse("not text; save it as UTF-8");
  if (text->starts_with("\xEF\xBB\xBF")) text->erase(0, 3);
  return WithUnixLineEnds(*text);
}

Result<std::vector<std::string>> ReadTokens(const std::string& path) {
  std::vector<std::string> tokens;
  if (path.empty()) return tokens;
  LEASEKV_ASSIGN_OR_RETURN(const std::string text, ReadTextFile(path));
  std::istringstream lines(text);
  for (std::string line; std::getline(lines, line);) {
    if (!Trim(line).empty()) tokens.emplace_back(Trim(line));
  }
  if (tokens.size() == 1 || tokens.size() == 2) return tokens;
  return Error(Code::kInvalidArgument, Quote(path),
               " must hold one line, the token, or two while it changes; make one with: head -c 24 "
               "/dev/urandom | base64");
}

Result<std::string> ReadTokenFile(const std::string& path) {
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<std::string> tokens, ReadTokens(path));
  return tokens.empty() ? std::string() : tokens.front();
}

}  // namespace leasekv
