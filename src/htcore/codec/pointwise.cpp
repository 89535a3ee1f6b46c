#include "htcore/codec/pointwise.hpp"

namespace htcore::codec {
namespace {

// An even grid may count on levels that the type holds exactly. These are rounded, which this share leaves room for.
constexpr double kStepShare = 1 - 0x1p-6;
// Octaves below the largest value, from which on an even part of the grid holds few values.
constexpr int kFarBelow = 20;

} // namespace

template <class T>
PointwiseQuantiser<T>::PointwiseQuantiser(const TileValues<T> &own, const Tile &tile, const ErrorBudget &budget,
                                          Scaling scaling)
    : own_(own), tile_(tile), budget_(budget), scaling_(std::move(scaling)) {
  scaling_.step = Scaling::storable_step(kStepShare * scaling_.step);
  for (Index field = 0; field < tile.fields; ++field) {
    double step = kUnbounded;
    for (Index group = field; group < own.groups; group += tile.fields) {
      step = scaling_.gain(group) > 0 ? std::min(step, scaling_.scale(group).unit) : step;
    }
    const auto [rtol, floor] = budget.pointwise(tile.first_field + field);
    const std::optional<LogGrid> grid = LogGrid::within(rtol, floor, own.type, step);
    if (!grid) {
      grids_.clear();
      return;
    }
    grids_.push_back(*grid);
  }
}

template <class T> simd::Compander PointwiseQuantiser<T>::compander(Index group) const {
  return grids_[group % tile_.fields].compander(scaling_.scale(group).unit);
}

template <class T> double PointwiseQuantiser<T>::largest() const {
  double largest = grids_.empty() ? kUnbounded : 0;
  for (Index group = 0; !grids_.empty() && group < own_.groups; ++group) {
    if (scaling_.gain(group) > 0) {
      const double peak = own_.ranges[group].peak();
      double place = 0;
      vectorised<double>().compress(&peak, 1, compander(group), &place);
      largest = std::max(largest, place + 1);
    }
  }
  return largest;
}

template <class T> bool PointwiseQuantiser<T>::has_gap_at_zero() const {
  const int top = std::ilogb(own_.range().peak());
  return !is_integer(own_.type) && std::any_of(grids_.begin(), grids_.end(),
                                               [&](const LogGrid &grid) { return grid.exponent < top - kFarBelow; });
}

template <class T> template <class Level> bool PointwiseQuantiser<T>::quantise(bool repeatable, Level *levels) const {
  // A clamp only lessens an error, and that of a later packing may be wider.
  const double most = is_integer(own_.type) ? kLargestWhole : std::numeric_limits<T>::max();
  const simd::Scale unclamped{1, 0, -most, most};
  std::array<T, kPiece + simd::kSlack> decoded;
  std::array<T, kPiece + simd::kSlack> again;
  std::array<Level, kPiece + simd::kSlack> piece;
  for (Index group = 0; group < own_.groups; ++group) {
    const Index end = (group + 1) * own_.group_size;
    if (scaling_.gain(group) == 0) {
      std::fill(levels + end - own_.group_size, levels + end, 0);
      continue;
    }
    const simd::Compander grid = compander(group);
    const auto [rtol, floor] = budget_.pointwise(tile_.first_field + (group % tile_.fields));
    const double limit = budget_.limit(budget_.number(tile_, group));
    const auto round_trip = [&](const T *from, Index count, Level *found, T *to) {
      to_log_levels(from, count, grid, found);
      from_log_levels(found, count, grid, unclamped, to);
      round_to(own_.type, to, count);
    };
    for (Index first = end - own_.group_size; first < end; first += kPiece) {
      const Index count = std::min(kPiece, end - first);
      const T *given = own_.values.data() + first;
      round_trip(given, count, levels + first, decoded.data());
      if (!vectorised<T>().is_pointwise_within(given, decoded.data(), count, rtol, floor, limit)) {
        return false;
      }
      if (repeatable) {
        round_trip(decoded.data(), count, piece.data(), again.data());
        if (!std::equal(again.begin(), again.begin() + count, decoded.begin())) {
          return false;
        }
      }
    }
  }
  return true;
}

template <class T> void PointwiseQuantiser<T>::decode(Index first, Index count, T *values) const {
  const Index group = first / own_.group_size;
  if (scaling_.gain(group) == 0) {
    std::fill_n(values, count, static_cast<T>(scaling_.constants[group]));
    return;
  }
  const simd::Compander grid = compander(group);
  std::array<std::int64_t, kPiece + simd::kSlack> levels;
  to_log_levels(own_.values.data() + first, count, grid, levels.data());
  from_log_levels(levels.data(), count, grid, scaling_.scale(group), values);
}

template <class T> void PointwiseQuantiser<T>::write(Bytes &out) const {
  scaling_.write(own_.type, out);
  for (const LogGrid &grid : grids_) {
    grid.write(out);
  }
}

template class PointwiseQuantiser<float>;
template class PointwiseQuantiser<double>;
template bool PointwiseQuantiser<float>::quantise(bool, std::int32_t *) const;
template bool PointwiseQuantiser<float>::quantise(bool, std::int64_t *) const;
template bool PointwiseQuantiser<double>::quantise(bool, std::int32_t *) const;
template bool PointwiseQuantiser<double>::quantise(bool, std::int64_t *) const;

} // namespace htcore::codec
