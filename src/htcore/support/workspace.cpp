#include "htcore/support/workspace.hpp"

#include "htcore/support/view.hpp"

#include <algorithm>
#include <array>
#include <cstdlib>
#include <new>
#include <sys/mman.h>

namespace htcore {
namespace {

#ifdef HTCORE_SANITIZE
constexpr Index kKeptBytes = 0; // a reused, larger block would hide an overrun
#else
constexpr Index kKeptBytes = 192 * kMiB;
#endif
constexpr Index kHugePage = 2 * kMiB;

Block allocate(Index bytes) {
  const bool huge = bytes >= 2 * kHugePage;
  Block block{nullptr, bytes};
  if (posix_memalign(&block.data, huge ? kHugePage : kCacheLine, std::max<Index>(bytes, 1)) != 0) {
    throw std::bad_alloc();
  }
#ifdef MADV_HUGEPAGE
  if (huge) {
    madvise(block.data, bytes, MADV_HUGEPAGE); // far fewer page faults
  }
#endif
  return block;
}

void release(Block &block) noexcept {
  std::free(block.data);
  block = {};
}

struct Shelf {
  std::array<Block, 24> blocks{};
  Index bytes = 0;
  std::size_t next_out = 0;

  Shelf() = default;
  Shelf(const Shelf &) = delete;
  Shelf &operator=(const Shelf &) = delete;
  ~Shelf() {
    for (Block &block : blocks) {
      release(block);
    }
  }
};

thread_local Shelf shelf;

} // namespace

Block borrow_block(Index bytes) {
  Shelf &own = shelf;
  Block *best = nullptr;
  for (Block &block : own.blocks) {
    const bool fits = block.data != nullptr && block.bytes >= bytes && block.bytes <= (4 * bytes) + 4096;
    if (fits && (best == nullptr || block.bytes < best->bytes)) {
      best = &block;
    }
  }
  if (best == nullptr) {
    return allocate(bytes);
  }
  own.bytes -= best->bytes;
  return std::exchange(*best, {});
}

void return_block(Block block) noexcept {
  if (block.data == nullptr) {
    return;
  }
  if (block.bytes >= kKeptBytes) {
    release(block);
    return;
  }
  Shelf &own = shelf;
  Block *place = nullptr;
  for (Block &other : own.blocks) {
    place = other.data == nullptr ? &other : place;
  }
  while (place == nullptr || own.bytes + block.bytes > kKeptBytes) {
    place = &own.blocks[own.next_out++ % own.blocks.size()];
    own.bytes -= place->bytes;
    release(*place);
  }
  *place = block;
  own.bytes += block.bytes;
}

} // namespace htcore
