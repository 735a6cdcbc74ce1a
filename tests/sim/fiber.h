#pragma once

#include <ucontext.h>

#include <functional>

#include "common/mapping.h"

namespace leasekv::sim {

// A function with a stack of its own, so that blocking code can take turns in one thread.
class Fiber {
 public:
  explicit Fiber(std::function<void()> body);
  Fiber(const Fiber&) = delete;
  Fiber& operator=(const Fiber&) = delete;
  ~Fiber();

  // Runs the body until it suspends itself or ends.
  void Resume();
  void Suspend();

  bool finished() const { return !body_; }

 private:
  static void Enter();

  std::function<void()> body_;
  Mapping stack_;
  ucontext_t own_{};
  ucontext_t resumer_{};
  const void* resumer_stack_ = nullptr;
  size_t resumer_stack_bytes_ = 0;
};

}  // namespace leasekv::sim
