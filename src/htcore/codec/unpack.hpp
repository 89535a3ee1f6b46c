// Reads all of a chunk, or the tiles that some indices need.
#pragma once

#include "htcore/codec/header.hpp"

namespace htcore::codec {

// Ascending indices along one axis: a progression, unless they are listed.
struct Indices {
  Index count = 0, start = 0, step = 1;
  const std::int64_t *listed = nullptr;

  Index operator[](Index at) const { return listed != nullptr ? listed[at] : start + (at * step); }
  // How many are below `index`.
  [[nodiscard]] Index below(Index index) const;
};

using Selection = std::vector<Indices>;

// Bytes of a chunk, and how far from its start they lie.
struct Fragment {
  Index offset;
  ByteSpan bytes;
};

// All its calls throw ChunkError for a bad chunk, and may be made from many threads.
class Chunk {
public:
  // Needs Header::size_from(bytes) bytes. Only fuzzers turn off `verify`, which covers the checksums alone.
  explicit Chunk(ByteSpan bytes, bool verify = true, const std::vector<LearnedLeaf> &leaves_before = {});

  [[nodiscard]] const Header &header() const { return header_; }
  // Where a tile starts; for one past the last, the chunk's size.
  [[nodiscard]] Index offset(Index tile) const { return offsets_[tile]; }
  [[nodiscard]] Index size() const { return offsets_.back(); }
  [[nodiscard]] Selection everything() const;

  // The offsets and sizes of the bytes that `decode` needs.
  [[nodiscard]] std::vector<std::pair<Index, Index>> spans(const Selection &selection) const;
  // For each axis, the first index of the tiles that the selection touches, and one past their last.
  [[nodiscard]] std::vector<std::pair<Index, Index>> box(const Selection &selection) const;
  // `fragments` ascend. Without `out` it only checks; `mask` is set where values are masked, and must start cleared.
  // If the header says so, `out` needs the reference's values in the selection's `box`.
  void decode(const Selection &selection, const std::vector<Fragment> &fragments, const std::optional<Array> &out,
              const std::optional<Array> &mask, int threads, const std::optional<Array> &reference = {}) const;

private:
  [[nodiscard]] Shape tiles_of(const Selection &selection) const;

  Header header_;
  Shape offsets_;
  bool verify_;
};

} // namespace htcore::codec
