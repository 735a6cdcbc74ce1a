#include "common/cluster/http.h"

#include <curl/curl.h>
#include <fcntl.h>
#include <sys/ioctl.h>

#include <array>
#include <vector>

#include "common/transport/resolver.h"
#include "common/units.h"

namespace leasekv::cluster {
namespace {

constexpr size_t kMaxReplyBytes = 8 * kMiB;

template <auto kFree>
struct Free {
  template <typename Handle>
  void operator()(Handle* handle) const {
    kFree(handle);
  }
};

struct Transfer {
  static size_t Take(char* bytes, size_t /*one*/, size_t size, void* self) {
    auto& [request, response, ended] = *static_cast<Transfer*>(self);
    std::string& body = response.body.append(bytes, size);
    for (size_t end = 0;
         request.on_line && !ended && (end = body.find('\n')) != std::string::npos;) {
      ended = !request.on_line(std::string_view(body).substr(0, end));
      body.erase(0, end + 1);
    }
    return ended || body.size() > kMaxReplyBytes ? 0 : size;
  }

  const Http::Request& request;
  Http::Response response;
  bool ended = false;
};

curl_socket_t OpenSocket(void* /*context*/, curlsocktype /*purpose*/, curl_sockaddr* address) {
  return socket(address->family, address->socktype | SOCK_CLOEXEC, address->protocol);
}

bool HoldsBytes(int descriptor) {
  int unread = 0;
  int unsent = 0;
  return (ioctl(descriptor, FIONREAD, &unread) == 0 && unread > 0) ||
         (ioctl(descriptor, TIOCOUTQ, &unsent) == 0 && unsent > 0);
}

// Older versions of libcurl open their two wake-up descriptors without close-on-exec, and do not
// expose them. To find them, note the lowest free descriptors beforehand, trigger a wake-up, and
// see which of those carry its bytes.
CURLM* NewMultiHandle() {
  constexpr size_t kCandidates = 64;  // Other threads may be opening files too.
  std::vector<int> candidates;
  for (int descriptor = 0; candidates.size() < kCandidates; ++descriptor) {
    if (fcntl(descriptor, F_GETFD) < 0) candidates.push_back(descriptor);
  }
  CURLM* multi = curl_multi_init();
  if (multi == nullptr) return multi;
  std::erase_if(candidates, [](int descriptor) {
    return fcntl(descriptor, F_GETFD) != 0 || HoldsBytes(descriptor);
  });
  curl_multi_wakeup(multi);
  std::erase_if(candidates, std::not_fn(HoldsBytes));
  curl_multi_poll(multi, nullptr, 0, 0, nullptr);
  for (const int descriptor : candidates) {
    if (!HoldsBytes(descriptor)) fcntl(descriptor, F_SETFD, FD_CLOEXEC);
  }
  return multi;
}

Status Explain(CURLcode code, std::string_view detail) {
  const std::string cause = Escape(detail.empty() ? curl_easy_strerror(code) : detail);
  if (code == CURLE_PEER_FAILED_VERIFICATION || code == CURLE_SSL_CACERT_BADFILE) {
    return Error(Code::kPermissionDenied, cause,
                 "; give the ca_file that signed etcd's certificate, and a host that it names");
  }
  if (code == CURLE_SSL_CERTPROBLEM || cause.find("private key") != std::string::npos ||
      cause.find("certificate") != std::string::npos) {
    return Error(Code::kPermissionDenied, cause,
                 "; give a cert_file and key_file that etcd accepts, with no pass phrase");
  }
  const bool answered = code != CURLE_COULDNT_CONNECT && code != CURLE_COULDNT_RESOLVE_HOST &&
                        code != CURLE_OPERATION_TIMEDOUT;
  return Error(code == CURLE_OPERATION_TIMEDOUT ? Code::kDeadlineExceeded : Code::kUnavailable,
               cause,
               answered ? "; check that this is etcd's client port, and whether it uses TLS"
                        : "; check the URL, and that etcd is running");
}

}  // namespace

struct Http::Handles {
  // Resolves a URL's host for libcurl, which would either wait for a hung look-up or leak a thread
  // for each. Returns the entry for CURLOPT_RESOLVE, or none if libcurl has nothing to look up.
  Result<std::string> Resolve(std::string_view url, Deadline& deadline) {
    const std::string_view authority = SplitAt(url, '/').at(2);  // Of "SCHEME://HOST:PORT/PATH".
    if (authority.starts_with('[')) return "";                   // An IPv6 address.
    if (authority == resolved_authority) return resolved_entry;

    LEASEKV_ASSIGN_OR_RETURN(const HostPort name, ParseHostPort(authority, /*default_port=*/0));
    LEASEKV_ASSIGN_OR_RETURN(const std::vector<Endpoint> endpoints, ResolveWithin(name, deadline));
    resolved_authority = resolved_entry = authority;
    for (const Endpoint& endpoint : endpoints) {
      const std::string address = endpoint.ToString();
      resolved_entry += &endpoint == &endpoints.front() ? ':' : ',';
      resolved_entry += address.substr(0, address.rfind(':'));
    }
    return resolved_entry;
  }

