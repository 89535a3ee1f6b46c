#include "htcore/kernels/chain.hpp"

#include <algorithm>
#include <numeric>
#include <stdexcept>

namespace htcore {
namespace {

constexpr Index kChunkBytes = 2 * kMiB; // for each thread, between two passes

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

// One sample's indices along an axis, as the samples of a new view.
View slices_of(const View &sample, int axis) {
  View slices = sample;
  slices.data += sample.picks != nullptr ? sample.picks[0] * sample.strides[0] : 0;
  slices.picks = nullptr;
  slices.shape[0] = std::exchange(slices.shape[axis + 1], 1);
  slices.strides[0] = sample.strides[axis + 1];
  return slices;
}

// What is asked of a route.
template <class T> struct Job {
  View in;
  std::optional<View> out;
  Tally<T> tally;
  Span reduced;
  int threads;

  [[nodiscard]] const Span *reduced_axes() const { return tally.reduction != nullptr ? &reduced : nullptr; }

  [[nodiscard]] Job samples(Index first, Index count) const {
    const auto from = [first](auto *values) { return values != nullptr ? values + first : nullptr; };
    return {in.samples(first, count),
            out ? std::optional(out->samples(first, count)) : std::nullopt,
            {from(tally.energy_in), from(tally.energy_out), tally.reduction, from(tally.weights)},
            reduced,
            threads};
  }

  // A reduction that has a pass to itself can read the result where it belongs.
  [[nodiscard]] std::size_t buffered(const std::vector<Pass<T>> &passes) const {
    const bool reads_result = out && out->type == kScalarOf<T> && passes.size() > 1 && passes.back().only_reduces();
    return passes.size() - (reads_result ? 2 : 1);
  }

  // For each sample, the values in each of the two buffers that the passes take turns to write.
  [[nodiscard]] std::array<Index, 2> between(const std::vector<Pass<T>> &passes) const {
    std::array<Index, 2> sizes{};
    for (std::size_t at = 0; at < buffered(passes); ++at) {
      sizes[at % 2] = std::max(sizes[at % 2], product(passes[at].shape_out));
    }
    return sizes;
  }
};

template <class T> void run_passes(const std::vector<Pass<T>> &passes, const Job<T> &job) {
  const Index count = job.in.shape[0];
  const std::array<Index, 2> sizes = job.between(passes);
  const std::array<Workspace<T>, 2> buffers{Workspace<T>(count * sizes[0]), Workspace<T>(count * sizes[1])};
  const std::size_t buffered = job.buffered(passes);
  const View *out = job.out ? &*job.out : nullptr;
  Tally<T> tally = job.tally;
  View source = job.in;
  for (std::size_t at = 0; at + 1 < passes.size(); ++at) {
    const View target = at < buffered ? View::contiguous(buffers[at % 2].data(), count, passes[at].shape_out)
                                      : *std::exchange(out, nullptr);
    passes[at].run(source, &target, {std::exchange(tally.energy_in, nullptr)}, job.threads);
    source = target;
  }
  passes.back().run(source, out, tally, job.threads);
}

template <class T> void run_route(const Route<T> &route, const Job<T> &job);

// One sample, a slice at a time for as long as an axis is idle.
template <class T> void run_sliced(const Route<T> &route, const Job<T> &job, typename Route<T>::IdleAxis idle) {
  if (idle.legs < route.size()) {
    const Workspace<T> values(product(route.shapes[idle.legs]));
    const View middle = View::contiguous(values.data(), 1, route.shapes[idle.legs]);
    Job<T> rest = job;
    rest.in = middle;
    const Tally<T> first{std::exchange(rest.tally.energy_in, nullptr)};
    run_sliced(route.part(0, idle.legs), {job.in, middle, first, {}, job.threads}, idle);
    run_route(route.part(idle.legs, route.size()), rest);
    return;
  }
  const Index count = route.shapes[0][idle.before];
  const Tally<T> &whole = job.tally;
  std::vector<double> energy_in(count);
  std::vector<double> energy_out(count);
  const std::vector<double> weights(count, whole.weights != nullptr ? whole.weights[0] : 0);
  const Tally<T> tally{whole.energy_in != nullptr ? energy_in.data() : nullptr,
                       whole.energy_out != nullptr ? energy_out.data() : nullptr, whole.reduction,
                       whole.weights != nullptr ? weights.data() : nullptr};
  const std::optional<View> out = job.out ? std::optional(slices_of(*job.out, idle.after)) : std::nullopt;
  run_route(route.sliced(idle.before), {slices_of(job.in, idle.before), out, tally, job.reduced, job.threads});
  for (const auto &[total, parts] : {std::pair{whole.energy_in, &energy_in}, {whole.energy_out, &energy_out}}) {
    if (total != nullptr) {
      *total += std::accumulate(parts->begin(), parts->end(), 0.0);
    }
  }
}

// Samples go through all the passes a chunk at a time, and a very large one a slice at a time.
template <class T> void run_route(const Route<T> &route, const Job<T> &job) {
  const Index samples = job.in.shape[0];
  std::vector<Pass<T>> passes = route.passes(samples, job.reduced_axes(), job.threads);
  const std::array<Index, 2> sizes = job.between(passes);
  const Index bytes = std::max(sizes[0], sizes[1]) * Index{sizeof(T)};
  const Index room = kChunkBytes * job.threads;
  // Slices cost some speed, so they wait until the buffers are large beside the sample itself.
  const auto bytes_of = [](const View &view) { return product(view.shape, 1, view.axes) * size_of(view.type); };
  const Index sample_bytes = std::max(bytes_of(job.in), job.out ? bytes_of(*job.out) : 0);
  if (const auto idle = bytes > std::max(room, sample_bytes / 5) ? route.idle_axis(job.reduced_axes()) : std::nullopt) {
    for (Index sample = 0; sample < samples; ++sample) {
      run_sliced(route, job.samples(sample, 1), *idle);
    }
    return;
  }
  if (samples * bytes <= room) {
    run_passes(passes, job);
    return;
  }
  const Index chunk = ceil_div(samples, ceil_div(samples, 1 + (room / bytes)));
  passes = route.passes(chunk, job.reduced_axes(), job.threads);
  for (Index first = 0; first < samples; first += chunk) {
    run_passes(passes, job.samples(first, std::min(chunk, samples - first)));
  }
}

} // namespace

template <class T> Chain<T>::Chain(const Shape &sample, const std::vector<Step> &steps) : route_{{sample}, {}} {
  contractions_.reserve(steps.size()); // the route points into it
  for (const Step &step : steps) {
    Shape shape = shape_out();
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
    route_.shapes.push_back(std::move(shape));
    route_.legs.push_back({step.span, &contractions_.emplace_back(step.matrix)});
  }
}

template <class T> double Chain<T>::flops() const {
  double total = 0;
  for (int at = 0; at < route_.size(); ++at) {
    const Shape &shape = route_.shapes[at];
    const auto &[span, contraction] = route_.legs[at];
    total += contraction->flops() *
             static_cast<double>(product(shape, 0, span.first) * product(shape, span.last, axes_of(shape)));
  }
  return total;
}

template <class T>
void Chain<T>::run(const View &in, const View *out, const Tally<T> &tally, Span reduced, int threads) const {
  check_shape(in, in.shape[0], route_.shapes.front());
  if (out != nullptr) {
    check_shape(*out, in.shape[0], shape_out());
  }
  check_span(reduced, shape_out());
  run_route(route_, {in, out != nullptr ? std::optional(*out) : std::nullopt, tally, reduced, threads});
}

template class Chain<float>;
template class Chain<double>;

} // namespace htcore
