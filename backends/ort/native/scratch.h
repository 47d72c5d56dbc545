// Working memory that a thread keeps between calls, so that a warm call allocates nothing.
#pragma once

#include <memory>

#include "cpu_path.h"

namespace goboc {

class Scratch {
 public:
  // For what a call's workers share. It belongs to the calling thread.
  static Scratch& of_call() {
    thread_local Scratch scratch;
    return scratch;
  }
  // For one unit of work.
  static Scratch& of_worker() {
    thread_local Scratch scratch;
    return scratch;
  }

  // For what a unit holds while it uses `of_worker`.
  static Scratch& beside_worker() {
    thread_local Scratch scratch;
    return scratch;
  }

  float* floats(Size count) { return reinterpret_cast<float*>(reserve(count * sizeof(float))); }
  // At least `bytes`, aligned to a cache line. Earlier contents are lost.
  uint8_t* reserve(Size bytes) {
    const Size lines = bytes / Size{sizeof(Line)} + 1;
    if (lines > capacity_) {
      lines_.reset();
      capacity_ = 0;
      lines_.reset(new Line[lines]);
      capacity_ = lines;
    }
    return lines_[0].bytes;
  }

 private:
  struct alignas(64) Line {
    uint8_t bytes[64];
  };

  std::unique_ptr<Line[]> lines_;
  Size capacity_ = 0;
};

}  // namespace goboc
