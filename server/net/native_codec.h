#pragma once

#include "common/transport/channel.h"
#include "server/net/codec.h"
#include "server/net/service.h"

namespace leasekv::server {

// The native protocol, over any transport.
class NativeCodec final : public Codec {
 public:
  // `role` is for a client that has shown a ticket, and so sends no Hello.
  NativeCodec(Service& service, std::unique_ptr<Channel> channel, std::optional<Role> role);

  Channel& link() override { return *channel_; }
  bool reorders_replies() const override { return true; }

  bool HasRoom() override { return channel_->HasRoom(); }
  Input Decode(Request& request) override;
  std::optional<Part> DecodePart(std::span<char> place, uint64_t left) override;
  size_t Encode(const Reply& reply) override;
  size_t EncodePart(uint16_t id, std::string_view rest) override;
  void Flush() override { channel_->Flush(); }
  uint64_t bytes_arriving() const override {
    return pulled_ ? channel_->read_progress().asked - *pulled_ : 0;
  }

  bool has_goodbye() const override { return greeted_; }
  void SayGoodbye() override {
    channel_->Send(BytesOf(proto::Reply{.op = proto::Op::kGoodbye}), {});
  }

  void Close(Status why) override;
  Status StatusAt(ServerTime now) const override;

 private:
  void CloseIfBroken();
  Part BeginPull(std::string_view body, std::span<char> place, uint64_t left);
  std::optional<Part> TakePulled(std::span<char> place);
  void ReportPulled();
  Status Greet(std::string_view message);
  Status Parse(std::string_view message, Request& request);

  Service& service_;
  const std::unique_ptr<Channel> channel_;
  bool greeted_;
  ServerTime give_up_at_;  // On the hello, or on the last reply being read.
  proto::Modifiers modifiers_;
  std::optional<uint64_t> pulled_;    // During a pull, how much of it has been given out as parts.
  std::optional<uint64_t> unpulled_;  // Of a value whose pulls have begun, what none has asked for.
  uint32_t value_size_ = 0;           // Of the last request.
};

}  // namespace leasekv::server
