#include "htcore/bindings/arrays.hpp"
#include "htcore/codec/pack.hpp"
#include "htcore/codec/reference.hpp"
#include "htcore/codec/tile_format.hpp"
#include "htcore/codec/unpack.hpp"

#include <string_view>

#include <cfloat>

namespace htcore::bindings {
namespace {

using codec::Type;

constexpr std::string_view kKinds = "biuiuiuiufffcc"; // in the order of Type
// A smaller chunk is copied out of its room, which could not shrink below a page.
constexpr Index kCopiedBelow = kMiB;

Type type_of(const py::dtype &dtype) {
  for (int at = 0; at < codec::kTypes; ++at) {
    if (kKinds[at] == dtype.kind() && size_of(static_cast<Type>(at)) == dtype.itemsize()) {
      return static_cast<Type>(at);
    }
  }
  throw py::type_error("a chunk cannot hold values of type " + std::string(py::str(dtype)));
}

py::dtype dtype_of(const codec::Header &header) {
  const std::string kind{header.big_endian ? '>' : '<', kKinds[static_cast<int>(header.type)]};
  return py::dtype(kind + std::to_string(size_of(header.type)));
}

codec::Array array_of(const py::array &array) {
  return {static_cast<char *>(const_cast<void *>(array.data())), type_of(array.dtype()),
          array.dtype().byteorder() == '>', Shape(array.shape(), array.shape() + array.ndim()),
          Shape(array.strides(), array.strides() + array.ndim())};
}

std::optional<codec::Array> array_of(const std::optional<py::array> &array) {
  return array ? std::optional(array_of(*array)) : std::nullopt;
}

std::optional<codec::Array> result_of(const std::optional<py::array> &array) {
  if (array && !array->writeable()) {
    throw py::value_error("the array for the result is read-only");
  }
  return array_of(array);
}

codec::ByteSpan bytes_of(const py::buffer_info &buffer) {
  if (PyBuffer_IsContiguous(buffer.view(), 'C') == 0) {
    throw py::value_error("a chunk's bytes must be contiguous");
  }
  return {static_cast<const std::uint8_t *>(buffer.ptr), buffer.size * buffer.itemsize};
}

template <class Choice> Choice choice_of(const std::string &name, std::initializer_list<std::string_view> names) {
  const auto *found = std::find(names.begin(), names.end(), name);
  if (found == names.end()) {
    throw py::value_error("'" + name + "' is not among the choices");
  }
  return static_cast<Choice>(found - names.begin());
}

using PeersArgument = std::tuple<Index, Index, py::function>;

codec::Peers peers_of(const PeersArgument &given) {
  const auto add = [&given](std::vector<double> &values) {
    const py::gil_scoped_acquire lock;
    const auto count = static_cast<Index>(values.size());
    const auto sums = std::get<2>(given)(Dense<double>(count, values.data())).cast<Dense<double>>();
    if (sums.size() != count) {
      throw py::value_error("the sums over the processes have the wrong size");
    }
    std::copy_n(sums.data(), count, values.data());
  };
  const codec::Peers peers{std::get<0>(given), std::get<1>(given), add};
  if (peers.rank < 0 || peers.rank >= peers.size) {
    throw py::value_error("a process's rank must be below the number of processes");
  }
  return peers;
}

std::vector<codec::LearnedLeaf> leaves_of(const codec::Chunk *chunk) {
  return chunk != nullptr ? chunk->header().leaves : std::vector<codec::LearnedLeaf>();
}

decltype(codec::Options::fill) fill_of(const std::optional<std::string> &bytes, Type type) {
  if (!bytes) {
    return std::nullopt;
  }
  if (static_cast<Index>(bytes->size()) != size_of(type)) {
    throw py::value_error("a fill value needs the bytes of one value of the array");
  }
  std::array<std::uint8_t, 16> fill{};
  std::copy(bytes->begin(), bytes->end(), fill.begin());
  return fill;
}

py::array mean_sample(const py::array &samples) {
  const codec::Array given = array_of(samples);
  if (given.shape.empty() || given.shape[0] == 0 || (given.type != Type::f32 && given.type != Type::f64)) {
    throw py::value_error("a mean needs samples of float32 or float64");
  }
  const py::array mean(samples.dtype(), Shape(given.shape.begin() + 1, given.shape.end()));
  const codec::Array out = array_of(mean);
  {
    const Computing computing;
    codec::mean_sample(given, out);
  }
  return mean;
}

py::tuple pack(const py::array &values, const py::dtype &dtype, double rtol, const std::vector<double> &max_error,
               const std::string &effort, int threads, bool samples, bool per_sample, Index field_axis,
               const std::string &normalize, const Shape &tile, const std::optional<py::array> &mask,
               const std::optional<py::array> &reference, const std::optional<PeersArgument> &peers, Index whole_sample,
               const codec::Chunk *before, const std::vector<double> &range_error,
               const std::vector<double> &pointwise_rtol, const std::vector<double> &pointwise_floor,
               const std::vector<double> &keep_sign, const std::optional<std::string> &fill, bool repeatable,
               bool unknown_fill, const std::vector<std::pair<double, double>> &packings) {
  const codec::Array array = array_of(values);
  codec::Options options{{rtol, per_sample,
                          choice_of<codec::Normalisation>(normalize, {"", "maxabs", "unitvec", "zscore"}), max_error,
                          range_error, pointwise_rtol, pointwise_floor, keep_sign},
                         choice_of<codec::Effort>(effort, {"fast", "balanced", "small"}),
                         {samples, field_axis, whole_sample},
                         type_of(dtype),
                         dtype.byteorder() == '>',
                         tile,
                         array_of(mask),
                         threads,
                         array_of(reference),
                         leaves_of(before),
                         peers ? peers_of(*peers) : codec::Peers(),
                         fill_of(fill, array.type),
                         repeatable,
                         unknown_fill};
  for (const auto &[scale, offset] : packings) {
    if (std::abs(scale) <= FLT_MAX && std::abs(offset) <= FLT_MAX) { // which float32 holds too
      options.packings.push_back({scale, offset});
    }
  }
  auto room =
      py::reinterpret_steal<py::object>(PyBytes_FromStringAndSize(nullptr, codec::packing_room(array, options)));
  if (!room) {
    throw py::error_already_set();
  }
  char *bytes = PyBytes_AS_STRING(room.ptr());
  codec::Packed packed{};
  {
    const Computing computing;
    packed = codec::pack(array, options, reinterpret_cast<std::uint8_t *>(bytes));
  }
  if (packed.size < kCopiedBelow) {
    return py::make_tuple(py::bytes(bytes, packed.size), packed.error);
  }
  PyObject *chunk = room.release().ptr();
  if (_PyBytes_Resize(&chunk, packed.size) != 0) {
    throw py::error_already_set();
  }
  return py::make_tuple(py::reinterpret_steal<py::object>(chunk), packed.error);
}

// Keeps the arrays of listed indices alive.
struct HeldSelection {
  explicit HeldSelection(const py::sequence &given) {
    for (const py::handle axis : given) {
      if (PyRange_Check(axis.ptr()) != 0) {
        const auto count = static_cast<Index>(py::len(axis));
        const auto at = [&](int place) { return axis[py::int_(place)].cast<Index>(); };
        selection.push_back({count, count > 0 ? at(0) : 0, count > 1 ? at(1) - at(0) : 1});
      } else {
        const Dense<std::int64_t> &listed = lists.emplace_back(axis.cast<Dense<std::int64_t>>());
        selection.push_back({listed.size(), 0, 1, listed.data()});
      }
    }
  }

