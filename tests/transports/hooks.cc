#include "tests/transports/hooks.h"

#include <dlfcn.h>

namespace {

using leasekv::hooks;

// Sets errno and returns -1 if there is an `error`, and else makes the real call.
template <typename... Arguments>
int FailOrCall(int error, const char* name, Arguments... arguments) {
  if (error == 0)
    return reinterpret_cast<int (*)(Arguments...)>(dlsym(RTLD_NEXT, name))(arguments...);
  errno = error;
  return -1;
}

}  // namespace

int connect(int fd, const sockaddr* addr, socklen_t len) {
  // The name service has local sockets too, but not abstract ones.
  if (addr->sa_family != AF_UNIX || addr->sa_data[0] != 0)
    return FailOrCall(0, "connect", fd, addr, len);
  ++hooks.local_connects;
  ++hooks.held;
  while (hooks.hold_local_connects) leasekv::SystemClock().SleepFor(std::chrono::milliseconds(1));
  --hooks.held;
  return FailOrCall(hooks.local_connect_error, "connect", fd, addr, len);
}

int rdma_connect(rdma_cm_id* id, rdma_conn_param* conn_param) {
  ++hooks.rdma_connects;
  hooks.last_connected = id;
  return FailOrCall(hooks.rdma_connect_error, "rdma_connect", id, conn_param);
}

int rdma_accept(rdma_cm_id* id, rdma_conn_param* conn_param) {
  return FailOrCall(hooks.rdma_accept_error, "rdma_accept", id, conn_param);
}

int rdma_listen(rdma_cm_id* id, int backlog) {
  const int error = id->verbs == nullptr ? hooks.wildcard_listen_error.load() : 0;
  return FailOrCall(error, "rdma_listen", id, backlog);
}

int rdma_create_qp(rdma_cm_id* id, ibv_pd* pd, ibv_qp_init_attr* qp_init_attr) {
  if (hooks.grant_least_inline) qp_init_attr->cap.max_inline_data = 0;
  return FailOrCall(0, "rdma_create_qp", id, pd, qp_init_attr);
}
