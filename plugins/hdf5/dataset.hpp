// Asks HDF5 about a dataset that is being created.
#pragma once

#include "host.hpp"
#include "parameters.hpp"

namespace htrise::hdf5 {

// From its creation properties and its type. Throws for a type that a chunk cannot hold.
Dataset describe_dataset(const Host &host, Id properties, Id type);

} // namespace htrise::hdf5
