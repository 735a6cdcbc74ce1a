#include "tests/sim/stream_client.h"

#include "tests/sim/stream_port.h"

namespace leasekv::sim {

Status StreamClient::Open(Deadline& deadline) {
  LEASEKV_ASSIGN_OR_RETURN(client::Link link, dialer_->Dial(deadline));
  channel_ = std::move(link.channel);
  input_.clear();
  return {};
}

void StreamClient::Exchange(std::string requests, Deadline& deadline,
                            const std::function<bool(std::string& input)>& take_replies) {
  while (channel_->status().ok() && !deadline.Passed()) {
    while (!requests.empty() && channel_->HasRoom()) {
      // A stream may be cut anywhere.
      const size_t size =
          world_.dice.Chance(0.2) ? world_.dice.Between(1, 20) : proto::kMaxRequestBody;
      channel_->Send(kStreamMark, std::string_view(requests).substr(0, size));
      requests.erase(0, size);
    }
    channel_->Flush();
    channel_->Wait(/*for_room=*/!requests.empty(), deadline);
    while (const std::optional<std::string_view> message = channel_->Receive())
      input_ += message->substr(kStreamMark.size());
    if (requests.empty() && take_replies(input_)) return;
  }
  Close();
}

}  // namespace leasekv::sim
