#include "team.h"

#include <algorithm>
#include <utility>

#if defined(GOBOC_X86)
#include <immintrin.h>
#endif

namespace goboc {
namespace {

// In nanoseconds. Less work than the first is done sooner than shared; more than the second hides
// the cost of inviting every thread of the machine.
constexpr double kWorthSharing = 3000, kWorthEveryThread = 50000;

// Spins, about a millisecond of them, before a waiting worker gives its core to one that may be
// descheduled. On a busy machine, yielding any sooner loses a time slice at many a phase.
constexpr int kSpins = 1 << 16;

struct alignas(64) Counter {
  std::atomic<Size> value;
};

void run_alone(const Phase* phase) {
  for (Size unit = 0; unit < phase->units; ++unit) phase->call(phase->body, unit);
}

class Spinner {
 public:
  bool is_tired() const { return spins_ == kSpins; }
  void spin() {
    if (is_tired()) return std::this_thread::yield();
    ++spins_;
#if defined(GOBOC_X86)
    _mm_pause();
#elif defined(GOBOC_ARM)
    __asm__ volatile("isb");
#endif
  }

 private:
  int spins_ = 0;
};

void wait_until(const std::atomic<Size>& counter, Size target) {
  for (Spinner spinner; counter.load(std::memory_order_acquire) < target;) spinner.spin();
}

// A session may have more threads than the machine has cores.
int every_thread() {
  static const int count = std::max(int(std::thread::hardware_concurrency()), 8);
  return count;
}

// The fields of HeldThreads::state_.
constexpr uint64_t kHelpers = 0xffff, kOpen = 1 << 16, kStarted = 1 << 17, kEnded = 1 << 18,
                   kNextTask = 1 << 19;

class Job {
 public:
  Job(const Phase* const* phases, int count, int shares)
      : phases_(phases), count_(count), shares_(shares) {
    for (int phase = 0; phase < count; ++phase) {
      for (int share = 0; share < shares; ++share) {
        next_[phase][share].value.store(start(phase, share), std::memory_order_relaxed);
      }
      for (Size group = 0; phase > 0 && group < phases[phase]->groups; ++group) {
        ready_[phase][group].value.store(0, std::memory_order_relaxed);
      }
    }
  }

  void work() {
    // A worker leaves only when nothing is left to take, so each one counted is another thread.
    if (drained_.load(std::memory_order_relaxed)) return;
    const int worker = joined_.fetch_add(1, std::memory_order_relaxed);
    for (int step = 0; step < shares_; ++step) {
      for (int phase = 0; phase < count_; ++phase) drain(phase, (worker + step) % shares_);
    }
    drained_.store(true, std::memory_order_relaxed);
  }

  int joined() const { return joined_.load(std::memory_order_relaxed); }
  void rethrow() const {
    if (failure_) std::rethrow_exception(failure_);
  }

 private:
  Size start(int phase, int share) const { return phases_[phase]->units * share / shares_; }

  // Runs what is left of one share.
  void drain(int phase, int share) {
    const Phase& work = *phases_[phase];
    std::atomic<Size>& next = next_[phase][share].value;
    const Size end = start(phase, share + 1);
    // Finished units are reported a group at a time, since the counter passes between cores.
    Size prepared = -1, fed = -1, finished = 0;
    const auto report = [&] {
      if (finished) ready_[phase + 1][fed].value.fetch_add(finished, std::memory_order_release);
      finished = 0;
    };
    for (Size unit; next.load(std::memory_order_relaxed) < end &&
                    (unit = next.fetch_add(1, std::memory_order_relaxed)) < end;) {
      if (phase + 1 < count_) {
        const Size feeds = unit * phases_[phase + 1]->groups / work.units;
        if (feeds != fed) report();
        fed = feeds;
        ++finished;
      }
      const Size group = unit * work.groups / work.units;
      if (phase > 0 && group != prepared) prepare(phase, prepared = group);
      run_unit(work, unit);
    }
    report();
  }

