// Rough statistics of many quantities, gathered while a chain runs, to find those worth a look.
#pragma once

#include <vector>

#include "smallarea/summary/draws.hpp"

namespace smallarea {

struct Screening {
  Vector mean;
  Vector largest;
  Vector ess;  // from the means of batches, so low too when the chains disagree
};

class ChainMonitor {
 public:
  ChainMonitor(Index quantities, Index draws);

  void add(const double* draw);
  static Screening screen(const std::vector<ChainMonitor>& chains);

 private:
  Index batch_length_;
  Index count_ = 0;
  // Sums are of differences from the first draw, which keeps their digits.
  Vector origin_;
  Vector batch_sum_;
  Vector sum_;
  Vector squares_;
  Vector batch_squares_;
  Vector largest_;
};

Screening screen(const DrawsView& view);

}  // namespace smallarea
