#include "common/transport/rdma_channel.h"

#include <arpa/inet.h>
#include <sys/mman.h>

#include <thread>

#include "common/transport/framing.h"
#include "common/transport/socket.h"
#include "common/units.h"

namespace leasekv {
namespace {

constexpr uint32_t kCredits = 6;
// With no segment to carry them, credits go in an empty SEND. Each returns at least half of
// them, so at most two are on their way, and two buffers beyond the credits are enough.
constexpr uint32_t kCreditBatch = kCredits / 2;
constexpr uint32_t kReceiveBuffers = kCredits + kCredits / kCreditBatch;
constexpr uint32_t kSendBuffers = 4;
constexpr uint32_t kMaxControls = 4;  // Empty SENDs and probes not yet completed.
constexpr uint32_t kWantedInlineBytes = 256;
constexpr Duration kLongestDrain = 20ms;
constexpr Duration kLongestReadStall = 2500ms;  // More than all of a card's retries take.

// Buffers lie in this order: send; receive, unless shared; on a client, the area where READs land.
constexpr uint32_t kReadArea = kSendBuffers + kReceiveBuffers;

// Below this, a copy costs less than the work request that would spare it.
constexpr size_t kLeastDirectBytes = 8 * kKiB;

// A failed completion has no valid opcode, so the kind of work is in its id. A shared receive's
// id is its buffer alone.
enum class Work : uint32_t { kReceive = 0, kSegment, kControl, kRead, kDrain };
uint64_t WorkId(Work kind, uint32_t buffer = 0) {
  return static_cast<uint64_t>(kind) << 32 | buffer;
}

ibv_sge EntryIn(const ibv_mr& region, std::span<const char> bytes) {
  return {reinterpret_cast<uintptr_t>(bytes.data()), static_cast<uint32_t>(bytes.size()),
          region.lkey};
}

bool Covers(const ibv_mr& region, std::span<const char> bytes) {
  const auto* start = static_cast<const char*>(region.addr);
  return start <= bytes.data() && bytes.data() + bytes.size() <= start + region.length;
}

// Each vector has its own interrupt, so queues take them in turn.
int NextCompletionVector(const ibv_context& device) {
  static std::atomic<uint32_t> count = 0;
  return static_cast<int>(count++ % std::max(device.num_comp_vectors, 1));
}

}  // namespace

const size_t RdmaChannel::kClientPinnedBytes =
    kReadArea * kMaxFrameBytes + RdmaReads::kLandingBytes;

RdmaChannel::RdmaChannel(verbs::ConnectionId connection, std::shared_ptr<ibv_pd> domain)
    : connection_(std::move(connection)), domain_(std::move(domain)), credits_(kCredits) {}

Result<std::unique_ptr<RdmaChannel>> RdmaChannel::Create(verbs::ConnectionId connection,
                                                         std::shared_ptr<ibv_pd> domain,
                                                         const Options& options) {
  std::unique_ptr<RdmaChannel> channel(new RdmaChannel(std::move(connection), std::move(domain)));
  LEASEKV_RETURN_IF_ERROR(channel->Init(options));
  return channel;
}

Status RdmaChannel::Init(const Options& options) {
  client_domain_ = options.client_domain;
  pull_region_ = options.pull_region;
  const bool is_client = client_domain_ != nullptr;
  shared_ = options.shared_receives;
  ibv_context* device = id()->verbs;
  ibv_port_attr port{};
  if (const int error = ibv_query_port(device, id()->port_num, &port); error != 0) {
    return SystemError("query the RDMA port", error);
  }
  if (port.state != IBV_PORT_ACTIVE) {
    return Error(Code::kUnavailable, "port ", id()->port_num, " of ",
                 ibv_get_device_name(device->device),
                 " is down; check its cable and its interface (see: rdma link)");
  }
  if (is_client) rate_ = verbs::RateOf({device, id()->port_num});

  LEASEKV_ASSIGN_OR_RETURN(
      buffers_,
      Mapping::Private(is_client ? kClientPinnedBytes
                                 : (shared_ ? kSendBuffers : kReadArea) * kMaxFrameBytes));
  // No child uses these, and on older kernels a fork could part them from the card.
  madvise(buffers_.data(), buffers_.size(), MADV_DONTFORK);
  if (options.numa_node) {
    LEASEKV_RETURN_IF_ERROR(buffers_.PreferNode(*options.numa_node));
  } else {
    buffers_.SuggestNode(verbs::NumaNodeOf(*device));
  }
  LEASEKV_ASSIGN_OR_RETURN(
      registration_, verbs::Register(domain_.get(), buffers_.bytes(), IBV_ACCESS_LOCAL_WRITE));
  reads_.emplace(RdmaReads::Options{.find_registration =
                                        [this](std::span<const char> bytes) {
                                          return pull_region_ != nullptr ? pull_region_
                                                                         : DirectAccessTo(bytes);
                                        },
                                    .landing = is_client ? Buffer(kReadArea) : nullptr,
                                    .landing_key = registration_->lkey,
                                    .max_message_bytes = port.max_msg_sz,
                                    .work_id = WorkId(Work::kRead)});
  LEASEKV_ASSIGN_OR_RETURN(completion_events_, verbs::Own(ibv_create_comp_channel(device),
                                                          "create a completion channel"));
  SetNonBlocking(completion_events_->fd);

  // An error completes every request, signalled or not, so the queue has room for all.
  const uint32_t send_slots = kSendBuffers + kMaxControls + RdmaReads::kMaxPieces + 1;
  // A peer that ignores its credits could take every shared buffer. None of them may be lost.
  const uint32_t receives = shared_ ? shared_->buffer_count() : kReceiveBuffers;
  LEASEKV_ASSIGN_OR_RETURN(
      completions_,
      verbs::Own(ibv_create_cq(device, static_cast<int>(send_slots + receives), nullptr,
                               completion_events_.get(), NextCompletionVector(*device)),
                 "create a completion queue"));

  // No device attribute gives the inline limit: ask for less until a queue pair is made, which
  // then says what it was granted.
  for (uint32_t inline_bytes = kWantedInlineBytes; !queue_pair_; inline_bytes /= 4) {
    ibv_qp_init_attr attributes{
        .qp_context = this,
        .send_cq = completions_.get(),
        .recv_cq = completions_.get(),
        .srq = shared_ ? shared_->queue() : nullptr,
        .cap = {send_slots, shared_ ? 0 : kReceiveBuffers, 2, shared_ ? 0U : 1U, inline_bytes},
        .qp_type = IBV_QPT_RC};
    if (rdma_create_qp(id(), domain_.get(), &attributes) == 0) {
      queue_pair_.reset(id());
      max_inline_ = attributes.cap.max_inline_data;
    } else if (inline_bytes == 0) {
      return SystemError("create a queue pair");
    }
  }
  for (uint32_t buffer = 0; !shared_ && buffer < kReceiveBuffers; ++buffer) PostReceive(buffer);
  return status();
}

// Destroying the queue pair would discard its completions, and with them shared buffers. In the
// error state it completes those that it has. The device says when it has taken its last, and a
// request posted after that shows when all the completions are in.
RdmaChannel::~RdmaChannel() {
  if (!shared_ || !queue_pair_) return;
  ibv_qp_attr error_state{.qp_state = IBV_QPS_ERR};
  ibv_modify_qp(id()->qp, &error_state, IBV_QP_STATE);
  for (Deadline deadline(SystemClock(), kLongestDrain);
       shared_->reports_last_receive && !took_last_receive_;) {
    std::this_thread::yield();
    if (deadline.Passed()) shared_->reports_last_receive = false;
  }
  ibv_send_wr last{
      .wr_id = WorkId(Work::kDrain), .opcode = IBV_WR_RDMA_WRITE, .send_flags = IBV_SEND_SIGNALED};
  Post(last);
  for (Deadline deadline(SystemClock(), kLongestDrain); !drained_ && !deadline.Passed();)
    PollCompletions();
  PollCompletions();
}

// The channel is still there, since destroying a queue pair waits for its events to be
// acknowledged.
void RdmaChannel::OnLastReceive(const ibv_qp& queue_pair) {
  auto& channel = *static_cast<RdmaChannel*>(queue_pair.qp_context);
  channel.took_last_receive_ = true;
  if (channel.shared_) channel.shared_->reports_last_receive = true;
}

char* RdmaChannel::ReceiveBuffer(uint32_t index) const {
  return shared_ ? shared_->Buffer(index) : Buffer(kSendBuffers + index);
}

char* RdmaChannel::Buffer(uint32_t index) const { return buffers_.data() + index * kMaxFrameBytes; }

ibv_sge RdmaChannel::Entry(const char* data, size_t size) const {
  return EntryIn(*registration_, {data, size});
}

Status RdmaChannel::Register(std::span<char> memory, uint64_t id) {
  // Before Linux 5.12 a fork would part the caller's pages from the card, or from the child.
  if (ibv_is_fork_initialized() != IBV_FORK_UNNEEDED) return {};
  LEASEKV_ASSIGN_OR_RETURN(std::shared_ptr<ibv_mr> region, client_domain_->Register(memory, id));
  users_memory_[memory.data() + memory.size()] = std::move(region);
  return {};
}

void RdmaChannel::Unregister(std::span<char> memory) {
  users_memory_.erase(memory.data() + memory.size());
}

// A SEND whose acknowledgement was lost is read from the memory again, even after its reply.
bool RdmaChannel::Quiesce(Deadline& deadline) {
  const auto quiet = [this] {
    PollCompletions();
    return users_memory_.empty() ||
           (!reads_->in_flight() && segments_completed_ == segments_posted_);
  };
  WaitUntil(quiet, deadline);
  return quiet();
}

const ibv_mr* RdmaChannel::DirectAccessTo(std::span<const char> bytes) const {
  if (bytes.size() < kLeastDirectBytes) return nullptr;
  const auto found = users_memory_.lower_bound(bytes.data() + bytes.size());
  return found != users_memory_.end() && Covers(*found->second, bytes) ? found->second.get()
                                                                       : nullptr;
}

std::optional<RemoteRegion> RdmaChannel::Expose(std::string_view bytes) const {
  const ibv_mr* region = DirectAccessTo(bytes);
  if (region == nullptr || (remote_.flags & RemoteRegion::kOwnerPulls) == 0) return std::nullopt;
  return RemoteRegion{reinterpret_cast<uintptr_t>(bytes.data()), bytes.size(), region->rkey};
}

bool RdmaChannel::StartPull(const RemoteRegion& from, std::span<char> into) {
  if (pull_region_ == nullptr || !Covers(*pull_region_, into)) return false;
  pull_ = {.tail = into};
  reads_->Start({&pull_, 1}, from);
  PollReads();
  return true;
}

void RdmaChannel::Post(ibv_send_wr& chain) {
  ibv_send_wr* refused = nullptr;
  const int error = ibv_post_send(id()->qp, &chain, &refused);
  if (error != 0) Fail(SystemError("post to the queue pair", error));
}

void RdmaChannel::PostReceive(uint32_t buffer) {
  if (shared_) {
    if (Status posted = shared_->Post(buffer); !posted.ok()) Fail(std::move(posted));
    return;
  }
  ibv_sge entry = Entry(ReceiveBuffer(buffer), kMaxFrameBytes);
  ibv_recv_wr request{.wr_id = WorkId(Work::kReceive, buffer), .sg_list = &entry, .num_sge = 1};
  ibv_recv_wr* refused = nullptr;
  const int error = ibv_post_recv(id()->qp, &request, &refused);
  if (error != 0) Fail(SystemError("post a receive", error));
}

bool RdmaChannel::HasRoom() {
  // The next message may not fit in the open segment.
  const auto fits = [&] {
    const uint32_t needed = open_segment_bytes_ == 0 ? 1 : 2;
    return credits_ >= needed && segments_posted_ - segments_completed_ + needed <= kSendBuffers;
  };
  if (fits()) return true;
  PollCompletions();
  if (!fits()) Flush();
  return fits();
}

void RdmaChannel::Send(std::string_view head, std::string_view body) {
  if (open_segment_bytes_ + FrameSize(head, body) > kMaxFrameBytes) Flush();
  char* out = Buffer(segments_posted_ % kSendBuffers) + open_segment_bytes_;
  if (const ibv_mr* direct = DirectAccessTo(body)) {
    open_segment_bytes_ += WriteFrameHead(out, head, body) - out;
    PostSegment(EntryIn(*direct, body));
  } else {
    open_segment_bytes_ += WriteFrame(out, head, body);
  }
}

void RdmaChannel::Flush() {
  if (open_segment_bytes_ != 0) PostSegment(std::nullopt);
  // A session that has to wait reads nothing, but must not keep shared buffers meanwhile.
  if (shared_) PollCompletions();
}

// Sends the open segment, followed by `body`.
void RdmaChannel::PostSegment(std::optional<ibv_sge> body) {
  std::array entries = {
      Entry(Buffer(segments_posted_++ % kSendBuffers), std::exchange(open_segment_bytes_, 0)),
      body.value_or(ibv_sge{})};
  ibv_send_wr request{.wr_id = WorkId(Work::kSegment),
                      .sg_list = entries.data(),
                      .num_sge = body ? 2 : 1,
                      .opcode = IBV_WR_SEND_WITH_IMM,
                      .send_flags = IBV_SEND_SIGNALED};
  if (!body && entries[0].length <= max_inline_) request.send_flags |= IBV_SEND_INLINE;
  request.imm_data = htonl(std::exchange(credits_owed_, 0));
  --credits_;
  Post(request);
}

void RdmaChannel::ReturnCredits() {
  if (credits_owed_ < kCreditBatch || controls_in_flight_ == kMaxControls) return;
  ibv_send_wr request{.wr_id = WorkId(Work::kControl),
                      .opcode = IBV_WR_SEND_WITH_IMM,
                      .send_flags = IBV_SEND_SIGNALED};
  request.imm_data = htonl(std::exchange(credits_owed_, 0));
  ++controls_in_flight_;
  Post(request);
}

void RdmaChannel::Probe() {
  // READs need nothing of the peer's CPU, unless they are behind a SEND. A card gives up on them by
  // itself, but SoftRoCE waits for ever once a part of a response has come.
  PollCompletions();
  if (reads_->in_flight() && segments_completed_ == segments_posted_) {
    const Instant now = SystemClock().Now();
    reads_stalled_since_ = std::min(reads_stalled_since_, now);
    if (now - reads_stalled_since_ > kLongestReadStall)
      Fail(Error(Code::kUnavailable, "the RDMA connection broke: its READs have stalled"));
  }
  if (controls_in_flight_ != 0) return;
  // An empty WRITE needs no key and no buffer, only a card that acknowledges it.
  ibv_send_wr request{.wr_id = WorkId(Work::kControl),
                      .opcode = IBV_WR_RDMA_WRITE,
                      .send_flags = IBV_SEND_SIGNALED};
  ++controls_in_flight_;
  Post(request);
}

void RdmaChannel::PollCompletions() {
  std::array<ibv_wc, 8> batch;
  int count = 0;
  do {
    count = ibv_poll_cq(completions_.get(), batch.size(), batch.data());
    if (count < 0) return Fail(Error(Code::kUnavailable, "the RDMA completion queue has failed"));
    for (const ibv_wc& completion : std::span(batch).first(count)) OnCompletion(completion);
  } while (count == static_cast<int>(batch.size()));
}

void RdmaChannel::OnCompletion(const ibv_wc& completion) {
  const auto work = static_cast<Work>(completion.wr_id >> 32);
  const auto buffer = static_cast<uint32_t>(completion.wr_id);
  if (completion.status != IBV_WC_SUCCESS) {
    Fail(Error(Code::kUnavailable,
               "the RDMA connection broke: ", ibv_wc_status_str(completion.status)));
    if (work == Work::kReceive && shared_) PostReceive(buffer);
    drained_ |= work == Work::kDrain;
  } else if (work == Work::kReceive) {
    OnReceived(buffer, completion);
  } else if (work == Work::kSegment) {
    ++segments_completed_;
  } else if (work == Work::kControl) {
    --controls_in_flight_;
    ReturnCredits();
  } else if (work == Work::kRead) {
    reads_->OnCompletion(buffer);
    reads_stalled_since_ = Instant::max();
  }
}

void RdmaChannel::OnReceived(uint32_t buffer, const ibv_wc& completion) {
  const size_t size = completion.byte_len;
  if (completion.opcode != IBV_WC_RECV || (completion.wc_flags & IBV_WC_WITH_IMM) == 0 ||
      ntohl(completion.imm_data) > kCredits - credits_ ||
      (size != 0 && received_.size() == kCredits)) {
    Fail(Error(Code::kProtocolError, "the peer does not keep to the RDMA credit scheme"));
    return PostReceive(buffer);
  }
  credits_ += ntohl(completion.imm_data);
  if (size == 0) return PostReceive(buffer);
  Segment& segment = received_.emplace_back(Segment{buffer, {ReceiveBuffer(buffer), size}});
  if (!shared_) return;
  segment.copy = std::make_unique_for_overwrite<char[]>(size);
  CopyTo(segment.copy.get(), segment.unread);
  segment.unread = {segment.copy.get(), size};
  PostReceive(buffer);
}

bool RdmaChannel::HasInput() {
  if (received_.empty()) PollCompletions();
  return !received_.empty();
}

std::optional<std::string_view> RdmaChannel::Receive() {
  if (!HasInput()) return std::nullopt;
  Segment& segment = received_.front();
  const std::optional<MessageLength> length = Take<MessageLength>(segment.unread);
  if (!length || *length > segment.unread.size()) {
    Fail(Error(Code::kProtocolError, "an RDMA segment ends inside a message"));
    received_.clear();
    return std::nullopt;
  }
  std::string_view message = segment.unread.substr(0, *length);
  segment.unread.remove_prefix(*length);
  // Copied, so that the buffer and its credit go back at once, however long the message is kept.
  if (!segment.copy) message = {message_.data(), CopyTo(message_.data(), message)};
  if (segment.unread.empty()) {
    if (!shared_) PostReceive(segment.buffer);
    finished_copy_ = std::move(segment.copy);
    received_.pop_front();
    ++credits_owed_;
    ReturnCredits();
  }
  return message;
}

void RdmaChannel::StartReads(std::span<const RemoteRead> reads) {
  reads_->Start(reads, remote_);
  PollReads();
}

bool RdmaChannel::PollReads() {
  if (reads_->in_flight()) PollCompletions();
  if (!status().ok()) return false;
  if (ibv_send_wr* requests = reads_->Advance()) Post(*requests);
  return reads_->done();
}

void RdmaChannel::Wait(bool for_room, Deadline& deadline) {
  WaitUntil(
      [&] {
        return HasInput() || (for_room && HasRoom()) || (reads_->can_advance() && !reads_->done());
      },
      deadline);
}

std::array<pollfd, 2> RdmaChannel::descriptors() const {
  return {{{completion_events_->fd, POLLIN, 0}, {connection_.events->fd, POLLIN, 0}}};
}

void RdmaChannel::Arm() {
  const int error = ibv_req_notify_cq(completions_.get(), 0);
  if (error != 0) Fail(SystemError("arm the completion queue", error));
  // Only new entries raise an event, and the caller may not look at the ones it has no use for.
  PollCompletions();
}

void RdmaChannel::Wake(bool /*hung_up*/) {
  ibv_cq* queue = nullptr;
  void* context = nullptr;
  while (ibv_get_cq_event(completion_events_.get(), &queue, &context) == 0) {
    ibv_ack_cq_events(queue, 1);
  }
  while (const std::optional<verbs::Event> event = verbs::NextEvent(connection_.events.get())) {
    if (event->type == RDMA_CM_EVENT_DISCONNECTED) {
      FailClosed();
    } else if (event->type == RDMA_CM_EVENT_ADDR_CHANGE) {
      // The queue pairs keep the old hardware address, and one that only waits would never notice.
      Fail(Error(Code::kUnavailable, "the RDMA link has failed over to another interface"));
    } else if (event->type != RDMA_CM_EVENT_ESTABLISHED) {
      Fail(Error(Code::kUnavailable, "the RDMA connection ended: ", rdma_event_str(event->type)));
    }
  }
}

}  // namespace leasekv
