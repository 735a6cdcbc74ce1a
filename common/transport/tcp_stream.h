#pragma once

#include <memory>
#include <string_view>

#include "common/bytes.h"
#include "common/clock.h"
#include "common/fd.h"
#include "common/result.h"
#include "common/transport/pollable.h"

namespace leasekv {

// A TCP connection with a buffer of fixed size each way. Only FillBlocking waits.
class TcpStream final : public Pollable {
 public:
  static constexpr size_t kBufferBytes = 65'536;
  static constexpr Duration kLongestBlock = 10ms;

  explicit TcpStream(Fd socket);

  const Status& status() const { return status_; }  // The first failure.
  bool ended() const { return ended_; }             // The peer sends no more, but may still read.

  // The bytes stay in place until the next Fill.
  std::string_view input() const { return input_.pending(); }
  void Consume(size_t count) { input_.begin += count; }

  // Whether a Fill could bring anything. These two return whether it did, and need room for it.
  bool readable() const { return readable_; }
  bool Fill();
  bool FillBlocking();

  size_t room() const { return kBufferBytes - output_.end; }
  bool flushed() const { return output_.pending().empty(); }

  // Requires room.
  void Write(std::string_view bytes) {
    CopyTo(output_.bytes->data() + output_.end, bytes);
    output_.end += bytes.size();
  }
  void Flush();
  void EndOutput();

  std::array<pollfd, 2> descriptors() const override;
  void Wake(bool hung_up) override;
  bool spins() const override { return false; }

 private:
  struct Buffer {
    using Bytes = std::array<char, kBufferBytes>;

    std::string_view pending() const { return {bytes->data() + begin, end - begin}; }
    void MoveToFront();

    std::unique_ptr<Bytes> bytes = std::make_unique_for_overwrite<Bytes>();
    size_t begin = 0;
    size_t end = 0;
  };

  bool Receive(int flags);
  void Fail(std::string_view action);

  Fd socket_;
  Buffer input_;
  Buffer output_;
  Status status_;
  bool may_block_ = false;
  bool readable_ = false;
  bool writable_ = true;
  bool hung_up_ = false;
  bool ended_ = false;
};

}  // namespace leasekv
