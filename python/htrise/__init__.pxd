from htrise cimport kernels
