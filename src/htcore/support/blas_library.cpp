#include "htcore/support/blas_library.hpp"

#include "htcore/support/blas.hpp"

#include <array>
#include <condition_variable>
#include <dlfcn.h>
#include <mutex>
#include <new>
#include <pthread.h>
#include <stdexcept>
#include <string>
#include <vector>

#ifndef HTCORE_BUNDLED_BLAS
#define HTCORE_DECLARE(name) void s##name##_(), d##name##_();
extern "C" {
HTCORE_BLAS_ROUTINES(HTCORE_DECLARE)
}
#endif

namespace htcore::blas {
namespace {

constexpr int kMostCallers = 64;

struct Library {
  std::vector<std::array<void *, 2>> routines;
  std::string description;
  // Null unless the library is shared with others and has a thread count to restore.
  int (*get_threads)() = nullptr;
  void (*set_threads)(int) = nullptr;
};

template <class Function> Function *find(void *handle, const char *name) {
  return reinterpret_cast<Function *>(dlsym(handle, name));
}

std::string file_of(const void *symbol) {
  Dl_info info{};
  return dladdr(symbol, &info) != 0 ? info.dli_fname : "";
}

#ifdef HTCORE_BUNDLED_BLAS

Library find_library() {
  // Local and deep, so that neither we nor NumPy and SciPy bind to the other's OpenBLAS.
#if defined(RTLD_DEEPBIND) && !defined(HTCORE_SANITIZE)
  constexpr int kFlags = RTLD_NOW | RTLD_LOCAL | RTLD_DEEPBIND;
#else
  constexpr int kFlags = RTLD_NOW | RTLD_LOCAL;
#endif
  const std::string self = file_of(reinterpret_cast<const void *>(&find_library));
  const std::string path = self.substr(0, self.rfind('/') + 1) + HTCORE_BUNDLED_BLAS;
  void *handle = dlopen(path.c_str(), kFlags);
  if (handle == nullptr) {
    throw std::runtime_error(std::string("cannot load the bundled BLAS; reinstall htrise: ") + dlerror());
  }
  const auto need = [&](const char *name) {
    void *symbol = dlsym(handle, name);
    if (symbol == nullptr) {
      throw std::runtime_error(path + " lacks " + name + "; reinstall htrise");
    }
    return symbol;
  };
  Library library;
#define HTCORE_FIND(name) {need("scipy_s" #name "_"), need("scipy_d" #name "_")},
  library.routines = {HTCORE_BLAS_ROUTINES(HTCORE_FIND)};
  reinterpret_cast<void (*)(int)>(need("scipy_openblas_set_num_threads"))(1);
  library.description = std::string("bundled ") + reinterpret_cast<char *(*)()>(need("scipy_openblas_get_config"))();
  return library;
}

#else

Library find_library() {
  Library library;
#define HTCORE_FIND(name) {reinterpret_cast<void *>(&s##name##_), reinterpret_cast<void *>(&d##name##_)},
  library.routines = {HTCORE_BLAS_ROUTINES(HTCORE_FIND)};
  const std::string path = file_of(library.routines[0][0]);
  library.description = "system " + path;
  void *handle = dlopen(path.c_str(), RTLD_NOW | RTLD_NOLOAD);
  constexpr std::array<std::array<const char *, 2>, 2> kControls{
      {{"openblas_get_num_threads", "openblas_set_num_threads"}, {"MKL_Get_Max_Threads", "MKL_Set_Num_Threads"}}};
  for (const auto &[get, set] : kControls) {
    if (handle != nullptr && library.get_threads == nullptr && dlsym(handle, set) != nullptr) {
      library.get_threads = find<int()>(handle, get);
      library.set_threads = find<void(int)>(handle, set);
    }
  }
  return library;
}

#endif

struct Gate {
  std::mutex mutex;
  std::condition_variable vacancy;
  int callers = 0;
  int saved_threads = 1;
  void (*restore_threads)(int) = nullptr;
};

Gate *gate = nullptr; // never deleted, since threads may outlive main

void rebuild() { gate = new Gate; }

// A child forked in the middle of a call would inherit OpenBLAS's locks, so fork waits for the calls to end.
void hold_gate() {
  std::unique_lock lock(gate->mutex);
  gate->vacancy.wait(lock, [] { return gate->callers == 0; });
  static_cast<void>(lock.release());
}

__attribute__((constructor)) void start() {
  rebuild();
  pthread_atfork(hold_gate, [] { gate->mutex.unlock(); }, rebuild);
}

const Library &library() {
  static const Library *const loaded = new Library(find_library());
  return *loaded;
}

} // namespace

void load() { library(); }

std::string describe() { return library().description; }

void *address(Routine routine, bool double_precision) {
  return library().routines[static_cast<int>(routine)][double_precision ? 1 : 0];
}

Turn::Turn() {
  std::unique_lock lock(gate->mutex);
  gate->vacancy.wait(lock, [] { return gate->callers < kMostCallers; });
  if (gate->callers++ == 0 && library().get_threads != nullptr) {
    gate->saved_threads = library().get_threads();
    gate->restore_threads = library().set_threads;
    library().set_threads(1);
  }
}

Turn::~Turn() {
  const std::scoped_lock lock(gate->mutex);
  if (--gate->callers == 0 && gate->restore_threads != nullptr) {
    gate->restore_threads(gate->saved_threads);
  }
  gate->vacancy.notify_all();
}

} // namespace htcore::blas
