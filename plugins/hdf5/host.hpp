// The little of HDF5's binary interface that the filter uses, which is the same from 1.10 to 2.x.
//
// The filter links no HDF5. One process may hold several, as h5py and netCDF4 each bundle their own, and all of them
// load this one file. So each callback looks for its functions in the library that called it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <stdexcept>
#include <string>
#include <type_traits>

namespace htrise::hdf5 {

using Id = std::int64_t;

// H5Z_class2_t.
struct FilterClass {
  int version;
  int id;
  unsigned encoder_present, decoder_present;
  const char *name;
  int (*can_apply)(Id, Id, Id);
  int (*set_local)(Id, Id, Id);
  std::size_t (*filter)(unsigned, std::size_t, const unsigned *, std::size_t, std::size_t *, void **);
};

// check_declarations.cpp gives HDF5's name for each.
constexpr int kFilterClassVersion = 1, kFilterPlugin = 0, kMostAxes = 32;
constexpr Id kDefaultStack = 0;
constexpr unsigned kReverse = 0x100;
constexpr int kInteger = 0, kFloat = 1, kCompound = 6, kEnum = 8, kComplex = 11;
constexpr int kLittleEndian = 0, kBigEndian = 1, kUnsigned = 0;
constexpr int kFillNever = 1, kFillUndefined = 0;

class Host {
public:
  // `caller` is an address in the host's code.
  explicit Host(const void *caller) noexcept;
  Host(const Host &) = delete;
  Host &operator=(const Host &) = delete;
  ~Host();

  template <class Function> Function *function(const char *name) const {
    return reinterpret_cast<Function *>(symbol(name));
  }

  // The arguments must have the types that HDF5 declares. Throws if the result is below 0, which is HDF5's failure.
  template <class Result = int, class... Arguments> Result call(const char *name, Arguments... arguments) const {
    const Result result = function<Result(Arguments...)>(name)(arguments...);
    if constexpr (std::is_signed_v<Result>) {
      if (result < 0) {
        throw std::runtime_error(std::string(name) + " failed");
      }
    }
    return result;
  }

  // On HDF5's error stack, and on stderr, since netCDF discards that stack.
  void report(const char *callback, const char *message) const noexcept;

private:
  [[nodiscard]] void *symbol(const char *name) const;

  void *library_ = nullptr;
};

} // namespace htrise::hdf5