  std::unique_ptr<CURLM, Free<curl_multi_cleanup>> multi;
  std::unique_ptr<CURL, Free<curl_easy_cleanup>> easy;
  std::array<char, CURL_ERROR_SIZE> error{};
  // Kept until a request fails, so that a working connection does not depend on the name servers.
  std::string resolved_authority;
  std::string resolved_entry;
};

Http::Http(const EtcdOptions& options) : handles_(std::make_unique<Handles>()) {
  [[maybe_unused]] static const CURLcode started = curl_global_init(CURL_GLOBAL_DEFAULT);
  handles_->multi.reset(NewMultiHandle());
  handles_->easy.reset(curl_easy_init());
  CURL* easy = handles_->easy.get();
  curl_easy_setopt(easy, CURLOPT_NOSIGNAL, 1L);
#if CURL_AT_LEAST_VERSION(7, 87, 0)
  curl_easy_setopt(easy, CURLOPT_QUICK_EXIT, 1L);  // Or a slow name lookup outlasts the timeout.
#endif
  curl_easy_setopt(easy, CURLOPT_PROXY, "");  // A proxy from the environment would not reach etcd.
  // etcd treats HTTP/2 as gRPC.
  curl_easy_setopt(easy, CURLOPT_HTTP_VERSION, CURL_HTTP_VERSION_1_1);
  curl_easy_setopt(easy, CURLOPT_ERRORBUFFER, handles_->error.data());
  curl_easy_setopt(easy, CURLOPT_WRITEFUNCTION, Transfer::Take);
  curl_easy_setopt(easy, CURLOPT_OPENSOCKETFUNCTION, OpenSocket);
  if (!options.ca_file.empty()) {
    curl_easy_setopt(easy, CURLOPT_CAINFO, options.ca_file.c_str());
    curl_easy_setopt(easy, CURLOPT_CAPATH, nullptr);
  }
  if (!options.cert_file.empty()) {
    curl_easy_setopt(easy, CURLOPT_SSLCERT, options.cert_file.c_str());
    curl_easy_setopt(easy, CURLOPT_SSLKEY, options.key_file.c_str());
    curl_easy_setopt(easy, CURLOPT_KEYPASSWD, "");  // Or OpenSSL would prompt for one.
  }
}

Http::~Http() = default;

Result<Http::Response> Http::Post(const Request& request) {
  CURLM* multi = handles_->multi.get();
  CURL* easy = handles_->easy.get();
  // With the Hasleader header, an etcd with no leader refuses at once and ends its watches.
  const std::unique_ptr<curl_slist, Free<curl_slist_free_all>> headers(
      curl_slist_append(nullptr, "Expect:"));
  if (multi == nullptr || easy == nullptr || !headers)
    return Error(Code::kUnavailable, "cannot start libcurl");
  curl_slist_append(headers.get(), "Grpc-Metadata-Hasleader: true");
  if (!request.token.empty())
    curl_slist_append(headers.get(), StrCat("Authorization: ", Escape(request.token)).c_str());

  // The caller's timeout is part of `own`, and must not be reported as a cancellation.
  const Deadline::Cancelled cancelled = [this] {
    return stopped_ || (deadline_ != nullptr && deadline_->Passed() && deadline_->cancelled());
  };
  Deadline own(
      SystemClock(),
      std::min(request.timeout, deadline_ != nullptr ? deadline_->Remaining() : Duration::max()),
      &cancelled);
  LEASEKV_ASSIGN_OR_RETURN(const std::string entry, handles_->Resolve(request.url, own));
  const std::unique_ptr<curl_slist, Free<curl_slist_free_all>> addresses(
      entry.empty() ? nullptr : curl_slist_append(nullptr, entry.c_str()));
  curl_easy_setopt(easy, CURLOPT_RESOLVE, addresses.get());

  Transfer transfer{request};
  handles_->error[0] = 0;
  curl_easy_setopt(easy, CURLOPT_URL, request.url.c_str());
  curl_easy_setopt(easy, CURLOPT_POSTFIELDS, request.body.c_str());
  curl_easy_setopt(easy, CURLOPT_HTTPHEADER, headers.get());
  curl_easy_setopt(easy, CURLOPT_TIMEOUT_MS, std::max<long>(own.Remaining() / 1ms, 1));
  curl_easy_setopt(easy, CURLOPT_WRITEDATA, &transfer);

  curl_multi_add_handle(multi, easy);
  int running = 1;
  while (!stopped_ && curl_multi_perform(multi, &running) == CURLM_OK && running > 0) {
    if (request.go_on && !request.go_on()) transfer.ended = true;
    const Duration rest =
        deadline_ != nullptr ? std::min<Duration>(deadline_->NextSleep(), 1s) : 1s;
    if (transfer.ended || rest <= 0ns) break;
    curl_multi_poll(multi, nullptr, 0, static_cast<int>(rest / 1ms + 1), nullptr);
  }
  int queued = 0;
  const CURLMsg* outcome = curl_multi_info_read(multi, &queued);
  const CURLcode code = outcome != nullptr ? outcome->data.result : CURLE_OPERATION_TIMEDOUT;
  curl_multi_remove_handle(multi, easy);

  if (code != CURLE_OK && !transfer.ended) {
    handles_->resolved_authority.clear();
    return Explain(code, handles_->error.data());
  }
  curl_easy_getinfo(easy, CURLINFO_RESPONSE_CODE, &transfer.response.status);
  return std::move(transfer.response);
}

void Http::Interrupt() { curl_multi_wakeup(handles_->multi.get()); }

void Http::Stop() {
  stopped_ = true;
  Interrupt();
}

}  // namespace leasekv::cluster
