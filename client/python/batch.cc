#include "client/python/batch.h"

#include "common/bytes.h"

namespace leasekv::python {
namespace {

// A batch goes in groups of about this size, which bounds the memory for values that are staged.
constexpr size_t kGroupBytes = size_t{16} << 20;

bool IsLost(const Status& status) {
  return status.code() == Code::kUnavailable || status.code() == Code::kDeadlineExceeded ||
         status.code() == Code::kUnknownOutcome;
}

}  // namespace

struct Batch final : Pending, BatchCommand {
  struct Entry : Outcome {
    explicit Entry(Key its_key) : key(std::move(its_key)) {}

    Key key;
    std::vector<std::span<char>> parts;
    size_t room = 0;  // In all of its parts.
  };

  explicit Batch(const BatchCommand& command) : BatchCommand(command) {}

  void Add(Key key, py::handle buffers);
  client::Call CallFor(size_t first, size_t i);
  void TakeResult(size_t first, size_t i, client::Call& call);
  client::Task Start(client::Job& job) override;
  py::object Finish(const Status& status) override;

  bool is_one = false;
  std::vector<HostBuffer> held;
  std::vector<Entry> entries;
};

void Batch::Add(Key key, py::handle buffers) {
  Entry& entry = entries.emplace_back(std::move(key));
  const auto add_part = [&](HostBuffer part) {
    entry.room += entry.parts.emplace_back(held.emplace_back(std::move(part)).bytes()).size();
  };
  if (with == With::kValue) return add_part(HostBuffer::OfValue(buffers));
  const auto use = op == proto::Op::kGet ? HostBuffer::Use::kWrite : HostBuffer::Use::kRead;
  for (HostBuffer& part : HostBuffer::AllOf(buffers, use)) add_part(std::move(part));
}

// A value in one part moves directly. Any other is staged in the entry's string.
client::Call Batch::CallFor(size_t first, size_t i) {
  Entry& entry = entries[first + i];
  const bool is_direct = entry.parts.size() == 1;
  if (op != proto::Op::kSet) {
    return client::KeyCall(op, entry.key.view,
                           is_direct ? client::Destination(entry.parts[0]) : &entry.value);
  }
  if (!is_direct) {
    entry.value.reserve(entry.room);
    for (const std::span<char> part : entry.parts) entry.value.append(part.data(), part.size());
  }
  const std::span<char> value = is_direct ? entry.parts[0] : std::span(entry.value);
  return client::WriteCall(op, {entry.key.view, {value.data(), value.size()}}, options);
}

void Batch::TakeResult(size_t first, size_t i, client::Call& call) {
  Entry& entry = entries[first + i];
  entry.info = call.info();
  entry.size = call.result.size();
  entry.status = std::move(call.status);
  if (with == With::kNothing) return;
  const std::string staged = std::move(entry.value);
  if (op != proto::Op::kGet || !entry.status.ok()) return;
  if (entry.size > entry.room) entry.status = client::BufferTooShort(entry.size, entry.room);
  std::string_view rest = staged;
  for (const std::span<char> part : entry.parts) {
    const std::string_view piece = rest.substr(0, part.size());
    CopyTo(part.data(), piece);
    rest.remove_prefix(piece.size());
  }
}

// Each group has the whole timeout. An ordered job sends its groups together, with the sum of their
// timeouts, since a later job could get between two of them.
client::Task Batch::Start(client::Job& job) {
  const Duration timeout = job.deadline().timeout();
  for (std::span<Entry> rest = entries; !rest.empty();) {
    size_t count = 0;
    int64_t groups = 0;
    do {
      for (size_t bytes = 0; count < rest.size() && bytes < kGroupBytes;)
        bytes += rest[count++].room;
      ++groups;
    } while (count < rest.size() && job.order != client::Job::Order::kAny);
    job.Restart(std::min(timeout, Duration::max() / 2 / groups) * groups);
    const auto make = std::bind_front(&Batch::CallFor, this, entries.size() - rest.size());
    const auto take = std::bind_front(&Batch::TakeResult, this, entries.size() - rest.size());
    (void)co_await client::RunBatch(job, count, make, take);
    const bool is_lost = IsLost(rest[count - 1].status);
    rest = rest.subspan(count);
    if (rest.empty() || !(is_lost || job.IsCancelled())) continue;
    const Status skipped(Code::kUnavailable,
                         "not sent, because the batch had failed or was cancelled");
    for (Entry& entry : std::exchange(rest, {})) entry.status = skipped;
  }
  co_return Status();
}

// Raises the first failure. A value that is stored without its lease counts only if nothing worse
// happened, since callers often ignore that.
py::object Batch::Finish(const Status& status) {
  Check(status);
  if (is_one) return ResultOrRaise(entries[0], convert);
  for (const bool stored : {false, true}) {
    const Status* first = nullptr;
    py::list keys;
    for (const Entry& entry : entries) {
      const Code code = entry.status.code();
      if (code == Code::kOk || code == Code::kNotFound || (code == Code::kNotLeased) != stored)
        continue;
      if (first == nullptr) first = &entry.status;
      keys.append(entry.key.object);
    }
    if (first != nullptr) Raise(*first, keys);
  }
  if (op == proto::Op::kSet) return py::none();
  py::list results;
  for (Entry& entry : entries) {
    results.append(ResultOrRaise(entry, convert));
    std::string().swap(entry.value);  // So that the values are never all held twice.
  }
  return results;
}

std::vector<Key> KeysOf(py::handle keys) {
  if (PyUnicode_Check(keys.ptr()) || PyBytes_Check(keys.ptr()))
    throw py::type_error("give a list of keys, not one key");
  std::vector<Key> all;
  for (const py::handle key : keys) all.emplace_back(key);
  return all;
}

PendingPtr BatchOfKeys(const BatchCommand& command, py::handle keys) {
  auto batch = std::make_unique<Batch>(command);
  batch->entries.reserve(py::len_hint(keys));
  for (Key& key : KeysOf(keys)) batch->entries.emplace_back(std::move(key));
  return batch;
}

PendingPtr BatchOfItems(const BatchCommand& command, py::handle items) {
  auto batch = std::make_unique<Batch>(command);
  batch->entries.reserve(py::len_hint(items));
  const py::object pairs = py::hasattr(items, "items") ? items.attr("items")() : py::iter(items);
  for (const py::handle pair : pairs) {
    if (!(PyTuple_Check(pair.ptr()) || PyList_Check(pair.ptr())) || py::len(pair) != 2)
      throw py::type_error("give a mapping, or pairs of a key and its value");
    const auto both = py::reinterpret_borrow<py::sequence>(pair);
    batch->Add(Key(py::object(both[0])), py::object(both[1]));
  }
  return batch;
}

PendingPtr BatchOfRows(const BatchCommand& command, py::handle keys, py::handle rows) {
  auto batch = std::make_unique<Batch>(command);
  std::vector<Key> all = KeysOf(keys);
  const std::span<char> bytes =
      batch->held.emplace_back(HostBuffer::Of(rows, HostBuffer::Use::kWrite)).bytes();
  const py::tuple shape(py::getattr(rows, "shape", py::tuple()));
  const size_t room = bytes.size() / std::max<size_t>(all.size(), 1);
  if (room * all.size() != bytes.size() ||
      (shape.size() > 1 && shape[0].cast<size_t>() != all.size())) {
    Raise(Error(Code::kInvalidArgument, "the array does not have ", all.size(),
                " equal rows; give one row for each key"));
  }
  for (size_t i = 0; i < all.size(); ++i) {
    Batch::Entry& entry = batch->entries.emplace_back(std::move(all[i]));
    entry.parts.push_back(bytes.subspan(i * room, room));
    entry.room = room;
  }
  return batch;
}

PendingPtr BatchOfOne(const BatchCommand& command, py::handle key, py::handle buffers) {
  auto batch = std::make_unique<Batch>(command);
  batch->is_one = true;
  batch->Add(Key(key), buffers);
  return batch;
}

}  // namespace leasekv::python
