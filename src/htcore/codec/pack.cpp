#include "htcore/codec/pack.hpp"

#include "htcore/codec/rate_control.hpp"
#include "htcore/codec/tile_learning.hpp"

namespace htcore::codec {
namespace {

constexpr Index kLargestHeader = 200; // without its bounds for each field, its leaves and its table
constexpr Index kLargestEntry = 8;    // in the table of tiles

void refuse(bool condition, const char *fault) {
  if (condition) {
    throw std::invalid_argument(fault);
  }
}

void check_bounds(const Options &options, Index fields) {
  const Bounds &bounds = options.bounds;
  const auto all = [](const std::vector<double> &list, const auto &holds) {
    return std::all_of(list.begin(), list.end(), holds);
  };
  const auto is_share = [](double share) { return share > 0 && share < 1; };
  refuse(!(bounds.rtol >= 0) || (bounds.rtol == kUnbounded && !bounds.limits_values()),
         "a chunk needs rtol >= 0, max_error, range_error or pointwise_rtol");
  refuse(!all(bounds.max_error, [](double limit) { return limit > 0 && limit < kUnbounded; }),
         "max_error must be finite and above 0");
  refuse(!all(bounds.range_error, is_share), "range_error must be above 0 and below 1");
  refuse(!all(bounds.pointwise_rtol, is_share), "pointwise_rtol must be above 0 and below 1");
  refuse(!all(bounds.pointwise_floor, [](double floor) { return floor >= 0 && floor < kUnbounded; }),
         "pointwise_floor must be finite and at least 0");
  refuse(!bounds.pointwise_floor.empty() && bounds.pointwise_rtol.empty(), "pointwise_floor needs pointwise_rtol");
  refuse(!all(bounds.keep_sign, [](double flag) { return flag == 0 || flag == 1; }), "keep_sign must be 0 or 1");
  for (const auto list : Bounds::kLists) {
    const auto count = static_cast<Index>((bounds.*list).size());
    refuse(count > 1 && count != fields, "a bound needs one number, or one for each field");
  }
  refuse(options.repeatable && !bounds.lossless() && (bounds.relative() || !bounds.range_error.empty()),
         "rtol and range_error depend on the data, so their errors would add up when a chunk is written again");
  refuse(options.repeatable && (options.roles.samples || options.roles.field_axis >= 0),
         "a repeatable chunk has neither samples nor fields");
}

void check(const Array &array, const Options &options) {
  const auto axes = static_cast<Index>(array.shape.size());
  const Bounds &bounds = options.bounds;
  const Index first = options.roles.samples ? 1 : 0;
  const Index field_axis = options.roles.field_axis;
  refuse(axes > kMostChunkAxes || axes < first, "the array has too many axes, or none for its samples");
  refuse(field_axis != -1 && (field_axis < first || field_axis >= axes), "field_axis is not an axis of a sample");
  check_bounds(options, field_axis < 0 ? 1 : array.shape[field_axis]);
  refuse(!options.tile.empty() && (static_cast<Index>(options.tile.size()) != axes - first ||
                                   *std::min_element(options.tile.begin(), options.tile.end()) < 1),
         "a tile needs a size of at least 1 for each axis of a sample");
  const bool widens = !is_complex(array.type) &&
                      (options.type == Type::f64 || (options.type == Type::f32 && !needs_double(array.type)));
  refuse(array.type != options.type && !widens, "the chunk's type does not hold the array's values");
  refuse(options.mask && (options.mask->type != Type::boolean || options.mask->shape != array.shape),
         "a mask needs a boolean for each value");
  refuse(options.reference && (options.reference->type != options.type || is_integer(options.type) ||
                               options.reference->shape != array.shape),
         "a reference needs floats of the chunk's type, in its shape");
  refuse(options.mask && is_integer(options.type) && !bounds.lossless(),
         "masked integers can only be stored without loss");
  refuse(!options.peers.alone() &&
             (!options.roles.samples || product(array.shape) == 0 || (bounds.per_sample && !options.roles.subdomain())),
         "only subdomains, or samples with a bound on their batch, can share a bound");
}

// Adds the figures of a tile's groups to those of the array's.
template <class Value>
void add_groups(const Tiling &tiling, Index number, const std::vector<Value> &own, std::vector<Value> &sums) {
  const Tile tile = tiling[number];
  for (Index group = 0; group < static_cast<Index>(own.size()); ++group) {
    sums[tile.group_in_array(group, tiling.fields())] += own[group];
  }
}

std::vector<Moments> of_whole_groups(const Options &options, std::vector<Moments> own) {
  return options.roles.subdomain() ? options.peers.join(own) : std::move(own);
}

std::vector<Moments> measure_groups(const Array &array, const Options &options) {
  const Tiling tiling = tiling_by_strides(array, options.roles);
  std::vector<Moments> sums(tiling.samples() * tiling.fields());
  parallel_in_order(
      tiling.count(), options.threads, [&](Index number) { return measure_tile(array, options, tiling[number]); },
      [&](Index number, const std::vector<Moments> &own) { add_groups(tiling, number, own, sums); });
  return of_whole_groups(options, std::move(sums));
}

Tiling tiling_for(const Array &array, const Options &options, Index whole = -1) {
  return plan_tiling(array, options.roles, options.tile, whole,
                     options.effort == Effort::small && !options.bounds.lossless());
}

// Leaves that no tile has chosen take one byte, or none at the end.
std::vector<LearnedLeaf> used_leaves(const std::vector<LearnedLeaf> &leaves, const std::vector<EncodedTile> &tiles) {
  std::vector<LearnedLeaf> used;
  for (const EncodedTile &tile : tiles) {
    for (const Index number : tile.learned_leaves) {
      used.resize(std::max<std::size_t>(used.size(), number + 1));
      if (used[number].size() == 0) {
        used[number] = leaves[number];
      }
    }
  }
  return used;
}

Index room_for(const Array &array, const Options &options, const Tiling &tiling) {
  Index header = kLargestHeader + (kLargestEntry * tiling.count());
  for (const auto list : Bounds::kLists) {
    header += 8 * static_cast<Index>((options.bounds.*list).size());
  }
  return header + largest_tiles(options, tiling.count(), product(array.shape));
}

// None if the header, with its learned leaves, makes the chunk larger than `largest`.
std::optional<Packed> pack_tiles(const Array &array, const Options &options, const Tiling &tiling,
                                 const std::vector<double> &similarities, std::uint8_t *out, Index largest) {
  const Bounds &bounds = options.bounds;
  const bool measures = bounds.relative() || ErrorBudget::needs_ranges(options);
  std::vector<Moments> moments = measures ? measure_groups(array, options) : std::vector<Moments>();
  ErrorBudget budget(options, tiling, moments);
  // Learning from tiles takes several transforms of each. Streams and `rtol` take several anyway.
  const bool from_tiles =
      options.effort == Effort::small && !similarities.empty() && (options.roles.samples || bounds.relative());
  LearnedLeaves learned(array, options, tiling, budget, from_tiles ? std::vector<double>() : similarities,
                        bounds.relative() ? kUsualStep : 2);
  TileStore store(out, largest);
  const bool searches = options.effort == Effort::small || (options.effort == Effort::balanced && bounds.relative());
  std::vector<SearchedLeaves> searched_leaves(searches ? tiling.count() : 0);
  const Plan plan{array, options, tiling, budget, learned, searched_leaves, from_tiles};
  if (from_tiles) {
    learn_from_tiles(plan, similarities, learned);
  }
  const std::vector<EncodedTile> tiles = encode_tiles(plan, store);

  const bool masked = std::any_of(tiles.begin(), tiles.end(), [](const EncodedTile &tile) { return tile.masked; });
  const bool predicted =
      std::any_of(tiles.begin(), tiles.end(), [](const EncodedTile &tile) { return tile.uses_reference; });
  const Bytes header =
      Header{options.type,    options.big_endian, masked, tiling, bounds, used_leaves(learned.leaves(), tiles),
             store.entries(), predicted}
          .bytes();
  Packed packed{static_cast<Index>(header.size()) + store.bytes().size, 0};
  if (options.peers.any(packed.size > largest)) {
    return std::nullopt;
  }
  std::memmove(out + header.size(), out, store.bytes().size);
  std::copy(header.begin(), header.end(), out);
  if (!bounds.lossless() && (bounds.relative() || options.roles.samples)) {
    std::vector<double> errors(tiling.samples() * tiling.fields());
    if (!bounds.relative()) {
      moments.assign(errors.size(), {});
    }
    for (Index number = 0; number < tiling.count(); ++number) {
      add_groups(tiling, number, tiles[number].moments, moments);
      add_groups(tiling, number, tiles[number].errors, errors);
    }
    packed.error = budget.relative_error(bounds.relative() ? moments : of_whole_groups(options, moments), errors);
  }
  return packed;
}

} // namespace

Index packing_room(const Array &array, const Options &options) {
  check(array, options);
  return room_for(array, options, tiling_for(array, options));
}

Packed pack(const Array &array, const Options &options, std::uint8_t *out) {
  const Index room = packing_room(array, options);
  if (options.effort != Effort::fast && !options.bounds.lossless() && !options.repeatable && product(array.shape) > 0) {
    const std::vector<double> similarities = line_similarities(array, options);
    const Tiling tiling = tiling_for(array, options, axis_to_keep_whole(similarities));
    // Any tiling's raw tiles fit, as the table's allowance is more than their first bytes.
    if (const std::optional<Packed> packed = pack_tiles(array, options, tiling, similarities, out, room)) {
      return *packed;
    }
  }
  if (const auto packed = pack_tiles(array, options, tiling_for(array, options), {}, out, room)) {
    return *packed;
  }
  throw std::logic_error("a chunk's header has outgrown its room");
}

} // namespace htcore::codec
