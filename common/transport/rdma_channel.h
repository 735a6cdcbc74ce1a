#pragma once

#include <atomic>
#include <deque>
#include <map>
#include <memory>
#include <optional>

#include "common/mapping.h"
#include "common/transport/channel.h"
#include "common/transport/rdma_domains.h"
#include "common/transport/rdma_reads.h"
#include "common/transport/shared_receives.h"

namespace leasekv {

// A reliable queue pair.
//
// Messages are packed into segments, one SEND each. A sender spends a credit on a segment, and
// the receiver returns it, in the immediate data of a later SEND, once it has read the segment. So
// what waits is bounded, and a peer that stops reading stalls only itself.
class RdmaChannel final : public Channel {
 public:
  struct Options {
    std::shared_ptr<RdmaDomain> client_domain;  // Set on a client.
    std::optional<int> numa_node;               // By default, the device's.
    const ibv_mr* pull_region = nullptr;        // On a server, the memory that a pull may fill.
    std::shared_ptr<SharedReceives> shared_receives;  // In place of buffers of its own.
  };

  // Makes the queue pair and posts its receives. The caller then connects or accepts on id().
  static Result<std::unique_ptr<RdmaChannel>> Create(verbs::ConnectionId connection,
                                                     std::shared_ptr<ibv_pd> domain,
                                                     const Options& options);

  ~RdmaChannel() override;

  static const size_t kClientPinnedBytes;

  // For IBV_EVENT_QP_LAST_WQE_REACHED, before it is acknowledged. Any thread may call it.
  static void OnLastReceive(const ibv_qp& queue_pair);

  rdma_cm_id* id() const { return connection_.id.get(); }
  void set_remote(const RemoteRegion& remote) { remote_ = remote; }
  const RemoteRegion& remote() const { return remote_; }

  bool HasRoom() override;
  void Send(std::string_view head, std::string_view body) override;
  void Flush() override;
  bool HasInput() override;
  std::optional<std::string_view> Receive() override;
  uint64_t readable_bytes() const override { return remote_.size; }
  void StartReads(std::span<const RemoteRead> reads) override;
  bool PollReads() override;
  double rate() const override { return rate_; }
  ReadProgress read_progress() const override { return reads_->progress(); }
  Status Register(std::span<char> memory, uint64_t id) override;
  void Unregister(std::span<char> memory) override;
  bool Quiesce(Deadline& deadline) override;
  std::optional<RemoteRegion> Expose(std::string_view bytes) const override;
  bool StartPull(const RemoteRegion& from, std::span<char> into) override;
  void Wait(bool for_room, Deadline& deadline) override;
  void Probe() override;
  bool is_slow_to_close() const override { return true; }
  std::array<pollfd, 2> descriptors() const override;
  void Arm() override;
  void Wake(bool hung_up) override;

 private:
  struct Segment {
    uint32_t buffer;
    std::string_view unread;
    std::unique_ptr<char[]> copy;  // Of a shared buffer, which went back at once.
  };

  RdmaChannel(verbs::ConnectionId connection, std::shared_ptr<ibv_pd> domain);
  Status Init(const Options& options);

  char* Buffer(uint32_t index) const;
  char* ReceiveBuffer(uint32_t index) const;
  ibv_sge Entry(const char* data, size_t size) const;
  const ibv_mr* DirectAccessTo(std::span<const char> bytes) const;
  void PostSegment(std::optional<ibv_sge> body);
  void Post(ibv_send_wr& chain);
  void PostReceive(uint32_t buffer);
  void ReturnCredits();
  void PollCompletions();
  void OnCompletion(const ibv_wc& completion);
  void OnReceived(uint32_t buffer, const ibv_wc& completion);

  // Destroyed from the bottom up: each object goes before those that it uses.
  verbs::ConnectionId connection_;
  std::shared_ptr<ibv_pd> domain_;
  std::shared_ptr<RdmaDomain> client_domain_;
  std::shared_ptr<SharedReceives> shared_;
  std::atomic<bool> took_last_receive_ = false;
  Mapping buffers_;
  verbs::Owned<ibv_mr> registration_;
  std::map<const char*, std::shared_ptr<ibv_mr>> users_memory_;  // By its end.
  verbs::Owned<ibv_comp_channel> completion_events_;
  verbs::Owned<ibv_cq> completions_;
  verbs::QueuePair queue_pair_;

  RemoteRegion remote_;  // On a client. It is the private data of the server's accept.
  double rate_ = 0;
  uint32_t max_inline_ = 0;
  bool drained_ = false;
  std::optional<RdmaReads> reads_;
  Instant reads_stalled_since_ = Instant::max();
  const ibv_mr* pull_region_ = nullptr;
  RemoteRead pull_;

  uint32_t credits_;           // Segments that the peer has buffers for.
  uint32_t credits_owed_ = 0;  // Buffers posted again that the peer has not been told of.
  uint32_t segments_posted_ = 0;
  uint32_t segments_completed_ = 0;
  uint32_t controls_in_flight_ = 0;
  size_t open_segment_bytes_ = 0;

  std::deque<Segment> received_;
  std::unique_ptr<char[]> finished_copy_;  // It has the last message, if that came in a copy.
  std::array<char, kMaxMessageBytes> message_;
};

}  // namespace leasekv
