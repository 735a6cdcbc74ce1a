#pragma once

#include "server/store/records.h"

namespace leasekv::server {

// A queue threaded through the records' Links. A record is in one queue at a time.
class RecordQueue {
 public:
  explicit RecordQueue(const Records& records) : records_(records) {}

  void Persist(Archive& archive) { archive(front_, back_); }

  Block front() const { return front_; }

  void PushBack(Block record) {
    records_.links(record) = {back_, kNoBlock};
    Relink(record);
  }

  void Remove(Block record) {
    const Links links = records_.links(record);
    NextOf(links.previous) = links.next;
    PreviousOf(links.next) = links.previous;
  }

  void MoveToBack(Block record) {
    Remove(record);
    PushBack(record);
  }

  // Makes the neighbours that the record's Links name point back at it.
  void Relink(Block record) {
    const Links links = records_.links(record);
    NextOf(links.previous) = record;
    PreviousOf(links.next) = record;
  }

 private:
  Block& NextOf(Block record) { return record == kNoBlock ? front_ : records_.links(record).next; }
  Block& PreviousOf(Block record) {
    return record == kNoBlock ? back_ : records_.links(record).previous;
  }

  const Records& records_;
  Block front_ = kNoBlock;
  Block back_ = kNoBlock;
};

}  // namespace leasekv::server
