#include "htcore/codec/tiling.hpp"

#include <algorithm>
#include <numeric>

namespace htcore::codec {
namespace {

// Large enough that edges and tables cost little, small enough that a tile's stages stay near the L2 cache.
constexpr double kLargestTile = 5 << 16;
// Below this, a tile's fixed cost in bytes and time would show.
constexpr Index kSmallestTile = 8192;
constexpr Index kMostSamples = 16;
constexpr Index kMostSamplesIfLarge = 128;
// The values of all samples that share tiles. A reader that goes through them one by one keeps so many.
constexpr Index kMostSharing = Index{1} << 25;
// Vectors and cache lines run along the last long axis, so tiles are this much longer there.
constexpr double kLastAxisWeight = 2;

Index even_size(Index size, Index parts) {
  const Index even = ceil_div(size, parts);
  return std::min(even > 2 * simd::kSpan ? round_up(even, simd::kSpan) : even, size);
}

double values_in(const Shape &tile) { return std::accumulate(tile.begin(), tile.end(), 1.0, std::multiplies<>()); }

void join_small_tiles(Shape &tile, const Shape &shape, Index first) {
  if (2 * values_in(tile) >= kSmallestTile) {
    return;
  }
  for (Index axis = static_cast<Index>(tile.size()) - 1; axis >= first; --axis) {
    const auto times = static_cast<Index>(2 * kSmallestTile / values_in(tile));
    tile[axis] = std::min(tile[axis] * std::max<Index>(times, 1), shape[axis]);
  }
}

} // namespace

Array Tile::within(const Array &array) const {
  Array part{array.data, real_type(array.type), array.big_endian, shape, {}};
  for (const Index axis : order) {
    part.data += start[axis] * array.strides[axis];
    part.strides.push_back(array.strides[axis]);
  }
  part.strides.resize(shape.size(), is_complex(array.type) ? size_of(part.type) : 0);
  return part;
}

Index Tiling::count() const {
  Index count = 1;
  for (Index axis = 0; axis < axes(); ++axis) {
    count *= along(axis);
  }
  return count;
}

Tile Tiling::operator[](Index number) const {
  Tile own{number, shape, shape, shape, {}};
  for (Index axis = axes() - 1; axis >= 0; number /= along(axis--)) {
    own.start[axis] = number % along(axis) * tile[axis];
    own.sizes[axis] = std::min(tile[axis], shape[axis] - own.start[axis]);
  }
  std::iota(own.order.begin(), own.order.end(), 0);
  if (roles.samples) {
    own.first_sample = own.start[0];
    own.samples = own.sizes[0];
  }
  if (const Index axis = roles.field_axis; axis >= 0) {
    own.first_field = own.start[axis];
    own.fields = own.sizes[axis];
    std::rotate(own.order.begin() + (roles.samples ? 1 : 0), own.order.begin() + axis, own.order.begin() + axis + 1);
  }
  for (const Index axis : own.order) {
    own.shape.push_back(own.sizes[axis]);
  }
  if (complex) {
    own.shape.push_back(2);
  }
  return own;
}

Tiling tiling_by_strides(const Array &array, Roles roles) {
  Tiling tiling{array.shape, array.shape, roles, is_complex(array.type)};
  Shape axes(array.shape.size());
  std::iota(axes.begin(), axes.end(), 0);
  std::sort(axes.begin(), axes.end(), [&](Index a, Index b) {
    return std::pair(std::abs(array.strides[a]), -a) < std::pair(std::abs(array.strides[b]), -b);
  });
  Index left = 4 * kSmallestTile;
  for (const Index axis : axes) {
    tiling.tile[axis] = std::clamp<Index>(array.shape[axis], 1, left);
    left /= tiling.tile[axis];
  }
  return tiling;
}

Tiling plan_tiling(const Array &array, Roles roles, const Shape &given, Index whole, bool large) {
  Tiling tiling{array.shape, array.shape, roles, is_complex(array.type)};
  Shape &tile = tiling.tile;
  std::replace(tile.begin(), tile.end(), 0, 1);
  const Shape shape = tile;
  const Index first = roles.samples ? 1 : 0;
  if (!given.empty()) {
    std::transform(given.begin(), given.end(), shape.begin() + first, tile.begin() + first,
                   [](Index a, Index b) { return std::min(a, b); });
  }
  if (roles.samples) {
    // Not in even parts: what samples have in common is stored once for each part, and costs less in a small one.
    const Index sample = roles.subdomain() ? roles.whole_sample : product(shape, 1, tiling.axes());
    tile[0] = std::min(shape[0],
                       std::max(std::clamp<Index>(kMostSharing / sample, 1, large ? kMostSamplesIfLarge : kMostSamples),
                                kSmallestTile / sample));
  }
  join_small_tiles(tile, shape, first);

  const Shape uncut = tile;
  Shape parts(tile.size(), 1);
  const Index last =
      uncut.rend() - std::find_if(uncut.rbegin(), uncut.rend(), [&](Index size) { return size >= 32; }) - 1;
  const auto length = [&](Index axis) {
    return static_cast<double>(tile[axis]) / (axis == last ? kLastAxisWeight : 1);
  };
  // A tile of several samples has little of each, so it may be larger.
  const auto most = static_cast<double>(large ? kMostStreamTileValues : kMostTileValues);
  const double largest = (roles.samples && tile[0] >= 4 ? most : kLargestTile) / (tiling.complex ? 2 : 1);
  while (values_in(tile) > largest) {
    Index longest = -1;
    for (Index axis = first; axis < tiling.axes(); ++axis) {
      const bool may_cut = axis != whole && tile[axis] > 1;
      longest = may_cut && (longest < 0 || length(axis) > length(longest)) ? axis : longest;
    }
    parts[longest] += values_in(tile) > 2 * largest ? ceil_div(parts[longest], 8) : ceil_div(parts[longest], 64);
    tile[longest] = even_size(uncut[longest], parts[longest]);
  }
  return tiling;
}

} // namespace htcore::codec
