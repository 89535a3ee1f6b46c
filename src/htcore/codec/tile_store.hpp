// Collects tiles in their order, whichever thread finishes one first, so that few wait in memory.
#pragma once

#include "htcore/codec/header.hpp"
#include "htcore/support/pool.hpp"

#include <map>
#include <mutex>
#include <numeric>

namespace htcore::codec {

// Calls make(0) ... make(tasks - 1) on all threads, and take(task, result) in order, one at a time.
template <class Make, class Take> void parallel_in_order(Index tasks, int threads, const Make &make, const Take &take) {
  std::map<Index, decltype(make(0))> waiting;
  std::mutex mutex;
  Index next = 0;
  parallel_for(tasks, threads, [&](Index task) {
    auto result = make(task);
    const std::scoped_lock lock(mutex);
    waiting.emplace(task, std::move(result));
    for (; !waiting.empty() && waiting.begin()->first == next; waiting.erase(waiting.begin())) {
      take(next++, waiting.begin()->second);
    }
  });
}

// Tiles, one after the other, in memory that it does not own.
class TileStore {
public:
  TileStore(std::uint8_t *data, Index capacity) : data_(data), capacity_(capacity) {}

  [[nodiscard]] ByteSpan bytes() const { return {data_, size_}; }
  [[nodiscard]] const std::vector<TileEntry> &entries() const { return entries_; }

  void append(ByteSpan tiles, const std::vector<TileEntry> &entries) {
    if (tiles.size > capacity_ - size_) {
      throw std::logic_error("a chunk has outgrown its largest size");
    }
    std::copy_n(tiles.data, tiles.size, data_ + size_);
    size_ += tiles.size;
    entries_.insert(entries_.end(), entries.begin(), entries.end());
  }

  [[nodiscard]] Index size_of_last(Index count) const {
    return std::accumulate(entries_.end() - count, entries_.end(), Index{},
                           [](Index sum, const TileEntry &tile) { return sum + tile.size; });
  }

  void drop_last(Index count) {
    size_ -= size_of_last(count);
    entries_.resize(entries_.size() - count);
  }

private:
  std::uint8_t *data_;
  Index capacity_, size_ = 0;
  std::vector<TileEntry> entries_;
};

} // namespace htcore::codec
