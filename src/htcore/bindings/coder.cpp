#include "htcore/bindings/arrays.hpp"
#include "htcore/coding/estimates.hpp"
#include "htcore/coding/levels.hpp"
#include "htcore/coding/prediction.hpp"
#include "htcore/coding/quantiser.hpp"
#include "htcore/coding/range_coder.hpp"
#include "htcore/coding/weights.hpp"
#include "htcore/support/blas.hpp"

namespace htcore::bindings {
namespace {

using namespace coding;
using py::literals::operator""_a;

template <class T> using Exact = py::array_t<T, py::array::c_style>;
using Sizes = std::array<Index, kOuter + 1>;

template <class T> Shape shape_of(const Exact<T> &array) { return {array.shape(), array.shape() + array.ndim()}; }

template <class T> const T *values_of(const Exact<T> &array, Index size) {
  if (array.size() != size) {
    throw py::value_error("the arrays differ in size");
  }
  return array.data();
}

// Keeps the prior alive.
struct Coder {
  Model model;
  std::optional<Exact<float>> prior;

  Coder(Sizes shape, Sizes periods, const std::vector<Index> &cuts, const WeightCodes &codes,
        std::optional<Exact<float>> given)
      : model{Grid(shape, periods, cuts), weights_of(codes), nullptr}, prior(std::move(given)) {
    model.prior = prior ? values_of(*prior, size()) : nullptr;
  }

