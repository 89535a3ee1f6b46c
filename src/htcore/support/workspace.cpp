#include "htcore/support/workspace.hpp"

#include "htcore/support/view.hpp"

#include <array>
#include <new>

namespace htcore {
namespace {

#ifdef HTCORE_SANITIZE
constexpr Index kKeptBytes = 0; // a reused, larger block would hide an overrun
#else
constexpr Index kKeptBytes = Index{32} << 20;
#endif
constexpr std::align_val_t kAlignment{kCacheLine};

void release(Block &block) noexcept {
  ::operator delete(block.data, kAlignment);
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
    return {::operator new(static_cast<std::size_t>(bytes), kAlignment), bytes};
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
