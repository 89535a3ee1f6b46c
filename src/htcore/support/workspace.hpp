// Scratch memory that each thread reuses, since fresh pages cost more than the arithmetic on them.
#pragma once

#include "htcore/support/index.hpp"

#include <utility>

namespace htcore {

struct Block {
  void *data = nullptr;
  Index bytes = 0;
};

Block borrow_block(Index bytes);
void return_block(Block block) noexcept;

// Uninitialised values, aligned to a cache line.
template <class T> class Workspace {
public:
  Workspace() = default;
  explicit Workspace(Index count) : block_(borrow_block(count * static_cast<Index>(sizeof(T)))) {}
  Workspace(const Workspace &) = delete;
  Workspace &operator=(const Workspace &) = delete;
  Workspace(Workspace &&other) noexcept : block_(std::exchange(other.block_, {})) {}
  Workspace &operator=(Workspace &&other) noexcept {
    std::swap(block_, other.block_);
    return *this;
  }
  ~Workspace() { return_block(block_); }

  [[nodiscard]] T *data() const { return static_cast<T *>(block_.data); }
  T &operator[](Index at) const { return data()[at]; }

private:
  Block block_;
};

} // namespace htcore
