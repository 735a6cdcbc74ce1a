#include "common/files.h"

#include <fcntl.h>

#include <array>

#include "common/fd.h"
#include "common/units.h"

namespace leasekv {
namespace {

constexpr size_t kMaxTextFileBytes = kMiB;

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
  if (bytes->find('\0') != std::string::npos) {
    return refuse("it has zero bytes, so it is UTF-16 or not text at all; save it as UTF-8");
  }
  return WithUnixLineEnds(WithoutByteOrderMark(*bytes));
}

Result<std::vector<std::string>> ReadTokens(const std::string& path) {
  std::vector<std::string> tokens;
  if (path.empty()) return tokens;
  LEASEKV_ASSIGN_OR_RETURN(const std::string text, ReadTextFile(path));
  for (const std::string_view line : SplitAt(text, '\n')) {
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
