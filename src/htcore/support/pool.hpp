// The thread pool. It is rebuilt after fork, where OpenMP would hang.
#pragma once

#include "htcore/support/index.hpp"

#include <algorithm>

namespace htcore {

void run_tasks(Index tasks, int threads, void (*call)(const void *, Index), const void *context);

// Calls task(0) ... task(tasks - 1) on up to `threads` threads, and rethrows the first exception.
// Which thread runs a task varies, so results may depend on the task's number only.
template <class Task> void parallel_for(Index tasks, int threads, const Task &task) {
  run_tasks(tasks, threads, [](const void *context, Index at) { (*static_cast<const Task *>(context))(at); }, &task);
}

struct Range {
  Index first;
  Index count;
};

// The `part`th of `parts` nearly equal runs of `total` items.
constexpr Range share_of(Index total, Index parts, Index part) {
  const Index first = (part * (total / parts)) + std::min(part, total % parts);
  return {first, (total / parts) + (part < total % parts ? 1 : 0)};
}

// How many threads `flops` of work repays, given that waking one takes microseconds.
inline int threads_for(double flops, int threads) {
  constexpr double kFlopsPerThread = 5e5;
  return static_cast<int>(std::clamp(flops / kFlopsPerThread, 1.0, static_cast<double>(std::max(threads, 1))));
}

} // namespace htcore
