#include "host.hpp"

#include <cstdio>
#include <dlfcn.h>

namespace htrise::hdf5 {

Host::Host(const void *caller) noexcept {
  Dl_info place{};
  library_ = dladdr(caller, &place) != 0 ? dlopen(place.dli_fname, RTLD_LAZY | RTLD_NOLOAD) : nullptr;
  if (library_ == nullptr) {
    library_ = dlopen(nullptr, RTLD_LAZY); // HDF5 is linked into the program itself
  }
}

Host::~Host() { dlclose(library_); }

void *Host::symbol(const char *name) const {
  void *found = dlsym(library_, name);
  if (found == nullptr) {
    throw std::runtime_error("this program does not export " + std::string(name) +
                             "; link it with the shared HDF5 (h5cc -shlib)");
  }
  return found;
}

void Host::report(const char *callback, const char *message) const noexcept {
  std::fprintf(stderr, "htrise: %s\n", message);
  void *push = dlsym(library_, "H5Epush2");
  // A program that is linked with HDF5 may hold the live copies of its variables.
  void *scope = push == dlsym(RTLD_DEFAULT, "H5Epush2") ? RTLD_DEFAULT : library_;
  const auto *errors = static_cast<const Id *>(dlsym(scope, "H5E_ERR_CLS_g"));
  const auto *major = static_cast<const Id *>(dlsym(scope, "H5E_PLINE_g"));
  const auto *minor = static_cast<const Id *>(dlsym(scope, "H5E_CANTFILTER_g"));
  if (push == nullptr || errors == nullptr || major == nullptr || minor == nullptr) {
    return;
  }
  // Later releases pause the stack while a filter runs, and drop what it pushes. The public H5Epause_stack would clear
  // the stack, so this takes the library's own pair of functions, where it has them.
  const auto is_paused = reinterpret_cast<int (*)(Id, bool *)>(dlsym(library_, "H5Eis_paused"));
  const auto resume = reinterpret_cast<void (*)()>(dlsym(library_, "H5E_resume_stack"));
  const auto pause = reinterpret_cast<void (*)()>(dlsym(library_, "H5E_pause_stack"));
  bool paused = false;
  if (is_paused != nullptr && resume != nullptr && pause != nullptr) {
    is_paused(kDefaultStack, &paused);
  }
  using Push = int (*)(Id, const char *, const char *, unsigned, Id, Id, Id, const char *, ...);
  if (paused) {
    resume();
  }
  reinterpret_cast<Push>(push)(kDefaultStack, "htrise", callback, 0, *errors, *major, *minor, "htrise: %s", message);
  if (paused) {
    pause();
  }
}

} // namespace htrise::hdf5
