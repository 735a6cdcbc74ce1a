#pragma once

#include "server/net/adoption.h"
#include "server/net/service.h"

namespace leasekv::server {

// Runs one connection's commands that have the trait kControl.
class ControlCommands {
 public:
  ControlCommands(Service& service, Origin& origin)
      : service_(service), engine_(service.engine), origin_(origin) {}

  // kProtocolError means that the command is malformed.
  Status Run(const proto::Command& command, Outcome& outcome);
  // Only a handover waits. The last command must then be run again, without its value.
  bool is_waiting() const { return adoption_ && adoption_->awaits_room(); }
  bool is_handover() const { return adoption_.has_value(); }

 private:
  Status Renew(std::string_view body);
  Status Lease(const proto::Command& command, std::string& terms);
  Status Release(std::string_view body);
  Status Prefetch(const proto::Command& command);
  Status AboutList(const proto::Command& command, Outcome& outcome);
  Status Adopt(std::string_view bytes, Outcome& outcome);

  Service& service_;
  Engine& engine_;
  Origin& origin_;
  std::optional<Adoption> adoption_;
};

}  // namespace leasekv::server
