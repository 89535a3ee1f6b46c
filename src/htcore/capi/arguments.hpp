// From the structs of htrise.h to the codec's. All throw std::invalid_argument.
#pragma once

#include "htcore/codec/options.hpp"
#include "htrise.h"

#include <string>

namespace htcore::capi {

constexpr std::size_t kLargestStruct = 4096; // a larger struct_size was never set

inline void expect(bool condition, const char *fault) {
  if (!condition) {
    throw std::invalid_argument(fault);
  }
}

// Its `data` may still be null.
codec::Array array_from(const htrise_array *given);
codec::Options options_from(const htrise_options *given, const codec::Array &array);
int threads_from(std::int32_t given);

} // namespace htcore::capi
