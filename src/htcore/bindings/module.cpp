// htrise._core. Its calls are documented in python/htrise/_core.pyi.
#include "htcore/bindings/arrays.hpp"
#include "htcore/kernels/isa.hpp"
#include "htcore/support/blas.hpp"

namespace {

// A Python context manager, for the steps of decoding that NumPy takes.
struct ArithmeticScope {
  std::optional<htcore::DefaultArithmetic> held;
};

} // namespace

PYBIND11_MODULE(_core, module) {
  htcore::bindings::bind_c_interface(module);
  htcore::bindings::bind_chain(module);
  htcore::bindings::bind_chunk(module);
  htcore::bindings::bind_factor(module);
  htcore::bindings::bind_fields(module);
  htcore::bindings::bind_integers(module);
  htcore::bindings::bind_legacy(module);
  pybind11::class_<ArithmeticScope>(module, "DefaultArithmetic")
      .def(pybind11::init<>())
      .def("__enter__", [](ArithmeticScope &scope) { scope.held.emplace(); })
      .def("__exit__", [](ArithmeticScope &scope, const pybind11::args & /*exception*/) { scope.held.reset(); });
  module.def("available_isas", &htcore::available_isas);
  module.def("current_isa", &htcore::current_isa);
  module.def("use_isa", &htcore::use_isa);
  module.def("describe_blas", &htcore::blas::describe);
  module.attr("RUN") = htcore::simd::kRun;
}
