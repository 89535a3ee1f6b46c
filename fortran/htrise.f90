! htrise for Fortran 2018: error-bounded compression of real arrays of any rank. It wraps htrise.h.
!
! Arrays and their sections are used where they lie, without a copy. A chunk lists its axes in C's order, so
! u(nx, ny, nz) has the shape (nz, ny, nx) in C and Python. This module reverses them both ways.
module htrise
  use, intrinsic :: iso_c_binding
  implicit none
  private
  public :: htrise_options, htrise_pack, htrise_unpack, htrise_describe, htrise_last_error

  integer, parameter, public :: htrise_ok = 0, htrise_bad_argument = 1, htrise_bad_chunk = 2, htrise_no_memory = 3, &
                                htrise_internal_error = 4
  integer, parameter, public :: htrise_balanced = 0, htrise_fast = 1, htrise_small = 2
  integer, parameter, public :: htrise_hdf5_filter_id = 48210
  integer(c_int32_t), parameter :: float32 = 11, float64 = 12
  integer, parameter :: max_axes = 30

  ! As in htrise.h: a bound of 0 is not given, and with none every bit is kept.
  type :: htrise_options
    real(c_double) :: max_error = 0, rtol = 0, range_error = 0, pointwise_rtol = 0, pointwise_floor = 0
    logical :: keep_sign = .false., repeatable = .false.
    integer :: effort = htrise_balanced, threads = 1
  end type

  type, bind(c) :: c_array
    integer(c_size_t) :: struct_size
    type(c_ptr) :: data, shape, strides
    integer(c_int32_t) :: ndim, type, big_endian = 0, reserved = 0
  end type

  type, bind(c) :: c_options
    integer(c_size_t) :: struct_size
    real(c_double) :: max_error, rtol, range_error, pointwise_rtol, pointwise_floor
    type(c_ptr) :: fill
    integer(c_int32_t) :: unknown_fill, keep_sign, repeatable, effort, threads, reserved = 0
  end type

  type, bind(c) :: c_description
    integer(c_size_t) :: struct_size, size
    integer(c_int64_t) :: shape(max_axes)
    real(c_double) :: max_error, rtol, range_error, pointwise_rtol, pointwise_floor
    integer(c_int32_t) :: keep_sign, ndim, type, big_endian
  end type

  ! Where an array's values are. The axes are in C's order, and the strides in bytes.
  type :: layout
    type(c_ptr) :: data = c_null_ptr
    integer(c_int32_t) :: type, ndim
    integer(c_int64_t) :: shape(max_axes) = 0, strides(max_axes) = 0
  end type

  ! call htrise_pack(values, chunk, options [, fill] [, status]) allocates `chunk` to its exact size.
  ! Without `status`, these calls stop the program on a failure, and say why.
  interface htrise_pack
    module procedure pack_floats, pack_doubles
  end interface

  ! call htrise_unpack(chunk, values [, start] [, threads] [, status]) fills an array of the chunk's kind and shape; or,
  ! with `start`, takes the box of that array's shape from there. Indices count from 1.
  interface htrise_unpack
    module procedure unpack_floats, unpack_doubles
  end interface

  interface
    integer(c_int) function c_max_size(array, options, capacity) bind(c, name="htrise_max_size")
      import
      type(c_array), intent(in) :: array
      type(c_options), intent(in) :: options
      integer(c_size_t), intent(out) :: capacity
    end function

    integer(c_int) function c_pack(array, options, chunk, capacity, size) bind(c, name="htrise_pack")
      import
      type(c_array), intent(in) :: array
      type(c_options), intent(in) :: options
      integer(c_int8_t), intent(out) :: chunk(*)
      integer(c_size_t), value :: capacity
      integer(c_size_t), intent(out) :: size
    end function

    integer(c_int) function c_describe(chunk, size, description) bind(c, name="htrise_describe")
      import
      integer(c_int8_t), intent(in) :: chunk(*)
      integer(c_size_t), value :: size
      type(c_description), intent(inout) :: description
    end function

    integer(c_int) function c_unpack(chunk, size, array, threads) bind(c, name="htrise_unpack")
      import
      integer(c_int8_t), intent(in) :: chunk(*)
      integer(c_size_t), value :: size
      type(c_array), intent(in) :: array
      integer(c_int32_t), value :: threads
    end function

    integer(c_int) function c_unpack_box(chunk, size, start, array, threads) bind(c, name="htrise_unpack_box")
      import
      integer(c_int8_t), intent(in) :: chunk(*)
      integer(c_size_t), value :: size
      integer(c_int64_t), intent(in) :: start(*)
      type(c_array), intent(in) :: array
      integer(c_int32_t), value :: threads
    end function

    type(c_ptr) function c_last_error() bind(c, name="htrise_last_error")
      import
    end function

    integer(c_size_t) function c_length(text) bind(c, name="strlen")
      import
      type(c_ptr), value :: text
    end function
  end interface

