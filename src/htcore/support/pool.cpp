#include "htcore/support/pool.hpp"

#include <atomic>
#include <cfenv>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <pthread.h>
#include <system_error>
#include <thread>

namespace htcore {
namespace {

// Long enough to bridge the Python between two kernels, short enough not to slow a simulation.
constexpr std::chrono::microseconds kSpin{300};

// Yields now and then, so that waiting costs little when threads outnumber CPUs.
void relax(unsigned turn) {
  if (turn % 128 == 127) {
    std::this_thread::yield();
    return;
  }
#ifdef __x86_64__
  __builtin_ia32_pause();
#elif defined(__aarch64__)
  asm volatile("yield");
#endif
}

class Pool {
public:
  // False if another caller has the pool.
  bool run(Index tasks, int threads, void (*call)(const void *, Index), const void *context) {
    if (taken_.exchange(true, std::memory_order_acquire)) {
      return false;
    }
    const int helpers = static_cast<int>(std::min<Index>(threads, tasks)) - 1;
    hire(helpers);
    call_ = call;
    context_ = context;
    tasks_ = tasks;
    helpers_ = helpers;
    unfinished_.store(tasks, std::memory_order_relaxed);
    unclaimed_ = tasks;
    if (sleepers_ > 0) {
      const std::scoped_lock lock(mutex_);
      wake_.notify_all();
    }
    drain();
    for (unsigned turn = 0; unfinished_.load(std::memory_order_acquire) > 0; ++turn) {
      relax(turn);
    }
    std::exception_ptr failure;
    std::swap(failure, failure_);
    taken_.store(false, std::memory_order_release);
    if (failure) {
      std::rethrow_exception(failure);
    }
    return true;
  }

private:
  void hire(int helpers) noexcept {
    try {
      for (; workers_ < helpers; ++workers_) {
        std::thread([this, number = workers_] { serve(number); }).detach();
      }
    } catch (const std::exception &) {
      return; // under a limit on threads, those that exist do all the tasks
    }
  }

  // A claim keeps the job alive, since its caller waits for every task.
  void drain() {
    Index left = unclaimed_;
    while (left > 0) {
      if (!unclaimed_.compare_exchange_weak(left, left - 1)) {
        continue;
      }
      try {
        call_(context_, tasks_ - left);
      } catch (...) {
        const std::scoped_lock lock(mutex_);
        failure_ = failure_ ? failure_ : std::current_exception();
      }
      unfinished_.fetch_sub(1, std::memory_order_release);
      left = unclaimed_;
    }
  }

  [[noreturn]] void serve(int number) {
    std::fesetenv(FE_DFL_ENV);
    const auto wanted = [&] { return unclaimed_ > 0 && number < helpers_; };
    for (;;) {
      const auto since = std::chrono::steady_clock::now();
      for (unsigned turn = 0; !wanted(); ++turn) {
        relax(turn);
        if (turn % 128 == 127 && std::chrono::steady_clock::now() - since > kSpin) {
          std::unique_lock lock(mutex_);
          ++sleepers_;
          if (!wanted()) {
            wake_.wait(lock);
          }
          --sleepers_;
          break;
        }
      }
      if (wanted()) {
        drain();
      }
    }
  }

  std::atomic<bool> taken_{false};
  int workers_ = 0;
  void (*call_)(const void *, Index) = nullptr;
  const void *context_ = nullptr;
  Index tasks_ = 0;
  std::atomic<int> helpers_{0};
  std::atomic<Index> unclaimed_{0};
  std::atomic<Index> unfinished_{0};
  std::atomic<int> sleepers_{0};
  std::mutex mutex_;
  std::condition_variable wake_;
  std::exception_ptr failure_;
};

// Never deleted: its threads may outlive main, and a forked child has none of them to join.
Pool *pool = nullptr;

void rebuild() { pool = new (std::nothrow) Pool; }

__attribute__((constructor)) void start() {
  rebuild();
  pthread_atfork(nullptr, nullptr, rebuild);
}

} // namespace

void run_tasks(Index tasks, int threads, void (*call)(const void *, Index), const void *context) {
  if (tasks > 1 && threads > 1 && pool != nullptr && pool->run(tasks, threads, call, context)) {
    return;
  }
  for (Index task = 0; task < tasks; ++task) {
    call(context, task);
  }
}

} // namespace htcore
