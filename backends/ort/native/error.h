// Errors that reach the user, as the runtime's status.
#pragma once

#include <stdexcept>
#include <string>

namespace goboc {

class Error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

// A weight container is damaged, or newer than this library.
class FormatError : public Error {
 public:
  using Error::Error;
};

inline void require(bool condition, const char* message) {
  if (!condition) throw Error(message);
}

}  // namespace goboc
