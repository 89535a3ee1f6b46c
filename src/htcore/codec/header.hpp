// A chunk's header: all that its tiles share, and where they lie.
#pragma once

#include "htcore/codec/leaves.hpp"
#include "htcore/codec/options.hpp"

namespace htcore::codec {

constexpr Index kMostChunkAxes = 31;

struct TileEntry {
  Index size;
  std::uint32_t checksum;
};

struct Header {
  Type type = Type::f64;
  bool big_endian = false;
  bool masked = false;
  Tiling tiling;
  Bounds bounds;
  std::vector<LearnedLeaf> leaves;
  std::vector<TileEntry> tiles;
  bool needs_reference = false;

  // The first bytes of a chunk, which tell its header's size.
  static constexpr Index kPrefix = 14;
  static Index size_from(ByteSpan prefix);
  // Whether the chunk has a reference or leaves from the one before. The checksum is not checked.
  static bool has_dictionary(ByteSpan bytes);
  static Header read(ByteSpan bytes, bool verify, const std::vector<LearnedLeaf> &leaves_before = {});
  [[nodiscard]] Bytes bytes() const;
};

} // namespace htcore::codec
