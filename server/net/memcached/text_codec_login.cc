// How a TextCodec learns its client's role, on a server that has a token.

#include "server/net/memcached/login.h"
#include "server/net/memcached/replies.h"
#include "server/net/memcached/text_codec.h"

namespace leasekv::server::memcached {
namespace {

using Input = Codec::Input;

constexpr size_t kMaxLoginKeys = 8;

}  // namespace

Input TextCodec::TakeLogin() {
  const Access& access = service_.access;
  const std::string_view input = stream_.input();
  if (input.empty()) return AwaitInput();
  const std::optional<Login> login = ParseLogin(input);
  if (!login) return AwaitInput();

  const std::optional<Role> role =
      login->error.empty() ? access.RoleOfToken(login->password) : std::nullopt;
  // With only an admin token, a first command that does not hold it is an ordinary one.
  if (!role && port_.AdmitWithoutToken()) return Input::kHandled;
  if (!port_.is_private()) return RefuseLogin(kLoginNotFromHere);
  if (login->bytes == 0) return RefuseLogin(login->error);
  first_line_ = false;
  if (role) KeepLoginKey(login->key);
  stream_.Consume(login->bytes);
  Answer(role ? "STORED" : login->error.empty() ? kLoginFailed : login->error);
  if (role) port_.Admit(*role);
  return Input::kHandled;
}

bool TextCodec::MayLogIn() const {
  return line_.verb == CommandLine::Verb::kStore && !line_.meta &&
         line_.mode == CommandLine::kSet && !line_.version;
}

bool TextCodec::SetsLoginKey() const {
  return MayLogIn() && std::ranges::find(login_keys_, line_.key) != login_keys_.end();
}

// A client may log in at any time, and storing that set would show its token to every user. The
// value is at the front of the input. Gives nothing if the command is an ordinary one.
std::optional<Input> TextCodec::TakeLaterLogin() {
  const size_t size = *line_.data_bytes;
  if (!MayLogIn() || !stream_.input().substr(size).starts_with(kLineEnd)) return std::nullopt;
  const std::string_view value = stream_.input().substr(0, size);
  const size_t space = value.find(' ');
  std::optional<Role> role;
  if (space != std::string_view::npos && service_.access.HasTokenOfSize(value.size() - space - 1)) {
    if (!port_.TakeGuess()) return Input::kDelayed;
    role = service_.access.RoleOfToken(value.substr(space + 1));
  }
  if (!role && !SetsLoginKey()) return std::nullopt;
  if (role && !port_.is_private()) {
    line_.noreply = false;
    return RefuseLogin(kLoginNotFromHere);
  }
  if (role) {
    port_.Admit(*role);
    KeepLoginKey(line_.key);
  }
  stream_.Consume(size + kLineEnd.size());
  Answer(role ? "STORED" : kLoginFailed);
  state_ = State::kLine;
  return Input::kHandled;
}

void TextCodec::KeepLoginKey(std::string_view key) {
  std::erase(login_keys_, key);
  if (login_keys_.size() == kMaxLoginKeys) login_keys_.erase(login_keys_.begin());
  login_keys_.emplace_back(key);
}

Input TextCodec::RefuseLogin(std::string_view line) {
  Answer(line);
  return CloseFor(Error(Code::kPermissionDenied, line));
}

}  // namespace leasekv::server::memcached
