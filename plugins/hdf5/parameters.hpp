// The filter's parameters, HDF5's cd_values. docs/hdf5.md specifies them. All here throw for bad ones.
#pragma once

#include "htrise.h"

#include <array>
#include <cstddef>
#include <cstdint>
#include <vector>

namespace htrise::hdf5 {

using Words = std::vector<unsigned>;

// h5dump has crashed on more.
constexpr std::size_t kMostWords = 20;

// What set_local learns of a dataset.
struct Dataset {
  int type = 0;
  bool big_endian = false;
  bool exact = false;        // an enumeration, whose numbers are names
  bool unknown_fill = false; // HDF5 writes no fill value, and pads chunks with zeros
  std::array<unsigned, 4> fill{};
  std::vector<std::int64_t> chunk;

  [[nodiscard]] std::size_t value_size() const;
  [[nodiscard]] std::size_t chunk_size() const;
  [[nodiscard]] htrise_array array(void *values) const;
};

// The user's words, followed by the dataset's. Those of another dataset, as a copy brings them, are replaced.
Words with_dataset(Words given, Dataset dataset);
Dataset dataset_from(const Words &words);
// They point into `dataset`.
htrise_options options_from(const Words &words, const Dataset &dataset);

} // namespace htrise::hdf5
