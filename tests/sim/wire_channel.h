#pragma once

#include <memory>

#include "common/transport/channel.h"
#include "tests/sim/host.h"
#include "tests/sim/wire.h"

namespace leasekv::sim {

// One end of a Wire, as the product sees it.
class WireChannel final : public Channel {
 public:
  // Without `memory` there are no READs.
  WireChannel(World& world, Host& host, std::shared_ptr<Wire> wire, Side side,
              const ServedMemory* memory = nullptr)
      : world_(world), host_(host), wire_(std::move(wire)), side_(side), memory_(memory) {}
  ~WireChannel() override { wire_->Close(side_); }

  bool HasRoom() override { return wire_->HasRoom(side_); }
  void Send(std::string_view head, std::string_view body) override;
  void Flush() override;
  bool HasInput() override;
  std::optional<std::string_view> Receive() override;
  uint64_t readable_bytes() const override {
    return memory_ == nullptr ? 0 : memory_->bytes.size();
  }
  bool Read(std::span<const RemoteRead> reads, Deadline& deadline) override;
  void Wait(bool for_room, Deadline& deadline) override;
  void Doze(Duration longest, const Fd& bell) override;
  void CheckPeer() override;
  std::array<pollfd, 2> descriptors() const override { return {{{-1}, {-1}}}; }
  void Wake(bool /*hung_up*/) override {}

 private:
  void IdleUntil(Time time);
  bool AwaitReachable(Deadline& deadline);
  void FetchInPieces(std::span<const RemoteRead> reads);
  void Fetch(const RemoteRead& read, size_t from, size_t to);

  World& world_;
  Host& host_;
  const std::shared_ptr<Wire> wire_;
  const Side side_;
  const ServedMemory* const memory_;
  std::string message_;
};

}  // namespace leasekv::sim
