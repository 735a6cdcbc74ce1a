#include "tests/sim/fiber.h"

#include <sanitizer/common_interface_defs.h>
#include <sys/mman.h>

#include <cstdlib>
#include <vector>

#include "common/units.h"

// Null unless AddressSanitizer is linked in. It must be told of every change of stack.
#pragma weak __sanitizer_start_switch_fiber
#pragma weak __sanitizer_finish_switch_fiber

namespace leasekv::sim {
namespace {

constexpr size_t kStackBytes = 256 * kKiB;
constexpr size_t kGuardBytes = 64 * kKiB;

Fiber* resumed = nullptr;
std::vector<Mapping> spare_stacks;  // New ones would cost every seed their page faults.

Mapping TakeStack() {
  if (spare_stacks.empty()) {
    Result<Mapping> fresh = Mapping::Private(kStackBytes);
    if (!fresh.ok() || mprotect(fresh->data(), kGuardBytes, PROT_NONE) != 0) std::abort();
    return std::move(*fresh);
  }
  Mapping stack = std::move(spare_stacks.back());
  spare_stacks.pop_back();
  return stack;
}

void BeforeSwitch(void** saved, const void* stack, size_t bytes) {
  if (__sanitizer_start_switch_fiber != nullptr)
    __sanitizer_start_switch_fiber(saved, stack, bytes);
}

void AfterSwitch(void* saved, const void** left_stack, size_t* left_bytes) {
  if (__sanitizer_finish_switch_fiber != nullptr) {
    __sanitizer_finish_switch_fiber(saved, left_stack, left_bytes);
  }
}

}  // namespace

Fiber::Fiber(std::function<void()> body) : body_(std::move(body)), stack_(TakeStack()) {
  getcontext(&own_);
  own_.uc_stack = {.ss_sp = stack_.data(), .ss_size = stack_.size()};
  own_.uc_link = &resumer_;
  makecontext(&own_, Enter, 0);
}

Fiber::~Fiber() { spare_stacks.push_back(std::move(stack_)); }

void Fiber::Enter() {
  Fiber& fiber = *resumed;
  AfterSwitch(nullptr, &fiber.resumer_stack_, &fiber.resumer_stack_bytes_);
  fiber.body_();
  fiber.body_ = nullptr;
  BeforeSwitch(nullptr, fiber.resumer_stack_, fiber.resumer_stack_bytes_);
}

void Fiber::Resume() {
  resumed = this;
  void* saved = nullptr;
  BeforeSwitch(&saved, stack_.data(), stack_.size());
  swapcontext(&resumer_, &own_);
  AfterSwitch(saved, nullptr, nullptr);
}

void Fiber::Suspend() {
  void* saved = nullptr;
  BeforeSwitch(&saved, resumer_stack_, resumer_stack_bytes_);
  swapcontext(&own_, &resumer_);
  AfterSwitch(saved, &resumer_stack_, &resumer_stack_bytes_);
}

}  // namespace leasekv::sim
