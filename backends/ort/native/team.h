// Runs the phases of one call on the session's threads, with a single dispatch.
//
// Each worker runs its own contiguous share of every phase, and then helps with the others'. It
// waits only for units that some thread is already running, so any number of workers finishes.
#pragma once

#include <atomic>
#include <exception>
#include <thread>

#include "cpu_path.h"

namespace goboc {

class ThreadPool {
 public:
  // Calls `task(argument, i)` for each i below `count`, on one thread or several.
  virtual void parallel_for(void (*task)(void*, size_t), size_t count, void* argument) = 0;

 protected:
  ~ThreadPool() = default;
};

// Keeps another pool's threads at hand, for a run of many short dispatches. Its `parallel_for`
// offers the task to each of them once, which is all that a `Team` needs.
class HeldThreads final : public ThreadPool {
 public:
  // Calls `body(threads)` on the calling thread.
  template <class Body>
  static void during(ThreadPool& pool, const Body& body) {
    HeldThreads threads;
    threads.body_ = &body;
    threads.call_ = [](const void* erased, ThreadPool& held) {
      (*static_cast<const Body*>(erased))(held);
    };
    threads.hold(pool);
  }

  void parallel_for(void (*task)(void*, size_t), size_t count, void* argument) override;

 private:
  HeldThreads() = default;
  void hold(ThreadPool& pool);
  void lead() noexcept;
  void help();

  const void* body_ = nullptr;
  void (*call_)(const void*, ThreadPool&) = nullptr;
  const std::thread::id leader_ = std::this_thread::get_id();
  std::exception_ptr failure_;
  bool led_ = false;
  // The number of the task, whether helpers may still join it, and how many are in it.
  alignas(64) std::atomic<uint64_t> state_{0};
  void (*task_)(void*, size_t) = nullptr;
  void* argument_ = nullptr;
};

// Independent units of work. `body(unit)` must outlive the phase.
struct Phase {
  template <class Body>
  Phase(Size units, double nanoseconds, Size groups, const Body& body)
      : units(units),
        nanoseconds(nanoseconds),
        groups(groups),
        body(&body),
        call([](const void* erased, Size unit) { (*static_cast<const Body*>(erased))(unit); }) {}

  Size units;
  double nanoseconds;  // a rough time on one thread, which decides whether others are worth waking
  // This phase and the one before divide into so many equal runs of units, at most one for each
  // worker, and each run needs only its counterpart. One group is a barrier.
  Size groups;
  const void* body;
  void (*call)(const void*, Size);
};

class Team {
 public:
  static constexpr int kMaxPhases = 4, kMaxWorkers = 64;

  // The most threads that have joined a call. The runtime does not tell, and results never depend
  // on it.
  int workers() const { return workers_.load(std::memory_order_relaxed); }

  // Phases without units are left out.
  template <int Count>
  void run(ThreadPool& pool, const Phase (&phases)[Count]) const {
    static_assert(Count <= kMaxPhases, "a dispatch has counters for kMaxPhases phases");
    run(pool, phases, Count);
  }

 private:
  void run(ThreadPool& pool, const Phase* phases, int count) const;
  void dispatch(ThreadPool& pool, const Phase* const* phases, int count) const;

  mutable std::atomic<int> workers_{1};
};

}  // namespace goboc
