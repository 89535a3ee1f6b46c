! The Fortran module, on whole arrays, sections and any rank. It leaves a chunk in sections.htc for Python to read.
program sections
  use, intrinsic :: iso_c_binding
  use htrise
  implicit none
  type :: particle
    real(c_double) :: x, mass
    integer :: id
  end type
  real(c_float), allocatable :: u(:, :, :), back(:, :, :)
  real(c_float) :: dense(20, 12, 7), box(3, 2, 1), none(0, 4), many(2, 1, 1, 1, 1, 1, 1, 3, 1, 1, 1, 1, 1, 1, 2)
  real(c_double) :: scalar, wrong(20, 12, 7), masses(50)
  type(particle) :: particles(50)
  integer(c_int8_t), allocatable :: chunk(:), other(:)
  integer(c_int64_t), allocatable :: extents(:)
  type(htrise_options) :: bounds
  integer :: i, j, k, status, unit

  allocate (u(-1:22, 0:13, 7))
  do concurrent(i=-1:22, j=0:13, k=1:7)
    u(i, j, k) = i + 100*j + 10000*k + 0.3*sin(real(i*j*k))
  end do

  call htrise_pack(u(1:20, 1:12, :), chunk, htrise_options(max_error=0.05d0))
  dense = u(1:20, 1:12, :)
  call htrise_pack(dense, other, htrise_options(max_error=0.05d0, threads=2))
  call expect(all(chunk == other), "a section packs as its copy does")
  open (newunit=unit, file="sections.htc", access="stream", status="replace")
  write (unit) chunk
  close (unit)

  call htrise_describe(chunk, extents, k, bounds)
  call expect(all(extents == [20, 12, 7]) .and. k == c_float, "the shape and the kind")
  call expect(abs(bounds%max_error - 0.05d0) + bounds%rtol <= 0, "the bounds")

  allocate (back, mold=u)
  back = -1
  call htrise_unpack(chunk, back(1:20, 1:12, :))
  call expect(maxval(abs(back(1:20, 1:12, :) - dense)) <= 0.05d0, "the bound holds")
  call expect(count(back < 0) == size(back) - size(dense), "ghost cells are left alone")
  call htrise_unpack(chunk, box, start=[18, 2, 7], threads=2)
  call expect(maxval(abs(box - back(18:20, 2:3, 7:7))) <= 0, "a box")

  call htrise_pack(u, chunk, htrise_options())
  call htrise_unpack(chunk, back)
  call expect(maxval(abs(back - u)) <= 0, "an array with lower bounds of its own, losslessly")
  call htrise_pack(u(20:2:-3, 5, 7:1:-1), chunk, htrise_options())
  call htrise_unpack(chunk, back(1:7, 1:7, 1))
  call expect(maxval(abs(back(1:7, 1:7, 1) - u(20:2:-3, 5, 7:1:-1))) <= 0, "backward strides")

  call htrise_pack(2*dense, chunk, htrise_options())
  call htrise_unpack(chunk, back(1:20, 1:12, :))
  call expect(maxval(abs(back(1:20, 1:12, :) - 2*dense)) <= 0, "an expression")
  call htrise_pack(transpose(dense(:, :, 2)), chunk, htrise_options())
  call htrise_unpack(chunk, dense(1:12, 1:10, 1), start=[1, 11])
  call expect(maxval(abs(dense(1:12, 1:10, 1) - transpose(u(11:20, 1:12, 2)))) <= 0, "a transpose")

  particles = [(particle(i, sqrt(real(i, c_double)), i), i=1, 50)]
  particles(9)%mass = -999.9d0
  call htrise_pack(particles%mass, chunk, htrise_options(range_error=1d-3, keep_sign=.true.), fill=-999.9d0)
  call htrise_unpack(chunk, masses)
  call expect(maxval(abs(masses - particles%mass)) <= 0.0061d0 .and. abs(masses(9) + 999.9d0) <= 0, "a fill value")

  many = reshape([(real(i), i=1, 12)], shape(many))
  call htrise_pack(many(:, :, :, :, :, :, :, 3:1:-1, :, :, :, :, :, :, :), chunk, htrise_options())
  call htrise_unpack(chunk, many)
  call expect(all(nint(pack(many, .true.)) == [5, 6, 3, 4, 1, 2, 11, 12, 9, 10, 7, 8]), "rank 15")
  call htrise_pack(2.5d0, chunk, htrise_options())
  call htrise_unpack(chunk, scalar)
  call expect(abs(scalar - 2.5d0) <= 0, "rank 0")
  call htrise_pack(none, chunk, htrise_options(rtol=0.1d0))
  call htrise_unpack(chunk, none)

  call htrise_unpack(other, wrong, status=status)
  call expect(status == htrise_bad_argument .and. index(htrise_last_error(), "type") > 0, "another kind is refused")
  call htrise_unpack(other(:size(other) - 1), dense, status=status)
  call expect(status == htrise_bad_chunk, "a cut chunk is refused")
  call htrise_pack(u, chunk, htrise_options(rtol=2d0), status=status)
  call expect(status == htrise_bad_argument .and. .not. allocated(chunk), "a bad bound is refused")

contains

  subroutine expect(holds, what)
    logical, intent(in) :: holds
    character(*), intent(in) :: what
    if (.not. holds) error stop what
  end subroutine

end program
