/* A wave equation under MPI. All processes write one file with parallel HDF5 and htrise's filter, and then check it.
 *
 *   h5pcc -shlib wave.c -lm -o wave
 *   HDF5_PLUGIN_PATH=$(htrise plugin-path) mpiexec -n 3 ./wave
 */
#include <hdf5.h>
#include <math.h>
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { NY = 150, NX = 200, STEPS = 12, HTRISE = 48210 };
/* The filter's version, no flags, and a max_error of 1 * 10^-4. */
static const unsigned parameters[] = {1, 0, 1, 4};
static const double max_error = 1e-4;

/* HDF5 has printed the cause by then. */
static hid_t check(hid_t result) {
  if (result < 0) {
    MPI_Abort(MPI_COMM_WORLD, 1);
  }
  return result;
}

/* Both have a row of ghost cells on either side. `before` becomes the step after `now`. */
static void advance(double (*now)[NX], double (*before)[NX], int rows, int rank, int size) {
  const int up = (rank + size - 1) % size, down = (rank + 1) % size;
  MPI_Sendrecv(now[1], NX, MPI_DOUBLE, up, 0, now[rows + 1], NX, MPI_DOUBLE, down, 0, MPI_COMM_WORLD,
               MPI_STATUS_IGNORE);
  MPI_Sendrecv(now[rows], NX, MPI_DOUBLE, down, 1, now[0], NX, MPI_DOUBLE, up, 1, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
  for (int y = 1; y <= rows; ++y) {
    for (int x = 0; x < NX; ++x) {
      const double around = now[y - 1][x] + now[y + 1][x] + now[y][(x + NX - 1) % NX] + now[y][(x + 1) % NX];
      before[y][x] = 2 * now[y][x] - before[y][x] + 0.4 * (around - 4 * now[y][x]);
    }
  }
}

int main(int argc, char **argv) {
  int rank, size;
  MPI_Init(&argc, &argv);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &size);
  const int first = NY * rank / size, rows = NY * (rank + 1) / size - first;
  double (*u)[rows + 2][NX] = calloc(STEPS + 1, sizeof *u); /* every step is kept, for the check */
  for (int y = 1; y <= rows; ++y) {
    for (int x = 0; x < NX; ++x) {
      u[0][y][x] = exp(-(pow(first + y - 70, 2) + pow(x - 90, 2)) / 200);
    }
  }

  /* A chunk need not match a process's rows, nor one time step: the bound holds after any pattern of writes. */
  const hsize_t shape[] = {STEPS, NY, NX}, chunk[] = {4, 64, NX}, own[] = {1, rows, NX};
  const hid_t access = H5Pcreate(H5P_FILE_ACCESS), creation = H5Pcreate(H5P_DATASET_CREATE);
  const hid_t transfer = H5Pcreate(H5P_DATASET_XFER);
  check(H5Pset_fapl_mpio(access, MPI_COMM_WORLD, MPI_INFO_NULL));
  check(H5Pset_chunk(creation, 3, chunk));
  check(H5Pset_filter(creation, HTRISE, H5Z_FLAG_MANDATORY, 4, parameters));
  check(H5Pset_dxpl_mpio(transfer, H5FD_MPIO_COLLECTIVE)); /* which every filter needs */
  const hid_t in_file = H5Screate_simple(3, shape, NULL), in_memory = H5Screate_simple(3, own, NULL);
  hid_t file = check(H5Fcreate("wave.h5", H5F_ACC_TRUNC, H5P_DEFAULT, access));
  hid_t dataset = check(H5Dcreate2(file, "u", H5T_NATIVE_DOUBLE, in_file, H5P_DEFAULT, creation, H5P_DEFAULT));

  for (int step = 0; step < STEPS; ++step) {
    check(H5Sselect_hyperslab(in_file, H5S_SELECT_SET, (hsize_t[]){step, first, 0}, NULL, own, NULL));
    check(H5Dwrite(dataset, H5T_NATIVE_DOUBLE, in_memory, in_file, transfer, u[step][1]));
    memcpy(u[step + 1], u[step > 0 ? step - 1 : 0], sizeof *u);
    advance(u[step], u[step + 1], rows, rank, size);
  }
  check(H5Dclose(dataset));
  check(H5Fclose(file));

  file = check(H5Fopen("wave.h5", H5F_ACC_RDONLY, access));
  dataset = check(H5Dopen2(file, "u", H5P_DEFAULT));
  double (*back)[NX] = u[STEPS], error = 0;
  for (int step = 0; step < STEPS; ++step) {
    check(H5Sselect_hyperslab(in_file, H5S_SELECT_SET, (hsize_t[]){step, first, 0}, NULL, own, NULL));
    check(H5Dread(dataset, H5T_NATIVE_DOUBLE, in_memory, in_file, transfer, back));
    for (int y = 0; y < rows; ++y) {
      for (int x = 0; x < NX; ++x) {
        error = fmax(error, fabs(back[y][x] - u[step][y + 1][x]));
      }
    }
  }
  MPI_Allreduce(MPI_IN_PLACE, &error, 1, MPI_DOUBLE, MPI_MAX, MPI_COMM_WORLD);
  if (rank == 0) {
    printf("wave.h5: ratio %.1f, largest error %.2e\n", 8.0 * STEPS * NY * NX / H5Dget_storage_size(dataset), error);
  }
  check(H5Dclose(dataset));
  check(H5Fclose(file));
  free(u);
  MPI_Finalize();
  return error <= max_error ? 0 : 1;
}
