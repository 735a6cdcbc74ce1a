#include "client/python/batch.h"

namespace leasekv::python {
namespace {

// A batch goes in groups of about this size, or of one larger value.
constexpr size_t kGroupBytes = 16 * kMiB;

bool IsLost(const Status& status) {
  return status.code() == Code::kUnavailable || status.code() == Code::kDeadlineExceeded ||
         status.code() == Code::kUnknownOutcome;
}

}  // namespace

struct Batch final : Pending, BatchCommand {
  struct Entry : Outcome {
    explicit Entry(Key its_key) : key(std::move(its_key)) {}

    Key key;
    uint32_t first_part = 0;
    uint32_t part_count = 0;
    size_t room = 0;  // In all of its parts.
  };

  explicit Batch(const BatchCommand& command) : BatchCommand(command) {}

  void Add(Key key, py::handle buffers);
  void AddPart(std::span<char> part);
  client::Task RunGroup(client::Job& job, std::span<Entry> group);
  client::Call CallFor(Entry& entry) const;
  client::Task Start(client::Job& job) override;
  py::object Finish(const Status& status) override;

  bool is_one = false;
  HostBuffers held{op == proto::Op::kGet ? HostBuffer::Use::kWrite : HostBuffer::Use::kRead};
  std::vector<std::span<char>> parts;              // For gets,
  std::vector<std::span<const char>> value_parts;  // and for sets.
  std::vector<Entry> entries;
};

void Batch::Add(Key key, py::handle buffers) {
  entries.emplace_back(std::move(key));
  if (with == With::kValue) return AddPart(held.Keep(HostBuffer::OfValue(buffers)));
  if (!HostBuffers::IsList(buffers)) return AddPart(held.Add(buffers));
  for (const py::handle buffer : buffers) AddPart(held.Add(buffer));
}

// Adds it to the last entry.
void Batch::AddPart(std::span<char> part) {
  Entry& entry = entries.back();
  if (entry.part_count++ == 0) entry.first_part = parts.size() + value_parts.size();
  entry.room += part.size();
  op == proto::Op::kSet ? value_parts.push_back(part) : parts.push_back(part);
}

client::Task Batch::RunGroup(client::Job& job, std::span<Entry> group) {
  const auto take = [=](size_t i, Status status, size_t size, RecordInfo info) {
    group[i].status = std::move(status);
    group[i].size = size;
    group[i].info = info;
  };
  if (op != proto::Op::kGet) {
    return client::RunBatch(
        job, group.size(), [=, this](size_t i) { return CallFor(group[i]); },
        [=](size_t i, client::Call& call) {
          take(i, call.status, call.result.size(), call.info());
        });
  }
  const auto describe = [=, this](size_t i) {
    Entry& entry = group[i];
    const client::BufferList<char> buffers({parts.data() + entry.first_part, entry.part_count});
    return std::pair(entry.key.view, with == With::kBuffers ? client::Destination(buffers)
                                                            : client::Destination(&entry.value));
  };
  return client::RunGets(job, group.size(), describe, take);
}

client::Call Batch::CallFor(Entry& entry) const {
  if (op != proto::Op::kSet) {
    client::Call call = client::KeyCall(op, entry.key.view, &entry.value);
    call.is_probe = op == proto::Op::kExists;
    return call;
  }
  const std::string_view previous = &entry == entries.data() ? "" : (&entry - 1)->key.view;
  client::Call call =
      client::WriteCall(op, {entry.key.view}, client::InBatch(write.options, previous));
  const auto buffers = std::span(value_parts).subspan(entry.first_part, entry.part_count);
  if (buffers.size() == 1) {
    call.command.value = {buffers[0].data(), buffers[0].size()};
  } else {
    call.value_parts = client::BufferList<const char>(buffers);
  }
  return call;
}

// Each 16 MiB of a group has the whole timeout. An ordered job sends its groups together, with the
// sum of their timeouts, since a later job could get between two of them.
client::Task Batch::Start(client::Job& job) {
  const Duration timeout = job.deadline().timeout();
  for (std::span<Entry> rest = entries; !rest.empty();) {
    size_t count = 0;
    int64_t groups = 0;
    do {
      size_t bytes = 0;
      while (count < rest.size() && bytes < kGroupBytes) bytes += rest[count++].room;
      groups += std::clamp<int64_t>(bytes / kGroupBytes, 1, proto::kMaxValueBytes / kGroupBytes);
    } while (count < rest.size() && job.order != client::Job::Order::kAny);
    job.Restart(std::min(timeout, Duration::max() / 2 / groups) * groups);
    (void)co_await RunGroup(job, rest.first(count));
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
  all.reserve(py::len_hint(keys));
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
    if (!(PyTuple_Check(pair.ptr()) || PyList_Check(pair.ptr())) ||
        PySequence_Fast_GET_SIZE(pair.ptr()) != 2)
      throw py::type_error("give a mapping, or pairs of a key and its value");
    const auto value = py::reinterpret_borrow<py::object>(PySequence_Fast_GET_ITEM(pair.ptr(), 1));
    batch->Add(Key(PySequence_Fast_GET_ITEM(pair.ptr(), 0)), value);
  }
  batch->held.CheckAddresses();
  return batch;
}

PendingPtr BatchOfRows(const BatchCommand& command, py::handle keys, py::handle rows) {
  auto batch = std::make_unique<Batch>(command);
  std::vector<Key> all = KeysOf(keys);
  const std::span<char> bytes = batch->held.Keep(HostBuffer::Of(rows, HostBuffer::Use::kWrite));
  const py::tuple shape(py::getattr(rows, "shape", py::tuple()));
  const size_t room = bytes.size() / std::max<size_t>(all.size(), 1);
  if (room * all.size() != bytes.size() ||
      (shape.size() > 1 && shape[0].cast<size_t>() != all.size())) {
    Raise(Error(Code::kInvalidArgument, "the array does not have ", all.size(),
                " equal rows; give one row for each key"));
  }
  batch->entries.reserve(all.size());
  batch->parts.reserve(all.size());
  for (size_t i = 0; i < all.size(); ++i) {
    batch->entries.emplace_back(std::move(all[i]));
    batch->AddPart(bytes.subspan(i * room, room));
  }
  return batch;
}

PendingPtr BatchOfOne(const BatchCommand& command, py::handle key, py::handle buffers) {
  auto batch = std::make_unique<Batch>(command);
  batch->is_one = true;
  batch->Add(Key(key), buffers);
  batch->held.CheckAddresses();
  return batch;
}

}  // namespace leasekv::python
