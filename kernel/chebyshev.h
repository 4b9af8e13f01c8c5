// Interpolation on [-1, 1] from the values at Chebyshev's nodes.

#pragma once

#include "lane_numbers.h"

namespace qbox {

class Chebyshev {
 public:
  // A pole further than kReach from 0 is interpolated to (3 + sqrt 8)^-kNodes = 4e-19 of its size,
  // and its cube to a hundred times that, which is still rounding.
  static constexpr int kNodes = 24;
  static constexpr double kReach = 3;

  static const Chebyshev& table() {
    static const Chebyshev table;
    return table;
  }

  double node(int n) const { return nodes_[n]; }

  // The value of each node's Lagrange polynomial at x[k], in row k of the weights. No division is
  // needed, so x may be a node. The rows' chains of products run side by side.
  template <int kRows>
  void weights(const Lanes (&x)[kRows], Lanes* weights, Index stride) const {
    Lanes before[kRows], after[kRows];
    for (int k = 0; k < kRows; ++k) before[k] = after[k] = all_lanes(1);
    for (int n = 0; n < kNodes; ++n) {
      for (int k = 0; k < kRows; ++k) {
        weights[k * stride + n] = before[k] * scales_[n];
        before[k] *= x[k] - nodes_[n];
      }
    }
    for (int n = kNodes - 1; n >= 0; --n) {
      for (int k = 0; k < kRows; ++k) {
        weights[k * stride + n] *= after[k];
        after[k] *= x[k] - nodes_[n];
      }
    }
  }

 private:
  Chebyshev() {
    for (int n = 0; n < kNodes; ++n) nodes_[n] = std::cos(M_PI * (n + 0.5) / kNodes);
    for (int n = 0; n < kNodes; ++n) {
      long double product = 1;
      for (int k = 0; k < kNodes; ++k) product *= k == n ? 1 : 1.0L * nodes_[n] - nodes_[k];
      scales_[n] = 1 / product;
    }
  }

  double nodes_[kNodes], scales_[kNodes];
};

}  // namespace qbox
