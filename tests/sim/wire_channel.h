#pragma once

#include <memory>

#include "common/transport/channel.h"
#include "tests/sim/host.h"
#include "tests/sim/wire.h"

namespace leasekv::sim {

// One end of a Wire, as the product sees it.
class WireChannel final : public Channel {
 public:
  // Without `memory` there are no READs. If it is mapped, they block and nothing can cut them off.
  WireChannel(World& world, Host& host, std::shared_ptr<Wire> wire, Side side,
              const ServedMemory* memory = nullptr, bool is_mapped = false)
      : world_(world),
        host_(host),
        wire_(std::move(wire)),
        side_(side),
        memory_(memory),
        is_mapped_(is_mapped) {}
  ~WireChannel() override { wire_->Close(side_); }

  bool HasRoom() override { return wire_->HasRoom(side_); }
  void Send(std::string_view head, std::string_view body) override;
  void Flush() override;
  bool HasInput() override;
  std::optional<std::string_view> Receive() override;
  uint64_t readable_bytes() const override {
    return memory_ == nullptr ? 0 : memory_->bytes.size();
  }
  void StartReads(std::span<const RemoteRead> reads) override;
  bool PollReads() override;
  bool reads_by_copying() const override { return is_mapped_; }
  void Wait(bool for_room, Deadline& deadline) override;
  void Doze(Duration longest, const Fd& bell) override;
  void CheckPeer() override;
  std::array<pollfd, 2> descriptors() const override { return {{{-1}, {-1}}}; }
  void Wake(bool /*hung_up*/) override {}

  Time NextReadStep() const;
  Wire& wire() const { return *wire_; }

 private:
  struct Piece {
    const RemoteRead* read;
    size_t from;
    size_t to;
  };

  void IdleUntil(Time time);
  void PlanPieces();
  std::string_view InMemory(const RemoteRead& read) const;
  void Fetch(const RemoteRead& read, size_t from, size_t to);

  World& world_;
  Host& host_;
  const std::shared_ptr<Wire> wire_;
  const Side side_;
  const ServedMemory* const memory_;
  const bool is_mapped_;
  std::string message_;

  // The READs under way.
  std::span<const RemoteRead> reads_;
  std::vector<Piece> pieces_;        // Still to be fetched, the last first.
  std::vector<std::string> before_;  // If they are torn, the memory as the first piece found it.
  bool has_arrived_ = false;         // At the server.
  Duration longest_gap_{0};
  Time next_step_at_{0};
};

}  // namespace leasekv::sim
