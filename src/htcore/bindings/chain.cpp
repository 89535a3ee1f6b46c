#include "htcore/kernels/chain.hpp"

#include "htcore/bindings/arrays.hpp"
#include "htcore/kernels/gram.hpp"
#include "htcore/kernels/residual.hpp"
#include "htcore/kernels/tsqr.hpp"
#include "htcore/support/blas.hpp"

#include <variant>

namespace htcore::bindings {
namespace {

using GivenStep = std::tuple<int, int, Shape, py::array_t<double>>;
using Picks = std::optional<Dense<std::int64_t>>;

struct AnyChain {
  std::variant<Chain<float>, Chain<double>> chain;
};

AnyChain make_chain(const Shape &sample, const std::vector<GivenStep> &given, bool single) {
  std::vector<Step> steps;
  steps.reserve(given.size());
  for (const auto &[first, last, shape, matrix] : given) {
    steps.push_back({{first, last}, shape, matrix_of(matrix)});
  }
  const Computing computing;
  return single ? AnyChain{Chain<float>(sample, steps)} : AnyChain{Chain<double>(sample, steps)};
}

// The views of one run, taken while the GIL is held.
struct Operands {
  View in;
  std::optional<View> result;

  Operands(const py::array &array, const std::optional<py::array> &out, const Picks &picks) : in(view_of(array)) {
    if (picks) {
      const std::int64_t *const first = picks->data();
      if (std::any_of(first, first + picks->size(), [&](std::int64_t at) { return at < 0 || at >= in.shape[0]; })) {
        throw py::index_error("a picked sample lies outside the array");
      }
      in.picks = first;
      in.shape[0] = picks->size();
    }
    if (out) {
      result = writable_view_of(*out);
    }
  }

  [[nodiscard]] const View *out() const { return result ? &*result : nullptr; }
};

template <class T>
void run(const Chain<T> &chain, const Operands &operands, std::array<double *, 2> sums, int threads) {
  const Computing computing;
  chain.run(operands.in, operands.out(), {sums[0], sums[1]}, {}, threads);
}

void apply(const AnyChain &any, const py::array &array, const py::array &out, int threads, const Picks &picks) {
  const Operands operands(array, out, picks);
  std::visit([&](const auto &chain) { run(chain, operands, {}, threads); }, any.chain);
}

py::array measure(const AnyChain &any, const py::array &array, const std::optional<py::array> &out, int threads,
                  const Picks &picks) {
  const Operands operands(array, out, picks);
  const Index samples = operands.in.shape[0];
  py::array_t<double> energies({Index{2}, samples});
  double *const sums = energies.mutable_data();
  std::fill_n(sums, 2 * samples, 0.0);
  std::visit([&](const auto &chain) { run(chain, operands, {sums, sums + samples}, threads); }, any.chain);
  return std::move(energies);
}

template <template <class> class Kind, class T>
py::array reduce_in(const Chain<T> &chain, const Operands &operands, Span span, Tally<T> tally, int threads) {
  if (span.first < 0 || span.last > static_cast<int>(chain.shape_out().size())) {
    throw py::value_error("a span of axes lies outside the array");
  }
  const Index rows = product(chain.shape_out(), span.first, span.last);
  py::array_t<double> matrix = scratch_of<double>({rows, rows});
  double *const values = matrix.mutable_data();
  {
    blas::load();
    const Computing computing;
    Kind<T> reduction(rows, threads);
    tally.reduction = &reduction;
    chain.run(operands.in, operands.out(), tally, span, threads);
    reduction.finish(values);
  }
  return std::move(matrix);
}

template <template <class> class Kind>
py::array reduce(const AnyChain &any, const py::array &array, const std::optional<py::array> &out, int first, int last,
                 int threads, const Picks &picks, const std::optional<Dense<double>> &weights,
                 std::optional<Dense<double>> energy) {
  const Operands operands(array, out, picks);
  if ((weights && weights->size() != operands.in.shape[0]) || (energy && energy->size() != operands.in.shape[0])) {
    throw py::value_error("expected one weight for each sample, and one energy");
  }
  double *const sums = energy ? energy->mutable_data() : nullptr;
  const double *const given = weights ? weights->data() : nullptr;
  return std::visit(
      [&](const auto &chain) {
        return reduce_in<Kind>(chain, operands, {first, last}, {sums, nullptr, nullptr, given}, threads);
      },
      any.chain);
}

void residual_of(const py::array &array, int first, int last, const py::array_t<double> &basis, const py::array &out,
                 int threads) {
  const View in = view_of(array);
  const View result = writable_view_of(out);
  const MatrixView matrix = matrix_of(basis);
  const Computing computing;
  (result.type == Scalar::f32 ? residual<float> : residual<double>)(in, first + 1, last + 1, matrix, result, threads);
}

py::array scratch(const Shape &shape, bool single) {
  return single ? py::array(scratch_of<float>(shape)) : py::array(scratch_of<double>(shape));
}

} // namespace

void bind_chain(py::module_ &module) {
  using py::literals::operator""_a;
  py::class_<AnyChain> chain(module, "Chain");
  chain.def(py::init(&make_chain), "sample"_a, "steps"_a, "single"_a)
      .def_property_readonly(
          "flops", [](const AnyChain &any) { return std::visit([](const auto &it) { return it.flops(); }, any.chain); })
      .def("apply", &apply, "array"_a, "out"_a, "threads"_a, "picks"_a = py::none())
      .def("measure", &measure, "array"_a, "out"_a, "threads"_a, "picks"_a = py::none());
  for (const auto &[name, function] : {std::pair{"gram", &reduce<Gram>}, std::pair{"tsqr", &reduce<Tsqr>}}) {
    chain.def(name, function, "array"_a, "out"_a, "first"_a, "last"_a, "threads"_a, "picks"_a = py::none(),
              "weights"_a = py::none(), py::arg("energy").noconvert() = py::none());
  }
  module.def("scratch", &scratch, "shape"_a, "single"_a);
  module.def("residual", &residual_of, "array"_a, "first"_a, "last"_a, "basis"_a, "out"_a, "threads"_a);
}

} // namespace htcore::bindings
