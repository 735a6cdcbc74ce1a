// The doctor's checks of this host.

#include <arpa/inet.h>
#include <sys/resource.h>
#include <unistd.h>

#include <filesystem>
#include <fstream>

#include "client/cli/doctor.h"
#include "client/cli/fabric.h"
#include "common/transport/rdma_channel.h"
#include "common/units.h"

namespace leasekv::cli {
namespace {

namespace fs = std::filesystem;
using Level = Finding::Level;

constexpr const char* kDevices = "/sys/class/infiniband";
constexpr const char* kInterfaces = "/sys/class/net";
constexpr int kRoceHeaderRoom = 104;

std::string FirstWordOf(const fs::path& file) {
  std::string word;
  std::ifstream(file) >> word;
  return word;
}

std::vector<std::string> NamesIn(const fs::path& folder) {
  std::vector<std::string> names;
  std::error_code missing;
  for (const fs::path& path : fs::directory_iterator(folder, missing))
    names.push_back(path.filename());
  std::sort(names.begin(), names.end());
  return names;
}

// A port that is down may have no GID to name its interface.
std::string InterfaceOf(const std::string& device, uint8_t port) {
  const fs::path folder = fs::path(kDevices) / device;
  for (const fs::path& file :
       {folder / "ports" / StrCat(port) / "gid_attrs/ndevs/0", folder / "parent"}) {
    if (std::string name = FirstWordOf(file); !name.empty()) return name;
  }
  const std::vector<std::string> names = NamesIn(folder / "device/net");
  return port <= names.size() ? names[port - 1] : "INTERFACE";
}

Finding NoDevice(Level level) {
  if (const std::vector<std::string> known = NamesIn(kDevices); !known.empty()) {
    const bool has_verbs = !NamesIn("/sys/class/infiniband_verbs").empty();
    return {Level::kFault, "devices",
            StrCat("the kernel has ", known[0], ", but programs cannot use it"),
            has_verbs
                ? "apt-get install ibverbs-providers  # a container also needs /dev/infiniband"
                : "modprobe ib_uverbs"};
  }
  std::string interface = "INTERFACE";
  for (const std::string& name : NamesIn(kInterfaces)) {
    const fs::path folder = fs::path(kInterfaces) / name;
    if (FirstWordOf(folder / "type") == "1" && FirstWordOf(folder / "carrier") == "1")
      interface = name;
  }
  return {level, "devices",
          "there is no RDMA device; load the card's driver, or make a software one",
          StrCat("rdma link add rxe0 type rxe netdev ", interface)};
}

// rdma_cm takes the GID of the address that the route gives, so a port needs one that is routable.
Finding CheckGids(ibv_context* device, uint8_t port, const ibv_port_attr& attributes,
                  const std::string& interface) {
  std::string found;
  for (int index = 0; index < attributes.gid_tbl_len; ++index) {
    ibv_gid_entry entry{};
    if (ibv_query_gid_ex(device, port, index, &entry, 0) != 0) continue;
    const auto* address = reinterpret_cast<const in6_addr*>(entry.gid.raw);
    if (entry.gid_type != IBV_GID_TYPE_ROCE_V2 || IN6_IS_ADDR_LINKLOCAL(address)) continue;
    std::array<char, INET6_ADDRSTRLEN> text{};
    inet_ntop(AF_INET6, address, text.data(), text.size());
    found += StrCat(found.empty() ? "" : ", ", text.data(), " at index ", index);
  }
  if (!found.empty()) return {Level::kOk, "GIDs", found};
  return NoAddress(Fabric::kRoce, interface);
}

// Asks rdma_cm, since the address may be on a bond or on a partition's interface.
Finding CheckIpoib(std::string_view device, uint8_t port, const std::string& interface) {
  if (!verbs::ConnectionId::Create().ok())
    return {Level::kNote, "address", "not checked, because rdma_cm cannot be used"};
  for (const int family : {AF_INET, AF_INET6}) {
    for (const Endpoint& address : Endpoint::OfThisHost(family)) {
      const std::string text = address.ToString();
      if (text.starts_with("[fe80:")) continue;  // Every interface has a link-local one.
      const verbs::Port found = verbs::PortAt(address);
      if (found.device != nullptr && verbs::NameOf(found.device) == device && found.number == port)
        return {Level::kOk, "address", text.substr(0, text.rfind(':'))};
    }
  }
  return NoAddress(Fabric::kInfiniBand, interface);
}

Finding CheckMtu(const ibv_port_attr& attributes, const std::string& interface) {
  const int active = 128 << attributes.active_mtu;
  const int most = 128 << attributes.max_mtu;
  if (active == most || attributes.link_layer != IBV_LINK_LAYER_ETHERNET)
    return {Level::kOk, "MTU", StrCat(active, " bytes")};
  return {Level::kNote, "MTU",
          StrCat(active, " bytes of a possible ", most, ", which slows large values"),
          StrCat("ip link set ", interface, " mtu ", most + kRoceHeaderRoom,
                 "  # on both hosts, if the switches allow it")};
}

std::vector<Finding> CheckPort(ibv_context* device, uint8_t port) {
  const std::string name = ibv_get_device_name(device->device);
  const std::string interface = InterfaceOf(name, port);
  ibv_port_attr attributes{};
  ibv_query_port(device, port, &attributes);
  const std::string state =
      StrCat(name, " port ", port, " on ", interface, " is ", ibv_port_state_str(attributes.state));
  if (attributes.state == IBV_PORT_INIT)
    return {{Level::kFault, "port", state + ", with no subnet manager", "systemctl start opensm"}};
  if (attributes.state != IBV_PORT_ACTIVE) {
    return {{Level::kFault, "port", state,
             StrCat("ip link set ", interface, " up  # and check the cable")}};
  }
  return {{Level::kOk, "port", state},
          FabricOf(device, port) == Fabric::kInfiniBand
              ? CheckIpoib(name, port, interface)
              : CheckGids(device, port, attributes, interface),
          CheckMtu(attributes, interface)};
}

// Unused ports are common, so their faults are notes as long as one port is in order.
void CheckDevices(std::span<ibv_device*> devices, bool needed, std::vector<Finding>& findings) {
  std::vector<Finding> ports;
  bool one_works = false;
  for (ibv_device* listed : devices) {
    if (const Status kind = verbs::CheckKind(*listed); !kind.ok()) {
      ports.push_back({needed ? Level::kFault : Level::kNote, "devices",
                       std::string(kind.message()), "leasekv-cli --transport=tcp doctor"});
      continue;
    }
    const std::string name = ibv_get_device_name(listed);
    const Result<verbs::Owned<ibv_context>> device =
        verbs::Own(ibv_open_device(listed), "open " + name);
    ibv_device_attr attributes{};
    if (!device.ok() || ibv_query_device(device->get(), &attributes) != 0) {
      findings.push_back({Level::kFault, "devices", StrCat("cannot open ", name),
                          StrCat("chmod a+rw /dev/infiniband/", listed->dev_name)});
      continue;
    }
    findings.push_back({Level::kOk, "devices", name});
    for (int port = 1; port <= attributes.phys_port_cnt; ++port) {
      const std::vector<Finding> found = CheckPort(device->get(), port);
      one_works |= std::none_of(found.begin(), found.end(), std::mem_fn(&Finding::is_fault));
      ports.insert(ports.end(), found.begin(), found.end());
    }
  }
  for (Finding& finding : ports) {
    if (one_works && finding.is_fault()) finding.level = Level::kNote;
    findings.push_back(std::move(finding));
  }
}

Finding CheckConnectionManager() {
  constexpr std::string_view kPath = "/dev/infiniband/rdma_cm";
  if (access(kPath.data(), R_OK | W_OK) == 0)
    return {Level::kOk, "rdma_cm", "connections can be made"};
  const int error = errno;
  return {Level::kFault, "rdma_cm",
          std::string(SystemError(StrCat("open ", kPath), error).message()),
          error == ENOENT ? "modprobe rdma_ucm" : StrCat("chmod a+rw ", kPath)};
}

std::string FixForLockedMemory() {
  rlimit limit{};
  getrlimit(RLIMIT_MEMLOCK, &limit);
  if (limit.rlim_max == RLIM_INFINITY) return "ulimit -l unlimited";
  // The limit applies to root only if it lacks CAP_IPC_LOCK, as in a container.
  if (geteuid() == 0) return "docker run --ulimit memlock=-1 IMAGE  # or --cap-add=IPC_LOCK";
  return "echo '* - memlock unlimited' >/etc/security/limits.d/rdma.conf  # then log in again";
}

Finding CheckLockedMemory() {
  const std::optional<uint64_t> limit = verbs::LockedMemoryLimit();
  if (!limit) return {Level::kOk, "memlock", "no limit on locked memory"};
  return {verbs::MayPin(RdmaChannel::kClientPinnedBytes) ? Level::kNote : Level::kFault, "memlock",
          StrCat("the locked-memory limit is ", FormatSize(*limit), "; a client pins ",
                 FormatSize(RdmaChannel::kClientPinnedBytes),
                 " and its registered buffers, and a server all of --memory for each device"),
          FixForLockedMemory()};
}

}  // namespace

Fabric FabricOf(ibv_context* device, uint8_t port) {
  ibv_port_attr attributes{};
  ibv_query_port(device, port, &attributes);
  if (attributes.link_layer != IBV_LINK_LAYER_ETHERNET) return Fabric::kInfiniBand;
  const bool is_software =
      !FirstWordOf(fs::path(kDevices) / verbs::NameOf(device) / "parent").empty();
  return is_software ? Fabric::kSoftRoce : Fabric::kRoce;
}

std::vector<Finding> CheckHost(bool needed) {
  int count = 0;
  const std::unique_ptr<ibv_device*, void (*)(ibv_device**)> list(ibv_get_device_list(&count),
                                                                  ibv_free_device_list);
  if (!list || count == 0) {
    if (!needed) return {NoDevice(Level::kNote)};
    return {NoDevice(Level::kFault), CheckLockedMemory()};
  }
  std::vector<Finding> findings;
  CheckDevices({list.get(), static_cast<size_t>(count)}, needed, findings);
  findings.push_back(CheckConnectionManager());
  findings.push_back(CheckLockedMemory());
  return findings;
}

}  // namespace leasekv::cli
