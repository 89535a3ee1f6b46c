/* htrise: error-bounded compression of N-dimensional arrays, each to a self-contained chunk of bytes.
 *
 * The chunks are those of htrise.pack in Python. Any thread may call any function at any time. None throws, aborts or
 * depends on the caller's floating-point mode.
 *
 * Each struct starts with its own size, and 0 is the default of every other member, so a later release can add members:
 *
 *     htrise_options options = {.struct_size = sizeof options, .max_error = 0.05};
 */
#ifndef HTRISE_H
#define HTRISE_H

#include <stddef.h>
#include <stdint.h>

#define HTRISE_API __attribute__((visibility("default")))
#define HTRISE_MAX_AXES 30
#define HTRISE_HDF5_FILTER_ID 48210

#ifdef __cplusplus
extern "C" {
#endif

typedef enum htrise_status {
  HTRISE_OK = 0,
  HTRISE_BAD_ARGUMENT = 1,
  HTRISE_BAD_CHUNK = 2, /* cut, altered, or of a later format */
  HTRISE_NO_MEMORY = 3,
  HTRISE_INTERNAL_ERROR = 4
} htrise_status;

enum htrise_type {
  HTRISE_BOOL = 1, /* a byte that is 0 or 1 */
  HTRISE_INT8 = 2,
  HTRISE_UINT8 = 3,
  HTRISE_INT16 = 4,
  HTRISE_UINT16 = 5,
  HTRISE_INT32 = 6,
  HTRISE_UINT32 = 7,
  HTRISE_INT64 = 8,
  HTRISE_UINT64 = 9,
  HTRISE_FLOAT16 = 10,
  HTRISE_FLOAT32 = 11,
  HTRISE_FLOAT64 = 12,
  HTRISE_COMPLEX64 = 13, /* two floats */
  HTRISE_COMPLEX128 = 14
};

/* It changes the bytes and the time, never a bound. */
enum htrise_effort { HTRISE_BALANCED = 0, HTRISE_FAST = 1, HTRISE_SMALL = 2 };

/* Values that the caller owns. */
typedef struct htrise_array {
  size_t struct_size;
  void *data;             /* the value whose indices are all 0; packing only reads it */
  const int64_t *shape;   /* ndim sizes */
  const int64_t *strides; /* ndim distances in bytes, of any sign; NULL for C's order without gaps */
  int32_t ndim;           /* 0 to HTRISE_MAX_AXES */
  int32_t type;           /* an htrise_type */
  int32_t big_endian;     /* 1 if the values' bytes are in that order */
  int32_t reserved;       /* 0 */
} htrise_array;

/* A bound of 0 is not given. All that are given hold, after rounding to the array's type. With none, every bit is kept.
 * NaN, infinities and fill values keep their places, and the bounds are over the other values. */
typedef struct htrise_options {
  size_t struct_size;
  double max_error;      /* on each value */
  double rtol;           /* on the whole array, relative, in the Frobenius norm; below 1 */
  double range_error;    /* on each value, as a share of the array's range */
  double pointwise_rtol; /* each value x is within pointwise_rtol * max(|x|, pointwise_floor) */
  double pointwise_floor;
  const void *fill;     /* NULL, or one value in the array's type and byte order, which comes back exactly */
  int32_t unknown_fill; /* 1: so do 0, and the least and greatest values if they have at most three decimals */
  int32_t keep_sign;    /* 1: zeros stay zeros, and no value crosses zero */
  int32_t repeatable;   /* 1: errors do not add up if unpacked values are packed again; not for rtol or range_error */
  int32_t effort;       /* an htrise_effort */
  int32_t threads;      /* 0 or 1: the caller's thread alone */
  int32_t reserved;     /* 0 */
} htrise_options;

/* What a chunk states of itself. The bounds are as in htrise_options. */
typedef struct htrise_description {
  size_t struct_size;
  size_t size; /* of the whole chunk, in bytes */
  int64_t shape[HTRISE_MAX_AXES];
  double max_error, rtol, range_error, pointwise_rtol, pointwise_floor;
  int32_t keep_sign;
  int32_t ndim;
  int32_t type;
  int32_t big_endian;
} htrise_description;

/* The capacity that htrise_pack needs: at most 0.1% and 256 bytes more than the values take. `data` is not read. */
HTRISE_API htrise_status htrise_max_size(const htrise_array *array, const htrise_options *options, size_t *capacity);

/* Writes a chunk of `*size` bytes. The same values and options give the same bytes on any CPU and number of threads. */
HTRISE_API htrise_status htrise_pack(const htrise_array *array, const htrise_options *options, void *chunk,
                                     size_t capacity, size_t *size);

/* Reads only the chunk's header, so `size` may be less than the whole. Set `struct_size` first.
 * Members that a later htrise.h adds, and that this library does not know, become 0. */
HTRISE_API htrise_status htrise_describe(const void *chunk, size_t size, htrise_description *description);

/* Into an array of the chunk's type and shape, in any strides and byte order. Bytes after the chunk are ignored.
 * After a failure the array may be partly written. */
HTRISE_API htrise_status htrise_unpack(const void *chunk, size_t size, const htrise_array *out, int32_t threads);

/* The same for the box of out's shape whose first indices are `start`. Only the tiles that hold it are decoded. */
HTRISE_API htrise_status htrise_unpack_box(const void *chunk, size_t size, const int64_t *start,
                                           const htrise_array *out, int32_t threads);

/* Why the calling thread's last failed call failed. The text lasts until its next failure. */
HTRISE_API const char *htrise_last_error(void);

/* A few words for a status. */
HTRISE_API const char *htrise_status_name(int status);

/* Of the library, such as "0.1.0". */
HTRISE_API const char *htrise_version(void);

#ifdef __cplusplus
}
#endif

#endif
