// The functions of htrise.h.
#include "htcore/capi/arguments.hpp"
#include "htcore/codec/pack.hpp"
#include "htcore/codec/unpack.hpp"
#include "htcore/support/arithmetic.hpp"

#include <algorithm>
#include <cstdio>

namespace htcore::capi {
namespace {

// Not a std::string, so that reporting a lack of memory needs none.
thread_local std::array<char, 512> last_error{};

htrise_status fail(htrise_status status, const char *cause) {
  std::snprintf(last_error.data(), last_error.size(), "%s: %s", htrise_status_name(status), cause);
  return status;
}

template <class Work> htrise_status guarded(const Work &work) noexcept {
  const DefaultArithmetic arithmetic;
  try {
    work();
    return HTRISE_OK;
  } catch (const codec::ChunkError &error) {
    return fail(HTRISE_BAD_CHUNK, error.what());
  } catch (const std::invalid_argument &error) {
    return fail(HTRISE_BAD_ARGUMENT, error.what());
  } catch (const std::bad_alloc &) {
    return fail(HTRISE_NO_MEMORY, "each thread needs up to 16 MB");
  } catch (const std::exception &error) {
    return fail(HTRISE_INTERNAL_ERROR, error.what());
  }
}

codec::Array values_from(const htrise_array *given) {
  codec::Array array = array_from(given);
  expect(array.data != nullptr || product(array.shape) == 0, "the array's data is NULL");
  return array;
}

codec::ByteSpan bytes_from(const void *chunk, std::size_t size) {
  expect(chunk != nullptr || size == 0, "the chunk is NULL");
  return {static_cast<const std::uint8_t *>(chunk), static_cast<Index>(std::min<std::size_t>(size, PTRDIFF_MAX))};
}

double loosest(const std::vector<double> &bounds) {
  return bounds.empty() ? 0 : *std::max_element(bounds.begin(), bounds.end());
}

htrise_description describe(const codec::Chunk &chunk) {
  const codec::Header &header = chunk.header();
  codec::require(header.tiling.axes() <= HTRISE_MAX_AXES, "it has over 30 axes, so only its stream can read it");
  htrise_description description{};
  description.size = chunk.size();
  std::copy(header.tiling.shape.begin(), header.tiling.shape.end(), description.shape);
  description.max_error = loosest(header.bounds.max_error);
  description.rtol = header.bounds.relative() ? header.bounds.rtol : 0;
  description.range_error = loosest(header.bounds.range_error);
  description.pointwise_rtol = loosest(header.bounds.pointwise_rtol);
  description.pointwise_floor = loosest(header.bounds.pointwise_floor);
  description.keep_sign = static_cast<std::int32_t>(loosest(header.bounds.keep_sign));
  description.ndim = static_cast<std::int32_t>(header.tiling.axes());
  description.type = static_cast<std::int32_t>(header.type) + HTRISE_BOOL;
  description.big_endian = header.big_endian ? 1 : 0;
  return description;
}

// All of the chunk, if there is no `start`.
void unpack(codec::ByteSpan bytes, const std::int64_t *start, const codec::Array &out, int threads) {
  const codec::Chunk chunk(bytes);
  const Shape &shape = chunk.header().tiling.shape;
  codec::require(chunk.size() <= bytes.size, "it is cut short");
  expect(out.type == chunk.header().type, "the array's type is not the chunk's, which htrise_describe tells");
  expect(start == nullptr ? out.shape == shape : out.shape.size() == shape.size(),
         "the array's shape does not fit the chunk's, which htrise_describe tells");
  codec::Selection selection = chunk.everything();
  for (std::size_t axis = 0; start != nullptr && axis < shape.size(); ++axis) {
    expect(start[axis] >= 0 && start[axis] <= shape[axis] - out.shape[axis], "the box is not within the chunk");
    selection[axis] = {out.shape[axis], start[axis]};
  }
  chunk.decode(selection, {{0, bytes}}, out, std::nullopt, threads);
}

} // namespace
} // namespace htcore::capi

using namespace htcore;
using namespace htcore::capi;

htrise_status htrise_max_size(const htrise_array *array, const htrise_options *options, size_t *capacity) {
  return guarded([&] {
    expect(capacity != nullptr, "the pointer to the capacity is NULL");
    *capacity = 0;
    const codec::Array values = array_from(array);
    *capacity = codec::packing_room(values, options_from(options, values));
  });
}

htrise_status htrise_pack(const htrise_array *array, const htrise_options *options, void *chunk, size_t capacity,
                          size_t *size) {
  return guarded([&] {
    expect(size != nullptr, "the pointer to the size is NULL");
    *size = 0;
    const codec::Array values = values_from(array);
    const codec::Options asked = options_from(options, values);
    const Index room = codec::packing_room(values, asked);
    if (bytes_from(chunk, capacity).size < room) {
      throw std::invalid_argument("the chunk needs a capacity of " + std::to_string(room) +
                                  " bytes, which htrise_max_size tells, and has " + std::to_string(capacity));
    }
    *size = codec::pack(values, asked, static_cast<std::uint8_t *>(chunk)).size;
  });
}

htrise_status htrise_describe(const void *chunk, size_t size, htrise_description *description) {
  return guarded([&] {
    expect(description != nullptr && description->struct_size >= offsetof(htrise_description, big_endian) + 4 &&
               description->struct_size <= kLargestStruct,
           "the htrise_description is NULL, or its struct_size is not sizeof(htrise_description)");
    htrise_description found = describe(codec::Chunk(bytes_from(chunk, size)));
    found.struct_size = description->struct_size;
    std::memset(description, 0, found.struct_size);
    std::memcpy(description, &found, std::min(found.struct_size, sizeof found));
  });
}

htrise_status htrise_unpack(const void *chunk, size_t size, const htrise_array *out, int32_t threads) {
  return guarded([&] { unpack(bytes_from(chunk, size), nullptr, values_from(out), threads_from(threads)); });
}

htrise_status htrise_unpack_box(const void *chunk, size_t size, const int64_t *start, const htrise_array *out,
                                int32_t threads) {
  return guarded([&] {
    const codec::Array values = values_from(out);
    expect(start != nullptr || values.shape.empty(), "the box's start is NULL");
    unpack(bytes_from(chunk, size), start, values, threads_from(threads));
  });
}

const char *htrise_last_error() { return last_error.data(); }

const char *htrise_status_name(int status) {
  constexpr std::array kNames{"success", "bad argument", "not a whole chunk", "out of memory", "internal error"};
  return static_cast<std::size_t>(status) < kNames.size() ? kNames[status] : "unknown status";
}

const char *htrise_version() { return HTRISE_VERSION; }
