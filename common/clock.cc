#include "common/clock.h"

#include <ctime>
#include <thread>

namespace leasekv {
namespace {

class BootClock final : public Clock {
 public:
  Instant Now() override {
    timespec now{};
    clock_gettime(CLOCK_BOOTTIME, &now);
    return Instant(std::chrono::seconds(now.tv_sec) + Duration(now.tv_nsec));
  }

  void SleepFor(Duration duration) override { std::this_thread::sleep_for(duration); }
};

}  // namespace

Clock& SystemClock() {
  // Never destroyed: a client in a static object may outlive any other static.
  static auto* const clock = new BootClock;
  return *clock;
}

}  // namespace leasekv
