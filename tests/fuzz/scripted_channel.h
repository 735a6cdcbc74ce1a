#pragma once

#include <functional>

#include "common/transport/channel.h"
#include "tests/fuzz/targets.h"

namespace leasekv::fuzz {

// Receives what `script` gives, and then finds that the peer has gone.
class ScriptedChannel final : public Channel {
 public:
  using Script = std::function<std::optional<std::string>(std::string_view last_sent)>;

  explicit ScriptedChannel(Script script) : script_(std::move(script)) {}

  bool HasRoom() override { return true; }
  void Send(std::string_view head, std::string_view body) override {
    Require(head.size() + body.size() <= kMaxMessageBytes, "a message is within the limit");
    last_sent_ = StrCat(head, body);
  }
  void Flush() override {}
  bool HasInput() override { return status().ok(); }
  std::optional<std::string_view> Receive() override {
    const std::optional<std::string> next = status().ok() ? script_(last_sent_) : std::nullopt;
    if (!next) {
      FailClosed();
      return std::nullopt;
    }
    // An allocation of its own and of its exact size, so that reading past or after it shows.
    message_ =
        std::vector<char>(next->begin(), next->begin() + std::min(next->size(), kMaxMessageBytes));
    return std::string_view(message_.data(), message_.size());
  }
  void Wait(bool /*for_room*/, Deadline& /*deadline*/) override {}
  void Doze(Duration /*longest*/, const Fd& /*bell*/) override {}
  void CheckPeer() override {}
  std::array<pollfd, 2> descriptors() const override { return {{{-1}, {-1}}}; }
  void Wake(bool /*hung_up*/) override {}

 private:
  const Script script_;
  std::string last_sent_;
  std::vector<char> message_;
};

// Mostly small, as most valid numbers are.
template <typename Number>
Number Draw(FuzzedDataProvider& input) {
  const auto small = input.ConsumeIntegral<uint8_t>();
  return small < 224 ? static_cast<Number>(small) : input.ConsumeIntegral<Number>();
}

}  // namespace leasekv::fuzz
