#include "server/store/chains.h"

#include "common/hash.h"

namespace leasekv::server {

void Chains::Link(uint64_t hash, uint64_t parent_hash) {
  const std::lock_guard lock(mutex_);
  if (hash == parent_hash || nodes_.size() >= max_nodes_) return;
  const Node* const known = Find(hash);
  if (known != nullptr && known->parent != nullptr && known->parent->parking.hash == parent_hash)
    return;
  if (known != nullptr && !known->followers.empty()) {
    for (const Node* above = Find(parent_hash); above != nullptr; above = above->parent) {
      if (above == known) return;
    }
  }
  Node& node = FindOrAdd(hash);
  LeaveParent(node);
  Node& parent = FindOrAdd(parent_hash);
  if (parent.followers.empty() && parent.parking.linked())
    ListsOf(parent).parked.PushBack(parent.parking);
  parent.followers.PushBack(node);
  node.parent = &parent;
}

// A record that is deleted stays a head, in case it is written again.
void Chains::OnRemove(uint64_t hash) {
  const std::lock_guard lock(mutex_);
  Node* const node = Find(hash);
  if (node == nullptr) return;
  node->parking.Unlink();
  LeaveParent(*node);
  EraseIfUnused(*node);
}

uint64_t Chains::ParentOf(uint64_t hash) {
  const std::lock_guard lock(mutex_);
  const Node* const node = Find(hash);
  return node != nullptr && node->parent != nullptr ? node->parent->parking.hash : 0;
}

bool Chains::IsHead(uint64_t hash) {
  const std::lock_guard lock(mutex_);
  const Node* const node = Find(hash);
  return node != nullptr && !node->followers.empty();
}

uint64_t Chains::ATailOf(uint64_t head_hash) {
  const std::lock_guard lock(mutex_);
  const Node* node =
      Find(last_walk_ && last_walk_->head == head_hash ? last_walk_->end : head_hash);
  if (node == nullptr) return head_hash;
  while (!node->followers.empty()) node = node->followers.front();
  last_walk_ = {head_hash, node->parking.hash};
  return node->parking.hash;
}

bool Chains::ParkIfHead(uint64_t hash) {
  const std::lock_guard lock(mutex_);
  Node* const node = Find(hash);
  if (node == nullptr || node->followers.empty()) return false;
  ListsOf(*node).parked.PushBack(node->parking);
  return true;
}

std::optional<uint64_t> Chains::TakeDue(uint32_t partition) {
  const std::lock_guard lock(mutex_);
  const Parking* const due = lists_[partition].due.PopFront();
  if (due == nullptr) return std::nullopt;
  const uint64_t hash = due->hash;
  EraseIfUnused(nodes_.at(hash));
  return hash;
}

std::optional<uint64_t> Chains::OldestParked(uint32_t partition) {
  const std::lock_guard lock(mutex_);
  const Parking* const oldest = lists_[partition].parked.front();
  return oldest != nullptr ? std::optional(oldest->hash) : std::nullopt;
}

void Chains::Unpark(uint64_t hash) {
  const std::lock_guard lock(mutex_);
  Node* const node = Find(hash);
  if (node == nullptr) return;
  node->parking.Unlink();
  EraseIfUnused(*node);
}

std::vector<Chains::Pair> Chains::AllPairs() {
  const std::lock_guard lock(mutex_);
  std::vector<Pair> pairs;
  for (const auto& [hash, node] : nodes_) {
    if (node.parent != nullptr) pairs.push_back({hash, node.parent->parking.hash});
  }
  return pairs;
}

std::vector<uint64_t> Chains::AllParked() {
  const std::lock_guard lock(mutex_);
  std::vector<uint64_t> hashes;
  for (const Lists& lists : lists_) {
    for (const IntrusiveList<Parking>* list : {&lists.due, &lists.parked}) {
      for (const Parking* item = list->front(); item != nullptr; item = list->After(*item))
        hashes.push_back(item->hash);
    }
  }
  return hashes;
}

void Chains::Restore(std::span<const Pair> pairs, std::span<const uint64_t> parked) {
  const std::lock_guard lock(mutex_);
  for (const auto& [hash, parent_hash] : pairs) {
    if (nodes_.size() > max_nodes_) break;
    Node& node = FindOrAdd(hash);
    node.parent = &FindOrAdd(parent_hash);
    node.parent->followers.PushBack(node);
  }
  for (const uint64_t hash : parked) {
    Node& node = FindOrAdd(hash);
    (node.followers.empty() ? ListsOf(node).due : ListsOf(node).parked).PushBack(node.parking);
  }
}

Chains::Node* Chains::Find(uint64_t hash) {
  const auto found = nodes_.find(hash);
  return found != nodes_.end() ? &found->second : nullptr;
}

Chains::Node& Chains::FindOrAdd(uint64_t hash) {
  Node& node = nodes_[hash];
  node.parking.hash = hash;
  size_ = nodes_.size();
  return node;
}

Chains::Lists& Chains::ListsOf(const Node& node) {
  return lists_[Spread(node.parking.hash, lists_.size())];
}

void Chains::LeaveParent(Node& node) {
  Node* const parent = std::exchange(node.parent, nullptr);
  node.Unlink();
  if (last_walk_ && parent != nullptr) {
    if (!node.followers.empty() || node.parking.hash == last_walk_->head) {
      last_walk_.reset();
    } else if (node.parking.hash == last_walk_->end) {
      last_walk_->end = parent->parking.hash;
    }
  }
  if (parent == nullptr || !parent->followers.empty()) return;
  if (parent->parking.linked()) ListsOf(*parent).due.PushBack(parent->parking);
  EraseIfUnused(*parent);
}

void Chains::EraseIfUnused(Node& node) {
  if (node.parent != nullptr || !node.followers.empty() || node.parking.linked()) return;
  nodes_.erase(nodes_.find(node.parking.hash));
  size_ = nodes_.size();
}

}  // namespace leasekv::server
