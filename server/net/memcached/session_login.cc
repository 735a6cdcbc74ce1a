// What a Session does until it knows its client's role, on a server that has a token.

#include "server/net/memcached/login.h"
#include "server/net/memcached/replies.h"
#include "server/net/memcached/session.h"

namespace leasekv::server::memcached {

using Activity = FrontEnd::Activity;

Activity Session::TakeLogin() {
  const Access& access = service_.access;
  const std::string_view input = stream_.input();
  if (input.empty()) return AwaitInput();
  if (!stream_.proven_identity().empty()) {
    const Result<Role> role = access.Admit(stream_.proven_identity());
    return role.ok() ? Admit(*role) : RefuseLogin(kLoginFailed);
  }
  if (first_line_ && input.starts_with(kBinaryMagic)) return RefuseBinary();
  const std::optional<Login> login = ParseLogin(input);
  if (!login) return AwaitInput();

  const std::optional<Role> role =
      login->error.empty() ? access.RoleOfToken(login->password) : std::nullopt;
  // With only an admin token, a first command that does not hold it is an ordinary one.
  if (const Result<Role> anyone = access.Admit(""); anyone.ok() && !role) return Admit(*anyone);
  if (!peer_is_local_) return RefuseLogin(kLoginNotFromHere);
  if (login->bytes == 0) return RefuseLogin(login->error);
  first_line_ = false;
  if (role) login_key_ = login->key;
  stream_.Consume(login->bytes);
  Answer(role ? "STORED" : login->error.empty() ? kLoginFailed : login->error);
  return role ? Admit(*role) : Activity::kBusy;
}

// A client that cannot tell whether it has reconnected logs in again. Storing that set would show
// its token to every user. Gives nothing if the command is an ordinary one.
std::optional<Activity> Session::TakeRepeatedLogin() {
  const std::optional<Login> login = ParseLogin(stream_.input());
  if (!login) return AwaitInput();
  const std::optional<Role> role =
      login->error.empty() ? service_.access.RoleOfToken(login->password) : std::nullopt;
  if (!role) return std::nullopt;
  stream_.Consume(login->bytes);
  Answer("STORED");
  return Admit(*role);
}

Activity Session::Admit(Role role) {
  role_ = role;
  state_ = State::kLine;
  return Activity::kBusy;
}

Activity Session::RefuseLogin(std::string_view line) {
  Answer(line);
  return BeginClosing(Error(Code::kPermissionDenied, line));
}

// A client that needs no token may stay silent for as long as it likes.
Status Session::LoginVerdict(ServerTime now) const {
  if (now < log_in_by_ || !stream_.proven_identity().empty() ||
      (!stream_.encrypted() && service_.access.Admit("").ok())) {
    return {};
  }
  return Error(Code::kDeadlineExceeded, "the client did not log in");
}

}  // namespace leasekv::server::memcached
