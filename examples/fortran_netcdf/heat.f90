! A heat equation that writes netCDF through htrise's filter, one time step at a time, and then checks the file.
!
!   gfortran heat.f90 $(nf-config --fflags --flibs) -o heat
!   HDF5_PLUGIN_PATH=$(htrise plugin-path) ./heat
program heat
  use netcdf
  implicit none
  integer, parameter :: nx = 160, ny = 120, steps = 40
  ! The filter's id; then its version, no flags, and a max_error of 1 * 10**(-2).
  integer, parameter :: htrise = 48210, parameters(4) = [1, 0, 1, 2]
  real, parameter :: max_error = 0.01, land = -999
  real :: t(nx, ny), history(nx, ny, steps), back(nx, ny, steps)
  logical :: sea(nx, ny)
  integer :: file, dims(3), variable, step, i, j

  do concurrent(i=1:nx, j=1:ny)
    t(i, j) = 285 + 15*exp(-((i - 50)**2 + (j - 60)**2)/300.0) + 2*sin(0.2*i)*cos(0.15*j)
    sea(i, j) = (i - 120)**2 + (j - 40)**2 > 400
  end do

  call check(nf90_create("heat.nc", nf90_netcdf4, file))
  call check(nf90_def_dim(file, "x", nx, dims(1)))
  call check(nf90_def_dim(file, "y", ny, dims(2)))
  call check(nf90_def_dim(file, "time", nf90_unlimited, dims(3)))
  call check(nf90_def_var(file, "temperature", nf90_float, dims, variable, chunksizes=[nx, ny, 16]))
  call check(nf90_def_var_filter(file, variable, htrise, size(parameters), parameters))
  call check(nf90_put_att(file, variable, "_FillValue", land))
  call check(nf90_put_att(file, variable, "units", "K"))
  call check(nf90_enddef(file))

  do step = 1, steps
    t = t + 0.2*(cshift(t, 1, 1) + cshift(t, -1, 1) + cshift(t, 1, 2) + cshift(t, -1, 2) - 4*t)
    history(:, :, step) = merge(t, land, sea)
    call check(nf90_put_var(file, variable, history(:, :, step), start=[1, 1, step]))
    call check(nf90_sync(file))  ! packs the chunk again, which adds no error
  end do
  call check(nf90_close(file))

  call check(nf90_open("heat.nc", nf90_nowrite, file))
  call check(nf90_get_var(file, variable, back))
  call check(nf90_close(file))
  print '(a, es9.2)', "the largest error in heat.nc is", maxval(abs(back - history))
  if (any(abs(back - history) > max_error)) error stop "a value is outside the bound"
  if (any(back == land .neqv. history == land)) error stop "the land has moved"

contains

  subroutine check(status)
    integer, intent(in) :: status
    if (status /= nf90_noerr) error stop trim(nf90_strerror(status))
  end subroutine

end program
