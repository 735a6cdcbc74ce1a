// How a Session learns its client's role, on a server that has a token.

#include "server/net/memcached/login.h"
#include "server/net/memcached/replies.h"
#include "server/net/memcached/session.h"

namespace leasekv::server::memcached {
namespace {

using Activity = FrontEnd::Activity;

constexpr size_t kMaxLoginKeys = 8;

// A guess at the admin token takes about as long as a new connection, which could make one too.
constexpr Duration kGuessTime = 100us;
// A session that waits is served only so often, and then catches up.
constexpr Duration kGuessCredit = 2ms;

}  // namespace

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
  if (role) KeepLoginKey(login->key);
  stream_.Consume(login->bytes);
  Answer(role ? "STORED" : login->error.empty() ? kLoginFailed : login->error);
  return role ? Admit(*role) : Activity::kBusy;
}

// A forwarded command must not change the role of the link that it came by.
bool Session::MayLogIn() const {
  return command_.verb == Command::Verb::kStore && !command_.meta &&
         command_.mode == Command::kSet && !command_.version && !forwarded_at_;
}

bool Session::SetsLoginKey() const {
  return MayLogIn() && std::ranges::find(login_keys_, command_.key) != login_keys_.end();
}

// A client may log in at any time, and storing that set would show its token to every user. The
// value is at the front of the input. Gives nothing if the command is an ordinary one.
std::optional<Activity> Session::TakeLaterLogin() {
  if (!MayLogIn() || !stream_.input().substr(bytes_left_).starts_with(kLineEnd))
    return std::nullopt;
  const std::string_view value = stream_.input().substr(0, bytes_left_);
  const size_t space = value.find(' ');
  std::optional<Role> role;
  if (space != std::string_view::npos && service_.access.HasTokenOfSize(value.size() - space - 1)) {
    if (role_ != Role::kAdmin) {
      const ServerTime now = engine_.Now();
      if (now < next_guess_at_) return Activity::kWaiting;
      next_guess_at_ = std::max(next_guess_at_, now - kGuessCredit) + kGuessTime;
    }
    role = service_.access.RoleOfToken(value.substr(space + 1));
  }
  if (!role && !SetsLoginKey()) return std::nullopt;
  if (role && !peer_is_local_) {
    command_.noreply = false;
    return RefuseLogin(kLoginNotFromHere);
  }
  if (role) {
    role_ = *role;
    KeepLoginKey(command_.key);
  }
  TakeData();
  stream_.Consume(kLineEnd.size());
  Answer(role ? "STORED" : kLoginFailed);
  Finish();
  return Activity::kBusy;
}

void Session::KeepLoginKey(std::string_view key) {
  std::erase(login_keys_, key);
  if (login_keys_.size() == kMaxLoginKeys) login_keys_.erase(login_keys_.begin());
  login_keys_.emplace_back(key);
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
