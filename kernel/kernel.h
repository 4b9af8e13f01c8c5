// What every kernel shares: its arguments, its two entry points, threads and SIMD vectors.
//
// A kernel is a function `void f(const qbox::Call&)`, exported by QBOX_KERNEL(name, f). It fills
// the whole result, which starts uninitialised, and reports a fault by throwing.

#pragma once

#include <atomic>
#include <complex>
#include <cstdint>
#include <cstring>
#include <functional>
#include <stdexcept>
#include <type_traits>

struct XLA_FFI_CallFrame;
struct XLA_FFI_Error;

namespace qbox {

using Index = std::int64_t;
using Complex = std::complex<double>;

// The number by which XLA knows a type.
template <class T>
constexpr Index type_code() {
  if (std::is_same_v<T, bool>) return 1;
  if (std::is_integral_v<T>) return (std::is_signed_v<T> ? 2 : 6) + __builtin_ctz(sizeof(T));
  if (std::is_same_v<T, float>) return 11;
  if (std::is_same_v<T, double>) return 12;
  if (std::is_same_v<T, std::complex<float>>) return 15;
  return std::is_same_v<T, Complex> ? 18 : 0;
}

inline void require(bool condition, const char* fault) {
  if (!condition) throw std::invalid_argument(fault);
}

// An array in row-major order. Python packs the same fields, as 64-bit integers.
struct Buffer {
  static constexpr int kMostAxes = 5;

  void* address;
  Index type, rank, shape[kMostAxes];

  template <class T>
  bool holds() const {
    return type == type_code<T>();
  }

  template <class T>
  T* data() const {
    require(holds<T>(), "an array has the wrong type");
    return static_cast<T*>(address);
  }

  Index size() const {
    Index size = 1;
    for (Index axis = 0; axis < rank; ++axis) size *= shape[axis];
    return size;
  }
};

struct Call {
  const Buffer* arguments;
  Index count;
  Buffer result;

  const Buffer& operator[](Index k) const {
    require(k < count, "an argument is missing");
    return arguments[k];
  }
};

// How many threads pay for themselves on a job of so many multiplications and additions.
int threads_for(double operations);

// Runs work(0) to work(threads - 1) and waits for them. They must not wait for each other.
void on_threads(int threads, const std::function<void(int)>& work);

// Runs body(task, thread) for each task. Threads take the tasks in order, as they become free.
template <class Body>
void parallel_for(Index tasks, int threads, const Body& body) {
  std::atomic<Index> next{0};
  on_threads(tasks < threads ? static_cast<int>(tasks) : threads, [&](int thread) {
    for (Index task; (task = next.fetch_add(1, std::memory_order_relaxed)) < tasks;) {
      body(task, thread);
    }
  });
}

// One SIMD register of doubles, with the usual arithmetic.
#ifdef __AVX2__
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif
using Lanes = double __attribute__((vector_size(kLanes * sizeof(double))));

inline Lanes load(const double* source) {
  Lanes lanes;
  std::memcpy(&lanes, source, sizeof lanes);
  return lanes;
}

inline void store(double* target, Lanes lanes) { std::memcpy(target, &lanes, sizeof lanes); }

using Kernel = void (*)(const Call&);
const char* call_from_python(Kernel kernel, const Buffer* buffers, Index count);
XLA_FFI_Error* call_from_xla(Kernel kernel, XLA_FFI_CallFrame* frame);

}  // namespace qbox

#define QBOX_EXPORT extern "C" __attribute__((visibility("default")))

#define QBOX_KERNEL(name, kernel)                                                       \
  QBOX_EXPORT const char* qbox_##name(const qbox::Buffer* buffers, qbox::Index count) { \
    return qbox::call_from_python(kernel, buffers, count);                              \
  }                                                                                     \
  QBOX_EXPORT XLA_FFI_Error* qbox_##name##_xla(XLA_FFI_CallFrame* frame) {              \
    return qbox::call_from_xla(kernel, frame);                                          \
  }
