// Real and complex numbers with one energy in each lane of a register, and their arithmetic.

#pragma once

#ifdef __x86_64__
#include <immintrin.h>
#endif

#include <cmath>
#include <limits>

#include "kernel.h"

namespace qbox {

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();

using Mask = decltype(Lanes{} < Lanes{});

inline Lanes all_lanes(double x) { return x - Lanes{}; }

inline bool any(Mask mask) {
#ifdef __AVX2__
  return _mm256_movemask_pd(reinterpret_cast<__m256d>(mask));
#else
  return mask[0] | mask[1];
#endif
}

inline Lanes square_root(Lanes x) {
#if defined(__AVX2__)
  return _mm256_sqrt_pd(x);
#elif defined(__x86_64__)
  return _mm_sqrt_pd(x);
#else
  return Lanes{std::sqrt(x[0]), std::sqrt(x[1])};
#endif
}

struct ComplexLanes {
  Lanes re, im;

  ComplexLanes(Lanes re = Lanes{}, Lanes im = Lanes{}) : re(re), im(im) {}
};

template <class T>
constexpr bool kIsComplex = std::is_same_v<T, ComplexLanes>;

inline ComplexLanes operator-(ComplexLanes x) { return {-x.re, -x.im}; }
inline ComplexLanes operator+(ComplexLanes x, ComplexLanes y) { return {x.re + y.re, x.im + y.im}; }
inline ComplexLanes operator-(ComplexLanes x, ComplexLanes y) { return {x.re - y.re, x.im - y.im}; }
inline ComplexLanes operator*(ComplexLanes x, Lanes y) { return {x.re * y, x.im * y}; }
inline ComplexLanes operator*(ComplexLanes x, ComplexLanes y) {
  return {x.re * y.re - x.im * y.im, x.re * y.im + x.im * y.re};
}
inline void operator+=(ComplexLanes& x, ComplexLanes y) { x = x + y; }
inline void operator-=(ComplexLanes& x, ComplexLanes y) { x = x - y; }

inline Lanes real(Lanes x) { return x; }
inline Lanes real(ComplexLanes x) { return x.re; }

inline Lanes conj(Lanes x) { return x; }
inline ComplexLanes conj(ComplexLanes x) { return {x.re, -x.im}; }

// The square of the modulus.
inline Lanes norm(Lanes x) { return x * x; }
inline Lanes norm(ComplexLanes x) { return x.re * x.re + x.im * x.im; }

inline Lanes reciprocal(Lanes x) { return 1 / x; }
inline ComplexLanes reciprocal(ComplexLanes x) { return conj(x) * (1 / norm(x)); }

inline Lanes where(Mask mask, Lanes x, Lanes y) { return mask ? x : y; }
inline ComplexLanes where(Mask mask, ComplexLanes x, ComplexLanes y) {
  return {mask ? x.re : y.re, mask ? x.im : y.im};
}

template <class T>
void swap_where(Mask mask, T& x, T& y) {
  const T first = where(mask, y, x);
  y = where(mask, x, y);
  x = first;
}

// The number as a T. If that is real, so must the number be.
template <class T>
T as(ComplexLanes x) {
  if constexpr (kIsComplex<T>) {
    return x;
  } else {
    return x.re;
  }
}

inline double lane_of(Lanes x, int lane) { return x[lane]; }
inline Complex lane_of(ComplexLanes x, int lane) { return {x.re[lane], x.im[lane]}; }

}  // namespace qbox
