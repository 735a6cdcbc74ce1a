#include "tests/sim/event_client.h"

namespace leasekv::sim {

Status EventClient::Run(client::Call call, std::optional<Duration> timeout, RecordInfo* info) {
  const Time cancel_at =
      world_.dice.Chance(0.1) ? world_.now() + world_.dice.UpTo(3 * world_.plan.latency) : kNever;
  Item item{std::move(call),
            {host_, timeout.value_or(5s), nullptr},
            world_.scheduler.current(),
            cancel_at};
  item.job.order = client::Job::Order::kByKey;
  items_.push_back(&item);
  world_.scheduler.Wake(thread_, world_.now());
  while (!item.is_over) world_.scheduler.IdleUntil(kNever);
  if (info != nullptr) *info = item.call.info();
  return item.call.status;
}

void EventClient::Loop(std::shared_ptr<Client> client) {
  {
    EventCore events(world_, host_, thread_, Client::Impl::Of(*client).context());
    while (!stopping_) {
      for (Item* item : items_) {
        if (!std::exchange(item->is_started, true))
          events.core().Start(item->job, {&item->call, 1});
        if (item->job.done() || world_.now() < item->cancel_at) continue;
        events.core().Drop(item->job);
        world_.tally.Add(Seen::kCancelledCall);
      }
      Time due_at = events.Poll();
      while (events.core().TakeDone() != nullptr) continue;
      std::erase_if(items_, [&](Item* item) {
        item->is_over = item->job.done();
        if (item->is_over) world_.scheduler.Wake(item->caller, world_.now());
        if (!item->is_over) due_at = std::min(due_at, item->is_started ? item->cancel_at : 0ns);
        return item->is_over;
      });
      if (!stopping_) world_.scheduler.IdleUntil(due_at);
    }
  }
  client.reset();  // Closing it may wait, which only a running thread can do.
}

}  // namespace leasekv::sim
