// The floating-point mode that every entry from Python or C sets.
#pragma once

#include <cfenv>

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

namespace htcore {

// Undoes any flush-to-zero, rounding mode or trap that the caller has set: the bits of a stored value
// must not depend on them.
class DefaultArithmetic {
public:
  DefaultArithmetic(const DefaultArithmetic &) = delete;
  DefaultArithmetic &operator=(const DefaultArithmetic &) = delete;

#ifdef __x86_64__ // fenv.h would also save the x87 unit, which takes as long as a small batch
  DefaultArithmetic() : saved_(_mm_getcsr()) { _mm_setcsr(_MM_MASK_MASK); }
  ~DefaultArithmetic() { _mm_setcsr(saved_); }

private:
  unsigned saved_;
#else
  DefaultArithmetic() {
    std::fegetenv(&saved_);
    std::fesetenv(FE_DFL_ENV);
  }
  ~DefaultArithmetic() { std::fesetenv(&saved_); }

private:
  std::fenv_t saved_{};
#endif
};

} // namespace htcore
