#include "htcore/kernels/route.hpp"

#include <algorithm>

namespace htcore {
namespace {

constexpr Index kFusedBytes = 256 * kKiB; // the panel of a fused pass stays in the second cache
constexpr Index kRowBytes = 256;          // shorter pieces of rows waste the memory's bandwidth
constexpr Index kShrunk = 4;              // past this, a taller panel costs more than another pass over what is left

// The axes that a pass leaves alone, counted from each end, since those between change in number.
struct Margins {
  int front;
  int back;
};

// A route's legs are its stages. So is a reduction, which changes nothing, and a plain copy, over no axes.
template <class T> class Fusion {
public:
  Fusion(const Route<T> &route, Index samples, const Span *reduced, int threads)
      : route_(route), samples_(samples), reduced_(reduced), threads_(threads) {}

  [[nodiscard]] int stages() const { return route_.size() + (reduced_ != nullptr || route_.size() == 0 ? 1 : 0); }

  // Takes stages from `begin` on while they fit. Returns the first that is left.
  int fuse(int begin, Pass<T> &pass) const {
    Margins margins = margins_of(begin);
    int end = begin + 1;
    for (; end < stages(); ++end) {
      const Margins next = margins_of(end);
      const Margins wider{std::min(margins.front, next.front), std::min(margins.back, next.back)};
      const bool taller = most_rows(begin, end + 1, wider) > most_rows(begin, end, margins);
      if (!fits(begin, end + 1, wider, margins) || (taller && kShrunk * product(shape(end)) <= product(shape(begin)))) {
        break;
      }
      margins = wider;
    }
    // Rows that come in very short pieces move faster as parts of whole columns.
    if (after(begin, margins) < lanes_ && fits(begin, end, {margins.front, 0}, margins)) {
      margins.back = 0;
    }

    pass.shape_out = shape(end);
    pass.first = margins.front;
    pass.last = axes(begin) - margins.back;
    pass.last_out = axes(end) - margins.back;
    pass.most_rows = most_rows(begin, end, margins);
    for (int stage = begin; stage < end && (stage < route_.size() || reduced_ != nullptr); ++stage) {
      const Shape &now = shape(stage);
      const Span span = span_of(stage);
      pass.stages.push_back({stage < route_.size() ? route_.legs[stage].contraction : nullptr,
                             {product(now, margins.front, span.first), product(now, span.first, span.last),
                              product(now, span.last, axes(stage) - margins.back)}});
    }
    return end;
  }

private:
  [[nodiscard]] const Shape &shape(int stage) const { return route_.shapes[std::min(stage, route_.size())]; }
  [[nodiscard]] int axes(int stage) const { return static_cast<int>(shape(stage).size()); }

  [[nodiscard]] Span span_of(int stage) const {
    if (stage < route_.size()) {
      return route_.legs[stage].span;
    }
    return reduced_ != nullptr ? *reduced_ : Span{axes(stage), axes(stage)};
  }

  [[nodiscard]] Margins margins_of(int stage) const {
    return {span_of(stage).first, axes(stage) - span_of(stage).last};
  }

  [[nodiscard]] Index after(int stage, Margins margins) const {
    return product(shape(stage), axes(stage) - margins.back, axes(stage));
  }

  [[nodiscard]] Index columns(int stage, Margins margins) const {
    return samples_ * product(shape(stage), 0, margins.front) * after(stage, margins);
  }

  [[nodiscard]] Index most_rows(int begin, int end, Margins margins) const {
    Index most = 1;
    for (int stage = begin; stage <= end; ++stage) {
      most = std::max(most, product(shape(stage), margins.front, axes(stage) - margins.back));
    }
    return most;
  }

  // The panel stays in cache, and the columns that `wider` gives up are not needed to fill the lanes.
  [[nodiscard]] bool fits(int begin, int end, Margins wider, Margins before) const {
    const Index row_bytes = after(begin, wider) > 1 ? kRowBytes : lanes_ * Index{sizeof(T)};
    const Index count = columns(begin, wider);
    const bool fills_lanes = count >= 4 * lanes_ * threads_ || count % (lanes_ * threads_) == 0;
    return most_rows(begin, end, wider) * row_bytes <= kFusedBytes && (fills_lanes || count == columns(begin, before));
  }

  const Route<T> &route_;
  Index samples_;
  const Span *reduced_;
  int threads_;
  Index lanes_ = kernels<T>().lanes;
};

// Where an axis outside the leg's span lies after the leg.
template <class T> int moved(const Route<T> &route, int leg, int axis) {
  const int added = static_cast<int>(route.shapes[leg + 1].size()) - static_cast<int>(route.shapes[leg].size());
  return axis < route.legs[leg].span.first ? axis : axis + added;
}

bool within(Span span, int axis) { return axis >= span.first && axis < span.last; }

} // namespace

template <class T> Route<T> Route<T>::part(int begin, int end) const {
  return {{shapes.begin() + begin, shapes.begin() + end + 1}, {legs.begin() + begin, legs.begin() + end}};
}

template <class T> Route<T> Route<T>::sliced(int axis) const {
  Route slice = *this;
  slice.shapes[0][axis] = 1;
  for (int leg = 0; leg < size(); ++leg) {
    axis = moved(*this, leg, axis);
    slice.shapes[leg + 1][axis] = 1;
  }
  return slice;
}

template <class T> auto Route<T>::idle_axis(const Span *reduced) const -> std::optional<IdleAxis> {
  const Shape &shape = shapes.front();
  std::optional<IdleAxis> best;
  for (int axis = 0; axis < static_cast<int>(shape.size()); ++axis) {
    // Slices of a late axis would come in pieces too short for the memory.
    if (shape[axis] < 2 || product(shape, axis + 1, static_cast<Index>(shape.size())) < 32) {
      continue;
    }
    IdleAxis idle{0, axis, axis};
    for (; idle.legs < size() && !within(legs[idle.legs].span, idle.after); ++idle.legs) {
      idle.after = moved(*this, idle.legs, idle.after);
    }
    const bool usable = idle.legs > 0 && (idle.legs < size() || reduced == nullptr || !within(*reduced, idle.after));
    const auto merit = [&](IdleAxis it) { return std::pair{it.legs, std::min<Index>(shape[it.before], 8)}; };
    if (usable && (!best || merit(idle) > merit(*best))) {
      best = idle;
    }
  }
  return best;
}

template <class T> std::vector<Pass<T>> Route<T>::passes(Index samples, const Span *reduced, int threads) const {
  const Fusion<T> fusion(*this, samples, reduced, threads);
  std::vector<Pass<T>> found;
  found.reserve(fusion.stages());
  for (int stage = 0; stage < fusion.stages();) {
    stage = fusion.fuse(stage, found.emplace_back());
  }
  return found;
}

template struct Route<float>;
template struct Route<double>;

} // namespace htcore