  [[nodiscard]] Index size() const { return model.grid.size(); }
};

// Runs `fill` on a new array of that shape, without the GIL.
template <class T, class Fill> py::array_t<T> filled(const Shape &shape, const Fill &fill) {
  py::array_t<T> result = scratch_of<T>(shape);
  T *const values = result.mutable_data();
  {
    const Computing computing;
    fill(values);
  }
  return result;
}

template <class T> py::list encode_levels(const Coder &coder, const Exact<T> &levels, bool trellis, int threads) {
  const T *const values = values_of(levels, coder.size());
  std::vector<std::string> chunks;
  {
    const Computing computing;
    chunks = encode(values, coder.model, trellis, threads);
  }
  py::list list;
  for (const std::string &chunk : chunks) {
    list.append(py::bytes(chunk));
  }
  return list;
}

template <class T>
void decode_levels(const Coder &coder, const std::vector<py::bytes> &given, bool trellis, Exact<T> out, int threads) {
  const std::vector<std::string_view> chunks(given.begin(), given.end());
  values_of(out, coder.size());
  T *const levels = out.mutable_data();
  const Computing computing;
  decode(chunks, coder.model, trellis, levels, threads);
}

template <class T> py::tuple quantise_latent(const Coder &coder, const Exact<T> &latent, T step, int threads) {
  const T *const values = values_of(latent, coder.size());
  double error = 0;
  const py::array levels =
      filled<T>(shape_of(latent), [&](T *out) { error = quantise(values, step, coder.model.grid, out, threads); });
  return py::make_tuple(levels, error);
}

template <class T> void bind_levels(py::class_<Coder> &coder) {
  coder.def("encode", &encode_levels<T>, "levels"_a.noconvert(), "trellis"_a, "threads"_a)
      .def("decode", &decode_levels<T>, "chunks"_a, "trellis"_a, "out"_a.noconvert(), "threads"_a)
      .def("quantise", &quantise_latent<T>, "latent"_a.noconvert(), "step"_a, "threads"_a);
  const auto fit = [](const Coder &self, const Exact<T> &levels, bool trellis, bool in_row, Index samples,
                      int threads) {
    const T *const values = values_of(levels, self.size());
    blas::load();
    const Computing computing;
    return fit_weights(values, trellis, self.model, in_row, samples, threads);
  };
  coder.def("fit", fit, "levels"_a.noconvert(), "trellis"_a, "in_row"_a, "samples"_a, "threads"_a);
  const auto cuts = [](const Coder &self, const Exact<T> &latent, T step, Index chunks) {
    return balanced_cuts(values_of(latent, self.size()), step, self.model.grid, chunks);
  };
  coder.def("cuts", cuts, "latent"_a.noconvert(), "step"_a, "chunks"_a);
}

template <class T> void bind_latents(py::module_ &module) {
  const auto dequantised = [](const Exact<T> &levels, T step, int threads) {
    return filled<T>(shape_of(levels), [from = levels.data(), size = levels.size(), step, threads](T *out) {
      dequantise(from, size, step, out, threads);
    });
  };
  module.def("dequantise", dequantised, "levels"_a.noconvert(), "step"_a, "threads"_a);
  const auto gains = [](const Exact<T> &latent, const Exact<T> &before, T step) {
    return fit_gains(latent.data(), values_of(before, latent.size()), latent.size(), step);
  };
  module.def("fit_gains", gains, "latent"_a.noconvert(), "before"_a.noconvert(), "step"_a);
  const auto predicted = [](Exact<T> latent, const Exact<T> &before, T step, Gains codes, T sign, int threads) {
    const Index size = latent.size();
    const T *const was = values_of(before, size);
    T *const values = latent.mutable_data();
    const Computing computing;
    add_prediction(values, was, size, step, codes, sign, threads);
  };
  module.def("add_prediction", predicted, "latent"_a.noconvert(), "before"_a.noconvert(), "step"_a, "gains"_a, "sign"_a,
             "threads"_a);
  const auto prior = [](const Exact<T> &levels, const std::optional<Exact<float>> &old, float rate, int threads) {
    const Index size = levels.size();
    const float *const was = old ? values_of(*old, size) : nullptr;
    return filled<float>(shape_of(levels),
                         [&, from = levels.data()](float *out) { next_prior(from, was, size, rate, out, threads); });
  };
  module.def("next_prior", prior, "levels"_a.noconvert(), "prior"_a, "rate"_a, "threads"_a);
}

py::array estimates(const Dense<float> &values, const Dense<double> &steps, int threads) {
  const Vectors<const float> vectors = vectors_of(values);
  if (steps.size() != vectors.count) {
    throw py::value_error("expected one step for each row");
  }
  return filled<double>({2, vectors.count}, [&, given = steps.data()](double *out) {
    estimate(vectors, given, out, out + vectors.count, threads);
  });
}

py::array solve_steps(const std::vector<std::pair<Dense<float>, double>> &given, const Dense<double> &errors) {
  std::vector<Sample> samples;
  for (const auto &[values, weight] : given) {
    samples.push_back({vectors_of(values), weight});
    if (samples.back().values.count != errors.size()) {
      throw py::value_error("expected one error for each row");
    }
  }
  if (samples.empty()) {
    throw py::value_error("expected a sample");
  }
  return filled<double>({errors.size()}, [&, wanted = errors.data()](double *out) { steps_for(samples, wanted, out); });
}

// For the steps of decoding that NumPy takes.
struct ArithmeticScope {
  std::optional<DefaultArithmetic> held;
};

} // namespace

void bind_coder(py::module_ &module) {
  py::register_exception<Damaged>(module, "DamagedError", PyExc_ValueError);
  py::class_<ArithmeticScope>(module, "DefaultArithmetic")
      .def(py::init<>())
      .def("__enter__", [](ArithmeticScope &scope) { scope.held.emplace(); })
      .def("__exit__", [](ArithmeticScope &scope, const py::args & /*exception*/) { scope.held.reset(); });
  py::class_<Coder> coder(module, "Coder");
  coder.def(py::init<Sizes, Sizes, const std::vector<Index> &, const WeightCodes &, std::optional<Exact<float>>>(),
            "shape"_a, "periods"_a, "cuts"_a, "weights"_a, "prior"_a);
  bind_levels<float>(coder);
  bind_levels<double>(coder);
  bind_latents<float>(module);
  bind_latents<double>(module);
  module.def("estimates", &estimates, "values"_a, "steps"_a, "threads"_a);
  module.def("steps_for", &solve_steps, "samples"_a, "errors"_a);
  module.attr("FINE_ERROR") = simd::kFineError;
  module.attr("WEIGHTS") = kWeights;
  module.attr("GAINS") = kGains;
}

} // namespace htcore::bindings
