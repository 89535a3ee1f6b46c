#include "htcore/capi/arguments.hpp"

#include <algorithm>

namespace htcore::capi {
namespace {

constexpr Index kMostValues = Index{1} << 56;
constexpr int kMostThreads = 1024;

// `least` is the struct's size in its first release. Members that the caller's header lacks are 0, and so must be those
// that this library lacks: they might hold a bound.
template <class Struct> Struct read_struct(const Struct *given, std::size_t least, const std::string &name) {
  if (given == nullptr || given->struct_size < least || given->struct_size > kLargestStruct) {
    throw std::invalid_argument("the " + name + " is NULL, or its struct_size is not sizeof(" + name + ")");
  }
  Struct own{};
  const std::size_t known = std::min(given->struct_size, sizeof own);
  const auto *bytes = reinterpret_cast<const char *>(given);
  std::memcpy(&own, bytes, known);
  if (own.reserved != 0 || std::any_of(bytes + known, bytes + given->struct_size, [](char it) { return it != 0; })) {
    throw std::invalid_argument("the " + name + " sets a member that this htrise does not know; upgrade htrise");
  }
  return own;
}

std::vector<double> if_given(double bound) { return bound > 0 ? std::vector{bound} : std::vector<double>(); }

codec::Bounds bounds_from(const htrise_options &given) {
  const auto is_below = [](double bound, double limit) { return bound >= 0 && bound < limit; };
  expect(is_below(given.max_error, codec::kUnbounded), "max_error must be finite and at least 0");
  expect(is_below(given.rtol, 1), "rtol must be at least 0 and below 1");
  expect(is_below(given.range_error, 1), "range_error must be at least 0 and below 1");
  expect(is_below(given.pointwise_rtol, 1), "pointwise_rtol must be at least 0 and below 1");
  expect(is_below(given.pointwise_floor, codec::kUnbounded), "pointwise_floor must be finite and at least 0");
  expect(given.pointwise_floor == 0 || given.pointwise_rtol > 0, "pointwise_floor needs pointwise_rtol");
  codec::Bounds bounds;
  const bool bounds_each_value = given.max_error > 0 || given.range_error > 0 || given.pointwise_rtol > 0;
  if (given.rtol > 0 || !bounds_each_value) {
    bounds.rtol = given.rtol;
  }
  bounds.max_error = if_given(given.max_error);
  bounds.range_error = if_given(given.range_error);
  bounds.pointwise_rtol = if_given(given.pointwise_rtol);
  bounds.pointwise_floor = if_given(given.pointwise_floor);
  bounds.keep_sign = if_given(given.keep_sign != 0 && !bounds.lossless() ? 1 : 0);
  return bounds;
}

} // namespace

codec::Array array_from(const htrise_array *given) {
  const htrise_array own = read_struct(given, offsetof(htrise_array, reserved) + 4, "htrise_array");
  expect(own.type >= HTRISE_BOOL && own.type <= HTRISE_COMPLEX128, "the array's type is not an htrise_type");
  expect(own.ndim >= 0 && own.ndim <= HTRISE_MAX_AXES, "an array has 0 to 30 axes");
  expect(own.ndim == 0 || own.shape != nullptr, "the array's shape is NULL");
  const Shape shape(own.shape, own.shape + own.ndim);
  Index values = 1;
  for (const Index size : shape) {
    expect(size >= 0 && size <= kMostValues / values, "the array has a size below 0, or over 2^56 values");
    values *= std::max<Index>(size, 1);
  }
  codec::Array array = codec::Array::dense(own.data, static_cast<codec::Type>(own.type - HTRISE_BOOL), shape);
  array.big_endian = own.big_endian != 0 && size_of(array.type) > 1;
  if (own.strides != nullptr) {
    array.strides.assign(own.strides, own.strides + own.ndim);
  }
  return array;
}

codec::Options options_from(const htrise_options *given, const codec::Array &array) {
  constexpr std::array kEfforts{codec::Effort::balanced, codec::Effort::fast, codec::Effort::small};
  const htrise_options own = read_struct(given, offsetof(htrise_options, reserved) + 4, "htrise_options");
  expect(own.effort >= HTRISE_BALANCED && own.effort <= HTRISE_SMALL, "effort is not an htrise_effort");
  codec::Options options;
  options.bounds = bounds_from(own);
  options.effort = kEfforts[own.effort];
  options.type = array.type;
  options.big_endian = array.big_endian;
  options.threads = threads_from(own.threads);
  options.repeatable = own.repeatable != 0;
  options.unknown_fill = own.unknown_fill != 0;
  if (own.fill != nullptr) {
    std::memcpy(options.fill.emplace().data(), own.fill, size_of(array.type));
  }
  return options;
}

int threads_from(std::int32_t given) {
  expect(given >= 0, "threads must be at least 0");
  return std::clamp(given, 1, kMostThreads);
}

} // namespace htcore::capi
