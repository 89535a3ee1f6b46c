// Compiles only if host.hpp agrees with the system's HDF5.
#include "host.hpp"

#include <hdf5.h>
#include <type_traits>

namespace htrise::hdf5 {

static_assert(std::is_same_v<Id, hid_t> && sizeof(hsize_t) == 8);
static_assert(sizeof(FilterClass) == sizeof(H5Z_class2_t));
static_assert(offsetof(FilterClass, set_local) == offsetof(H5Z_class2_t, set_local));
static_assert(std::is_same_v<decltype(FilterClass::set_local), H5Z_set_local_func_t>);
static_assert(std::is_same_v<decltype(FilterClass::filter), H5Z_func_t>);
static_assert(kFilterClassVersion == H5Z_CLASS_T_VERS && kFilterPlugin == H5PL_TYPE_FILTER);
static_assert(kMostAxes == H5S_MAX_RANK && kReverse == H5Z_FLAG_REVERSE && kDefaultStack == H5E_DEFAULT);
static_assert(kInteger == H5T_INTEGER && kFloat == H5T_FLOAT && kCompound == H5T_COMPOUND && kEnum == H5T_ENUM);
static_assert(kLittleEndian == H5T_ORDER_LE && kBigEndian == H5T_ORDER_BE && kUnsigned == H5T_SGN_NONE);
static_assert(kFillNever == H5D_FILL_TIME_NEVER && kFillUndefined == H5D_FILL_VALUE_UNDEFINED);
#if H5_VERS_MAJOR >= 2
static_assert(kComplex == H5T_COMPLEX);
#endif

} // namespace htrise::hdf5
