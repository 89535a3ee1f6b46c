#include "htcore/kernels/chain.hpp"

#include <algorithm>
#include <stdexcept>

namespace htcore {
namespace {

constexpr Index kFusedBytes = Index{256} << 10; // the panel of a fused pass stays in the second cache
constexpr Index kRowBytes = 256;                // shorter pieces of rows waste the memory's bandwidth
constexpr Index kChunkBytes = Index{2} << 20;   // for each thread, between two passes

int axes_of(const Shape &shape) { return static_cast<int>(shape.size()); }

void check_span(Span span, const Shape &shape) {
  if (span.first < 0 || span.first > span.last || span.last > axes_of(shape)) {
    throw std::invalid_argument("a span of axes lies outside the array");
  }
}

void check_shape(const View &view, Index samples, const Shape &shape) {
  if (view.axes != axes_of(shape) + 1 || view.shape[0] != samples ||
      !std::equal(shape.begin(), shape.end(), view.shape.begin() + 1)) {
    throw std::invalid_argument("an array's shape does not fit the chain");
  }
}

// The axes that a pass leaves alone, counted from each end, since those between change in number.
struct Margins {
  int front;
  int back;
};

} // namespace

template <class T> Chain<T>::Chain(const Shape &sample, const std::vector<Step> &steps) : shapes_{sample} {
  for (const Step &step : steps) {
    Shape shape = shapes_.back();
    check_span(step.span, shape);
    if (step.matrix.columns != product(shape, step.span.first, step.span.last) ||
        step.matrix.rows != product(step.shape)) {
      throw std::invalid_argument("a matrix does not fit the axes that it contracts");
    }
    shape.insert(shape.erase(shape.begin() + step.span.first, shape.begin() + step.span.last), step.shape.begin(),
                 step.shape.end());
    if (axes_of(shape) >= kMaxAxes) {
      throw std::invalid_argument("a contraction has too many axes");
    }
    shapes_.push_back(std::move(shape));
    spans_.push_back(step.span);
    contractions_.emplace_back(step.matrix);
  }
}

template <class T> double Chain<T>::flops() const {
  double total = 0;
  for (std::size_t at = 0; at < spans_.size(); ++at) {
    const Shape &shape = shapes_[at];
    const Index columns = product(shape, 0, spans_[at].first) * product(shape, spans_[at].last, axes_of(shape));
    total += contractions_[at].flops() * static_cast<double>(columns);
  }
  return total;
}

template <class T> std::vector<Pass<T>> Chain<T>::plan(Index samples, const Span *reduced, int threads) const {
  const Index lanes = kernels<T>().lanes;
  const int steps = static_cast<int>(spans_.size());
  // The reduction is a last step that changes nothing. So is a plain copy, over no axes.
  const int stages = steps + (reduced != nullptr || steps == 0 ? 1 : 0);
  const int axes_out = axes_of(shape_out());
  const Span last_span = reduced != nullptr ? *reduced : Span{axes_out, axes_out};
  const auto span_of = [&](int stage) { return stage < steps ? spans_[stage] : last_span; };
  const auto margins_of = [&](int stage) {
    return Margins{span_of(stage).first, axes_of(shapes_[stage]) - span_of(stage).last};
  };
  const auto most_rows = [&](int begin, int end, Margins margins) {
    Index most = 1;
    for (int at = begin; at <= std::min(end, steps); ++at) {
      most = std::max(most, product(shapes_[at], margins.front, axes_of(shapes_[at]) - margins.back));
    }
    return most;
  };

  std::vector<Pass<T>> passes;
  for (int begin = 0, end = 0; begin < stages; begin = end) {
    const Shape &shape = shapes_[begin];
    const int axes = axes_of(shape);
    const auto after = [&](Margins margins) { return product(shape, axes - margins.back, axes); };
    const auto columns = [&](Margins margins) { return samples * product(shape, 0, margins.front) * after(margins); };
    const auto fits = [&](int until, Margins margins, Margins narrower) {
      const Index row_bytes = after(margins) > 1 ? kRowBytes : lanes * Index{sizeof(T)};
      const Index count = columns(margins);
      const bool fills_lanes = count >= 4 * lanes * threads || count % (lanes * threads) == 0;
      return most_rows(begin, until, margins) * row_bytes <= kFusedBytes && (fills_lanes || count == columns(narrower));
    };

    Margins margins = margins_of(begin);
    for (end = begin + 1; end < stages; ++end) {
      const Margins next = margins_of(end);
      const Margins wider{std::min(margins.front, next.front), std::min(margins.back, next.back)};
      if (!fits(end + 1, wider, margins)) {
        break;
      }
      margins = wider;
    }
    // Rows that come in very short pieces move faster as parts of whole columns.
    if (after(margins) < lanes && fits(end, {margins.front, 0}, margins)) {
      margins.back = 0;
    }

    Pass<T> &pass = passes.emplace_back();
    pass.shape_out = shapes_[std::min(end, steps)];
    pass.first = margins.front;
    pass.last = axes - margins.back;
    pass.last_out = axes_of(pass.shape_out) - margins.back;
    pass.most_rows = most_rows(begin, end, margins);
    for (int stage = begin; stage < end && (stage < steps || reduced != nullptr); ++stage) {
      const Shape &now = shapes_[stage];
      const Span span = span_of(stage);
      pass.stages.push_back({stage < steps ? &contractions_[stage] : nullptr,
                             {product(now, margins.front, span.first), product(now, span.first, span.last),
                              product(now, span.last, axes_of(now) - margins.back)}});
    }
  }
  return passes;
}

template <class T>
void Chain<T>::run(const View &in, const View *out, Tally<T> tally, Span reduced, int threads) const {
  const Index samples = in.shape[0];
  check_shape(in, samples, shapes_.front());
  if (out != nullptr) {
    check_shape(*out, samples, shape_out());
  }
  check_span(reduced, shape_out());
  const Span *const span = tally.reduction != nullptr ? &reduced : nullptr;

  // Samples go through all the passes a chunk at a time, which bounds the memory between the passes.
  const auto largest_between = [](const std::vector<Pass<T>> &passes) {
    Index largest = 0;
    for (std::size_t at = 0; at + 1 < passes.size(); ++at) {
      largest = std::max(largest, product(passes[at].shape_out));
    }
    return largest;
  };
  std::vector<Pass<T>> passes = plan(samples, span, threads);
  const Index fitting = 1 + (kChunkBytes * threads / ((largest_between(passes) * Index{sizeof(T)}) + 1));
  const Index chunk = ceil_div(samples, std::max<Index>(ceil_div(samples, fitting), 1));
  if (chunk < samples) {
    passes = plan(chunk, span, threads);
  }
  std::array<Index, 2> sizes{};
  for (std::size_t at = 0; at + 1 < passes.size(); ++at) {
    sizes[at % 2] = std::max(sizes[at % 2], chunk * product(passes[at].shape_out));
  }
  const std::array<Workspace<T>, 2> between{Workspace<T>(sizes[0]), Workspace<T>(sizes[1])};

  for (Index first = 0; first < samples; first += chunk) {
    const Index count = std::min(chunk, samples - first);
    const auto from = [first](auto *values) { return values != nullptr ? values + first : nullptr; };
    View source = in.samples(first, count);
    double *energy_in = from(tally.energy_in);
    for (std::size_t at = 0; at + 1 < passes.size(); ++at) {
      const View target = View::contiguous(between[at % 2].data(), count, passes[at].shape_out);
      passes[at].run(source, &target, {std::exchange(energy_in, nullptr)}, threads);
      source = target;
    }
    const View target = out != nullptr ? out->samples(first, count) : View{};
    passes.back().run(source, out != nullptr ? &target : nullptr,
                      {energy_in, from(tally.energy_out), tally.reduction, from(tally.weights)}, threads);
  }
}

template class Chain<float>;
template class Chain<double>;

} // namespace htcore
