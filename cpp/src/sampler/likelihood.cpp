#include "smallarea/sampler/likelihood.hpp"

#include <array>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"
#include "smallarea/sampler/interior.hpp"

namespace smallarea {

std::unique_ptr<Interior> Likelihood::interior(const Approximation& /*approximation*/,
                                               Random& /*random*/) const {
  return nullptr;
}

void Likelihood::accept_in_turn(Span tile, const double* proposal, const double* threshold,
                                double* predictor) const {
  require(tile.count <= kTileRows, "a tile of independent sites is too long");
  std::array<double, 3 * kTileRows> scratch;
  double* before = scratch.data();
  double* after = before + kTileRows;
  double* unused_slope = after + kTileRows;
  evaluate(tile, predictor, before, unused_slope);
  evaluate(tile, proposal, after, unused_slope);
  vector_for(tile.count, [=](Index i) {
    predictor[i] = lane::choose(after[i] - before[i] > threshold[i], proposal[i], predictor[i]);
  });
}

}  // namespace smallarea