  // Returns once the earlier units that a group needs have run.
  void prepare(int phase, Size group) {
    const Size needed = phases_[phase - 1]->units / phases_[phase]->groups;
    const std::atomic<Size>& ready = ready_[phase][group].value;
    for (int share = 0; share < shares_ && ready.load(std::memory_order_relaxed) < needed;
         ++share) {
      const bool feeds = start(phase - 1, share) < (group + 1) * needed &&
                         start(phase - 1, share + 1) > group * needed;
      if (feeds) drain(phase - 1, share);
    }
    wait_until(ready, needed);
  }

  // No exception may reach the runtime's thread pool.
  void run_unit(const Phase& phase, Size unit) {
    if (failed_.load(std::memory_order_relaxed)) return;
    try {
      phase.call(phase.body, unit);
    } catch (...) {
      if (!failed_.exchange(true)) failure_ = std::current_exception();
    }
  }

  const Phase* const* const phases_;
  const int count_, shares_;
  std::atomic<bool> failed_{false};
  std::exception_ptr failure_;
  alignas(64) std::atomic<int> joined_{0};
  std::atomic<bool> drained_{false};
  Counter next_[Team::kMaxPhases][Team::kMaxWorkers];   // by share
  Counter ready_[Team::kMaxPhases][Team::kMaxWorkers];  // by group: earlier units that have run
};

}  // namespace

void HeldThreads::hold(ThreadPool& pool) {
  const auto join = [](void* erased, size_t) {
    auto& self = *static_cast<HeldThreads*>(erased);
    std::this_thread::get_id() == self.leader_ ? self.lead() : self.help();
  };
  pool.parallel_for(join, every_thread(), this);
  lead();  // In case the pool gave the calling thread no task.
  if (failure_) std::rethrow_exception(failure_);
}

void HeldThreads::lead() noexcept {
  if (std::exchange(led_, true)) return;
  state_.store(kStarted, std::memory_order_relaxed);
  try {
    call_(body_, *this);
  } catch (...) {
    failure_ = std::current_exception();
  }
  state_.store(kEnded, std::memory_order_relaxed);
}

void HeldThreads::help() {
  Spinner spinner;
  for (uint64_t done = 0;;) {
    uint64_t state = state_.load(std::memory_order_relaxed);
    if (state & kEnded || (!(state & kStarted) && spinner.is_tired())) return;
    if (!(state & kOpen) || state / kNextTask == done) {
      spinner.spin();
    } else if (state_.compare_exchange_weak(state, state + 1, std::memory_order_acquire)) {
      task_(argument_, 0);
      state_.fetch_sub(1, std::memory_order_release);
      done = state / kNextTask;
      spinner = {};
    }
  }
}

void HeldThreads::parallel_for(void (*task)(void*, size_t), size_t, void* argument) {
  task_ = task;
  argument_ = argument;
  state_.fetch_add(kNextTask + kOpen, std::memory_order_release);
  task(argument, 0);
  uint64_t state = state_.fetch_sub(kOpen, std::memory_order_acquire);
  for (Spinner spinner; state & kHelpers; state = state_.load(std::memory_order_acquire)) {
    spinner.spin();
  }
}

void Team::run(ThreadPool& pool, const Phase* phases, int count) const {
  const Phase *listed[kMaxPhases], **first = listed, **last = listed;
  for (const Phase* phase = phases; phase < phases + count; ++phase) {
    if (phase->units > 0) *last++ = phase;
  }
  const auto is_small = [](const Phase* phase) {
    return phase->units < 2 || phase->nanoseconds < kWorthSharing;
  };
  const Phase** end = last;
  while (first < end && is_small(*first)) run_alone(*first++);
  while (first < end && is_small(end[-1])) --end;
  if (first < end) dispatch(pool, first, int(end - first));
  std::for_each(end, last, run_alone);
}

void Team::dispatch(ThreadPool& pool, const Phase* const* phases, int count) const {
  double nanoseconds = 0;
  for (int phase = 0; phase < count; ++phase) nanoseconds += phases[phase]->nanoseconds;
  const int known = workers();
  Job job(phases, count, known);
  const int invited = nanoseconds > kWorthEveryThread ? std::max(every_thread(), known) : known + 1;
  pool.parallel_for([](void* erased, size_t) { static_cast<Job*>(erased)->work(); }, invited, &job);
  job.rethrow();
  if (job.joined() > known) {
    workers_.store(std::min(job.joined(), kMaxWorkers), std::memory_order_relaxed);
  }
}

}  // namespace goboc
