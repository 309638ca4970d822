// Threads, and the handle through which another thread watches or stops their work.
#pragma once

#include <atomic>
#include <functional>
#include <stdexcept>

#include "smallarea/math/types.hpp"

namespace smallarea {

struct Cancelled : std::runtime_error {
  Cancelled() : std::runtime_error("the computation was cancelled") {}
};

class Control {
 public:
  void cancel() { cancelled_ = true; }
  void stop_if_cancelled() const {
    if (cancelled_.load(std::memory_order_relaxed)) throw Cancelled();
  }
  void restart() { completed_ = 0; }
  void advance() { completed_.fetch_add(1, std::memory_order_relaxed); }
  [[nodiscard]] Index completed() const { return completed_; }

 private:
  std::atomic<bool> cancelled_{false};
  std::atomic<Index> completed_{0};
};

// Runs `task(0)` to `task(count - 1)` on up to `threads` threads; rethrows the first exception.
void parallel_for(Index count, Index threads, const std::function<void(Index)>& task);

}  // namespace smallarea
