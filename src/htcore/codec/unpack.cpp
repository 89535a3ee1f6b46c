#include "htcore/codec/unpack.hpp"

#include "htcore/codec/tile_decoder.hpp"
#include "htcore/support/pool.hpp"

namespace htcore::codec {
namespace {

void check_indices(const Indices &indices, Index size) {
  bool fits = indices.count >= 0 && indices.count <= size;
  if (fits && indices.count > 0 && indices.listed != nullptr) {
    const std::int64_t *end = indices.listed + indices.count;
    fits = indices[0] >= 0 && end[-1] < size && std::adjacent_find(indices.listed, end, std::greater_equal<>()) == end;
  } else if (fits && indices.count > 0) {
    fits = indices.start >= 0 && indices.start < size && indices.step > 0 &&
           indices.count - 1 <= (size - 1 - indices.start) / indices.step;
  }
  if (!fits) {
    throw std::invalid_argument("a chunk's indices must ascend within its shape");
  }
}

void check_result(const std::optional<Array> &array, Type type, const Selection &selection) {
  const auto is_selected = [](Index size, const Indices &indices) { return size == indices.count; };
  if (array && (array->type != type || !std::equal(array->shape.begin(), array->shape.end(), selection.begin(),
                                                   selection.end(), is_selected))) {
    throw std::invalid_argument("the array for the result must have the selection's shape and the chunk's type");
  }
}

// Copies the selected values of a tile to their places.
void place(Array from, const Tile &tile, const Selection &selection, const Array &out) {
  Tile target = tile;
  std::vector<Shape> picks(tile.order.size());
  for (std::size_t at = 0; at < tile.order.size(); ++at) {
    const Index axis = tile.order[at];
    const Indices &indices = selection[axis];
    const Index first = target.start[axis] = indices.below(tile.start[axis]);
    const Index count = target.shape[at] = indices.below(tile.start[axis] + tile.sizes[axis]) - first;
    if (indices.listed == nullptr || indices[first + count - 1] - indices[first] < count) {
      from.data += (indices[first] - tile.start[axis]) * from.strides[at];
      from.strides[at] *= indices.listed == nullptr && count > 1 ? indices.step : 1;
      continue;
    }
    for (Index pick = first; pick < first + count; ++pick) {
      picks[at].push_back(indices[pick] - tile.start[axis]);
    }
  }
  copy_values(from, target.within(out), picks);
}

// None unless all of the tile is selected.
std::optional<Array> place_of_whole(Tile tile, const Selection &selection, const Array &out) {
  for (std::size_t axis = 0; axis < selection.size(); ++axis) {
    const Index end = selection[axis].below(tile.start[axis] + tile.sizes[axis]);
    tile.start[axis] = selection[axis].below(tile.start[axis]);
    if (end - tile.start[axis] < tile.sizes[axis]) {
      return std::nullopt;
    }
  }
  return tile.within(out);
}

} // namespace

Index Indices::below(Index index) const {
  if (listed != nullptr) {
    return std::lower_bound(listed, listed + count, index) - listed;
  }
  return index <= start ? 0 : std::min(((index - start - 1) / step) + 1, count);
}

Chunk::Chunk(ByteSpan bytes, bool verify, const std::vector<LearnedLeaf> &leaves_before)
    : header_(Header::read(bytes, verify, leaves_before)), offsets_{Header::size_from(bytes)}, verify_(verify) {
  for (const TileEntry &tile : header_.tiles) {
    offsets_.push_back(offsets_.back() + tile.size);
  }
}

Selection Chunk::everything() const {
  Selection selection;
  for (const Index size : header_.tiling.shape) {
    selection.push_back({size});
  }
  return selection;
}

Shape Chunk::tiles_of(const Selection &selection) const {
  const Tiling &tiling = header_.tiling;
  if (static_cast<Index>(selection.size()) != tiling.axes()) {
    throw std::invalid_argument("a selection needs indices for each axis of the chunk");
  }
  Shape numbers(std::min<Index>(tiling.count(), 1));
  for (Index axis = 0; axis < tiling.axes(); ++axis) {
    const Indices &indices = selection[axis];
    check_indices(indices, tiling.shape[axis]);
    for (const Index before : std::exchange(numbers, {})) {
      for (Index at = 0; at < indices.count;) {
        const Index tile = indices[at] / tiling.tile[axis];
        numbers.push_back((before * tiling.along(axis)) + tile);
        at = indices.below((tile + 1) * tiling.tile[axis]);
      }
    }
  }
  return numbers;
}

std::vector<std::pair<Index, Index>> Chunk::spans(const Selection &selection) const {
  std::vector<std::pair<Index, Index>> spans;
  for (const Index tile : tiles_of(selection)) {
    if (spans.empty() || spans.back().first + spans.back().second != offsets_[tile]) {
      spans.emplace_back(offsets_[tile], 0);
    }
    spans.back().second += header_.tiles[tile].size;
  }
  return spans;
}

std::vector<std::pair<Index, Index>> Chunk::box(const Selection &selection) const {
  const Tiling &tiling = header_.tiling;
  const Shape numbers = tiles_of(selection);
  std::vector<std::pair<Index, Index>> box(tiling.axes());
  if (!numbers.empty()) {
    const Tile first = tiling[numbers.front()];
    const Tile last = tiling[numbers.back()];
    for (Index axis = 0; axis < tiling.axes(); ++axis) {
      box[axis] = {first.start[axis], last.start[axis] + last.sizes[axis]};
    }
  }
  return box;
}

void Chunk::decode(const Selection &selection, const std::vector<Fragment> &fragments, const std::optional<Array> &out,
                   const std::optional<Array> &mask, int threads, const std::optional<Array> &reference) const {
  const Shape numbers = tiles_of(selection);
  check_result(out, header_.type, selection);
  check_result(mask, Type::boolean, selection);
  const bool refers = header_.needs_reference && out;
  require(!refers || reference, "it is predicted from other samples, so only its stream can read it");
  const auto sides = refers ? box(selection) : decltype(box(selection))();
  const auto spans_side = [](Index size, std::pair<Index, Index> side) { return size == side.second - side.first; };
  if (refers && reference &&
      (reference->type != header_.type ||
       !std::equal(reference->shape.begin(), reference->shape.end(), sides.begin(), sides.end(), spans_side))) {
    throw std::invalid_argument("the reference must have the shape of the selection's box, and the chunk's type");
  }
  parallel_for(static_cast<Index>(numbers.size()), threads, [&](Index task) {
    const Index number = numbers[task];
    const TileEntry &entry = header_.tiles[number];
    const auto after = std::partition_point(fragments.begin(), fragments.end(), [&](const Fragment &fragment) {
      return fragment.offset <= offsets_[number];
    });
    require(after != fragments.begin() && offsets_[number + 1] <= after[-1].offset + after[-1].bytes.size,
            "it ends before its last tile");
    const ByteSpan bytes{after[-1].bytes.data + (offsets_[number] - after[-1].offset), entry.size};
    require(!verify_ || vectorised().crc32c(bytes.data, bytes.size) == entry.checksum, "a tile fails its checksum");
    const Tile tile = header_.tiling[number];
    Tile in_box = tile;
    for (std::size_t axis = 0; axis < sides.size(); ++axis) {
      in_box.start[axis] -= sides[axis].first;
    }
    decode_tile(header_, tile, bytes, refers ? std::optional(in_box.within(*reference)) : std::nullopt,
                out ? place_of_whole(tile, selection, *out) : std::nullopt, [&](const DecodedTile &decoded) {
                  if (out) {
                    place(decoded.values, tile, selection, *out);
                  }
                  if (mask && decoded.mask) {
                    place(*decoded.mask, tile, selection, *mask);
                  }
                });
  });
}

} // namespace htcore::codec
