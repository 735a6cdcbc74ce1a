#pragma once

#include <utility>

namespace leasekv {

// The base of an object that can be in one IntrusiveList at a time. A copy starts in none.
class ListNode {
 public:
  ListNode() = default;
  ListNode(const ListNode& /*other*/) noexcept {}
  // NOLINTNEXTLINE(bugprone-unhandled-self-assignment): it copies nothing.
  ListNode& operator=(const ListNode& /*other*/) noexcept { return *this; }
  ~ListNode() { Unlink(); }

  bool linked() const { return next_ != nullptr; }

  void Unlink() {
    if (!linked()) return;
    previous_->next_ = next_;
    std::exchange(next_, nullptr)->previous_ = previous_;
  }

 private:
  template <typename T>
  friend class IntrusiveList;

  ListNode* previous_ = nullptr;
  ListNode* next_ = nullptr;
};

// A list that does not own its items, and so allocates nothing. Null stands for no item.
template <typename T>
class IntrusiveList {
 public:
  IntrusiveList() { head_.previous_ = head_.next_ = &head_; }
  IntrusiveList(const IntrusiveList&) = delete;
  IntrusiveList& operator=(const IntrusiveList&) = delete;
  ~IntrusiveList() {
    while (!empty()) head_.next_->Unlink();
  }

  bool empty() const { return head_.next_ == &head_; }
  T* front() const { return ItemAt(head_.next_); }
  T* back() const { return ItemAt(head_.previous_); }
  T* After(const ListNode& item) const { return ItemAt(item.next_); }
  T* Before(const ListNode& item) const { return ItemAt(item.previous_); }

  // Takes the item out of the list that it was in.
  void PushBack(ListNode& item) {
    item.Unlink();
    item.next_ = &head_;
    item.previous_ = std::exchange(head_.previous_, &item);
    item.previous_->next_ = &item;
  }

  T* PopFront() {
    T* const item = front();
    if (item != nullptr) item->Unlink();
    return item;
  }

  void TakeAllOf(IntrusiveList& other) {
    while (T* item = other.front()) PushBack(*item);
  }

 private:
  T* ItemAt(ListNode* node) const { return node == &head_ ? nullptr : static_cast<T*>(node); }

  ListNode head_;
};

}  // namespace leasekv
