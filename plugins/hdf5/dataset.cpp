#include "dataset.hpp"

namespace htrise::hdf5 {
namespace {

using Size = std::size_t;

// Closes a type that HDF5 has opened for us.
class OpenType {
public:
  OpenType(const Host &host, Id id) : close_(host.function<int(Id)>("H5Tclose")), id_(id) {}
  OpenType(const OpenType &) = delete;
  OpenType &operator=(const OpenType &) = delete;
  ~OpenType() { close_(id_); }

  [[nodiscard]] Id id() const { return id_; }

private:
  int (*close_)(Id);
  Id id_;
};

// The functions below give an htrise_type, or 0 if there is none.

int integer_type(const Host &host, Id type, Size size) {
  constexpr std::array<int, 9> kSigned{0, HTRISE_INT8, HTRISE_INT16, 0, HTRISE_INT32, 0, 0, 0, HTRISE_INT64};
  if (size >= kSigned.size() || kSigned[size] == 0) {
    return 0;
  }
  return kSigned[size] + (host.call("H5Tget_sign", type) == kUnsigned ? 1 : 0);
}

int float_type(const Host &host, Id type, Size size) {
  struct Format {
    int type;
    Size size, mantissa_bits;
  };
  for (const Format &ieee : {Format{HTRISE_FLOAT16, 2, 10}, {HTRISE_FLOAT32, 4, 23}, {HTRISE_FLOAT64, 8, 52}}) {
    const Size sign = (8 * ieee.size) - 1;
    const Size exponent_bits = sign - ieee.mantissa_bits;
    std::array<Size, 5> fields{}; // the sign's place, the exponent's place and bits, the mantissa's place and bits
    Size *field = fields.data();
    host.call("H5Tget_fields", type, field, field + 1, field + 2, field + 3, field + 4);
    if (size == ieee.size &&
        fields == std::array<Size, 5>{sign, ieee.mantissa_bits, exponent_bits, 0, ieee.mantissa_bits} &&
        host.call<Size>("H5Tget_ebias", type) == (Size{1} << (exponent_bits - 1)) - 1) {
      return ieee.type;
    }
  }
  return 0;
}

int real_type(const Host &host, Id type, Dataset &dataset) {
  const int kind = host.call("H5Tget_class", type);
  if (kind != kInteger && kind != kFloat) {
    return 0;
  }
  const auto size = host.call<Size>("H5Tget_size", type);
  const int order = host.call("H5Tget_order", type);
  if (host.call<Size>("H5Tget_precision", type) != 8 * size || (order != kLittleEndian && order != kBigEndian)) {
    return 0;
  }
  dataset.big_endian = order == kBigEndian;
  return kind == kInteger ? integer_type(host, type, size) : float_type(host, type, size);
}

int complex_type(const Host &host, const OpenType &part, Dataset &dataset) {
  const int real = real_type(host, part.id(), dataset);
  return real == HTRISE_FLOAT32 || real == HTRISE_FLOAT64 ? real - HTRISE_FLOAT32 + HTRISE_COMPLEX64 : 0;
}

// h5py and netCDF4 store complex numbers as a compound of r and i.
int pair_type(const Host &host, Id type, Dataset &dataset) {
  const auto index_of = host.function<int(Id, const char *)>("H5Tget_member_index");
  if (host.call("H5Tget_nmembers", type) != 2 || index_of(type, "r") != 0 || index_of(type, "i") != 1) {
    return 0;
  }
  const OpenType real(host, host.call<Id>("H5Tget_member_type", type, 0U));
  const OpenType imaginary(host, host.call<Id>("H5Tget_member_type", type, 1U));
  const bool packed = host.call<Size>("H5Tget_size", type) == 2 * host.call<Size>("H5Tget_size", real.id());
  return packed && host.call("H5Tequal", real.id(), imaginary.id()) > 0 ? complex_type(host, real, dataset) : 0;
}

int any_type(const Host &host, Id type, Dataset &dataset) {
  switch (host.call("H5Tget_class", type)) {
  case kEnum:
    dataset.exact = true;
    return real_type(host, OpenType(host, host.call<Id>("H5Tget_super", type)).id(), dataset);
  case kComplex:
    return complex_type(host, OpenType(host, host.call<Id>("H5Tget_super", type)), dataset);
  case kCompound:
    return pair_type(host, type, dataset);
  default:
    return real_type(host, type, dataset);
  }
}

} // namespace

Dataset describe_dataset(const Host &host, Id properties, Id type) {
  Dataset dataset;
  dataset.type = any_type(host, type, dataset);
  if (dataset.type == 0) {
    throw std::invalid_argument("the filter takes only integers of 8 to 64 bits, enumerations, IEEE floats of 16 to 64 "
                                "bits, and complex numbers; store this dataset without it");
  }
  dataset.chunk.resize(kMostAxes);
  dataset.chunk.resize(host.call("H5Pget_chunk", properties, kMostAxes, dataset.chunk.data()));
  int defined = 0;
  int time = 0;
  host.call("H5Pfill_value_defined", properties, &defined);
  host.call("H5Pget_fill_time", properties, &time);
  if (defined != kFillUndefined) {
    host.call("H5Pget_fill_value", properties, type, dataset.fill.data());
  }
  dataset.unknown_fill = defined == kFillUndefined || time == kFillNever;
  return dataset;
}

} // namespace htrise::hdf5
