// The HDF5 filter. Each stored chunk is one chunk of htrise.
#include "dataset.hpp"

#include <algorithm>
#include <cstdlib>
#include <memory>

namespace htrise::hdf5 {
namespace {

// HDF5 takes its buffers from malloc.
struct Free {
  void operator()(void *buffer) const { std::free(buffer); }
};
using Buffer = std::unique_ptr<void, Free>;

Buffer allocate(std::size_t size) {
  Buffer buffer(std::malloc(size));
  if (!buffer) {
    throw std::runtime_error("there is no memory for a chunk of " + std::to_string(size) + " bytes");
  }
  return buffer;
}

void check(htrise_status status) {
  if (status != HTRISE_OK) {
    throw std::runtime_error(htrise_last_error());
  }
}

// HDF5 has no way to pass this, and it does not belong in a file.
std::int32_t threads() {
  const char *text = std::getenv("HTRISE_NUM_THREADS");
  return text == nullptr ? 1 : static_cast<std::int32_t>(std::clamp(std::strtol(text, nullptr, 10), 1L, 1024L));
}

std::size_t capacity_for(const Dataset &dataset, const htrise_options &options) {
  const htrise_array array = dataset.array(nullptr);
  std::size_t capacity = 0;
  check(htrise_max_size(&array, &options, &capacity));
  return capacity;
}

struct Result {
  Buffer buffer;
  std::size_t size, capacity;
};

Result encode(const Words &words, void *values, std::size_t size) {
  const Dataset dataset = dataset_from(words);
  if (size != dataset.chunk_size()) {
    throw std::invalid_argument("the filter's parameters do not fit the size of the dataset's chunks");
  }
  htrise_options options = options_from(words, dataset);
  options.threads = threads();
  const htrise_array array = dataset.array(values);
  const std::size_t capacity = capacity_for(dataset, options);
  Result result{allocate(capacity), 0, capacity};
  check(htrise_pack(&array, &options, result.buffer.get(), capacity, &result.size));
  return result;
}

Result decode(const Words &words, const void *chunk, std::size_t size) {
  const Dataset dataset = dataset_from(words);
  htrise_description found{};
  found.struct_size = sizeof found;
  check(htrise_describe(chunk, size, &found));
  if (found.size < size) {
    throw std::runtime_error("not a whole chunk: other bytes follow it");
  }
  // A chunk that was written directly may have axes that the parameters leave out or merge.
  Dataset stored = dataset;
  stored.chunk.assign(found.shape, found.shape + found.ndim);
  stored.type = found.type;
  if (stored.type != dataset.type || with_dataset({}, stored) != with_dataset({}, dataset)) {
    throw std::runtime_error("a chunk's type or shape is not the dataset's");
  }
  Buffer values = allocate(dataset.chunk_size());
  const htrise_array array = stored.array(values.get());
  check(htrise_unpack(chunk, size, &array, threads()));
  return {std::move(values), dataset.chunk_size(), dataset.chunk_size()};
}

std::size_t filter(unsigned flags, std::size_t count, const unsigned *parameters, std::size_t size,
                   std::size_t *capacity, void **buffer) {
  try {
    const Words words(parameters, parameters + count);
    Result result = (flags & kReverse) != 0 ? decode(words, *buffer, size) : encode(words, *buffer, size);
    std::free(*buffer);
    *buffer = result.buffer.release();
    *capacity = result.capacity;
    return result.size;
  } catch (const std::exception &error) {
    Host(__builtin_return_address(0)).report("filter", error.what());
    return 0;
  }
}

// The id of the filter at a place in the pipeline. It takes as many of the parameters as fit.
int filter_at(const Host &host, Id properties, unsigned place, unsigned &flags, Words &words) {
  words.resize(kMostWords);
  std::size_t count = words.size();
  const int id = host.call("H5Pget_filter2", properties, place, &flags, &count, words.data(), std::size_t{0},
                           static_cast<char *>(nullptr), static_cast<unsigned *>(nullptr));
  words.resize(std::min(count, kMostWords));
  return id;
}

// All refusals are here, not in can_apply: HDF5 would silently skip an optional filter, which is what h5py asks for.
int set_local(Id properties, Id type, Id /*space*/) {
  const Host host(__builtin_return_address(0));
  try {
    unsigned flags = 0;
    Words words;
    for (int place = host.call("H5Pget_nfilters", properties) - 1; place >= 0; --place) {
      if ((filter_at(host, properties, place, flags, words) == HTRISE_HDF5_FILTER_ID) != (place == 0)) {
        throw std::invalid_argument("the filter needs the values themselves, so it must come first, and once; turn off "
                                    "shuffle, deflate, scale-offset and netCDF's fletcher32");
      }
    }
    const Dataset dataset = describe_dataset(host, properties, type);
    words = with_dataset(words, dataset);
    const Dataset stored = dataset_from(words);
    capacity_for(stored, options_from(words, stored));
    host.call("H5Pmodify_filter", properties, HTRISE_HDF5_FILTER_ID, flags, words.size(), words.data());
    return 0;
  } catch (const std::exception &error) {
    host.report("set_local", error.what());
    return -1;
  }
}

const FilterClass kFilter{kFilterClassVersion, HTRISE_HDF5_FILTER_ID, 1, 1, "htrise", nullptr, set_local, filter};

} // namespace
} // namespace htrise::hdf5

extern "C" HTRISE_API int H5PLget_plugin_type() { return htrise::hdf5::kFilterPlugin; }
extern "C" HTRISE_API const void *H5PLget_plugin_info() { return &htrise::hdf5::kFilter; }
