#include "htcore/kernels/fields.hpp"

#include "htcore/bindings/arrays.hpp"
#include "htcore/codec/comparison.hpp"

namespace htcore::bindings {
namespace {

View checked(const View &view) {
  if (view.axes < 2) {
    throw py::value_error("expected axes of samples and of fields");
  }
  return view;
}

const Affine *maps_of(const Dense<double> &maps, const View &view) {
  if (maps.size() != view.shape[0] * view.shape[1] * 3) {
    throw py::value_error("expected three numbers for each field of each sample");
  }
  return reinterpret_cast<const Affine *>(maps.data());
}

template <class Compute> py::array pairs_of(const View &view, const Compute &compute) {
  py::array_t<double> pairs({view.shape[0], view.shape[1], Index{2}});
  double *const values = pairs.mutable_data();
  {
    const Computing computing;
    compute(values);
  }
  return std::move(pairs);
}

py::array extremes_of(const py::array &array, int threads) {
  const View in = checked(view_of(array));
  return pairs_of(in, [&](double *pairs) { extremes(in, pairs, threads); });
}

py::array moments_of(const py::array &array, const std::optional<py::array> &other, const Dense<double> &maps,
                     int threads) {
  const View in = checked(view_of(array));
  const View less = other ? checked(view_of(*other)) : in;
  const Affine *const affine = maps_of(maps, in);
  return pairs_of(in, [&](double *pairs) { moments(in, other ? &less : nullptr, affine, pairs, threads); });
}

void rescale_to(const py::array &array, const Dense<double> &maps, const py::array &out, int threads) {
  const View in = checked(view_of(array));
  const View result = checked(writable_view_of(out));
  const Affine *const affine = maps_of(maps, in);
  const Computing computing;
  rescale(in, affine, result, threads);
}

template <class T>
py::array compare_values(const py::array_t<T, py::array::c_style> &given,
                         const py::array_t<T, py::array::c_style> &decoded, const std::optional<Dense<double>> &floors,
                         bool counts_signs, int threads) {
  if (given.ndim() != 4 || decoded.ndim() != 4 || !std::equal(given.shape(), given.shape() + 4, decoded.shape()) ||
      (given.shape(3) != 1 && given.shape(3) != 2) || (floors && floors->size() != given.shape(1))) {
    throw py::value_error("expected two arrays of (samples, fields, values, parts), and a floor for each field");
  }
  const codec::Comparison what{given.shape(0) * given.shape(1),   given.shape(2), given.shape(3) == 2,
                               floors ? floors->data() : nullptr, given.shape(1), counts_signs};
  py::array_t<double> results({given.shape(0), given.shape(1), Index{sizeof(codec::ValueErrors) / sizeof(double)}});
  auto *const out = reinterpret_cast<codec::ValueErrors *>(results.mutable_data());
  {
    const Computing computing;
    codec::compare_values(given.data(), decoded.data(), what, threads, out);
  }
  return std::move(results);
}

// In one call, since four of NumPy's reductions take longer than a small batch's projection.
std::tuple<bool, double, double> losses_of(const Dense<double> &energy, const Dense<double> &kept, double least,
                                           double most) {
  if (energy.size() != kept.size()) {
    throw py::value_error("expected two numbers for each sample");
  }
  bool in_range = true;
  double worst = 0;
  double total = 0;
  double lost = 0;
  for (Index sample = 0; sample < energy.size(); ++sample) {
    const double before = energy.data()[sample];
    const double loss = before - kept.data()[sample];
    in_range = in_range && before >= least && before <= most;
    worst = std::max(worst, loss / (before + 1e-300));
    total += before;
    lost += loss;
  }
  return {in_range, worst, std::max(lost / (total + 1e-300), 0.0)};
}

} // namespace

void bind_fields(py::module_ &module) {
  using py::literals::operator""_a;
  module.def("extremes", &extremes_of, "array"_a, "threads"_a);
  module.def("moments", &moments_of, "array"_a, "other"_a, "maps"_a, "threads"_a);
  module.def("compare_values", &compare_values<float>);
  module.def("compare_values", &compare_values<double>);
  module.def("losses", &losses_of, "energy"_a, "kept"_a, "least"_a, "most"_a);
  module.def("rescale", &rescale_to, "array"_a, "maps"_a, "out"_a, "threads"_a);
}

} // namespace htcore::bindings