  codec::Selection selection;
  std::vector<Dense<std::int64_t>> lists;
};

void decode(const codec::Chunk &chunk, const py::sequence &selection,
            const std::vector<std::pair<Index, py::buffer>> &fetched, const std::optional<py::array> &out,
            const std::optional<py::array> &mask, int threads, const std::optional<py::array> &reference) {
  const HeldSelection held(selection);
  std::vector<py::buffer_info> buffers;
  std::vector<codec::Fragment> fragments;
  fragments.reserve(fetched.size());
  for (const auto &[offset, buffer] : fetched) {
    fragments.push_back({offset, bytes_of(buffers.emplace_back(buffer.request()))});
  }
  const std::optional<codec::Array> values = result_of(out);
  const std::optional<codec::Array> flags = result_of(mask);
  const std::optional<codec::Array> known = array_of(reference);
  const Computing computing;
  chunk.decode(held.selection, fragments, values, flags, threads, known);
}

std::vector<std::string> modes(const codec::Chunk &chunk, const py::buffer &whole) {
  constexpr std::array<const char *, 8> kNames{"raw",  "constant",  "bits",        "whole",
                                               "grid", "transform", "logarithmic", "?"};
  const py::buffer_info buffer = whole.request();
  const codec::ByteSpan bytes = bytes_of(buffer);
  codec::require(bytes.size == chunk.size(), "it has the wrong size");
  std::vector<std::string> names;
  for (Index tile = 0; tile < chunk.header().tiling.count(); ++tile) {
    const std::uint8_t first = bytes.data[chunk.offset(tile)];
    names.emplace_back((first & codec::kHasTable) != 0 ? "table" : kNames[first & codec::kModeBits]);
  }
  return names;
}

} // namespace

void bind_chunk(py::module_ &module) {
  using codec::Chunk;
  using namespace py::literals;
  py::register_exception<codec::ChunkError>(module, "ChunkError", PyExc_ValueError);
  const std::vector<double> none;
  module.def("pack", &pack, "array"_a, "dtype"_a, "rtol"_a, "max_error"_a, "effort"_a, "threads"_a, py::kw_only(),
             "samples"_a = false, "per_sample"_a = false, "field_axis"_a = -1, "normalize"_a = "", "tile"_a = Shape(),
             "mask"_a = py::none(), "reference"_a = py::none(), "peers"_a = py::none(), "whole_sample"_a = 0,
             "before"_a = py::none(), "range_error"_a = none, "pointwise_rtol"_a = none, "pointwise_floor"_a = none,
             "keep_sign"_a = none, "fill"_a = py::none(), "repeatable"_a = false, "unknown_fill"_a = false,
             "packings"_a = py::tuple());
  module.def("mean_sample", &mean_sample);
  py::class_<Chunk> chunk(module, "Chunk");
  chunk.attr("PREFIX") = codec::Header::kPrefix;
  chunk
      .def(py::init([](const py::buffer &header, const Chunk *before) {
             const py::buffer_info buffer = header.request();
             const DefaultArithmetic arithmetic;
             return Chunk(bytes_of(buffer), true, leaves_of(before));
           }),
           "header"_a, "before"_a = py::none())
      .def_static("has_dictionary",
                  [](const py::buffer &header) { return codec::Header::has_dictionary(bytes_of(header.request())); })
      .def_static("header_size",
                  [](const py::buffer &prefix) { return codec::Header::size_from(bytes_of(prefix.request())); })
      .def_property_readonly("shape", [](const Chunk &own) { return own.header().tiling.shape; })
      .def_property_readonly("tile", [](const Chunk &own) { return own.header().tiling.tile; })
      .def_property_readonly("dtype", [](const Chunk &own) { return dtype_of(own.header()); })
      .def_property_readonly("masked", [](const Chunk &own) { return own.header().masked; })
      .def_property_readonly("needs_reference", [](const Chunk &own) { return own.header().needs_reference; })
      .def("box",
           [](const Chunk &own, const py::sequence &selection) { return own.box(HeldSelection(selection).selection); })
      .def_property_readonly("size", &Chunk::size)
      .def("spans", [](const Chunk &own,
                       const py::sequence &selection) { return own.spans(HeldSelection(selection).selection); })
      .def("decode", &decode, "selection"_a, "fragments"_a, "out"_a, "mask"_a, "threads"_a, "reference"_a = py::none())
      .def("modes", &modes);
}

} // namespace htcore::bindings