contains

  subroutine pack_floats(values, chunk, options, fill, status)
    real(c_float), target, intent(in) :: values(..)
    integer(c_int8_t), allocatable, intent(out) :: chunk(:)
    type(htrise_options), intent(in) :: options
    real(c_float), optional, target, intent(in) :: fill
    integer, optional, intent(out) :: status
    call finish(pack_layout(float_layout(values), chunk, options, fill), status)
  end subroutine

  subroutine pack_doubles(values, chunk, options, fill, status)
    real(c_double), target, intent(in) :: values(..)
    integer(c_int8_t), allocatable, intent(out) :: chunk(:)
    type(htrise_options), intent(in) :: options
    real(c_double), optional, target, intent(in) :: fill
    integer, optional, intent(out) :: status
    call finish(pack_layout(double_layout(values), chunk, options, fill), status)
  end subroutine

  subroutine unpack_floats(chunk, values, start, threads, status)
    integer(c_int8_t), contiguous, intent(in) :: chunk(:)
    real(c_float), target, intent(inout) :: values(..)
    integer, optional, intent(in) :: start(rank(values)), threads
    integer, optional, intent(out) :: status
    call finish(unpack_layout(chunk, float_layout(values), start, threads), status)
  end subroutine

  subroutine unpack_doubles(chunk, values, start, threads, status)
    integer(c_int8_t), contiguous, intent(in) :: chunk(:)
    real(c_double), target, intent(inout) :: values(..)
    integer, optional, intent(in) :: start(rank(values)), threads
    integer, optional, intent(out) :: status
    call finish(unpack_layout(chunk, double_layout(values), start, threads), status)
  end subroutine

  ! A chunk's shape; its kind, which is c_float, c_double, or 0 for another type; and its bounds.
  subroutine htrise_describe(chunk, shape, kind, bounds, status)
    integer(c_int8_t), contiguous, intent(in) :: chunk(:)
    integer(c_int64_t), allocatable, intent(out) :: shape(:)
    integer, optional, intent(out) :: kind
    type(htrise_options), optional, intent(out) :: bounds
    integer, optional, intent(out) :: status
    type(c_description) :: found
    integer :: code
    found%struct_size = c_sizeof(found)
    code = c_describe(chunk, size(chunk, kind=c_size_t), found)
    call finish(code, status)
    if (code /= htrise_ok) return
    shape = found%shape(found%ndim:1:-1)
    if (present(kind)) kind = merge(c_float, merge(c_double, 0, found%type == float64), found%type == float32)
    if (present(bounds)) bounds = htrise_options(found%max_error, found%rtol, found%range_error, found%pointwise_rtol, &
                                                 found%pointwise_floor, found%keep_sign /= 0)
  end subroutine

  ! Why the calling thread's last failed call failed.
  function htrise_last_error() result(message)
    character(:), allocatable :: message
    character(kind=c_char), pointer :: letters(:)
    call c_f_pointer(c_last_error(), letters, [c_length(c_last_error())])
    allocate (character(size(letters)) :: message)
    message = transfer(letters, message)
  end function

  subroutine finish(code, status)
    integer, intent(in) :: code
    integer, optional, intent(out) :: status
    if (present(status)) then
      status = code
    else if (code /= htrise_ok) then
      error stop "htrise: "//htrise_last_error()
    end if
  end subroutine

  integer function pack_layout(place, chunk, options, fill) result(code)
    type(layout), target, intent(in) :: place
    integer(c_int8_t), allocatable, intent(out) :: chunk(:)
    type(htrise_options), intent(in) :: options
    type(*), optional, target, intent(in) :: fill
    type(c_options) :: asked
    integer(c_int8_t), allocatable :: room(:)
    integer(c_size_t) :: capacity, used
    asked = c_options(c_sizeof(asked), options%max_error, options%rtol, options%range_error, options%pointwise_rtol, &
                      options%pointwise_floor, c_null_ptr, 0, merge(1, 0, options%keep_sign), &
                      merge(1, 0, options%repeatable), options%effort, options%threads)
    if (present(fill)) asked%fill = c_loc(fill)
    code = c_max_size(array_at(place), asked, capacity)
    if (code /= htrise_ok) return
    allocate (room(capacity), stat=code)
    if (code == 0) then
      code = c_pack(array_at(place), asked, room, capacity, used)
      if (code /= htrise_ok) return
      allocate (chunk, source=room(:used), stat=code)
    end if
    if (code /= 0) code = htrise_no_memory
  end function

  integer function unpack_layout(chunk, place, start, threads) result(code)
    integer(c_int8_t), contiguous, intent(in) :: chunk(:)
    type(layout), target, intent(in) :: place
    integer, optional, intent(in) :: start(place%ndim), threads
    integer(c_int32_t) :: count
    count = 1
    if (present(threads)) count = threads
    if (present(start)) then
      code = c_unpack_box(chunk, size(chunk, kind=c_size_t), start(place%ndim:1:-1) - 1_c_int64_t, array_at(place), count)
    else
      code = c_unpack(chunk, size(chunk, kind=c_size_t), array_at(place), count)
    end if
  end function

  type(c_array) function array_at(place) result(array)
    type(layout), target, intent(in) :: place
    array = c_array(c_sizeof(array), place%data, c_loc(place%shape), c_loc(place%strides), place%ndim, place%type)
  end function

  ! iso_c_binding does not tell strides, so each is the distance from the first value to the second along its axis.
  type(layout) function float_layout(values) result(place)
    real(c_float), target, intent(in) :: values(..)
    integer :: axis
    place = layout_of(float32, shape(values, c_int64_t))
    if (size(values, kind=c_int64_t) == 0) return
    place%data = float_address(values, second_along(0, place))
    do axis = 1, place%ndim
      place%strides(axis) = distance(place%data, float_address(values, second_along(axis, place)))
    end do
  end function

  type(layout) function double_layout(values) result(place)
    real(c_double), target, intent(in) :: values(..)
    integer :: axis
    place = layout_of(float64, shape(values, c_int64_t))
    if (size(values, kind=c_int64_t) == 0) return
    place%data = double_address(values, second_along(0, place))
    do axis = 1, place%ndim
      place%strides(axis) = distance(place%data, double_address(values, second_along(axis, place)))
    end do
  end function

  type(layout) function layout_of(type, sizes) result(place)
    integer(c_int32_t), intent(in) :: type
    integer(c_int64_t), intent(in) :: sizes(:)
    place%type = type
    place%ndim = size(sizes)
    place%shape(:size(sizes)) = sizes(size(sizes):1:-1)
  end function

  ! From the first value to the second along one of C's axes. All 0, if there is no second or `axis` is 0.
  function second_along(axis, place) result(offsets)
    integer, intent(in) :: axis
    type(layout), intent(in) :: place
    integer(c_int64_t) :: offsets(place%ndim)
    offsets = 0
    if (axis > 0) offsets(place%ndim + 1 - axis) = min(place%shape(axis) - 1, 1_c_int64_t)
  end function

  integer(c_int64_t) function distance(from, to)
    type(c_ptr), intent(in) :: from, to
    distance = transfer(to, 0_c_intptr_t) - transfer(from, 0_c_intptr_t)
  end function

  ! The lower bounds should be 1, but gfortran 12 leaves them 0 for an expression's result.
  function float_address(values, offsets) result(address)
    real(c_float), target, intent(in) :: values(..)
    integer(c_int64_t), intent(in) :: offsets(:)
    type(c_ptr) :: address
    integer(c_int64_t) :: i(size(offsets))
    select rank (values)
    rank (0); address = c_loc(values)
    rank (1); i = offsets + lbound(values); address = c_loc(values(i(1)))
    rank (2); i = offsets + lbound(values); address = c_loc(values(i(1),i(2)))
    rank (3); i = offsets + lbound(values); address = c_loc(values(i(1),i(2),i(3)))
    rank (4); i = offsets + lbound(values); address = c_loc(values(i(1),i(2),i(3),i(4)))
    rank (5); i = offsets + lbound(values); address = c_loc(values(i(1),i(2),i(3),i(4),i(5)))
    rank (6); i = offsets + lbound(values); address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6)))
    rank (7); i = offsets + lbound(values); address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6),i(7)))
    rank (8); i = offsets + lbound(values); address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6),i(7),i(8)))
    rank (9); i = offsets + lbound(values); address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6),i(7),i(8),i(9)))
    rank (10); i = offsets + lbound(values); address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6),i(7),i(8),i(9),i(10)))
    rank (11); i = offsets + lbound(values)
      address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6),i(7),i(8),i(9),i(10),i(11)))
    rank (12); i = offsets + lbound(values)
      address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6),i(7),i(8),i(9),i(10),i(11),i(12)))
    rank (13); i = offsets + lbound(values)
      address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6),i(7),i(8),i(9),i(10),i(11),i(12),i(13)))
    rank (14); i = offsets + lbound(values)
      address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6),i(7),i(8),i(9),i(10),i(11),i(12),i(13),i(14)))
    rank (15); i = offsets + lbound(values)
      address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6),i(7),i(8),i(9),i(10),i(11),i(12),i(13),i(14),i(15)))
    end select
  end function

  function double_address(values, offsets) result(address)
    real(c_double), target, intent(in) :: values(..)
    integer(c_int64_t), intent(in) :: offsets(:)
    type(c_ptr) :: address
    integer(c_int64_t) :: i(size(offsets))
    select rank (values)
    rank (0); address = c_loc(values)
    rank (1); i = offsets + lbound(values); address = c_loc(values(i(1)))
    rank (2); i = offsets + lbound(values); address = c_loc(values(i(1),i(2)))
    rank (3); i = offsets + lbound(values); address = c_loc(values(i(1),i(2),i(3)))
    rank (4); i = offsets + lbound(values); address = c_loc(values(i(1),i(2),i(3),i(4)))
    rank (5); i = offsets + lbound(values); address = c_loc(values(i(1),i(2),i(3),i(4),i(5)))
    rank (6); i = offsets + lbound(values); address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6)))
    rank (7); i = offsets + lbound(values); address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6),i(7)))
    rank (8); i = offsets + lbound(values); address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6),i(7),i(8)))
    rank (9); i = offsets + lbound(values); address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6),i(7),i(8),i(9)))
    rank (10); i = offsets + lbound(values); address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6),i(7),i(8),i(9),i(10)))
    rank (11); i = offsets + lbound(values)
      address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6),i(7),i(8),i(9),i(10),i(11)))
    rank (12); i = offsets + lbound(values)
      address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6),i(7),i(8),i(9),i(10),i(11),i(12)))
    rank (13); i = offsets + lbound(values)
      address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6),i(7),i(8),i(9),i(10),i(11),i(12),i(13)))
    rank (14); i = offsets + lbound(values)
      address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6),i(7),i(8),i(9),i(10),i(11),i(12),i(13),i(14)))
    rank (15); i = offsets + lbound(values)
      address = c_loc(values(i(1),i(2),i(3),i(4),i(5),i(6),i(7),i(8),i(9),i(10),i(11),i(12),i(13),i(14),i(15)))
    end select
  end function

end module
